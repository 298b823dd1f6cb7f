"""Kernels: small compiled functions that Python calls on any number of rows of NumPy arrays.

A kernel loops over the rows that are in use, in a table of a fixed length. So one compilation
serves every number of rows, and a row that is not in use costs nothing. One table goes in and one
comes out, since each array that crosses takes longer than a small model's arithmetic.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compat import xla
from .._setup import broadcasting
from .arrays import row, with_row
from .compiling import Function, Static, join_traced, kept, split, untransformed
from .program import Code, Data

# The tables hold at most this many rows and numbers. Clearing longer ones would take
# more time than the call itself.
_MOST_ROWS, _MOST_NUMBERS = 256, 2**14
_LONGEST_CONSTANT = 2**12  # a longer one is an argument, since XLA is slow to compile it in
_LITTLE_WORK = 2**14  # numbers computed for a row: so few take microseconds even if not optimised


def iterated(function: Function) -> Function:
    """Mark a function that each step of a search calls, and that is therefore always optimised."""
    function.is_iterated = True  # type: ignore[attr-defined]
    return function


class _Result(NamedTuple):
    """Where one array of the results lies in a row of the table."""

    columns: slice
    shape: tuple[int, ...]
    dtype: np.dtype


class _Compiled(NamedTuple):
    call: Callable[..., Array]
    constants: list[Array]
    capacity: int  # rows in one call
    results: list[_Result]
    structure: jax.tree_util.PyTreeDef


class Kernel:
    """`function(*fixed, *vectors)`, for vectors along the last axis of arrays that broadcast.

    Each array in its result has their other axes first.
    """

    def __init__(self, function: Callable, *fixed: object) -> None:
        arrays, data, self._static = split(fixed, (Data,))
        self._function, self._fixed = function, (arrays, [node.arrays for node in data])
        self._compiled: _Compiled | None = None

    def __call__(self, *arrays: np.ndarray) -> Any:
        batch = arrays[0].shape[:-1]
        if arrays[1:] and any(array.shape[:-1] not in (batch, ()) for array in arrays):
            batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        with untransformed(), broadcasting():
            compiled = self._compiled or self._prepare(arrays)
            table = _run(compiled, batch, arrays)
        results = (
            table[:, columns].reshape(batch + shape).astype(dtype, copy=False)
            for columns, shape, dtype in compiled.results
        )
        return compiled.structure.unflatten(results)

    def _prepare(self, arrays: tuple[np.ndarray, ...]) -> _Compiled:
        lengths, leaves = tuple(a.shape[-1] for a in arrays), jax.tree.leaves(self._fixed)
        key = self._function, self._static, lengths, *((a.shape, a.dtype) for a in leaves)
        compiled = kept(key, lambda: _compile(self._function, self._static, self._fixed, lengths))
        on_device = [jax.device_put(a) if a.size > _LONGEST_CONSTANT else a for a in leaves]
        self._compiled = compiled._replace(constants=on_device + compiled.constants)
        return self._compiled


def _run(compiled: _Compiled, batch: tuple[int, ...], arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    """A row of results for each member of the batch."""
    count, capacity, first = math.prod(batch), compiled.capacity, 0
    rows = np.empty((count - count % -capacity or capacity, sum(a.shape[-1] for a in arrays)))
    used = rows[:count].reshape(*batch, rows.shape[1])
    for array in arrays:
        used[..., first : (first := first + array.shape[-1])] = array
    parts = []
    for first in range(0, len(rows), capacity):
        wanted = min(count - first, capacity)
        table = compiled.call(*compiled.constants, rows[first : first + capacity], wanted)
        parts.append(np.asarray(table)[:wanted])
    return np.concatenate(parts) if parts[1:] else parts[0]


def _compile(function: Callable, static: Static, fixed: tuple, lengths: tuple) -> _Compiled:
    def on_one_row(fixed: tuple, vectors: Array) -> object:
        return function(*join_traced(fixed[0], fixed[1], static), *lax.split(vectors, lengths))

    example = jax.ShapeDtypeStruct((sum(lengths),), float)
    traced, shapes = jax.make_jaxpr(on_one_row, return_shape=True)(fixed, example)
    code, (outputs, structure) = Code(traced), jax.tree.flatten(shapes)
    long = code.take_out([p for p, c in code.constants.items() if np.size(c) > _LONGEST_CONSTANT])
    ends = np.cumsum([0, *(output.size for output in outputs)]).tolist()
    results = [_Result(slice(*ends[i : i + 2]), o.shape, o.dtype) for i, o in enumerate(outputs)]
    capacity = int(np.clip(_MOST_NUMBERS // max(sum(lengths) + ends[-1], 1), 1, _MOST_ROWS))
    own = len(jax.tree.leaves(fixed))

    def on_table(*arguments: Array) -> Array:
        *constants, rows, count = arguments

        def results_of(i: Array | int) -> Array:
            values = code.run([*constants[:own], row(rows, i), *constants[own:]])
            return jnp.concatenate([jnp.ravel(value) for value in values], dtype=float)

        if capacity == 1:
            return results_of(0)[None]
        blank = jnp.zeros((capacity, ends[-1]))
        return lax.fori_loop(0, count, lambda i, table: with_row(table, i, results_of(i)), blank)

    on_table.__name__ = getattr(function, "__name__", "kernel")
    has_loop = any(operation.name in ("scan", "while") for operation in code.operations)
    work = math.inf if has_loop else sum(value.size for value in code.types)
    is_worth_optimising = hasattr(function, "is_iterated") or work > _LITTLE_WORK
    options = xla.ITERATION | ({} if is_worth_optimising else xla.UNOPTIMISED)
    call = jax.jit(on_table, compiler_options=options)
    return _Compiled(call, jax.device_put(long), capacity, results, structure)
