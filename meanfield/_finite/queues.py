"""The compiled loops that replay a simulation's events on single servers and their jobs.

Each iteration first writes what the one before decided, and only then reads. In the other order,
XLA would copy the whole array in every iteration.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compat import xla
from .._numerics.arrays import row, with_row

_loop = functools.partial(jax.jit, donate_argnums=0, compiler_options=xla.ITERATION)

TAKE, PASSED = -1, -2  # in a step, in the place of the number of a job to put


@_loop
def identify(
    members: Array, first: Array, end: Array, moves: tuple[Array, ...], count: Array
) -> tuple[Array, Array, Array]:
    """Draw the server that makes each of the first `count` moves, among those in its state.

    These are `members[first[state]:end[state]]`, after which there is room for more. A move has a
    source, a target, a uniform number, and whether the state's latest member cannot be drawn.
    """

    def write(members: Array, end: Array, decided: tuple) -> tuple[Array, Array]:
        place, last, server, source, source_end, target, target_end = decided
        members = with_row(with_row(members, place, last), target_end - 1, server)
        return members, with_row(with_row(end, source, source_end), target, target_end)

    def move(i: Array, state: tuple) -> tuple:
        members, end, decided, servers = state
        members, end = write(members, end, decided)
        servers = with_row(servers, i, decided[2])
        source, target, u, spared = (row(column, i) for column in moves)
        begin, source_end = row(first, source), row(end, source) - 1
        place = begin + (u * (source_end + 1 - spared - begin)).astype(jnp.int32)
        drawn = place, row(members, source_end), row(members, place)
        return members, end, (*drawn, source, source_end, target, row(end, target) + 1), servers

    # The last place and the last state are spare, so at first nothing is written.
    place, state, zero = jnp.int32(members.size - 1), jnp.int32(end.size - 1), jnp.int32(0)
    nothing = place, zero, zero, state, place + 1, state, place + 1
    start = members, end, nothing, jnp.zeros(moves[0].size + 1, jnp.int32)
    members, end, decided, servers = lax.fori_loop(0, count, move, start)
    return *write(members, end, decided), with_row(servers, count, decided[2])[1:]


class Steps(NamedTuple):
    """Each puts a job at the end of a server's queue, or takes one from it."""

    server: Array
    job: Array  # to put: its number, or `PASSED` for the one that was taken last
    # The job that is taken is at this share of the queue's length, less so many places.
    share: Array
    back: Array


@_loop
def replay(queues: Array, steps: Steps, count: Array) -> tuple[Array, Array]:
    """The queues after the first `count` steps, and the job that each step took.

    A row of `queues` has a server's jobs from the oldest on, and last their number. The last row
    is spare.
    """
    places = jnp.arange(queues.shape[1], dtype=jnp.int32)

    def step(i: Array, state: tuple) -> tuple:
        queues, server, new, latest, taken = state
        queues, taken = with_row(queues, server, new), with_row(taken, i, latest)
        server, job, share, back = (row(column, i) for column in steps)
        size = (old := row(queues, server))[-1]
        place = (share * size).astype(jnp.int32) - back
        put = jnp.where(places == size, jnp.where(job == PASSED, latest, job), old)
        new = jnp.where(job == TAKE, jnp.where(places < place, old, jnp.roll(old, -1)), put)
        new = jnp.where(places == places[-1], size + jnp.where(job == TAKE, -1, 1), new)
        return queues, server, new, row(old, place), taken

    taken = jnp.zeros(steps.job.size + 1, jnp.int32)
    start = queues, jnp.int32(len(queues) - 1), places, jnp.int32(0), taken
    queues, server, new, latest, taken = lax.fori_loop(0, count, step, start)
    return with_row(queues, server, new), with_row(taken, count, latest)[1:]
