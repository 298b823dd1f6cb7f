"""The periodic steady state under a schedule that repeats.

The flow decides which it is. Newton's method on the period map then finds it exactly, as soon as
that map is nearly linear between it and the flow, however slowly the flow would get there.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _limits as limits
from .._cycles.collocated import SAVES
from .._cycles.cycle import NEUTRAL, Cycle
from .._cycles.forcing import Forcing
from .._cycles.period_map import RTOL, WHOLE_MATRIX, PeriodMap, entry_sizes
from .._equilibria.equilibrium import equilibrium
from .._errors import NoEquilibriumError, SolverError, Status
from .._model.cutoff import UNMOVED
from .._model.dynamics import Dynamics
from .._numerics.arrays import EPS, padded
from .._numerics.tasks import progress_line
from .._trajectories.integrate import integrate
from .._trajectories.problem import MOST_FOLLOWED
from .._trajectories.trajectory import Trajectory

_PERIODS = 2, 8, 32, 128, 512, 1024, 1024, 1024  # in each stretch of the flow
_MOST_STEPS = 2_000_000  # of the solver, in one stretch
_MOST_TURNS = 16  # periods of the schedule in one of the response
_NEARER = 0.3  # a longer response is tried if the flow returns so much nearer after it
_NEWTON_STEPS = 10
# As shares of each entry's size: how near a turn must close, and how near the next must repeat it.
_CLOSES, _REPEATS = 30 * RTOL, 1e-6
_VANISHED = 1e-6  # an entry that a step of Newton's shrinks by this factor is on its way to zero
_LINEAR = 0.2  # the share of the flow's step that the linear map may miss


def follow_forced(dynamics: Dynamics, x0: Any, forcing: Forcing) -> Cycle:
    dynamics = _with_typical_levels(dynamics, forcing).fitting(x0)
    x = np.asarray(dynamics.start if x0 is None else dynamics.read_state(x0, "x0"))
    search = _Search(dynamics, forcing, None if x0 is None else x)
    with progress_line("attractor") as say:
        for count, periods in enumerate(_PERIODS, 1):
            say(f"following {sum(_PERIODS[:count])} periods")
            run = search.run(x, periods)
            x, strobes = search.end_of(run), np.asarray(run.xs)[:: (SAVES - 1) // periods]
            for turns in _candidates(strobes.reshape(periods + 1, -1)):
                # The flow may only be passing by an unstable one, unless it is there to the end.
                cycle = search.cycle_from(x, turns)
                if cycle and (count == len(_PERIODS) or np.all(cycle._exponents.real <= NEUTRAL)):
                    return cycle
            if int(run.steps) > _MOST_STEPS:
                break
    raise SolverError(
        f"The flow had not settled on a cycle after {sum(_PERIODS[:count]):,} periods. It may be "
        f"chaotic or quasi-periodic, grow without bound, or be near a bifurcation: look at "
        f"mf.integrate.",
        run,
    )


def _with_typical_levels(dynamics: Dynamics, forcing: Forcing) -> Dynamics:
    """Those of the equilibrium at the mean parameters.

    Each cut-off that a run outgrows is compiled in vain. And a long, empty tail hides the
    multipliers of a large model, so that is left out where a reduction shows it.
    """
    if not (cutoff := dynamics.cutoff) or not cutoff.free:
        return dynamics
    eq = equilibrium(forcing.averaged(dynamics).model, throw=False)
    if eq.status is not Status.OK:
        return dynamics
    levels, reduction = (Dynamics(eq.model).cutoff or cutoff).levels, eq.model.reduction()
    if reduction is None:
        return dynamics.cut(levels) if levels > cutoff.levels else dynamics
    tail = reduction.tail(eq._root, jnp.arange(cutoff.levels))
    if tail is None or dynamics.size <= WHOLE_MATRIX:
        return dynamics
    return dynamics.cut(min(int(np.sum(tail > EPS)) + 2, cutoff.levels))


def _candidates(strobes: np.ndarray) -> list[int]:
    """How many periods the response may take, from the states at which they ended."""
    sizes = entry_sizes(strobes)
    gaps = (abs(strobes[-2::-1] - strobes[-1]) / sizes).max(axis=1)[
        : min(_MOST_TURNS, len(strobes) // 2)
    ]
    is_nearer = gaps[1:] < _NEARER * np.minimum.accumulate(gaps)[:-1]
    return [1, *(2 + np.flatnonzero(is_nearer))[-1:].tolist()]


def _sizes(turn: PeriodMap) -> np.ndarray:
    """Of each entry at the start. An epidemic's trough sets its next peak, however deep it is."""
    path = turn.path
    is_followed = (path.min(axis=0) > 0) & (path.shape[1] <= MOST_FOLLOWED)
    return np.where(is_followed, path[0], entry_sizes(path))


