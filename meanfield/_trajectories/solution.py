"""What a run reports at its end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._errors import Status
from .._numerics.arrays import select
from .._numerics.compiling import Static
from .piece import Piece
from .problem import Report
from .run import Run
from .variational import Timing

_DENSE_SLACK = 100  # tolerances, by which a state between the ends of a step may be off


class Outcome(NamedTuple):
    code: Any
    steps: Array
    edge_mass: Array
    reached: Array
    saved: Array  # how many of the times; 0 if the input is not valid
    last_state: Array
    hit: Array
    jumped: Array
    ts: Array
    needs: Static | None = None  # if known: whether it turned stiff, and whether it slid


class Solution(NamedTuple):
    report: Report  # NaN from the time of a failure on
    outcome: Outcome


def finish(system: Any, run: Run) -> Solution:
    problem, control = lax.stop_gradient((system.problem, run.control))
    ts, index = problem.ts, jnp.arange(problem.ts.size)
    hit = (run.code == Status.OK) & (run.saved < ts.size)

    def report(i: Array, t: Array, y: Array, mode: Any) -> Report:
        def gap(problem: Any, t: Array, x: Array) -> Array:
            if problem.target is None:
                return t - problem.ts[i]
            gaps = jnp.append(problem.gaps(t, x, mode.cells), t - problem.ts[0])
            return jnp.where(hit, gaps[run.last_switch], t - problem.ts[i])

        timing = Timing(gap) if problem.target is None else Timing(gap, run.before, run.at_once)
        return system.report(t, y, mode, timing)

    if problem.target is not None:  # only the end is reported
        reports = jax.tree.map(lambda a: a[None], report(index[-1], run.t, run.y, run.mode))
        known = (run.code == Status.OK)[None]
    else:
        run = _up_to_a_violation(system, run)
        known = index < jnp.where(control.steps > 0, jnp.maximum(run.saved, 1), 0)
        reports = jax.vmap(report)(index, ts, *run.records)
    reports = jax.tree.map(lambda a: jnp.where(known, a.T, jnp.nan).T, reports)
    if problem.target is not None and system.depth:  # its time may have no derivative
        lost = (run.code == Status.OK) & ~jnp.isfinite(reports.t).all()
        run = run._replace(code=jnp.where(lost, Status.STALLED.value, run.code))
    counts = run.code, control.steps, control.edge_mass, run.t, known.sum()
    return Solution(reports, Outcome(*counts, run.y[: run.atol.size], hit, run.jumped, ts))


def _up_to_a_violation(system: Any, run: Run) -> Run:
    """`run`, ended at any saved state that is not valid: the controller sees only ends of steps."""
    zero = jnp.zeros(())
    piece = lax.stop_gradient(Piece(system, run.mode, zero, zero, zero, run.atol, None))
    ts, ys = piece.problem.ts, lax.stop_gradient(run.records[0])
    outside, negative = jax.vmap(lambda t, y: piece.violation(t, piece.state(y)))(ts, ys)
    bad = (jnp.maximum(outside, negative) > _DENSE_SLACK) & (jnp.arange(ts.size) < run.saved)
    i = jnp.argmax(bad)
    code = jnp.where(outside[i] > _DENSE_SLACK, Status.LEFT_SPACE.value, Status.INVALID_INPUT.value)
    ended = select(bad[i], (code, ts[i], ys[i], i), (run.code, run.t, run.y, run.saved))
    return run._replace(code=ended[0], t=ended[1], y=ended[2], saved=ended[3])
