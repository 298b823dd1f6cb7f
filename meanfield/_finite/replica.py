"""One run of a process, in stretches short enough to show progress and to stop on Ctrl-C."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .. import _limits as limits
from .._builders.counts import Counts
from .._model.dynamics import Dynamics
from .._model.process import Process
from .._numerics.arrays import padded
from .._numerics.tasks import Pace, Watch
from .._trajectories.schedule import Schedule
from .gillespie import (
    AT_CUTOFF,
    BAD_RATE,
    LOG_SIZE,
    OVERDRAWN,
    RUNNING,
    Options,
    Recorded,
    SamplePath,
    Stops,
    advance,
    advance_each,
)
from .jobs import Jobs
from .tally import Tally
from .timetable import Timetable

_MOST_GROWN = 3_000_000  # entries of a state
_FIRST_ATTEMPTS, _LEAST_ATTEMPTS = 2**14, 64  # in a stretch, which has no effect on the run
# Short runs go in batches, since a call of compiled code takes as long as thousands of events.
_LEAST_BATCH, _MOST_BATCH, _BATCH_NUMBERS = 16, 128, 2**18


class Replica(NamedTuple):
    records: list[tuple[np.ndarray, dict]]  # states and measures, in blocks of times
    levels: int
    events: int
    blocked: int  # attempts at which the process made no jump
    reached: float
    absorbed: float  # the time from which nothing could happen, or infinity
    halt: int
    rates: np.ndarray | None  # at a halt
    tally: Tally | None = None  # of the delays in this run and in the others of its task


@dataclasses.dataclass
class Runner:
    """What the replicas of a simulation share. It is a task on ranges of their numbers."""

    process: Process
    x0: np.ndarray
    table: Timetable
    seed: tuple[int, ...]
    schedule: Schedule = dataclasses.field(default_factory=dict)
    room: float = limits.SIMULATION.most  # for one replica's saved numbers
    arrived: Callable | None = None
    sojourns: bool = False

    def __post_init__(self) -> None:
        self.dynamics = Dynamics(self.process.model)
        self._pace = Pace(_FIRST_ATTEMPTS, _LEAST_ATTEMPTS)
        self._ends = np.array([*self.table.impulses, self.table.stops.size - 1])
        self._counts = None  # the start of every replica, if that draws no random numbers
        if isinstance(self.process, Counts):
            self._counts = self.process.start(self.x0, np.random.default_rng(0))
        fitting = min(_BATCH_NUMBERS // (self.table.stops.size * self.x0.size), _MOST_BATCH)
        is_plain = not self.table.impulses and self.arrived is None and not self.sojourns
        self._batch_size = fitting if is_plain and fitting >= _LEAST_BATCH else 0

    def __call__(self, numbers: range, watch: Watch) -> list[Replica]:
        done: list[Replica] = []
        ahead: dict[int, Replica | None] = {}
        tally = (
            Tally.blank(self.dynamics.server, *self.table.stops[[0, -1]]) if self.sojourns else None
        )
        while len(done) < len(numbers) and watch(len(done) / len(numbers)):
            number = numbers[len(done)]
            if number not in ahead and self._batch_size and len(numbers) >= _LEAST_BATCH:
                batch = numbers[len(done) :][: self._batch_size]
                ahead = dict(zip(batch, self._run_batch(batch)))
            done.append(
                ahead.get(number)
                or self._run(number, lambda s: watch((len(done) + s) / len(numbers)), tally)
            )
        return [*done[:-1], done[-1]._replace(tally=tally)] if done else done

    def _begin(self, number: int) -> tuple[SamplePath, np.random.Generator]:
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        key, zero, t = random.integers(2**64, dtype=np.uint64), np.int64(0), self.table.stops[0]
        state = self.process.start(self.x0, random) if self._counts is None else self._counts
        return SamplePath(state, t, key, zero, zero, t), random

    def _run_batch(self, numbers: range) -> list[Replica | None]:
        """The same runs as one by one, in one compiled call. None for one that needs more."""
        table, paths, cutoff = (
            self.table,
            [self._begin(k)[0] for k in numbers],
            self.dynamics.cutoff,
        )
        count, size = np.int64(len(paths)), sum(map(np.size, jax.tree.leaves(paths[0])))
        shapes = {tuple(map(np.shape, jax.tree.leaves(path.state))) for path in paths}
        if len(shapes) > 1 or size * self._batch_size > _BATCH_NUMBERS:
            self._batch_size = 0
            return [None] * len(paths)
        paths += paths[:1] * (self._batch_size - len(paths))
        stops = Stops(table.stops, table.since, table.until, np.int64(table.stops.size))
        given = jax.tree.map(lambda *arrays: np.array(arrays), *paths), count, stops
        options = Options(cutoff is not None, table.smooth, None)
        runs, recorded = jax.device_get(
            advance_each(self.process, self.schedule, *given, np.int64(_FIRST_ATTEMPTS), options)
        )
        finished = ((recorded.passed == stops.count) & (recorded.halt == RUNNING))[:count]
        self._batch_size *= bool(2 * finished.sum() > count)  # longer runs gain nothing
        xs, measures = jax.tree.map(lambda a: a[:count, table.saves], recorded[-2:])
        absorbed = np.where(recorded.absorbed, runs.last_event, np.inf).tolist()
        events, blocked = runs.events.tolist(), (runs.attempts - runs.events).tolist()
        levels, end = cutoff.levels if cutoff else 0, table.stops[-1]

        def replica(i: int) -> Replica:
            records = [(xs[i], {name: values[i] for name, values in measures.items()})]
            return Replica(records, levels, events[i], blocked[i], end, absorbed[i], RUNNING, None)

        return [replica(i) if finished[i] else None for i in range(count)]

    def _run(self, number: int, watch: Watch, tally: Tally | None) -> Replica:
        (run, random), table = self._begin(number), self.table
        (start, end), dynamics, process = table.stops[[0, -1]], self.dynamics, self.process
        records, at, owed = [], 0, np.zeros_like(self.x0)
        jobs = tally and Jobs(process, run.state, tally, (*self.seed, number))
        for stretch in self._pace.stretches(watch):
            first, work = int(run.attempts), stretch.work
            work = min(work, LOG_SIZE - first % LOG_SIZE) if jobs else work
            run, recorded, stops = self._advance(process, run, at, work)
            if jobs:
                jobs.follow(process, run.log, first, int(run.attempts))
                run = run._replace(log=None)
            passed, halt, reached = int(recorded.passed), int(recorded.halt), float(run.t)
            if (saves := np.flatnonzero(table.saves[at : at + passed])).size:
                records.append(
                    jax.tree.map(
                        lambda a, i=saves: np.asarray(a)[i], (recorded.xs, recorded.measures)
                    )
                )
            at += passed
            if passed and at - 1 in table.impulses:
                reached = stops.times[passed - 1]
                state, owed = _after_impulse(
                    process, run.state, table.impulses[at - 1], owed, random
                )
                # The wait that was drawn is void, so the next one takes other random numbers.
                key = random.integers(2**64, dtype=np.uint64)
                halt = OVERDRAWN if state is None else halt
                run = run._replace(state=state, t=reached, key=key, last_event=reached)
            elif halt == AT_CUTOFF and (grown := self._grown(dynamics)):
                dynamics, process, halt = grown, grown.rebind(process), RUNNING
                run = run._replace(state=_padded_state(process, grown.start, run.state, random))
            elif at < table.stops.size and recorded.absorbed and not self.schedule:
                run = run._replace(t=np.float64(np.inf))  # blocked jumps need not be tried for ever
                reached = table.stops[at]
            done = at == table.stops.size
            if done or halt != RUNNING:
                break
            stretch.done = (reached - start) / (end - start or 1)
            stretch.used_up = passed < stops.count and work == stretch.work
        cutoff = dynamics.cutoff
        if jobs:
            jobs.finish(process, run.state, end if done else reached)
        return Replica(
            records,
            cutoff.levels if cutoff else 0,
            int(run.events),
            int(run.attempts) - int(run.events),
            end if done else reached,
            float(run.last_event) if done and recorded.absorbed else np.inf,
            halt,
            np.asarray(recorded.rates) if halt == BAD_RATE else None,
        )

    def _advance(
        self, process: Process, run: SamplePath, at: int, attempts: int
    ) -> tuple[SamplePath, Recorded, Stops]:
        """One compiled call, from the stop `at` to the next impulse at most."""
        table, block = self.table, int(np.clip(2**17 // self.x0.size, 2, 256))
        count = min(block, self._ends[np.searchsorted(self._ends, at)] + 1 - at)
        rows = np.arange(at, at + block).clip(max=table.stops.size - 1)
        stops = Stops(table.stops[rows], table.since[rows], table.until[rows], np.int64(count))
        options = Options(
            self.dynamics.cutoff is not None, table.smooth, self.arrived, self.sojourns
        )
        return *advance(process, self.schedule, run, stops, np.int64(attempts), options), stops

    def _grown(self, dynamics: Dynamics) -> Dynamics | None:
        """The model with twice the levels, if it may have them."""
        cutoff, room = dynamics.cutoff, min(_MOST_GROWN, 2 * self.room / self.table.saves.sum())
        if cutoff is None or not cutoff.free or 4 * dynamics.size > room:
            return None
        return dynamics.cut(cutoff.at_least(2 * cutoff.levels))


def _padded_state(process: Process, x0: Array, state: Any, random: np.random.Generator) -> Any:
    """`state` in the shapes of `process`, which has more levels. A new start would bias the run."""
    shapes = process.start(np.asarray(x0), random.spawn(1)[0])
    return jax.tree.map(lambda a, like: padded(a, np.shape(like)), state, shapes)


def _after_impulse(
    process: Process, state: Any, change: np.ndarray, owed: np.ndarray, random: np.random.Generator
) -> tuple[Any, np.ndarray]:
    """The new state, or None if that is outside the space by more than half a count; and what
    rounding has left `owed`, so that many small impulses add up."""
    x = np.asarray(process.observe(state))
    x, bounds = x + padded(change, x.shape), [*map(np.asarray, process.model.space.bounds(x.shape))]
    if np.abs(x - np.clip(x, *bounds)).max() * process.n > 0.5:
        return None, owed
    x = np.clip(x + padded(owed, x.shape), *bounds)
    state = process.impulse(state, x, random)
    return state, x - np.asarray(process.observe(state))


def records_of(
    replicas: list[Replica | None], times: int, blank: np.ndarray
) -> tuple[np.ndarray, dict]:
    """The states and measures by replica and time, NaN where a run did not get to."""
    first = next((replica.records[0] for replica in replicas if replica and replica.records), None)
    blocks = [(r, replica.records) for r, replica in enumerate(replicas) if replica]

    def gather(part: Callable[[tuple], np.ndarray], least: tuple[int, ...]) -> np.ndarray:
        shapes = {least, *(part(record).shape[1:] for _, records in blocks for record in records)}
        shape = tuple(map(max, zip(*shapes)))
        out = np.full((len(replicas), times, *shape), np.nan)
        for r, records in blocks:
            at = 0
            for values in map(part, records):
                out[r, at : at + len(values)] = padded(values, (len(values), *shape))
                at += len(values)
        return out

    measures = first[1] if first else {}
    return gather(lambda record: record[0], blank.shape), {
        name: gather(lambda record, name=name: record[1][name], value.shape[1:])  # type: ignore[misc]
        for name, value in measures.items()
    }
