"""Solving in stretches of segments, between which Python takes over.

That lets a long run show its progress and stop on Ctrl-C, and lets the implicit method and sliding
be compiled only when a run first needs them. The beginning and the end are compiled on their own,
so that the stretches, which take longest to compile, serve for any start and many lists of times.
"""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import _limits as limits
from ..._conservation.laws import Laws
from ..._errors import Status
from ..._numerics.arrays import AnyArray
from ..._numerics.compiling import Packed, jit_briefly, jit_briefly_if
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
_TINY = 8  # entries
# Compiled code holds several copies of its records. More than a few windows of so many numbers are
# therefore recorded one window after another.
_WINDOW, _FEW_WINDOWS = 2**20, 4
_ALIGNMENT = 64  # bytes; JAX takes over such an array without a copy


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


def _is_mostly_compiling(
    system: System, paused: object, laws: object, slides: bool, _: object
) -> bool:
    """A tiny model that slides, or has second derivatives, takes ten seconds more to optimise.

    That is as long as thousands of its runs.
    """
    return system.problem.dynamics.size <= _TINY and (slides or system.depth > 1)


@jit_briefly_if(_is_mostly_compiling)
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
    system = traced(_with(system, ts=ts), slides)
    return finish(system, run._replace(saved=run.saved - padding), records)


@jit_briefly
def _resumed(paused: _Paused) -> _Paused:
    """A run that has ended, ready for further times after its first."""
    run = paused.run.unpacked()
    run = run._replace(code=0 * run.code + RUNNING, saved=0 * run.saved + 1)
    return paused._replace(run=Packed.of(run))


def _with(system: System, **fields: AnyArray) -> System:
    return system.with_problem(dataclasses.replace(system.problem, **fields))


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

    def solution(self, times: int, watch: Watch, has_begun: bool = False) -> Solution:
        """At the last so many times. Ctrl-C is its status, unless nothing had been done."""
        first, known = self.paused, dict[str, AnyArray]()
        try:
            self.run(_FIRST_SEGMENTS, watch)
        except KeyboardInterrupt:
            if self.paused is first and not has_begun:
                raise
            known["code"] = np.asarray(Status.INTERRUPTED.value)
        report, outcome = _finish(self.system, self.paused, self.slides, times)
        known.setdefault("code", np.asarray(outcome.code))  # fetched once, for each look takes time
        needs = Needs(self.laws is not None, self.slides)
        return Solution(report, outcome._replace(needs=needs, **known))


def _begun(system: System) -> _Stretches:
    x0, ts, first = _begin(system)
    return _Stretches(_with(system, x0=x0, ts=ts), first)


def in_stretches(system: System) -> Solution:
    times = system.problem.ts.size
    with showing_progress("integrate") as watch:
        if times > 2 and not system.depth:
            rows = max(_WINDOW // system.problem.dynamics.size, 2)
            if times > _FEW_WINDOWS * rows:
                return _in_windows(system, rows, watch)
        return _begun(system).solution(times, watch)


def _in_windows(system: System, rows: int, watch: Watch) -> Solution:
    """Each window has the first time, which is where the run began, and then `rows` − 1 others."""
    ts = np.asarray(system.problem.ts)
    limits.TRAJECTORY.require(ts.size * system.problem.dynamics.size, "Ask for fewer times.")
    state = _begun(_with(system, ts=ts[np.linspace(0, ts.size - 1, rows).astype(int)]))

    def watch_from(first: int, _: float) -> bool:
        return watch(first / ts.size)

    for first in range(0, ts.size, rows - 1):
        places = np.arange(first, first + rows - 1).clip(max=ts.size - 1)
        state.system = _with(state.system, ts=np.append(ts[0], ts[places]))
        report, outcome = state.solution(rows, partial(watch_from, first), first > 0)
        if not first:
            entries = sum(a[0].size for a in jax.tree.leaves(report))
            limits.TRAJECTORY.require(ts.size * entries, "Ask for fewer times or metrics.")
            whole = jax.tree.map(lambda a: _aligned((ts.size, *a.shape[1:])), report)
        for table, part in zip(*map(jax.tree.leaves, (whole, report))):
            table[first : first + rows - 1] = np.asarray(part)[1 : ts.size - first + 1]
        if outcome.code != Status.OK:
            break
        state.paused = _resumed(state.paused)
    saved: AnyArray = np.asarray(min(first + max(int(outcome.saved) - 1, 0), ts.size))
    return Solution(jax.device_put(whole), outcome._replace(ts=jax.device_put(ts), saved=saved))


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An array of NaN."""
    spare = np.full(math.prod(shape) + _ALIGNMENT, np.nan)
    return spare[-spare.ctypes.data % _ALIGNMENT // spare.itemsize :][: math.prod(shape)].reshape(
        shape
    )
