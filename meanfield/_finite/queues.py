"""The compiled loops that replay a simulation's events on single servers and their jobs.

Each iteration first writes what the one before decided, and only then reads. In the other order,
XLA would copy the whole array in every iteration.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compat import xla
from .._numerics.arrays import hashed, row, take, with_row
from .tally import place_in_tally

_loop = partial(jax.jit, donate_argnums=0, compiler_options=xla.ITERATION)


def _uniform(key: Array, count: int) -> Array:
    return hashed(key + jnp.arange(count, dtype=jnp.uint64))


class Pools(NamedTuple):
    """The servers in a state are `members[first[state]:end[state]]`, with room after them. The
    last state is spare, and so are the first and last places."""

    members: Any
    first: Any
    end: Any


@_loop
def identify(
    pools: Pools, ends: Array, move: Array, is_second: Array | None, count: Array, key: Array
) -> tuple[Pools, Array]:
    """Draw the server that makes each of the first `count` moves, among those in its state.
    `ends` has each move's source and target."""
    source, target, u = take(ends[0], move), take(ends[1], move), _uniform(key, move.size)
    # The second party to a meeting is not the first, which is now the last in its pool.
    spared = 0 * move if is_second is None else is_second & (source == jnp.roll(target, 1))

    def write(members: Array, end: Array, decided: tuple) -> tuple[Array, Array]:
        server, place, last, old, old_end, new, new_end = decided
        members = with_row(with_row(members, place, last), new_end - 1, server)
        return members, with_row(with_row(end, old, old_end), new, new_end)

    def draw(i: Array, state: tuple) -> tuple:
        members, end, decided, servers = state
        (members, end), servers = write(members, end, decided), with_row(servers, i, decided[0])
        old, new = row(source, i), row(target, i)
        first, old_end = row(pools.first, old), row(end, old) - 1
        place = first + (row(u, i) * (old_end + 1 - row(spared, i) - first)).astype(jnp.int32)
        drawn = row(members, place), place, row(members, old_end)
        return members, end, (*drawn, old, old_end, new, row(end, new) + 1), servers

    place, spare = jnp.int32(pools.members.size - 1), jnp.int32(pools.end.size - 1)
    nothing = 0 * place, place, 0 * place, spare, place + 1, spare, place + 1
    start = pools.members, pools.end, nothing, jnp.zeros(move.size + 1, jnp.int32)
    members, end, decided, servers = lax.fori_loop(0, count, draw, start)
    members, end = write(members, end, decided)
    return Pools(members, pools.first, end), with_row(servers, count, decided[0])[1:]


class Queues(NamedTuple):
    """Server i has the jobs from `ends[2i]` to `ends[2i + 1]` in its row, which is a ring whose
    length is a power of two. The last server is spare."""

    jobs: Any  # by server and place: the time of birth and, if jobs are handed on, the group
    ends: Any


class Steps(NamedTuple):
    """Each puts one job at the end of a queue, takes one from it, or does nothing."""

    server: Any
    t: Any
    change: Any
    handed: Any  # if the job is handed on, its place from the giver's end, and else 0; or None
    later: Any  # or None


@partial(_loop, static_argnums=6)
def replay(
    queues: Queues, steps: Steps, groups: Array, count: Array, key: Array, run: Array, draws: bool
) -> tuple[Queues, Array]:
    """The queues after the first `count` steps, and for each departure its place in the tally of
    a `run` with this start and span. With `draws` any job leaves, and else the oldest."""
    group, u = take(groups, steps.server), _uniform(key, steps.t.size) if draws else None
    if steps.handed is None:
        queues, born = _by_entries(queues, steps, u, count)
        leaves = steps.change < 0
    else:
        queues, (born, group) = _by_rows(queues, steps, u, group, count)
        leaves = (steps.change < 0) & (steps.handed == 0)
    delay = steps.t - born + (0 if steps.later is None else steps.later)
    return queues, jnp.where(leaves, place_in_tally(run[0], run[1], group, born, delay), -1)


def _drawn(u: Array | None, i: Array, size: Array) -> Any:
    return 0 if u is None else (row(u, i) * size).astype(jnp.int32)


def _by_entries(queues: Queues, steps: Steps, u: Array | None, count: Array) -> tuple:
    """The oldest job fills the gap that another leaves. Returns the birth of each that is taken."""
    width, spare = queues.jobs.shape[1], jnp.int32(len(queues.jobs) - 1)

    def write(jobs: Array, ends: Array, decided: tuple) -> tuple[Array, Array]:
        return with_row(jobs, *decided[1:3]), with_row(ends, *decided[3:])

    def step(i: Array, state: tuple) -> tuple:
        jobs, ends, decided, taken = state
        (jobs, ends), taken = write(jobs, ends, decided), with_row(taken, i, decided[0])
        change = row(steps.change, i)
        server, puts = jnp.where(change == 0, spare, row(steps.server, i)), change > 0
        head, end = row(ends, 2 * server), row(ends, moved := 2 * server + puts)
        index = end + ~puts * _drawn(u, i, row(ends, 2 * server + 1) - head)
        place, oldest = (server * width + (k & (width - 1)) for k in (index, head))
        new = row(steps.t, i) if u is None else jnp.where(puts, row(steps.t, i), row(jobs, oldest))
        return jobs, ends, (row(jobs, place), place, new, moved, end + 1), taken

    nothing = jnp.zeros(()), spare * width, jnp.zeros(()), 2 * spare, 0 * spare
    start = queues.jobs.ravel(), queues.ends, nothing, jnp.zeros(steps.t.size + 1)
    jobs, ends, decided, taken = lax.fori_loop(0, count, step, start)
    jobs, ends = write(jobs, ends, decided)
    return Queues(jobs.reshape(queues.jobs.shape), ends), with_row(taken, count, decided[0])[1:]


def _by_rows(queues: Queues, steps: Steps, u: Array | None, group: Array, count: Array) -> tuple:
    """The jobs keep their order. Returns the birth and the group of each that is taken."""
    width, spare = queues.jobs.shape[1], jnp.int32(len(queues.jobs) - 1)

    def write(queues: Queues, server: Array, ring: Array, end: Array) -> Queues:
        return Queues(
            with_row(queues.jobs, server, ring), with_row(queues.ends, 2 * server + 1, end)
        )

    def step(i: Array, state: tuple) -> tuple:
        queues, decided, latest, taken = state
        queues, taken = write(queues, *decided), with_row(taken, i, latest)
        server, t, change, handed = (row(column, i) for column in steps[:4])
        ring, end = row(queues.jobs, server), row(queues.ends, 2 * server + 1)
        size = end - (head := row(queues.ends, 2 * server))
        rank = (np.arange(width, dtype=np.int32)[:, None] - head) & (width - 1)
        chosen = jnp.where(handed > 0, size - handed, _drawn(u, i, size))
        put = jnp.where(
            rank == size, jnp.where(handed > 0, latest, jnp.stack([t, row(group, i)])), ring
        )
        new = jnp.where(change > 0, put, jnp.where(rank < chosen, ring, jnp.roll(ring, -1, 0)))
        return queues, (server, new, end + change), row(ring, (head + chosen) & (width - 1)), taken

    nothing = spare, jnp.zeros((width, 2)), 0 * spare
    start = queues, nothing, jnp.zeros(2), jnp.zeros((steps.t.size + 1, 2))
    queues, decided, latest, taken = lax.fori_loop(0, count, step, start)
    return write(queues, *decided), with_row(taken, count, latest)[1:].T
