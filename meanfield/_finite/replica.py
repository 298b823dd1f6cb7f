"""One run of a process, in stretches short enough to show progress and to stop on Ctrl-C."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._model.dynamics import Dynamics
from .._model.process import Process
from .._numerics.arrays import padded
from .._numerics.tasks import STRETCH, Watch
from .events import AT_CUTOFF, BAD_RATE, OVERDRAWN, RUNNING, Run, advance

MOST_SAVED = 2e8
_MOST_GROWN = 3_000_000  # entries of a state


class Replica(NamedTuple):
    records: list[tuple[np.ndarray, dict]]  # states and measures, in blocks of times
    levels: int
    events: int
    attempts: int
    reached: float
    absorbed: float  # the time from which nothing could happen, or infinity
    halt: int
    rates: np.ndarray | None  # at a halt


@dataclasses.dataclass
class Runner:
    """What the replicas of a simulation share. It is a task on ranges of their numbers."""

    process: Process
    x0: np.ndarray
    ts: np.ndarray
    seed: tuple[int, ...]
    changes: np.ndarray  # the time at which each step of the schedule begins
    values: dict[str, np.ndarray]
    impulses: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # by step
    room: float = MOST_SAVED  # for one replica's saved numbers
    arrived: Callable | None = None
    budget: int = 2**14  # attempts in a stretch; it adapts, and has no effect on the run

    def __post_init__(self) -> None:
        self.dynamics = Dynamics(self.process.model)

    def __call__(self, numbers: range, watch: Watch) -> list[Replica]:
        done: list[Replica] = []
        while len(done) < len(numbers) and watch(len(done) / len(numbers)):
            done.append(
                self._run(numbers[len(done)], lambda s: watch((len(done) + s) / len(numbers)))
            )
        return done

    def _at(self, dynamics: Dynamics, step: int) -> Dynamics:
        values = {name: values[step] for name, values in self.values.items()}
        return dynamics.with_params(values) if values else dynamics

    def _run(self, number: int, watch: Watch) -> Replica:
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        ts, dynamics = self.ts, self._at(self.dynamics, 0)
        process, cut = dynamics.rebind(self.process), dynamics.cutoff is not None
        key = random.integers(2**64, dtype=np.uint64)
        run = Run(process.start(self.x0, random), ts[0], key, np.int64(0), np.int64(0), ts[0])
        records, saved, step, block = [], 0, 0, int(np.clip(2**17 // self.x0.size, 2, 256))
        owed = np.zeros_like(self.x0)
        while True:
            change = self.changes[step + 1] if step + 1 < self.changes.size else np.inf
            stops = np.full(block, change)
            due = ts[saved : saved + block][ts[saved : saved + block] < change]
            stops[: due.size] = due
            count = min(block, due.size + (change < np.inf))
            started = time.perf_counter()
            run, report = advance(
                process, run, stops, np.int64(count), np.int64(self.budget), cut, self.arrived
            )
            new, halt, reached = int(report.saved), int(report.halt), float(run.t)
            if (spent := time.perf_counter() - started) > 2 * STRETCH or new < count:
                self.budget = int(
                    np.clip(self.budget * np.clip(STRETCH / spent, 0.25, 4), 64, 2**24)
                )
            if kept := min(new, due.size):
                records.append(
                    jax.tree.map(lambda a, k=kept: np.array(np.asarray(a)[:k]), report[3:])
                )
                saved += kept
            if new > due.size:
                # The wait that was drawn is void, so the next one takes other random numbers.
                run = run._replace(t=change, key=np.uint64(random.integers(2**64, dtype=np.uint64)))
                dynamics = self._at(dynamics, step := step + 1)
                process, reached = dynamics.rebind(process), change
                if step in self.impulses:
                    state, owed = _after_impulse(
                        process, run.state, self.impulses[step], owed, random
                    )
                    halt = OVERDRAWN if state is None else halt
                    run = run if state is None else run._replace(state=state, last_event=change)
            elif halt == AT_CUTOFF and (grown := self._grown(dynamics)):
                dynamics, process, halt = grown, grown.rebind(process), RUNNING
                run = run._replace(state=_padded_state(process, grown.start, run.state, random))
            share = (reached - ts[0]) / (ts[-1] - ts[0] or 1)
            if saved == ts.size or halt != RUNNING or not watch(share):
                break
        cutoff = dynamics.cutoff
        absorbed = float(run.last_event) if saved == ts.size and report.absorbed else np.inf
        rates = np.asarray(process.rates(run.state)) if halt == BAD_RATE else None
        counts = cutoff.levels if cutoff else 0, int(run.events), int(run.attempts)
        return Replica(
            records, *counts, ts[-1] if saved == ts.size else reached, absorbed, halt, rates
        )

    def _grown(self, dynamics: Dynamics) -> Dynamics | None:
        """The model with twice the levels, if it may have them."""
        cutoff, room = dynamics.cutoff, min(_MOST_GROWN, 2 * self.room / self.ts.size)
        if cutoff is None or not cutoff.free or 4 * dynamics.size > room:
            return None
        return dynamics.cut(cutoff.at_least(2 * cutoff.levels))


def _padded_state(process: Process, x0: Any, state: Any, random: np.random.Generator) -> Any:
    """`state` in the shapes of `process`, which has more levels. A new start would bias the run."""
    shapes = process.start(np.asarray(x0), random.spawn(1)[0])
    return jax.tree.map(lambda a, like: padded(a, np.shape(like)), state, shapes)


def _after_impulse(
    process: Process, state: Any, change: np.ndarray, owed: np.ndarray, random: Any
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
