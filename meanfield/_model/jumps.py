"""The jump vectors of a population process, stored sparsely."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._errors import ModelError
from .._numerics.arrays import AnyArray, Constant, take
from .._storage.stored import Stored
from .params import as_floats, known_value


class Jumps(Stored):
    """A matrix with one row for each jump, and one column for each entry of the flat state."""

    def __init__(self, jumps: Any, shape: tuple[int, ...]) -> None:
        size = int(np.prod(shape))
        if not scipy.sparse.issparse(jumps):
            if hasattr(jumps, "todense"):  # JAX's sparse matrices
                jumps = scipy.sparse.coo_array((jumps.data, tuple(jumps.indices.T)), jumps.shape)
            else:
                jumps = known_value(as_floats(jumps, "jumps"))
                if jumps is None:
                    raise ModelError("jumps are fixed numbers; they cannot be traced by JAX.")
                if jumps.ndim and (jumps.shape[1:] == shape or jumps.ndim == size == 1):
                    jumps = jumps.reshape(len(jumps), size)
        if jumps.shape[1:] != (size,) or jumps.shape[0] == 0:
            raise ModelError(
                f"jumps has shape {jumps.shape}, but needs one row of shape {shape} for each jump."
            )
        self.matrix = scipy.sparse.csr_array(jumps, dtype=float, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        if not np.isfinite(self.matrix.data).all():
            raise ModelError("jumps must be finite, but holds a NaN or an infinity.")
        parts = self.matrix.data, self.matrix.indices, self.matrix.indptr
        self._key = (size, *map(Constant, parts))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Jumps) and self._key == other._key

    @cached_property
    def _by_state(self) -> Any:
        return self.matrix.T.tocsr()

    @cached_property
    def _tables(self) -> tuple[np.ndarray, ...]:
        return tuple(np.ascontiguousarray(table.T) for table in _padded(self._by_state))

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        return _padded(self.matrix)

    def combine(self, rates: Array) -> Array:
        """The sum of `rates[i] * jumps[i]`."""
        by_state = self._by_state
        counts = np.diff(by_state.indptr)
        size, width = len(counts), counts.max()
        if size * len(self) <= 1024:
            return jnp.asarray(by_state.toarray()) @ rates
        state = np.repeat(np.arange(size), counts)
        if size * width > 4 * by_state.nnz:
            terms = by_state.data * rates[by_state.indices]
            return jax.ops.segment_sum(terms, state, size, indices_are_sorted=True)
        # Where rows pad well to one width, a gather is several times faster than that scatter.
        index, weight = self._tables
        return jnp.sum(weight * take(rates, index), axis=0)

    def combine_squares(self, rates: AnyArray) -> AnyArray:
        """The sum of `rates[i]` times the outer product of `jumps[i]` with itself."""
        if isinstance(rates, np.ndarray):
            return (self.matrix.T @ (self.matrix * rates[:, None])).toarray()
        (entries, changes), size = self.by_row(), self.matrix.shape[1]
        if entries.shape[1] ** 2 > size:
            return (matrix := self.matrix.toarray()).T @ (rates[:, None] * matrix)

        def add(total: Array, column: tuple) -> tuple[Array, None]:
            terms = (rates * column[1])[:, None] * changes
            return total.at[column[0][:, None], entries].add(terms), None

        return jax.lax.scan(add, jnp.zeros((size, size)), (entries.T, changes.T))[0]

    def by_row(self) -> tuple[np.ndarray, np.ndarray]:
        """For each jump, the entries that it changes and by how much, padded with zeros."""
        return self._rows

    def project(self, v: Array) -> Array:
        """The scalar product of each jump with `v`."""
        if np.diff(self.matrix.indptr).max() > 8:
            rows = self.matrix.tocoo()
            return jax.ops.segment_sum(rows.data * v[rows.col], rows.row, len(self))
        entries, changes = self.by_row()
        return jnp.sum(changes * v[entries], axis=1)

    @cached_property
    def conserved_sums(self) -> np.ndarray:
        """The labels of `components`, or −1 where some jump changes the component's sum."""
        labels = self.components()
        changed = self.matrix[self.matrix.sum(axis=1) != 0].indices
        return np.where(np.isin(labels, labels[changed]), -1, labels)

    def components(self) -> np.ndarray:
        """A label for each entry of the state; the same for any two that one jump changes."""
        pattern = abs(self.matrix)
        return scipy.sparse.csgraph.connected_components(pattern.T @ pattern, directed=False)[1]


def _padded(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the values of each row of a sparse matrix, as arrays of one width."""
    counts = np.diff(matrix.indptr)
    used = np.arange(max(counts.max(), 1)) < counts[:, None]
    columns, values = np.zeros(used.shape, np.int32), np.zeros(used.shape)
    columns[used], values[used] = matrix.indices, matrix.data
    columns = np.where(used, columns, columns[:, :1])  # so that a row seems to read no other
    return columns, values
