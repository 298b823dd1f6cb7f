"""A run under given controls with its derivatives, as one initial value problem for each piece.

A small model gets each piece's whole Jacobian, and the chain rule does the rest. A large one is run
again for each few directions in which a derivative is wanted.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import Status
from .._model.params import Params
from .._numerics.arrays import magnitude, row, with_row
from .._numerics.compiling import Static, jit
from .._trajectories.derivatives.variational import Variational
from .._trajectories.driver.run import RUNNING, TOO_MANY_SURFACES
from .._trajectories.driver.solution import Needs
from .._trajectories.driver.solve import run_whole
from .._trajectories.perturbed import X0
from .._trajectories.problem import Problem
from .._trajectories.totals import Totalled
from .pieces import Pieces
from .statement import Statement

AT_ONCE = 8  # directions, in a run of a large model
_CHUNK = 128  # pieces in one call of compiled code, for a small one
_SMALL = 24  # entries of the state and the controls


class RunFailed(Exception):
    def __init__(self, code: int) -> None:
        self.code = code


class _Piece(NamedTuple):
    """By piece. On the axis before the last, values are followed by their derivatives."""

    end: Any
    outputs: Any  # at each node: the statement's functions, with the integrals since the start
    edge_mass: Any  # the most in any
    code: Any  # of the last


class _Inputs(NamedTuple):
    """Each has a first axis over the pieces."""

    ts: Any
    params: Params  # those that are controlled
    moves: Any  # a row for each direction: of the start,
    changes: Any  # and of those parameters


def _variational(problem: Problem, x: Array, own: _Inputs) -> Variational:
    model: Totalled = problem.dynamics.model  # type: ignore[assignment]
    x0, dynamics = model.extended(x), problem.dynamics.with_params(own.params)
    problem = dataclasses.replace(problem, dynamics=dynamics, x0=x0, ts=own.ts)
    system = Variational(problem, (X0, *problem.paths_of(own.params)))
    moves = model.extended(own.moves, leading=own.moves.shape[:1]).reshape(len(own.moves), -1)
    directions = jnp.hstack([moves, own.changes]) / system.scales()
    return dataclasses.replace(system, directions=directions)


@jit
def _run(
    problem: Problem, outputs: Static, needs: Needs, start: Any, inputs: _Inputs, count: Any
) -> _Piece:
    """The first `count` pieces in turn, or those up to one that fails."""
    model: Totalled = problem.dynamics.model  # type: ignore[assignment]
    (room, rows), nodes = inputs.moves.shape[:2], inputs.ts.shape[1] - 2
    names, sizes = zip(*outputs)

    def piece(state: tuple) -> tuple:
        k, x, found = state
        own = jax.tree.map(lambda a: row(a, k), inputs)
        report, outcome = run_whole(_variational(problem, x, own), needs, pauses=True)
        end = model.state(report.x[-1], (1 + rows,)).reshape(1 + rows, -1)
        values = [report.metrics[name][1:-1].reshape(nodes, 1 + rows, -1) for name in names]
        return (
            k + 1,
            jnp.clip(end[0], *model.base.bounds),
            _Piece(
                with_row(found.end, k, end),
                with_row(found.outputs, k, jnp.concatenate(values, axis=-1)),
                jnp.maximum(found.edge_mass, outcome.edge_mass),
                outcome.code,
            ),
        )

    ends = jnp.zeros((room, 1 + rows, start.size))
    blank = jnp.zeros((room, nodes, 1 + rows, sum(sizes)))
    first = 0, start, _Piece(ends, blank, jnp.zeros(()), jnp.array(Status.OK.value, int))
    return lax.while_loop(lambda s: (s[0] < count) & (s[2].code == Status.OK), piece, first)[2]


@dataclasses.dataclass
class Shooting:
    """It keeps what the runs have needed so far: the cut-off, and the parts of the solver."""

    statement: Statement
    problem: Problem
    pieces: Pieces
    needs: Needs = dataclasses.field(default=Needs(False, False))

    @property
    def model(self) -> Totalled:
        return self.problem.dynamics.model  # type: ignore[return-value]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.model.base.bounds
        return np.asarray(lower), np.asarray(upper)

    def run(self, start: np.ndarray, u: np.ndarray, rtol: float) -> "Run":
        is_small = start.size + u.shape[1] <= _SMALL
        return (_ByJacobians if is_small else _ByDirections)(self, start, u, rtol)

    def solve(self, start: np.ndarray, inputs: _Inputs, count: int, rtol: float) -> _Piece:
        span, outputs = np.asarray(self.statement.span), Static(self.statement.sizes.items())
        problem = dataclasses.replace(self.problem, ts=None, rtol=np.asarray(rtol), span=span)
        while True:
            found = _run(problem, outputs, self.needs, start, inputs, np.asarray(count))
            end, values, edge_mass, code = map(np.asarray, found)
            if code == Status.OK:
                return _Piece(end[:count], values[:count], edge_mass, code)
            implicit = self.needs.implicit or bool(code == RUNNING)
            needs = Needs(implicit, self.needs.sliding or bool(code == TOO_MANY_SURFACES))
            if needs == self.needs:
                raise RunFailed(int(code))
            self.needs = needs


class Run(abc.ABC):
    """`states` has a row for each edge of the pieces, and `values` the outputs of each piece."""

    states: np.ndarray
    values: np.ndarray
    edge_mass: float
    is_cheap: bool  # whether further directions cost next to nothing

    def __init__(self, shooting: Shooting, start: np.ndarray, u: np.ndarray, rtol: float) -> None:
        self.shooting, self.u, self.rtol, pieces = shooting, u, rtol, shooting.pieces
        statement, selection = shooting.statement, shooting.statement.selection
        ends = pieces.edges[:-1], pieces.times(pieces.nodes), pieces.edges[1:]
        self._times, self._params = (
            np.column_stack(ends),
            Params(statement.parameters(u[pieces.steps])),
        )
        width, size = selection.upper - selection.lower, abs(u).max(axis=0)
        self.units = np.where(size, size, np.where((width > 0) & (width < np.inf), width, 1.0))
        entries = sum(value[0].size for value in dict.values(self._params))
        self._changes = np.zeros((u.shape[1], entries))  # of the parameters, for each control
        self._changes[np.arange(u.shape[1]), statement.places] = self.units
        ends, outputs, masses, _ = zip(*self._first(start))
        self._ends, self._outputs = np.concatenate(ends), np.concatenate(outputs)
        self.states, self.values = np.vstack([start, self._ends[:, 0]]), self._outputs[:, :, 0]
        self.edge_mass = float(max(masses))

    def slopes_in_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the last state and of the `values`, for a change of each entry of u by its unit."""
        shares = np.eye(self.u.size).reshape(-1, *self.u.shape).swapaxes(0, 1)
        moves = np.zeros((self.u.size, self.states.shape[1]))
        return self._pushed(moves, shares[self.shooting.pieces.steps])

    def slopes_in_start(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, for each of these changes of the first state."""
        return self._pushed(moves, np.zeros((len(self.values), len(moves), self.u.shape[1])))

    def _solve(self, first: int, start: np.ndarray, moves: Any, changes: Any) -> _Piece:
        """From the `first` piece on, as many as there are directions for."""
        count = min(len(moves), len(self._times) - first)
        own = first + np.arange(len(moves)).clip(max=count - 1)
        params = Params((name, value[own]) for name, value in dict.items(self._params))
        inputs = _Inputs(self._times[own], params, moves, changes)
        return self.shooting.solve(start.clip(*self.shooting.bounds), inputs, count, self.rtol)

    @abc.abstractmethod
    def _first(self, start: np.ndarray) -> list[_Piece]: ...

    @abc.abstractmethod
    def _pushed(self, moves: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the last state and the `values`, as the first state moves and each
        piece's controls change by these shares of their units."""


class _ByJacobians(Run):
    is_cheap = True

    def _first(self, start: np.ndarray) -> list[_Piece]:
        n, m, found, self._scale = start.size, len(self._changes), [], magnitude(start)
        changes = np.tile(np.pad(self._changes, ((n, 0), (0, 0))), (_CHUNK, 1, 1))
        for first in range(0, len(self._times), _CHUNK):
            moves = np.tile(self._scale * np.eye(n + m, n), (_CHUNK, 1, 1))
            # A start that cannot move may have no derivative, as that of √x at 0.
            moves[0] *= first > 0 or self.shooting.statement.periodic
            found.append(self._solve(first, start, moves, changes))
            start = found[-1].end[-1, 0]
        return found

    def _pushed(self, moves: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, jacobians = moves.shape[1], self._ends[:, 1:] / self._scale
        directions = np.zeros((len(shares) + 1, len(moves), n + shares.shape[2]))
        directions[0, :, :n], directions[:-1, :, n:] = moves / self._scale, shares
        for k, jacobian in enumerate(jacobians):
            directions[k + 1, :, :n] = directions[k] @ jacobian
        return self._scale * directions[-1, :, :n], directions[:-1, None] @ self._outputs[:, :, 1:]


class _ByDirections(Run):
    is_cheap = False

    def _first(self, start: np.ndarray) -> list[_Piece]:
        found, still = [], [np.zeros((1, AT_ONCE, n)) for n in (start.size, self._changes.shape[1])]
        for k in range(len(self._times)):
            found.append(self._solve(k, start, *still))
            start = found[-1].end[-1, 0]
        return found

    def _pushed(self, moves: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves, slopes = moves.copy(), np.zeros(np.insert(self.values.shape, 2, len(moves)))
        for k, (start, own) in enumerate(zip(self.states, shares)):
            moving = np.flatnonzero(moves.any(axis=1) | own.any(axis=1))
            for first in range(0, moving.size, AT_ONCE):
                rows = np.resize(moving[first : first + AT_ONCE], AT_ONCE)
                found = self._solve(k, start, moves[rows][None], own[rows][None] @ self._changes)
                moves[rows], slopes[k][:, rows] = found.end[0, 1:], found.outputs[0, :, 1:]
        return moves, slopes
