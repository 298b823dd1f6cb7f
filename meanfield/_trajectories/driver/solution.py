"""What a run reports at its end."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._errors import Status
from ..._numerics.arrays import select
from ..events.sliding import Regime
from ..events.touching import at_horizon
from ..problem import Problem
from ..segment import Segment
from ..system import Report, System, Timing
from .run import Records, Run, value_of

_DENSE_SLACK = 100  # tolerances, by which a state between the ends of a step may be off


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Needs:
    """The parts of the solver that are compiled only for a run that needs them."""

    implicit: bool = True
    sliding: bool = True


class Outcome(NamedTuple):
    code: Array
    steps: Array
    edge_mass: Array
    reached: Array
    saved: Array  # how many of the times; 0 if the input is not valid
    last_state: Array
    hit: Array
    jumped: Array
    ts: Array
    needs: Needs | None = None  # if known


class Solution(NamedTuple):
    report: Report  # NaN from the time of a failure on
    outcome: Outcome


def finish(system: System, run: Run, records: Records) -> Solution:
    problem, progress = lax.stop_gradient((system.problem, run.progress))
    ts, index = problem.ts, jnp.arange(problem.ts.size)
    hit = (run.code == Status.OK) & (run.saved < ts.size)

    if problem.target is not None:
        x, count = lax.stop_gradient(run.y[: run.atol.size]), run.regime.cells.size
        late = (run.code == Status.OK) & ~hit & at_horizon(problem, run.t, x, run.regime)
        hit, run = hit | late, run._replace(last_switch=jnp.where(late, count - 1, run.last_switch))

    def report(i: Array, t: Array, y: Array, regime: Regime) -> Report:
        def event_value(problem: Problem, t: Array, x: Array) -> Array:
            if problem.target is None:
                return t - problem.ts[i]
            # A hit by an impulse is timed by that one, and not by the next.
            cells = regime.cells if problem.impulses is None else regime.cells.at[0].add(-1.0 * hit)
            value = value_of(run.last_switch, problem.switch_values(t, x, cells), t - problem.ts[0])
            return jnp.where(hit, value, t - problem.ts[i])

        just_before = () if problem.target is None else (run.before, run.at_once)
        return system.report(t, y, regime, Timing(event_value, *just_before))

    if problem.target is not None:  # only the end is reported
        reports = jax.tree.map(lambda a: a[None], report(index[-1], run.t, run.y, run.regime))
        known = (run.code == Status.OK)[None]
    else:
        run = _up_to_a_violation(system, run, records)
        known = index < jnp.where(progress.steps > 0, jnp.maximum(run.saved, 1), 0)
        reports = problem.dynamics.mapped(report, index, ts, records.ys, records.regimes)
    reports = jax.tree.map(lambda a: jnp.where(known, a.T, jnp.nan).T, reports)
    if problem.target is not None and system.depth:  # its time may have no derivative
        lost = (run.code == Status.OK) & ~jnp.isfinite(reports.t).all()
        run = run._replace(code=jnp.where(lost, Status.STALLED.value, run.code))
    counts = run.code, progress.steps, progress.edge_mass, run.t, known.sum()
    return Solution(reports, Outcome(*counts, run.y[: run.atol.size], hit, run.jumped, ts))


def _up_to_a_violation(system: System, run: Run, records: Records) -> Run:
    """`run`, ended at any saved state that is not valid: the controller sees only ends of steps."""
    zero = jnp.zeros(())
    segment = lax.stop_gradient(Segment(system, run.regime, zero, zero, zero, run.atol, None))
    ts, ys = segment.problem.ts, lax.stop_gradient(records.ys)
    outside, negative = jax.vmap(lambda t, y: segment.violation(t, segment.state(y)))(ts, ys)
    bad = (jnp.maximum(outside, negative) > _DENSE_SLACK) & (jnp.arange(ts.size) < run.saved)
    i = jnp.argmax(bad)
    code = jnp.where(outside[i] > _DENSE_SLACK, Status.LEFT_SPACE.value, Status.INVALID_INPUT.value)
    ended = select(bad[i], (code, ts[i], ys[i], i), (run.code, run.t, run.y, run.saved))
    return run._replace(code=ended[0], t=ended[1], y=ended[2], saved=ended[3])
