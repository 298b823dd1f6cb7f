"""The problem of control as one in finitely many variables, by single shooting."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _limits as limits
from .._conservation.laws import Echelon
from .._cycles.forcing import Forcing
from .._descent.constraints import Constraint, Sides
from .._descent.problem import Minimisation, Point
from .._errors import Status
from .._model.dynamics import Dynamics
from .._numerics.arrays import magnitude, padded
from .._roots.equation import equation_of
from .._trajectories.driver.failures import with_levels
from .._trajectories.driver.review import tolerated_at_cutoff
from .periodic import Linearised, closed_turn
from .pieces import Pieces, interpolation_error, interpolation_weights
from .shooting import RunFailed, Shooting
from .statement import COST, FINAL, Statement

SEARCH_RTOL, CHECK_RTOL = 1e-9, 1e-10
_ERROR = 10 * SEARCH_RTOL  # of a function's size: by how much the runs may miss its value
_RESOLVED = 3  # times that: the highest terms of a polynomial that stands for the function
_NEAR = 10  # times those terms: how far a function that is not resolved may be from its polynomial
_LEAST_SIZE = 1e-2  # of a function's greatest value: its size where it passes through zero
_NEAR_CUTOFF = 1e-3  # of the mass tolerated there: with more, the cut-off holds the search back


class Found(NamedTuple):
    """What a `Point` has beside its rows. Arrays about the limits have a row for each piece."""

    states: np.ndarray  # at the ends of the steps, in their own shape
    peaks: np.ndarray  # the time at which each side of a limit has its least slack
    errors: np.ndarray  # of that slack
    rough: np.ndarray  # whether the piece is too long to tell that the limits hold in it


class Transcription:
    """The variables are the controls of each step in turn.

    The slacks are those of the budgets, and then of the limits: for each piece and each side of a
    limit, the least and those at the two ends. The ends are there for when they tie.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, pieces = statement, Pieces.of(statement.ts, bool(statement.limits))
        self.shooting = Shooting(statement, statement.initial_value_problem(), pieces)
        self.budgets, self.limits = map(self._sides, (statement.budgets, statement.limits))
        self.start = np.asarray(Dynamics(statement.selection.model).start)
        self.failure: int | None = None  # of the last run that failed
        self._edge_mass = 0.0  # of the last that did not
        self._require_room()

    @property
    def base(self) -> Dynamics:
        """The model, at the cut-off in use."""
        return self.shooting.model.base

    def minimisation(self) -> Minimisation:
        selection, steps = self.statement.selection, self.statement.ts.size - 1
        entries = selection.lower, selection.upper, np.arange(selection.start.size)
        lower, upper, groups = (np.tile(values, steps) for values in entries)
        return Minimisation(self.evaluate, self.check, lower, upper, groups, SEARCH_RTOL)

    def evaluate(self, x: np.ndarray, rtol: float = SEARCH_RTOL) -> Point | None:
        try:
            with np.errstate(all="ignore"):
                found = self._linearised(x.reshape(self.statement.ts.size - 1, -1), rtol)
                point = self._point(x, found)
        except RunFailed as failure:
            self.failure = failure.code
            return self.evaluate(x, rtol) if self._grew(failure.code) else None
        if not (np.isfinite(point.pieces).all() and np.isfinite(point.slacks).all()):
            self.failure = None
            return None
        self.start, self._edge_mass = point.result.states[0], found.run.edge_mass
        return point

    def check(self, x: np.ndarray) -> Point | None:
        return self.evaluate(x, CHECK_RTOL)

    def refine(self, rough: np.ndarray) -> bool:
        """Cut up these pieces. False if none can be."""
        if pieces := self.shooting.pieces.refined(rough):
            self.shooting.pieces = pieces
            self._require_room()
        return pieces is not None

    def start_from(self, start: np.ndarray, dynamics: Dynamics) -> None:
        """A state of these dynamics, which may have a longer cut-off."""
        if dynamics.cutoff and dynamics.size > self.base.size:
            self.shooting.problem = with_levels(self.shooting.problem, dynamics.cutoff.levels)
            vars(self).pop("_laws", None)
        self.start = padded(start, self.base.shape)

    def _grew(self, code: int) -> bool:
        """A wild step may reach any cut-off. It grows only once the search itself is near it."""
        cutoff = self.base.cutoff
        if code != Status.CUT_OFF or not cutoff or not cutoff.free:
            return False
        is_near = self._edge_mass > _NEAR_CUTOFF * tolerated_at_cutoff(SEARCH_RTOL, np.zeros(1))
        if not is_near or 2 * self.base.size > limits.CONTROLLED.most:
            return False
        self.start_from(self.start, self.base.cut(cutoff.at_least(2 * cutoff.levels)))
        self._edge_mass = 0.0
        return True

    def _require_room(self) -> None:
        statement, pieces = self.statement, self.shooting.pieces
        limits.CONTROLLED.require(self.base.size, "Use a smaller model.")
        samples = pieces.steps.size * pieces.nodes.size * sum(statement.sizes.values())
        unknowns = (statement.ts.size - 1) * statement.selection.start.size
        limits.SAMPLED_SLOPES.require(
            samples * unknowns, "Use fewer steps, or limits on fewer entries."
        )

    def _sides(self, constraints: list[Constraint]) -> Sides:
        """Of them all, on the entries of all the statement's functions."""
        found = [Sides(np.zeros(0, int), np.zeros(0), np.zeros(0))]
        for constraint in constraints:
            columns = self.statement.columns(constraint.name)
            sides = constraint.sides(columns.size)
            found.append(sides._replace(entries=columns[sides.entries]))
        return Sides(*map(np.concatenate, zip(*found)))

    @cached_property
    def _laws(self) -> Echelon:
        typical = Forcing(self.statement.schedule, self.statement.span).averaged(self.base)
        return equation_of(typical).laws.echelon(abs(self.start.ravel()))

    def _linearised(self, u: np.ndarray, rtol: float) -> Linearised:
        if self.statement.periodic:
            return closed_turn(self.shooting, self._laws, self.start.ravel(), u, rtol)
        run = self.shooting.run(self.start.ravel(), u, rtol)
        return Linearised(run, run.values, run.slopes_in_controls()[1])

    def _point(self, x: np.ndarray, found: Linearised) -> Point:
        statement, pieces, run = self.statement, self.shooting.pieces, found.run
        slopes = found.slopes.swapaxes(2, 3) / np.resize(run.units, x.size)
        rows = np.concatenate(
            [found.values[..., None], slopes], axis=-1
        )  # by piece, node and entry
        integrals = rows[:, -1].sum(axis=0)
        objective = integrals[statement.columns(COST)] + rows[-1, -1, statement.columns(FINAL)]
        sizes = abs(found.values[:, -1, self.budgets.entries]).sum(axis=0)
        errors = _ERROR * np.maximum(sizes, abs(self.budgets.ends))
        states = run.states[np.searchsorted(pieces.edges, statement.ts)].reshape(
            -1, *self.base.shape
        )
        slacks, *by_piece = self._limits(rows)
        slacks = np.vstack([self.budgets.slacks(integrals), slacks.reshape(-1, 1 + x.size)])
        errors = np.append(errors, np.repeat(by_piece[1], 3))
        return Point(x, objective, slacks, Found(states, *by_piece), errors)

    def _limits(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Their slacks, and then the rest of `Found`."""
        pieces, slacks = self.shooting.pieces, self.limits.slacks(rows).swapaxes(1, 2)
        if not (samples := slacks[..., 0]).size:
            return slacks, samples[..., 0], samples[..., 0], np.zeros(len(rows), bool)
        sizes = abs(rows[:, :, self.limits.entries, 0]).max(axis=1)
        sizes = np.maximum(
            sizes, np.maximum(abs(self.limits.ends), _LEAST_SIZE * magnitude(sizes, 0))
        )
        at, doubt = pieces.peaks(-samples), interpolation_error(samples)
        least = interpolation_weights(at)[:, :, None] @ slacks
        rough = (doubt > _RESOLVED * _ERROR * sizes) & (least[..., 0, 0] < _NEAR * doubt)
        slacks = np.concatenate([least, slacks[:, :, [0, -1]]], axis=2)
        return slacks, pieces.times(at), _ERROR * sizes, rough.any(axis=1)
