"""Solving a problem to its end: at once under a transformation, else in stretches.

Stretches let a long run show its progress and stop on Ctrl-C, and let the implicit method and
sliding be compiled only when a run first needs them.
"""

import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import Status, is_traced
from .._model.conservation import Laws
from .._numerics.compiling import Static, jit, jit_briefly, untransformed, zeros_like_result
from .._numerics.tasks import STRETCH, progress_bar
from .problem import Problem, Report
from .resuming import CHECKPOINTS
from .review import RUNNING, TOO_MANY_SURFACES
from .segments import Run, begin, laws_of, segment, segment_steps
from .switching import IMPLICIT

_FIRST_SEGMENTS = 8  # in a stretch, which then grows until it takes long enough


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


def solve(system: Any) -> Solution:
    if is_traced(system):
        return _at_once(system)
    with untransformed():
        return _in_stretches(system)


def _finish(system: Any, run: Run) -> Solution:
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


def run_whole(system: Any, needs: Static | None = None, reverse_mode: bool = False) -> Solution:
    """The whole run as one loop. Conservation laws are sought once it turns stiff."""
    implicit, sliding = needs or (True, True)
    system, implicit = system.traced(sliding), implicit and system.problem.solver is None
    find = partial(laws_of, system.problem) if implicit else lambda: None

    def advance(state: tuple) -> tuple:
        run, laws, found = state
        stiff = run.choice.method == IMPLICIT
        laws = lax.cond(stiff & ~found, find, lambda: laws)
        return segment(system, run, laws, reverse_mode), laws, found | stiff

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: find()))
    checkpointed = partial(eqxi.while_loop, kind="checkpointed", checkpoints=CHECKPOINTS)
    loop: Callable = checkpointed if reverse_mode else lax.while_loop
    start = begin(system), blank, jnp.array(False)
    return _finish(system, loop(lambda state: state[0].code == RUNNING, advance, start)[0])


@jit
def _at_once(system: Any) -> Solution:
    # One member of a batch after another: each takes its own steps, by its own method.
    return jax.custom_batching.sequential_vmap(lambda system: run_whole(system))(system)


class _Paused(NamedTuple):
    """A `Run` in few arrays, for each one that goes into or out of compiled code takes time."""

    numbers: Array  # the first two are the time and the method
    records: Any
    layout: Any


def _pause(run: Run) -> _Paused:
    leaves, structure = jax.tree.flatten(run._replace(records=None))  # type: ignore[arg-type]
    numbers = jnp.concatenate(
        [jnp.ravel(a).astype(float) for a in (run.t, run.choice.method, *leaves)]
    )
    return _Paused(numbers, run.records, Static((structure, *((a.shape, a.dtype) for a in leaves))))


def _resume(paused: _Paused) -> Run:
    structure, *types = paused.layout
    ends = 2 + np.cumsum([0, *(math.prod(shape) for shape, _ in types)])
    parts = [paused.numbers[start:end] for start, end in itertools.pairwise(ends)]
    leaves = [part.reshape(shape).astype(dtype) for part, (shape, dtype) in zip(parts, types)]
    return jax.tree.unflatten(structure, leaves)._replace(records=paused.records)


@jit
def _begin(system: Any) -> _Paused:
    return _pause(begin(system.traced(False)))


@jit_briefly
def _laws_of(problem: Problem) -> Laws:
    return laws_of(problem.with_start())


@jit
def _stretch(
    system: Any, paused: _Paused, laws: Any, slides: bool, plan: Any
) -> tuple[_Paused, Solution]:
    """`plan` says whether to begin anew, which saves a call of its own, and how many segments."""
    anew, segments = plan
    if laws is None and not slides:
        paused = lax.cond(anew, lambda: _begin(system), lambda: paused)
    system, run = system.traced(slides), _resume(paused)
    run = run._replace(code=jnp.maximum(run.code, RUNNING))  # it may have waited for sliding
    limit = run.control.steps + segments * segment_steps(system, laws is not None)

    def going(run: Run) -> Array:
        ready = (run.choice.method != IMPLICIT) | (laws is not None)
        return (run.code == RUNNING) & (run.control.steps < limit) & ready

    run = lax.while_loop(going, lambda run: segment(system, run, laws), run)
    return _pause(run), _finish(system, run)


def _in_stretches(system: Any) -> Solution:
    paused, laws, slides, segments = zeros_like_result(_begin, system), None, False, _FIRST_SEGMENTS
    solution = bar = None
    try:
        while True:
            started = time.perf_counter()
            plan = np.array([solution is None, segments])
            paused, newest = _stretch(system, paused, laws, slides, plan)
            code = np.asarray(newest.outcome.code)  # fetched once, for each look takes time
            needs = Static((laws is not None, slides))
            solution = Solution(newest.report, newest.outcome._replace(code=code, needs=needs))
            if code > RUNNING or (code == TOO_MANY_SURFACES and slides):
                return solution
            (t, method), (start, end) = (
                np.asarray(paused.numbers)[:2],
                np.asarray(solution.outcome.ts)[[0, -1]],
            )
            if code == TOO_MANY_SURFACES:
                slides, segments = True, 1
            elif method == IMPLICIT and laws is None:
                laws, segments = _laws_of(system.problem), 1
            elif time.perf_counter() - started < STRETCH / 2:
                segments *= 4
            else:
                bar = progress_bar("integrate", 1) if bar is None else bar
                bar.update(min((t - start) / (end - start or 1), 1) - bar.n)
    except KeyboardInterrupt:
        if solution is None:
            raise
        interrupted = jnp.asarray(Status.INTERRUPTED.value)
        return solution._replace(outcome=solution.outcome._replace(code=interrupted))
    finally:
        if bar is not None:
            bar.close()
