"""What the jumps of objects do to the jobs in their queue."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._builders.counts import Counts
from .._model.server import JobEvents, Moves, Server
from .._numerics.arrays import distinct_rows, runs
from .attributes import States
from .rules import Table


class JobMoves(NamedTuple):
    server: Server
    # For each jump, the move of either party or −1, and which party that is. One that hands jobs
    # on comes first.
    move: np.ndarray
    party: np.ndarray


@functools.lru_cache(4)
def job_moves(table: Table, states: States, queue: str, is_sharing: bool) -> JobMoves:
    jobs, sources, targets = states.places[queue], table.sources.value, table.targets.value
    party = np.argsort(jobs[targets] - jobs[sources], axis=0, kind="stable")
    sources, targets = (np.take_along_axis(ends, party, 0) for ends in (sources, targets))
    change, first = jobs[targets] - jobs[sources], np.array([[1], [0]])
    handed = np.maximum(np.minimum(-change[0], change[1]), 0)
    leaving, arriving = np.maximum(-change - handed, 0), np.maximum(change - handed, 0)
    hands = first * (handed > 0)
    columns = sources, targets, leaving, arriving, hands * handed, hands * targets[1]
    is_move = sources != targets
    rows = np.stack([*columns, hands * arriving[1]], axis=-1)[is_move]
    move = np.full(sources.shape, -1)
    distinct, move[is_move] = distinct_rows(rows)

    places = states.places

    def is_fixed(name: str) -> bool:
        return name != queue and np.array_equal(places[name][sources], places[name][targets])

    fixed = [name for name in states.values if name not in states.unbounded and is_fixed(name)]
    phase = _combinations(states, states.values.keys() - {queue})[1]
    marks, group = _combinations(states, fixed)
    groups = tuple({k: states.values[k][i].item() for k, i in zip(fixed, mark)} for mark in marks)
    server = Server(jobs, phase, group, groups, table.edge.value, Moves(*distinct.T), is_sharing)
    return JobMoves(server, move, party)


def _combinations(states: States, names: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    """The places of each combination of these attributes' values, and each state's number."""
    columns = [*(states.places[name] for name in names), np.zeros(len(states), int)]
    return distinct_rows(np.stack(columns, axis=1))


class ObjectCounts(Counts):
    def _logged_jump(self, state: Array, kind: Array, u: tuple) -> tuple[Array, Array, dict]:
        state, happened = self.jump(state, kind, u)
        return state, happened, {"jump": jnp.where(happened, kind, -1)}

    def _server_states(self, state: Array) -> np.ndarray:
        return runs(np.asarray(state).astype(int))[0]

    def _job_events(self, log: dict[str, np.ndarray]) -> JobEvents:
        (server, table, _), jump = self.model._job_moves, log["jump"]
        table = np.append(table, [[-1], [-1]], axis=1).astype(np.int32)
        if table.min(axis=0).max() < 0:  # no jump moves two objects
            moves = table.max(axis=0) % (server.moves.source.size + 1)
            return JobEvents(log["t"], moves.take(jump), None, None, None)
        moves = table.T.take(jump, axis=0).ravel()
        place = np.flatnonzero(moves >= 0)
        is_second = (place % 2 == 1) & (moves[place - 1] >= 0)
        return JobEvents(log["t"][place // 2], moves[place], is_second, None, None)
