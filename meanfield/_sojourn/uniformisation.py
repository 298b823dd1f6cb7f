"""The survival of a sparse chain, by uniformisation: it steps at the events of a Poisson process.

Only numbers that are not negative are added and multiplied, so a small chance keeps its digits.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import is_traced
from .._numerics.arrays import AnyArray, power_of_two, runs, take
from .._numerics.compiling import jit, jit_iteration, untransformed
from .._numerics.tasks import progress_line
from .._numerics.tolerances import TINY
from .tagged import GONE, Transitions

ENOUGH = 1e-24  # a survival at which the steps end, unless going on to underflow costs little
_LITTLE_WORK, _MOST_WORK = 2e7, 2e10  # steps × transitions: about 20 ms, and half a minute
_BLOCK = 64  # steps, between two looks at the survival and between two checkpoints of a gradient
_BLOCKS_AT_ONCE = 16
_COMPILED_NUMBERS, _COMPILED_BLOCKS = 2**25, 2**12  # in the checkpoints, where jit hides the count
_MOST_PADDING = 3  # times the transitions, for rows of one width


class Step(NamedTuple):
    """The chances in one step. Either each state has a column of transitions, or a `source`."""

    rate: Array  # of the steps
    stay: Array
    chance: Array
    target: Array
    source: Array | None

    def __call__(self, v: Array) -> Array:
        terms = self.chance * take(v, self.target)
        if self.source is not None:
            return self.stay * v + jax.ops.segment_sum(terms, self.source, v.size)
        return self.stay * v + (sum(terms) if len(terms) <= _BLOCK else terms.sum(axis=0))


def by_columns(transitions: Transitions, size: int) -> np.ndarray | None:
    """The transitions that end within the chain, in a column for each state, padded with a place
    past the end. None if a few states have far more than the rest."""
    inner = np.flatnonzero(transitions.target != GONE)
    inner = inner[np.argsort(transitions.source[inner], kind="stable")]
    counts = np.bincount(transitions.source[inner], minlength=size)
    if counts.max() * size > _MOST_PADDING * (inner.size + size):
        return None
    table = np.full((counts.max(), size), transitions.source.size, np.int32)
    table[runs(counts)[::-1]] = inner
    return table


@jit
def one_step(transitions: Transitions, table: AnyArray, rates: Array, size: int) -> Step:
    source, target = (jnp.asarray(ends, jnp.int32) for ends in transitions[:2])
    out = jax.ops.segment_sum(rates, source, size)
    rate = lax.stop_gradient(out.max()) + TINY
    chance, target = jnp.where(target == GONE, 0.0, rates / rate), jnp.maximum(target, 0)
    if table is None:
        return Step(rate, 1 - out / rate, chance, target, source)
    chance, target = (take(jnp.pad(column, (0, 1)), table) for column in (chance, target))
    return Step(rate, 1 - out / rate, chance, target, None)


@jit_iteration
def _blocks(step: Step, starts: Array, v: AnyArray, least: Any, count: int) -> tuple[Array, Array]:
    """The survival after each step from each row of `starts`, or 0 once all are below `least`."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one(v: Array, _: None) -> tuple[Array, Array]:
        return step(v), jnp.sum(starts * v, axis=1)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(v: Array, _: None) -> tuple[Array, Array]:
        def skip() -> tuple[Array, Array]:
            return v, jnp.zeros((_BLOCK, len(starts)))

        return lax.cond(_left(starts, v) > least, lambda: lax.scan(one, v, length=_BLOCK), skip)

    v, rows = lax.scan(block, v, length=count)
    return v, rows.reshape(-1, len(starts))


def _left(starts: AnyArray, v: AnyArray) -> AnyArray:
    return (abs(starts) @ v).max()


def survival(step: Step, starts: Array, most: int) -> tuple[Array, Array]:
    """By the number of steps, the chance to be still in the chain from each row of `starts`. Then
    the greatest that is left, which is small unless the `most` steps or the time ran out."""
    ones = np.ones(step.stay.size)
    if is_traced(fixed := lax.stop_gradient((step, starts))):
        count = min(_COMPILED_NUMBERS // ones.size, _COMPILED_BLOCKS, most // _BLOCK)
        v, rows = _blocks(step, starts, ones, np.float64(ENOUGH), max(count, _BLOCKS_AT_ONCE))
        return rows, lax.stop_gradient(_left(starts, v))
    with untransformed():
        rows, left = jax.device_put(_until_gone(*fixed, most))
    if is_traced((step, starts)):  # a survival of exactly zero may still have a derivative
        rows = _blocks(step, starts, ones, np.float64(-1), len(rows) // _BLOCK)[1]
    return rows, left


def _until_gone(step: Step, starts: Array, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows are padded to a power of two, so that few shapes are compiled."""
    v, parts, steps = np.ones(step.stay.size), [], 0
    work = step.chance.size + v.size
    with progress_line("sojourn") as say:
        while True:
            steps += _BLOCKS_AT_ONCE * _BLOCK
            least = np.float64(TINY if steps * work < _LITTLE_WORK else ENOUGH)
            v, rows = jax.device_get(_blocks(step, starts, v, least, _BLOCKS_AT_ONCE))
            parts.append(rows)
            left = _left(np.asarray(starts), v)
            if not left > least or steps >= min(most, _MOST_WORK / work):
                spare = power_of_two(steps) - steps
                return np.pad(np.vstack(parts), ((0, spare), (0, 0))), left
            say(f"a share of {left:.1g} is left after {steps:,} steps")
