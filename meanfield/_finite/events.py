"""The compiled loop of an exact simulation: Gillespie's direct method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.process import Process
from .._numerics.arrays import hashed
from .._numerics.compiling import jit

RUNNING, BAD_RATE, AT_CUTOFF, ARRIVED, OVERDRAWN = range(5)

_RATE_SLACK = 1e-11  # of the total: a rate such as 1 − x.sum() may be negative by rounding


class Run(NamedTuple):
    state: Any
    t: Any  # of the last attempt, or of the last change of parameters
    key: Any
    attempts: Any  # the random numbers of an attempt depend on this and the key alone
    events: Any
    last_event: Any  # its time


class Report(NamedTuple):
    saved: Any
    halt: Array
    absorbed: Array
    xs: Array
    measures: dict[str, Array]


def _draw(run: Run, i: int) -> Array:
    return hashed(run.key + run.attempts.astype(jnp.uint64) * np.uint64(5) + np.uint64(i))


@jit
def advance(
    process: Process,
    run: Run,
    stops: Any,
    count: Any,
    budget: Any,
    cut: bool,
    arrived: Callable | None,
) -> tuple[Run, Report]:
    """Record the state at the first `count` of `stops`, within a `budget` of attempts.

    How a run is cut into calls does not change it. It halts early once `arrived(x)` or, if
    the model is `cut` off, at its last level.
    """
    limit = run.attempts + budget

    def look(run: Run) -> tuple[Run, Array, Array, Array]:
        """The run, its rates, the time of its next attempt, and any reason to halt."""
        rates = process.rates(run.state)
        usable = jnp.maximum(rates, 0)
        total = jnp.sum(usable)
        valid = (jnp.min(rates) >= -_RATE_SLACK * (total + process.n)) & (total < jnp.inf)
        halt = jnp.where(valid, RUNNING, BAD_RATE)
        if cut:
            halt = jnp.where(process.at_cutoff(run.state), AT_CUTOFF, halt)
        if arrived is not None:
            halt = jnp.where(arrived(process.observe(run.state)), ARRIVED, halt)
        return run, usable, run.t - jnp.log(_draw(run, 0)) / jnp.abs(total), halt

    def attempt(seen: tuple) -> tuple:
        run, rates, t, _ = seen
        kind = process.pick(rates, _draw(run, 1))
        state, happened = process.jump(run.state, kind, tuple(_draw(run, i) for i in (2, 3, 4)))
        last = jnp.where(happened, t, run.last_event)
        return look(Run(state, t, run.key, run.attempts + 1, run.events + happened, last))

    def going(seen: tuple) -> Array:
        return (seen[3] == RUNNING) & (seen[0].attempts < limit)

    def record(state: Any) -> tuple:
        return process.observe(state), process.measure(state)

    def interval(carry: tuple) -> tuple:
        i, seen, records = carry
        stop = stops[i]
        seen = lax.while_loop(lambda seen: going(seen) & (seen[2] <= stop), attempt, seen)
        records = jax.tree.map(lambda a, b: a.at[i].set(b), records, record(seen[0].state))
        return i + ((seen[2] > stop) & (seen[3] == RUNNING)), seen, records

    shapes = jax.eval_shape(record, run.state)
    records = jax.tree.map(lambda a: jnp.zeros((stops.size, *a.shape)), shapes)
    saved, (run, _, t, halt), records = lax.while_loop(
        lambda carry: (carry[0] < count) & going(carry[1]), interval, (0, look(run), records)
    )
    return run, Report(saved, halt, jnp.isinf(t), *records)
