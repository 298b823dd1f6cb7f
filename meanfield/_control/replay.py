"""A plan run afresh, as a user would run it: in one go, with its steps as a schedule."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._descent.constraints import complaints
from .._descent.problem import FEASIBLE, Point
from .._errors import SolverError
from .._flow.attractors import attractor
from .._model.dynamics import Dynamics
from .._numerics.arrays import magnitude, padded, power_of_two
from .._trajectories.integrate import trajectory_of
from .._trajectories.schedule import read_schedule
from .._trajectories.trajectory import Trajectory
from .pieces import DEGREE
from .statement import COST, FINAL
from .transcription import CHECK_RTOL, Transcription

_SHOWN = 256  # even times, for a plot
_LOOKS = np.linspace(-1, 1, 2 * DEGREE)  # in each piece, of which none inside is a node
_SLACK = 10  # times the search's own error: by how much this run may pass a constraint
_SAME_STATE = 1e-6  # of the largest entry


class Replay(NamedTuple):
    """`run` has the statement's functions among its metrics."""

    run: Trajectory
    value: float
    agrees: bool  # whether it has the search's states
    unmet: str  # how constraints fail, if any does
    rough: np.ndarray  # the pieces in which a limit fails


def settled_start(problem: Transcription, u: np.ndarray) -> tuple[np.ndarray, Dynamics]:
    """The first state of the periodic steady state to which the model's own start leads."""
    statement, first = problem.statement, problem.statement.ts[0]

    def shifted(function: Callable) -> Callable:
        return lambda t: function(first + t)

    schedule = {name: shifted(f) for name, f in statement.whole_schedule(u).items()}
    start = Dynamics(statement.selection.model).start
    cycle: Any = attractor(problem.base.model, start, schedule=schedule, period=statement.span)
    if (turns := round(cycle.period / statement.span)) > 1:
        raise SolverError(f"The steady state repeats only after {turns} periods. Plan that many.")
    if not cycle.stable:
        raise SolverError(
            "No periodic steady state attracts the flow, so the long run depends on the start. "
            "Leave out periodic, and keep the state's net change at 0 by a budget on its drift."
        )
    return np.asarray(cycle.orbit.xs[0]), Dynamics(cycle.model)


def run_plan(
    problem: Transcription, u: np.ndarray, times: np.ndarray, throw: bool = True
) -> Trajectory:
    """From the start that the search has."""
    statement, shooting = problem.statement, problem.shooting
    schedule = read_schedule(problem.base, statement.whole_schedule(u))
    # The last time is repeated, so that few lengths are compiled.
    ts = np.pad(times, (0, power_of_two(times.size) - times.size), "edge")
    fields: dict = {"ts": ts, "x0": shooting.model.extended(problem.start), "schedule": schedule}
    whole = dataclasses.replace(shooting.problem, **fields, rtol=np.asarray(CHECK_RTOL))
    return at_times(trajectory_of(whole, throw), slice(times.size))


def at_times(run: Trajectory, chosen: Any) -> Trajectory:
    fields = {name: getattr(run, name) for name in ("ts", "xs", "metrics", "_scheduled")}
    return dataclasses.replace(run, **jax.tree.map(lambda a: np.asarray(a)[chosen], fields))


def replay(problem: Transcription, point: Point) -> Replay:
    """The limits are looked at between the search's samples too, and at the peaks that it found."""
    statement, pieces, found = problem.statement, problem.shooting.pieces, point.result
    ts, end = statement.ts, pieces.times(np.ones(1))[-1]
    looks = np.hstack([pieces.times(_LOOKS), found.peaks]) if found.peaks.size else found.peaks
    shown = np.linspace(ts[0], ts[-1], _SHOWN * (ts.size < _SHOWN / 2))
    times = np.unique(np.concatenate([ts, end, looks.ravel(), shown]))
    run = run_plan(problem, point.x.reshape(ts.size - 1, -1), times, throw=False)
    values = np.column_stack(
        [run.metrics[name].reshape(times.size, -1) for name in statement.sizes]
    )
    value = values[np.searchsorted(times, end[0]), statement.columns(COST, FINAL)].sum()
    states = np.asarray(run.xs)[np.searchsorted(times, ts)]
    gaps = abs(states - padded(found.states, states.shape))
    agrees = bool(np.all(gaps <= _SAME_STATE * magnitude(states)))

    # The scale of each budget's side, and then that of each limit's side in each piece.
    scales = point.slack_scales(problem.minimisation().units(point, point))
    spent = problem.budgets.slacks(values[-1, :, None])[:, 0]
    slacks = problem.limits.slacks(values[np.searchsorted(times, looks), :, None])[..., 0]
    allowed = -_SLACK * FEASIBLE * scales
    fails = slacks < allowed[spent.size :: 3].reshape(found.errors.shape)[:, None]
    failed = np.where(spent < allowed[: spent.size], spent, 0)
    unmet = complaints(statement.budgets, statement.sizes, failed, "the integral of ")
    if fails.any():
        worst = np.where(fails, slacks, 0).reshape(looks.size, -1)
        when = [f" at t = {t:.6g}" for t in looks.ravel()[worst.argmin(axis=0)]]
        unmet += complaints(statement.limits, statement.sizes, worst.min(axis=0), after=when)
    return Replay(run, float(value), agrees, " and ".join(unmet), fails.any(axis=(1, 2)))
