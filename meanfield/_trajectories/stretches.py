"""Solving in stretches of segments, between which Python takes over.

That lets a long run show its progress and stop on Ctrl-C, and lets the implicit method and sliding
be compiled only when a run first needs them.
"""

import itertools
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import Status
from .._model.laws import Laws
from .._numerics.compiling import Static, jit, jit_briefly, zeros_like_result
from .._numerics.tasks import STRETCH, progress_bar
from .problem import Problem
from .review import RUNNING, TOO_MANY_SURFACES
from .run import Run, begin
from .segments import laws_of, segment, segment_steps
from .solution import Solution, finish
from .switching import IMPLICIT

_FIRST_SEGMENTS = 8  # in a stretch, which then grows until it takes long enough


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
    return _pause(run), finish(system, run)


def in_stretches(system: Any) -> Solution:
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
            t, method = np.asarray(paused.numbers)[:2]
            if code == TOO_MANY_SURFACES:
                slides, segments = True, 1
            elif method == IMPLICIT and laws is None:
                laws, segments = _laws_of(system.problem), 1
            elif time.perf_counter() - started < STRETCH / 2:
                segments *= 4
            else:
                start, end = np.asarray(solution.outcome.ts)[[0, -1]]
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
