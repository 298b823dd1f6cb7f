"""Drawing an index in proportion to weights, in the forms that compile to the quickest loops."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arrays import row

_ONE_ROW = 96  # weights, up to which one search is quicker than two
_WRITTEN_OUT = 16  # weights, up to which there is no loop, and so no branch to mispredict


class Urn(NamedTuple):
    """Many weights lie in a table, whose columns a processor sums side by side."""

    table: Array  # a negative weight counts as zero
    sums: Array  # of its columns

    @classmethod
    def of(cls, weights: Array) -> "Urn":
        size = weights.size
        width = size if size <= _ONE_ROW else max(_WRITTEN_OUT, 2 ** int(math.log2(size) / 2))
        table = jnp.pad(weights, (0, -size % width)).reshape(-1, width)
        return cls(table, _reduced(jnp.maximum(table, 0), jnp.add))

    @property
    def total(self) -> Array:
        return _reduced(self.sums, jnp.add)

    @property
    def least(self) -> Array:
        """The least weight, or 0."""
        return _reduced(_reduced(self.table, jnp.minimum), jnp.minimum)

    def pick(self, u: Array) -> Array:
        """Whatever the rounding, an entry of weight zero is never chosen."""
        column, rest = search(self.sums, u * self.total)
        if len(self.table) == 1:
            return column
        weights = lax.dynamic_index_in_dim(
            self.table, column, 1, False, allow_negative_indices=False
        )
        return search(weights, rest)[0] * self.sums.size + column


def _reduced(array: Array, operation: Any) -> Array:
    """Along the first axis. XLA's own reduction takes one number at a time."""
    if len(array) > _WRITTEN_OUT * array.ndim**2:
        return operation.reduce(array, axis=0)
    return functools.reduce(operation, (array[i] for i in range(len(array))))


def _running(weights: Array) -> list[Array]:
    return list(itertools.accumulate(weights[i] for i in range(weights.size)))


def search(weights: Array, target: Array) -> tuple[Array, Array]:
    """Where the running sum passes `target`, and how much of that entry it takes."""
    zero = jnp.zeros((), jnp.int32)
    if weights.size <= _WRITTEN_OUT:
        chosen, rest = zero, target
        for i, before in enumerate(_running(weights)[:-1], 1):
            reached = (before <= target) & (weights[i] > 0)
            chosen, rest = jnp.where(reached, i, chosen), jnp.where(reached, target - before, rest)
        return chosen, rest

    def advance(state: tuple) -> tuple:
        i, left, chosen, rest = state
        weight = row(weights, i)
        positive = weight > 0
        return i + 1, left - weight, jnp.where(positive, i, chosen), jnp.where(positive, left, rest)

    state = zero, target, zero, target
    return lax.while_loop(lambda s: (s[1] >= 0) & (s[0] < weights.size), advance, state)[2:]
