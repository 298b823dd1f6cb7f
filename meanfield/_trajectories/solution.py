"""What a run reports at its end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._errors import Status
from .._numerics.compiling import Static
from .problem import Report
from .run import Run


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

        return system.report(t, y, mode, gap)

    if problem.target is not None:  # only the end is reported
        reports = jax.tree.map(lambda a: a[None], report(index[-1], run.t, run.y, run.mode))
        known = (run.code == Status.OK)[None]
    else:
        known = index < jnp.where(control.steps > 0, jnp.maximum(run.saved, 1), 0)
        reports = jax.vmap(report)(index, ts, *run.records)
    reports = jax.tree.map(lambda a: jnp.where(known, a.T, jnp.nan).T, reports)
    counts = run.code, control.steps, control.edge_mass, run.t, known.sum()
    return Solution(reports, Outcome(*counts, run.y[: run.atol.size], hit, run.jumped, ts))
