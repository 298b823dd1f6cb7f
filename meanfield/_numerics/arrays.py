"""What NumPy's arrays and JAX's are both asked to do, and arrays as static data."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._storage.stored import Stored

# An array of NumPy's or of JAX's. Type checkers know no type with the operations of both.
AnyArray: TypeAlias = Any
Map: TypeAlias = Callable[[AnyArray], AnyArray]
Tree = TypeVar("Tree")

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


def namespace(array: AnyArray) -> Any:
    """The module, `numpy` or `jax.numpy`, that computes with this array."""
    return np if isinstance(array, (np.ndarray, np.generic, float)) else jnp


def _uniform(xp: Any, shape: tuple[int, ...], seed: int | Array) -> AnyArray:
    offset = (xp.asarray(seed).astype(xp.uint64) + np.uint64(1)) << np.uint64(36)
    return hashed(xp.arange(math.prod(shape), dtype=xp.uint64) + offset).reshape(shape)


_remembered_uniform = functools.lru_cache(64)(_uniform)


def uniform(shape: tuple[int, ...], seed: int | Array = 0, xp: Any = jnp) -> AnyArray:
    """Fixed pseudo-random numbers in (0, 1)."""
    if isinstance(seed, int) and math.prod(shape) <= _MOST_CONSTANT:
        return xp.asarray(_remembered_uniform(np, shape, seed))
    return _uniform(xp, shape, seed)


def magnitude(x: AnyArray, axis: int | None = None) -> AnyArray:
    """The largest absolute entry, or 1 for zeros. An axis that is given stays, with length 1."""
    largest = abs(x).max(axis, keepdims=axis is not None, initial=0.0)
    return namespace(x).where(largest > 0, largest, 1.0)


def finite_or_zero(x: AnyArray) -> AnyArray:
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0.0)


def clip(x: AnyArray, lower: AnyArray, upper: AnyArray) -> AnyArray:
    """Several times quicker than NumPy's own, on a short array."""
    xp = namespace(x)
    return xp.minimum(xp.maximum(x, lower), upper)


def constant(array: AnyArray) -> AnyArray:
    """`array` without its derivatives."""
    return array if namespace(array) is np else lax.stop_gradient(array)


def matvec(matrix: AnyArray, v: AnyArray) -> AnyArray:
    """Each matrix times its vector."""
    return (matrix @ v[..., None])[..., 0] if matrix.ndim > 2 else v @ matrix.T


def take(array: AnyArray, places: AnyArray) -> AnyArray:
    """`array[places]`, without the checks that slow it down."""
    if namespace(array) is np and namespace(places) is np:
        return array[places]
    return jnp.asarray(array).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def while_loop(xp: Any, going: Callable, body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Python's loop for NumPy, and a compiled one for JAX."""
    if xp is not np:
        return lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def rows_of(tree: Tree, rows: AnyArray) -> Tree:
    """These members of a batch, which lies along the first axis of every array."""
    return jax.tree.map(lambda array: array[rows], tree)


def select_rows(condition: AnyArray, chosen: Tree, otherwise: Tree) -> Tree:
    """For each member of a batch, its part of one PyTree or of the other."""
    xp = namespace(condition)
    if xp is np and (count := np.count_nonzero(condition)) in (0, condition.size):
        return chosen if count else otherwise

    def where(a: AnyArray, b: AnyArray) -> AnyArray:
        return xp.where(condition[(..., *[None] * (xp.ndim(a) - condition.ndim))], a, b)

    return jax.tree.map(where, chosen, otherwise)


def row(array: Any, i: Any) -> Array:
    """`array[i]` for one index that is not negative, in the form that is quickest in a loop."""
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, i: Any, value: Array) -> Array:
    """`array.at[i].set(value)`, likewise."""
    return lax.dynamic_update_index_in_dim(array, value, i, 0, allow_negative_indices=False)


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two PyTrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def power_of_two(size: int) -> int:
    """The least that is no smaller."""
    return 1 << (size - 1).bit_length()


def padded(array: Any, shape: Sequence[int]) -> np.ndarray:
    """`array` with zeros for the levels that a shorter cut-off lacks."""
    array = np.asarray(array)
    return (
        array
        if array.shape == tuple(shape)
        else np.pad(array, [(0, n - m) for n, m in zip(shape, array.shape)])
    )


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order, and the number of each row among them. `np.unique` takes many times as long."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))[: order.size]
    numbers = np.empty_like(order)
    numbers[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], numbers


def runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index repeated `counts[index]` times, and 0, 1, 2, … along each such run."""
    index = np.repeat(np.arange(counts.size), counts)
    return index, np.arange(index.size) - (np.cumsum(counts) - counts)[index]


def stacked(arrays: Sequence[Any]) -> np.ndarray:
    shape = tuple(map(max, zip(*map(np.shape, arrays))))
    return np.stack([padded(array, shape) for array in arrays])
