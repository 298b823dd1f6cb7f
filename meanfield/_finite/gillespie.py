"""The compiled loop of an exact simulation: Gillespie's direct method.

Under a smooth schedule, the time of the next event is found by thinning (Lewis and Shedler, 1979).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._builders.counts import Counts
from .._model.dynamics import Dynamics
from .._model.process import Process
from .._numerics.arrays import hashed, row, with_row
from .._numerics.compiling import jit_iteration
from .._numerics.urn import Urn
from .._trajectories.schedule import Schedule, dynamics_at

RUNNING, BAD_RATE, AT_CUTOFF, ARRIVED, OVERDRAWN, PAST_BOUND = range(6)

LOG_SIZE = 2**16  # attempts, which are logged at their number modulo this

_RATE_SLACK = 1e-11  # of the total: a rate such as 1 − x.sum() may be negative by rounding
_MARGIN = 1.25  # of the bound, over the largest total that was sampled in a piece
_DRAWS = np.uint64(5)  # random numbers for each attempt
_APART = np.uint64(2**44)  # the counters of two candidates for one attempt


class SamplePath(NamedTuple):
    state: Any
    t: Any  # of the last attempt, or of the start of a piece
    key: Any
    attempts: Any  # the random numbers of an attempt depend on this and the key alone
    events: Any
    last_event: Any  # its time
    log: Any = None  # within one call: the time of each attempt, and what it did to a queue


class Stops(NamedTuple):
    """A block of a `Timetable`, of which the first `count` rows are in use."""

    times: Any
    since: Any
    until: Any
    count: Any


class Options(NamedTuple):
    cut: bool  # halt at the last level of the model's cut-off
    smooth: bool
    arrived: Callable | None  # halt once this is true of the state
    logs: bool = False


class Recorded(NamedTuple):
    passed: Any  # stops
    halt: Array
    absorbed: Array
    rates: Array  # at the end
    xs: Array
    measures: dict[str, Array]


class _Next(NamedTuple):
    """The next attempt: its time, its kind, and any reason to halt before it."""

    t: Array
    kind: Array
    halt: Array


class _Piece(NamedTuple):
    """A process, from the start to the end of one piece of its schedule."""

    process: Process
    schedule: Schedule
    since: Array
    until: Array

    def at(self, t: Array) -> Process:
        if not self.schedule:
            return self.process
        return dynamics_at(Dynamics(self.process.model), self.schedule, t).rebind(self.process)


def _draw(run: SamplePath, i: Any) -> Array:
    return hashed(run.key + run.attempts.astype(jnp.uint64) * _DRAWS + jnp.uint64(i))


def _rates(process: Process, run: SamplePath) -> Urn:
    return Urn.of(process.rates(run.state))


def _total(process: Process, rates: Urn) -> tuple[Array, Array]:
    """The total rate, and any reason to halt."""
    total = jnp.abs(rates.total)
    valid = (rates.least >= -_RATE_SLACK * (total + process.n)) & (total < jnp.inf)
    return total, jnp.where(valid, RUNNING, BAD_RATE)


def _direct(process: Process, run: SamplePath) -> _Next:
    total, halt = _total(process, rates := _rates(process, run))
    return _Next(run.t - jnp.log(_draw(run, 0)) / total, rates.pick(_draw(run, 1)), halt)


def _thinned(piece: _Piece, run: SamplePath) -> _Next:
    """Candidates come at a bound of the total rate, and each is taken with the chance
    total / bound. The result lies past the piece if none within it is."""
    process, _, since, until = piece
    last = jnp.nextafter(until, since)  # at its very end, the schedule may have jumped
    sampled = [_rates(piece.at(t), run) for t in (since, (since + until) / 2, last)]
    bound = _MARGIN * jnp.max(jnp.array([_total(process, rates)[0] for rates in sampled]))

    def candidate(state: tuple) -> tuple:
        previous, count, _ = state
        t = previous.t - jnp.log(_draw(run, count * _APART)) / bound
        total, halt = _total(process, rates := _rates(piece.at(jnp.fmin(t, last)), run))
        halt = jnp.where(
            (halt == RUNNING) & ~((total <= bound) & (bound < jnp.inf)), PAST_BOUND, halt
        )
        taken = _draw(run, count * _APART + np.uint64(1)) * bound < total
        return (
            _Next(t, rates.pick(_draw(run, 1)), halt),
            count + np.uint64(1),
            taken | (t > until) | (halt != RUNNING),
        )

    start = _Next(run.t, jnp.zeros((), jnp.int32), jnp.asarray(RUNNING)), np.uint64(1), False
    return lax.while_loop(lambda state: ~state[2], candidate, start)[0]


def _entering(piece: _Piece, run: SamplePath) -> SamplePath:
    """In a new piece the wait that was drawn is void, and so are its random numbers."""
    is_new = piece.since > run.t
    return run._replace(t=jnp.maximum(run.t, piece.since), key=run.key + _DRAWS * is_new)


def _after_attempt(process: Process, run: SamplePath, ahead: _Next) -> SamplePath:
    given, log = (run.state, ahead.kind, tuple(_draw(run, i) for i in (2, 3, 4))), run.log
    if log is None:
        state, happened = process.jump(*given)
    else:
        state, happened, entry = Dynamics.logged_jump(process, *given)
        entry, place = {**entry, "t": ahead.t}, run.attempts % LOG_SIZE
        log = {
            name: with_row(log[name], place, entry[name].astype(log[name].dtype)) for name in log
        }
    last = jnp.where(happened, ahead.t, run.last_event)
    return SamplePath(state, ahead.t, run.key, run.attempts + 1, run.events + happened, last, log)


def _blank_log(process: Process, run: SamplePath) -> dict[str, Array]:
    given = process, run.state, np.int32(0), (run.t,) * 3
    entry = jax.eval_shape(lambda: Dynamics.logged_jump(*given)[2])
    kinds = {name: float if name in ("t", "later") else jnp.int32 for name in [*entry, "t"]}
    return {name: jnp.zeros(LOG_SIZE, kind) for name, kind in kinds.items()}


def _can_move(process: Process, state: Any, rates: Array) -> Array:
    return process.can_move(state, rates) if isinstance(process, Counts) else jnp.any(rates > 0)


@jit_iteration
def advance(
    process: Process,
    schedule: Schedule,
    run: SamplePath,
    stops: Stops,
    budget: Any,
    options: Options,
) -> tuple[SamplePath, Recorded]:
    """Record the state at each stop, within a `budget` of attempts.

    How a run is cut into calls does not change it.
    """
    limit = run.attempts + budget
    run = run._replace(log=_blank_log(process, run)) if options.logs else run

    def piece_of(i: Any) -> _Piece:
        return _Piece(process, schedule, stops.since[i], stops.until[i])

    def look(piece: _Piece, held: Process, run: SamplePath) -> _Next:
        ahead = _thinned(piece, run) if options.smooth else _direct(held, run)
        halt = ahead.halt
        if options.cut:
            halt = jnp.where(held.at_cutoff(run.state), AT_CUTOFF, halt)
        if options.arrived is not None:
            halt = jnp.where(options.arrived(held.observe(run.state)), ARRIVED, halt)
        return ahead._replace(halt=halt)

    def going(run: SamplePath, ahead: _Next) -> Array:
        return (ahead.halt == RUNNING) & (run.attempts < limit)

    def record(now: Process, state: Any) -> tuple:
        return now.observe(state), now.measure(state)

    def stretch(carry: tuple) -> tuple:
        i, run, ahead, records = carry
        stop, piece = stops.times[i], piece_of(i)
        held = piece.at(piece.since)

        def attempt(pair: tuple[SamplePath, _Next]) -> tuple[SamplePath, _Next]:
            run = _after_attempt(piece.at(pair[1].t) if options.smooth else held, *pair)
            return run, look(piece, held, run)

        if schedule:
            ahead = look(piece, held, run := _entering(piece, run))
        run, ahead = lax.while_loop(
            lambda pair: going(*pair) & (pair[1].t <= stop), attempt, (run, ahead)
        )
        new = record(piece.at(stop), run.state)
        records = jax.tree.map(lambda a, b: a.at[i].set(b), records, new)
        return i + ((ahead.t > stop) & (ahead.halt == RUNNING)), run, ahead, records

    shapes = jax.eval_shape(lambda: record(process, run.state))
    records = jax.tree.map(lambda a: jnp.zeros((stops.times.size, *a.shape)), shapes)
    first = look(piece_of(0), process, run)
    if schedule:  # each stretch looks for itself
        first = jax.tree.map(jnp.zeros_like, first)
    passed, run, ahead, records = lax.while_loop(
        lambda carry: (carry[0] < stops.count) & going(*carry[1:3]),
        stretch,
        (0, run, first, records),
    )
    last = piece_of(jnp.minimum(passed, stops.count - 1))
    now = jnp.fmin(ahead.t, jnp.nextafter(last.until, last.since)) if options.smooth else last.since
    rates = last.at(now).rates(run.state)
    return run, Recorded(passed, ahead.halt, ~_can_move(process, run.state, rates), rates, *records)


@jit_iteration
def advance_each(
    process: Process, schedule: Schedule, runs: SamplePath, count: Any, *rest: Any
) -> tuple[SamplePath, Recorded]:
    """`advance` for each of the first `count` runs along the first axis, one after another."""

    def one(i: Any) -> tuple[SamplePath, Recorded]:
        return advance(process, schedule, jax.tree.map(lambda a: row(a, i), runs), *rest)

    def record(i: Array, results: tuple) -> tuple:
        return jax.tree.map(lambda table, a: with_row(table, i, a), results, one(i))

    shapes = jax.eval_shape(one, 0)
    blank = jax.tree.map(lambda a: jnp.zeros((len(runs.t), *a.shape), a.dtype), shapes)
    return lax.fori_loop(0, count, record, blank)
