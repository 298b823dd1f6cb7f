"""The jobs of one run, followed from the log of its events. The run itself knows nothing of them.

A process that only counts its servers does not say which one moved. Those in one state are alike
to it, so one is drawn here, with random numbers that the run does not use.
"""

from collections.abc import Callable
from concurrent import futures
from typing import Any

import numpy as np

from .._errors import SolverError
from .._model.dynamics import Dynamics
from .._model.process import Process
from .._model.server import JobEvents, Server
from .._numerics.arrays import padded, runs
from .._numerics.tasks import with_settings
from .gillespie import LOG_SIZE
from .queues import Pools, Queues, Steps, identify, replay
from .tally import Tally, place_in_tally

_EVENTS_FOR_EACH = 8  # server, in a batch: each batch has some work for every server
_LEAST_WIDTH = 16  # places in the ring of a queue
_MOST_PLACES = 2**27  # in all the rings, at eight bytes each


class Jobs:
    """The queues of all servers, which it brings up to date a batch of events at a time."""

    _queues: Queues

    def __init__(self, process: Process, state: Any, tally: Tally, seed: tuple[int, ...]) -> None:
        self._tally, self._logs = tally, list[dict]()
        self._helper = futures.ThreadPoolExecutor(1)
        self._working: futures.Future | None = None
        self._process, self._server = process, Dynamics(process.model).server
        self._keys = np.random.SeedSequence(seed, spawn_key=(0, 0)).generate_state(2, np.uint64)
        server, states = self._server, Dynamics.server_states(process, state)
        self._members, self._counts = np.argsort(states, kind="stable"), np.bincount(states)
        self._groups, lengths = server.group[states].astype(np.int32), server.jobs[states]
        self._batch = LOG_SIZE * -(-_EVENTS_FOR_EACH * states.size // LOG_SIZE)
        holder = runs(lengths)[0]
        self._fill(lengths, np.full(holder.size, tally.start), self._groups[holder], lengths.max())
        tally.job_time += tally.integrals(np.array([tally.start]), np.array([holder.size]))

    def follow(self, process: Process, log: dict, first: int, last: int) -> None:
        """Take in the attempts from `first` to `last`."""
        if process is not self._process:  # the cut-off has grown
            self._catch_up()
            self._process, self._server = process, Dynamics(process.model).server
            lengths, born, group = self._present()
            self._fill(lengths, born, group, lengths.max())
        own = slice(first % LOG_SIZE, first % LOG_SIZE + last - first)
        # A view of a few entries would keep the whole log.
        keep: Callable = np.asarray if 2 * (last - first) > LOG_SIZE else np.copy
        self._logs.append({name: keep(np.asarray(log[name])[own]) for name in log})
        if last % self._batch == 0:  # the run goes on meanwhile, if there is a core for each
            self._working = self._helper.submit(with_settings(self._follow), self._take_logs())

    def _take_logs(self) -> list[dict]:
        if self._working is not None:
            self._working.result()
        logs, self._logs, self._working = self._logs, [], None
        return logs

    def _catch_up(self) -> None:
        self._follow(self._take_logs())

    def finish(self, process: Process, state: Any, end: float) -> None:
        """Count the jobs that are left, which must be those that the run has."""
        self._catch_up()
        self._helper.shutdown()
        tally, (lengths, born, group) = self._tally, self._present()
        expected = Dynamics(process.model).server.jobs[Dynamics.server_states(process, state)]
        if not np.array_equal(np.sort(lengths), np.sort(expected)):
            raise SolverError("The process's queue_jump does not add up to its queue_lengths.")
        places = place_in_tally(tally.start, tally.span, group, born, end - born)
        np.add.at(tally.waiting.reshape(-1), places, 1)
        tally.job_time += tally.integrals(np.array([end]), np.array([-born.size]))
        tally.time += tally.integrals(np.array([tally.start, end]), np.array([1, -1]))

    def _follow(self, logs: list[dict]) -> None:
        if logs[1:]:
            logs[0] = {name: np.concatenate([log[name] for log in logs]) for name in logs[0]}
        if logs and (events := Dynamics.job_events(self._process, logs[0])).t.size:
            server = self._server
            made = np.bincount(events.move, minlength=server.moves.source.size + 1)
            longest = server.jobs[server.moves.target[made[:-1] > 0]].max(initial=0)
            if longest >= self._queues.jobs.shape[1]:
                self._fill(*self._present(), longest)
            movers = self._identify(events, made) if events.server is None else events.server
            self._replay(_steps(server, events, movers))

    def _identify(self, events: JobEvents, made: np.ndarray) -> np.ndarray:
        size, count = self._server.jobs.size + 1, events.move.size
        ends = np.pad(self._server.moves[:2], ((0, 0), (0, 1)), constant_values=size - 1)
        moves, counts = self._padded(events.move, events.is_second), padded(self._counts, (size,))
        room = counts + np.bincount(ends[1], made, size).astype(int)
        first = (1 + np.cumsum(room) - room).astype(np.int32)
        members = np.zeros(self._members.size + moves[0].size + 2, np.int32)
        members[_places(first, counts)] = self._members
        pools = Pools(members, first, (first + counts).astype(np.int32))
        pools, movers = identify(pools, ends.astype(np.int32), *moves, count, self._key(0, count))
        self._counts = (np.asarray(pools.end) - first)[:-1]
        self._members = np.asarray(pools.members)[_places(first, self._counts)]
        return np.asarray(movers)[:count]

    def _replay(self, steps: Steps) -> None:
        tally, count = self._tally, steps.t.size
        if not count:
            return
        given = self._groups, count, self._key(1, count), np.array([tally.start, tally.span])
        self._queues, places = replay(
            self._queues, Steps(*self._padded(*steps)), *given, self._server.is_sharing
        )
        tally.job_time += tally.integrals(steps.t, steps.change)
        if steps.later is not None:
            later = steps.later * (steps.change < 0)
            tally.job_time += np.diff(np.append(0, later).cumsum()[tally.cuts(steps.t)])
        ended = tally.ended.reshape(-1)
        last = ended[-1]  # which counts the steps that are no departures, and no real delay
        np.add.at(ended, np.asarray(places)[:count], 1)
        ended[-1] = last

    def _key(self, stream: int, count: int) -> np.ndarray:
        """The first of so many counters for random numbers, so batches do not change the draws."""
        key = self._keys[stream]
        self._keys[stream : stream + 1] += np.uint64(count)
        return key

    def _padded(self, *columns: Any) -> tuple:
        """To one of a few sizes, each of which is compiled."""
        size = self._batch << ((columns[0].size - 1) // self._batch).bit_length()
        return tuple(None if column is None else padded(column, (size,)) for column in columns)

    def _present(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The length of each queue, and the birth and the group of all jobs in their order."""
        jobs, ends = map(np.asarray, self._queues)
        head, end = ends.reshape(-1, 2).T
        holder, rank = runs(lengths := (end - head)[:-1])
        born, *group = jobs[holder, (head[holder] + rank) % jobs.shape[1]].T
        return lengths, born, group[0].astype(int) if group else self._groups[holder]

    def _fill(self, lengths: np.ndarray, born: np.ndarray, group: np.ndarray, longest: int) -> None:
        """New rings, with room for the `longest` queue."""
        width, columns = max(_LEAST_WIDTH, 1 << int(longest).bit_length()), [born]
        columns += [group] if self._server.moves.handed.any() else []
        if lengths.size * width * len(columns) > _MOST_PLACES:
            raise SolverError(
                f"With a queue of {longest:,} jobs, those of {lengths.size:,} servers are too many "
                f"to record. Use a smaller n or a lower load."
            )
        jobs = np.zeros((lengths.size + 1, width, len(columns)))
        jobs[runs(lengths)] = np.transpose(columns)
        ends = np.zeros(2 * len(jobs), np.int32)
        ends[1:-1:2] = lengths
        self._queues = Queues(jobs, ends)


def _places(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    state, rank = runs(counts)
    return first[state] + rank


def _steps(server: Server, events: JobEvents, movers: np.ndarray) -> Steps:
    """A move takes a step for each job, and two for one that it hands on."""
    leaving, arriving, handed = (np.append(a, 0).astype(np.int32) for a in server.moves[2:5])
    change = np.sign(arriving - leaving).take(events.move)
    if np.all(leaving + arriving <= 1) and not handed.any():
        return Steps(movers, events.t, change, None, events.later)
    event, k = runs((2 * handed + leaving + arriving).take(events.move))
    if not handed.any():
        return Steps(movers[event], events.t[event], change[event], None, None)
    place = np.maximum(handed.take(events.move)[event] - k // 2, 0).astype(np.int32)
    is_received = (place > 0) & (k % 2 == 1)
    change = np.where(place > 0, 2 * is_received - 1, change[event]).astype(np.int32)
    return Steps(movers[event + is_received], events.t[event], change, place, None)