class _Search:
    def __init__(self, dynamics: Dynamics, forcing: Forcing, anchor: np.ndarray | None) -> None:
        self.dynamics, self.forcing, self.anchor = dynamics, forcing, anchor
        self._at_edge: list[float] = []  # the mass that each cut-off could not hold

    def run(self, x: np.ndarray, periods: int) -> Trajectory:
        limits.PERIODIC.require(self.dynamics.size, "The load may be too high. Use mf.integrate.")
        ts = np.linspace(0, periods * self.forcing.period, SAVES)
        run = integrate(self.dynamics.model, ts, x, RTOL, schedule=self.forcing.schedule)
        self.dynamics = Dynamics(run.model)
        return run

    def end_of(self, run: Trajectory) -> np.ndarray:
        return np.asarray(run.model.space.project(np.asarray(run.xs)[-1]))

    def turn(self, x: np.ndarray, turns: int) -> PeriodMap:
        run = self.run(x, turns)
        anchor = None if self.anchor is None else padded(self.anchor, run.xs.shape[1:])
        return PeriodMap(run, self.forcing, anchor)

    def cycle_from(self, x: np.ndarray, turns: int) -> Cycle | None:
        """That of so many periods to which the flow from `x` tends, if that can be told yet."""
        flow, found = self.turn(x, turns), None
        with contextlib.suppress(SolverError, np.linalg.LinAlgError):
            found = self._newton(flow, turns)
        if found is None or not self._attracts(found, flow):
            # A flow that has closed is at its end, be that unstable or one of a continuum.
            found = flow if _closes(flow) and self._repeats(flow, turns) else None
        elif not self._repeats(found, turns):
            return None
        return None if found is None else self._shortest(found, turns)

    def _newton(self, turn: PeriodMap, turns: int) -> PeriodMap | None:
        steps, was_closed = 0, False
        while steps < _NEWTON_STEPS:
            if (is_closed := _closes(turn)) and was_closed:
                return turn
            x, equation = turn.path[0], turn.equation
            aim = x + turn.laws.tangent(turn.shift((turn.path[-1] - x)[turn.free])[0])
            if not np.isfinite(aim).all():
                return None
            aim = equation.restore(equation.region.clip(np.where(abs(aim) < _VANISHED * x, 0, aim)))
            before, aim = turn.dynamics, aim.reshape(turn.turn.xs.shape[1:])
            turn, was_closed = self.turn(aim, turns), is_closed
            if turn.dynamics.size == before.size:
                steps += 1
            else:
                self._require_bounded(float(before.edge_mass(aim)))
        return None

    def _require_bounded(self, mass: float) -> None:
        self._at_edge.append(mass)
        last = self._at_edge[-3:]
        if len(last) == 3 and min(last[1:]) > UNMOVED * last[0] > _REPEATS:
            raise NoEquilibriumError(
                f"Under this schedule the queues of {self.dynamics.model} grow without bound: a "
                f"mass of {mass:.2g} gathers at the cut-off, wherever that is. Lower the load."
            )

    def _attracts(self, cycle: PeriodMap, flow: PeriodMap) -> bool:
        """Whether the cycle is stable, and the flow's next turn is as its linear map predicts."""
        shape, own = cycle.turn.xs.shape[1:], flow.turn.xs.shape[1:]
        start, end = (padded(x.reshape(own), shape).ravel() for x in flow.path[[0, -1]])
        predicted = cycle.laws.tangent(cycle @ (start - cycle.path[0])[cycle.free])
        sizes = np.maximum(_sizes(cycle), abs(start))
        miss, step = (abs(v / sizes).max() for v in (end - cycle.path[0] - predicted, end - start))
        return miss <= _LINEAR * step + _CLOSES and cycle.exponents.real.max(initial=-1) < -NEUTRAL

    def _repeats(self, cycle: PeriodMap, turns: int) -> bool:
        """The verifier: a further run repeats the whole turn."""
        path, again = cycle.path, np.asarray(self.run(self.end_of(cycle.turn), turns).xs)
        sizes = entry_sizes(path)
        again = again.reshape(SAVES, -1)
        return again.shape == path.shape and bool(np.all(abs(again - path) <= _REPEATS * sizes))

    def _shortest(self, cycle: PeriodMap, turns: int) -> Cycle:
        start = cycle.path[0].reshape(cycle.turn.xs.shape[1:])
        for fewer in (k for k in range(1, turns) if turns % k == 0):
            if _closes(shorter := self.turn(start, fewer), _REPEATS):
                cycle, turns = shorter, fewer
                break
        anchor = None if cycle.anchor is None else jax.device_put(cycle.anchor)
        found = Cycle(turns * self.forcing.period, cycle.turn, anchor, _forcing=self.forcing)
        return found._knowing(cycle)


def _closes(turn: PeriodMap, share: float = _CLOSES) -> bool:
    return bool(np.all(abs(turn.path[-1] - turn.path[0]) <= share * _sizes(turn)))
