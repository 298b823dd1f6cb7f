"""Arrays as static data, reproducible noise, and padding."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._storage.stored import Stored

EPS = float(np.finfo(float).eps)
_MOST_CONSTANT = 2**16  # up to this many, numbers that are known beforehand compile as a constant


class Constant(Stored):
    """A NumPy array that compares by content, so equal models share their compiled code."""

    def __init__(self, value: np.ndarray) -> None:
        self.value = np.array(value)
        self.value.flags.writeable = False
        self._hash = hash((self.value.shape, self.value.tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Constant)
            and (self.value.shape, self.value.dtype) == (other.value.shape, other.value.dtype)
            and self.value.tobytes() == other.value.tobytes()
        )


def hashed(z: Array) -> Array:
    """Numbers in (0, 1) from 64-bit counters, by SplitMix64. Far lighter than `jax.random`."""
    for multiplier, shift in (
        (0x9E3779B97F4A7C15, 30),
        (0xBF58476D1CE4E5B9, 27),
        (0x94D049BB133111EB, 31),
    ):
        z = z * np.uint64(multiplier)
        z = z ^ (z >> shift)
    return ((z >> 12).astype(float) + 0.5) / 2.0**52


def uniform(shape: tuple[int, ...], seed: int | Array = 0) -> Array:
    """Fixed pseudo-random numbers in (0, 1)."""
    size = math.prod(shape)
    xp: Any = np if isinstance(seed, int) and size <= _MOST_CONSTANT else jnp
    offset = (xp.asarray(seed).astype(xp.uint64) + np.uint64(1)) << np.uint64(36)
    return jnp.asarray(hashed(xp.arange(size, dtype=xp.uint64) + offset).reshape(shape))


def magnitude(x: Array) -> Array:
    """The largest absolute entry, or 1 for an array of zeros."""
    largest = jnp.max(jnp.abs(x), initial=0.0)
    return jnp.where(largest > 0, largest, 1.0)


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


def take(array: Array, places: Any) -> Array:
    """`array[places]`, without the checks that slow it down."""
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row(array: Any, i: Any) -> Array:
    """`array[i]` for one index that is not negative, in the form that is quickest in a loop."""
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, i: Any, value: Array) -> Array:
    """`array.at[i].set(value)`, likewise."""
    return lax.dynamic_update_index_in_dim(array, value, i, 0, allow_negative_indices=False)


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two PyTrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def padded(array: Any, shape: Sequence[int]) -> np.ndarray:
    """`array` with zeros for the levels that a shorter cut-off lacks."""
    array = np.asarray(array)
    return (
        array
        if array.shape == tuple(shape)
        else np.pad(array, [(0, n - m) for n, m in zip(shape, array.shape)])
    )


def stacked(arrays: Sequence[Any]) -> np.ndarray:
    shape = tuple(map(max, zip(*map(np.shape, arrays))))
    return np.stack([padded(array, shape) for array in arrays])
