"""Solving in stretches of segments, between which Python takes over.

That lets a long run show its progress and stop on Ctrl-C, and lets the implicit method and sliding
be compiled only when a run first needs them. The beginning and the end are compiled on their own,
so that the stretches, which take longest to compile, serve for any start and many lists of times.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._conservation.laws import Laws
from ..._errors import Status
from ..._numerics.compiling import Packed, jit, jit_briefly, jit_briefly_if
from ..._numerics.tasks import Pace, Watch, showing_progress
from ..problem import Problem
from ..steppers.automatic import IMPLICIT
from ..system import System, traced
from .advance import advance, laws_of, segment_steps
from .run import RUNNING, TOO_MANY_SURFACES, Records, Run, begin, first_records
from .solution import Needs, Solution, finish

_FIRST_SEGMENTS = 8  # in a stretch, which then grows until it takes long enough
# The first save time is repeated until there are so many, if the records then stay small.
_PADDED_TIMES, _SMALL_RECORDS = (128, 512, 2048), 2**15
# With so few entries in the state, and in the records, the beginning and the end take microseconds.
_FEW_ENTRIES, _FEW_RECORDS = 32, 1024


class _Paused(NamedTuple):
    run: Packed[Run]
    records: Records


@jit_briefly_if(lambda s: s.problem.dynamics.size <= _FEW_ENTRIES and not s.problem.schedule)
def _begin(system: System) -> tuple[Array, Array, _Paused]:
    """The start and the padded times for the stretches, and a run that has passed the padding."""
    system = traced(system, False)
    run, ts = begin(system), system.problem.ts
    fitting = [n for n in _PADDED_TIMES if ts.size <= n <= _SMALL_RECORDS / run.y.size]
    padding = fitting[0] - ts.size if fitting and not system.moves_times else 0
    records = first_records(system, run, ts.size + padding)
    paused = _Paused(Packed.of(run._replace(saved=run.saved + padding)), records)
    return system.problem.x0, jnp.concatenate([jnp.full(padding, ts[0]), ts]), paused


@jit_briefly
def _laws_of(problem: Problem) -> Laws:
    return laws_of(problem)


@jit
def _stretch(
    system: System, paused: _Paused, laws: Laws | None, slides: bool, segments: np.integer
) -> tuple[_Paused, Array]:
    system, run = traced(system, slides), paused.run.unpacked()
    run = run._replace(code=jnp.maximum(run.code, RUNNING))  # it may have waited for sliding
    limit = run.progress.steps + segments * segment_steps(system, laws is not None)

    def going(state: tuple[Run, Records]) -> Array:
        run = state[0]
        ready = (run.choice.method != IMPLICIT) | (laws is not None)
        return (run.code == RUNNING) & (run.progress.steps < limit) & ready

    run, records = lax.while_loop(going, lambda s: advance(system, *s, laws), (run, paused.records))
    return _Paused(Packed.of(run), records), run.code


@jit_briefly_if(lambda _, paused, slides, times: times * paused.records.ys.shape[1] <= _FEW_RECORDS)
def _finish(system: System, paused: _Paused, slides: bool, times: int) -> Solution:
    run, padding = paused.run.unpacked(), len(paused.records.ys) - times
    ts, records = jax.tree.map(lambda a: a[padding:], (system.problem.ts, paused.records))
    system = traced(system.with_problem(dataclasses.replace(system.problem, ts=ts)), slides)
    return finish(system, run._replace(saved=run.saved - padding), records)


@dataclasses.dataclass
class _Stretches:
    """A run, and what has been compiled for it."""

    system: System
    paused: _Paused
    laws: Laws | None = None
    slides: bool = False

    def run(self, segments: int, watch: Watch) -> None:
        for stretch in Pace(segments).stretches(watch):
            work = np.int64(stretch.work)
            self.paused, ended = _stretch(self.system, self.paused, self.laws, self.slides, work)
            if (code := np.asarray(ended)) > RUNNING or (code == TOO_MANY_SURFACES and self.slides):
                return
            if code == TOO_MANY_SURFACES:
                self.slides = True
                return self.run(1, watch)
            run = self.paused.run.on_host()
            if run.choice.method == IMPLICIT and self.laws is None:
                self.laws = _laws_of(self.system.problem)
                return self.run(1, watch)
            start, end = np.asarray(self.system.problem.ts)[[0, -1]]
            stretch.done = (run.t - start) / (end - start or 1)


def in_stretches(system: System) -> Solution:
    x0, ts, first = _begin(system)
    state = _Stretches(
        system.with_problem(dataclasses.replace(system.problem, x0=x0, ts=ts)), first
    )
    known: dict = {}
    try:
        with showing_progress("integrate") as watch:
            state.run(_FIRST_SEGMENTS, watch)
    except KeyboardInterrupt:
        if state.paused is first:
            raise
        known["code"] = np.asarray(Status.INTERRUPTED.value)
    report, outcome = _finish(state.system, state.paused, state.slides, system.problem.ts.size)
    known.setdefault("code", np.asarray(outcome.code))  # fetched once, for each look takes time
    needs = Needs(state.laws is not None, state.slides)
    return Solution(report, outcome._replace(needs=needs, **known))
