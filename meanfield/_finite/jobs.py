"""The jobs of one run, followed from the log of its events. The run itself knows nothing of them.

A process that only counts its servers does not say which one moved. Those in one state are alike
to it, so one is drawn here, with random numbers that the run does not use.
"""

from typing import Any

import numpy as np

from .._errors import SolverError
from .._model.dynamics import Dynamics
from .._model.process import Process
from .._model.server import JobEvents, Server
from .._numerics.arrays import padded, runs
from .gillespie import LOG_SIZE
from .queues import PASSED, TAKE, Steps, identify, replay
from .tally import Tally

_EVENTS_FOR_EACH = 8  # server, in a batch: each batch has some work for every server
_LEAST_WIDTH = 16  # places in the row of a queue
_MOST_PLACES = 2**28  # in all the rows, at four bytes each


class Jobs:
    """Each job has a number, under which its time of birth and its cohort in the tally are kept."""

    def __init__(self, process: Process, state: Any, tally: Tally, seed: tuple[int, ...]) -> None:
        self._tally, self._process, self._logs = tally, process, list[dict]()
        seeds = np.random.SeedSequence(seed, spawn_key=(0, 0))
        self._server_draws, self._job_draws = np.random.default_rng(seeds).spawn(2)
        server, states = self._server, Dynamics.server_states(process, state)
        self._members, self._counts = np.argsort(states, kind="stable"), np.bincount(states)
        self._groups, lengths = server.group[states], server.jobs[states]
        self._batch = LOG_SIZE * -(-_EVENTS_FOR_EACH * states.size // LOG_SIZE)
        self._queues: Any = np.append(lengths, 0).astype(np.int32)[:, None]
        self._widen(lengths.max())
        holder, place = runs(lengths)
        self._queues[holder, place] = np.arange(holder.size)
        self._born = np.full(holder.size, tally.start)
        self._cohorts = tally.cohort(self._groups[holder], self._born)
        tally.add_jobs(np.array([tally.start]), np.array([holder.size]))

    @property
    def _server(self) -> Server:
        return Dynamics(self._process.model).server

    def follow(self, process: Process, log: dict, first: int, last: int) -> None:
        """Take in the attempts from `first` to `last`."""
        if process is not self._process:  # the cut-off has grown
            self._flush()
            self._process = process
        own = slice(first % LOG_SIZE, first % LOG_SIZE + last - first)
        self._logs.append({name: np.array(np.asarray(log[name])[own]) for name in log})
        if last % self._batch == 0:
            self._flush()

    def finish(self, process: Process, state: Any, end: float) -> None:
        """Count the jobs that are left, which must be those that the run has."""
        self._flush()
        tally, lengths = self._tally, np.asarray(self._queues)[:-1, -1]
        expected = Dynamics(process.model).server.jobs[Dynamics.server_states(process, state)]
        if not np.array_equal(np.sort(lengths), np.sort(expected)):
            raise SolverError("The process's queue_jump does not add up to its queue_lengths.")
        self._renumber()
        tally.count(tally.waiting, self._cohorts, end - self._born)
        tally.add_jobs(np.array([end]), np.array([-self._born.size]))
        tally.time += tally.integrals(np.array([tally.start, end]), np.array([1, -1]))

    def _flush(self) -> None:
        logs, self._logs = self._logs, []
        if logs:
            log = {k: np.concatenate([log[k] for log in logs]) for k in logs[0]} if logs[1:] else logs[0]
            if (events := Dynamics.job_events(self._process, log)).t.size:
                self._apply(self._server, events)

    def _apply(self, server: Server, events: JobEvents) -> None:
        movers = self._identify(server, events) if events.server is None else events.server
        tally, (steps, event, arrives, leaves) = self._tally, _steps(server, events.move, movers)
        times = events.t[event]
        steps.job[arrives] = self._born.size + np.arange(arrives.size)
        born, died = times.take(arrives), times.take(leaves)
        cohorts = tally.cohort(self._groups.take(steps.server.take(arrives)), born)
        self._born, self._cohorts = np.append(self._born, born), np.append(self._cohorts, cohorts)
        if server.is_sharing:
            steps.share[leaves] = self._job_draws.random(leaves.size)

        self._widen(server.jobs[server.moves.target].take(events.move).max())
        self._queues, taken = replay(self._queues, Steps(*self._padded(*steps)), steps.job.size)
        jobs = np.asarray(taken).take(leaves)
        delays = died - self._born.take(jobs)
        if events.later is not None:
            delays += (later := events.later[event].take(leaves))
            tally.job_time += np.histogram(died, tally.parts, weights=later)[0]
        tally.count(tally.ended, self._cohorts.take(jobs), delays)
        tally.add_jobs(born, np.ones(born.size))
        tally.add_jobs(died, -np.ones(died.size))
        if self._born.size > self._queues.size:
            self._renumber()

    def _identify(self, server: Server, events: JobEvents) -> np.ndarray:
        size, count = server.jobs.size + 1, events.move.size
        source, target = (end.astype(np.int32).take(events.move) for end in server.moves[:2])
        spared = np.zeros(count, np.int32)  # a server cannot meet itself
        if events.is_second is not None:
            spared[1:] = events.is_second[1:] & (source[1:] == target[:-1])
        moves = self._padded(source, target, self._server_draws.random(count), spared)
        counts = np.pad(self._counts, (0, size - self._counts.size))
        room = counts + np.bincount(target, minlength=size)
        first = (np.cumsum(room) - room).astype(np.int32)
        members = np.zeros(self._members.size + moves[0].size + 1, np.int32)
        members[_places(first, counts)] = self._members
        end = (first + counts).astype(np.int32)
        members, end, movers = map(np.asarray, identify(members, first, end, moves, count))
        self._counts = (end - first)[:-1]
        self._members = members[_places(first, self._counts)]
        return movers[:count]

    def _padded(self, *columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """To one of a few sizes, each of which is compiled."""
        size = self._batch << ((columns[0].size - 1) // self._batch).bit_length()
        return tuple(padded(column, (size,)) for column in columns)

    def _widen(self, longest: int) -> None:
        rows, width = self._queues.shape
        if longest + 1 >= width:
            wider = max(_LEAST_WIDTH, 1 << int(longest + 1).bit_length())
            if rows * wider > _MOST_PLACES:
                raise SolverError(
                    f"With a queue of {longest:,} jobs, those of {rows - 1:,} servers are too many "
                    f"to record. Use a smaller n or a lower load."
                )
            self._queues = np.insert(self._queues, [-1] * (wider - width), 0, axis=1)

    def _renumber(self) -> None:
        """Forget the jobs that have left."""
        queues = self._queues = np.array(self._queues)
        is_job = np.arange(queues.shape[1]) < queues[:-1, -1:]
        kept = queues[:-1][is_job]
        queues[:-1][is_job] = np.arange(kept.size)
        self._born, self._cohorts = self._born[kept], self._cohorts[kept]


def _places(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    state, rank = runs(counts)
    return first[state] + rank


def _steps(
    server: Server, move: np.ndarray, movers: np.ndarray
) -> tuple[Steps, Any, np.ndarray, np.ndarray]:
    """The steps of these moves, the event of each, and those that are arrivals and departures.
    An arrival's job is yet to be numbered. A job that is handed on takes two steps."""
    leaving, arriving, handed = server.moves[2:5]
    if np.all(leaving + arriving == 1) and not handed.any():
        event: Any = slice(None)
        rises = (arriving > 0).take(move)
        falls, zeros = ~rises, np.zeros(move.size, np.int32)
        steps = Steps(movers, np.full(move.size, TAKE, np.int32), np.zeros(move.size), zeros)
    else:
        event, k = runs((2 * handed + leaving + arriving)[move])
        back = np.maximum(handed[move[event]] - k // 2, 0)
        is_put, is_own = (back > 0) & (k % 2 == 1), back == 0
        rises = is_own & (arriving > 0)[move[event]]
        falls, job = is_own & ~rises, np.where(is_put, PASSED, TAKE).astype(np.int32)
        steps = Steps(movers[event + is_put], job, 1.0 * (back > 0), back.astype(np.int32))
    return steps, event, np.flatnonzero(rises), np.flatnonzero(falls)
