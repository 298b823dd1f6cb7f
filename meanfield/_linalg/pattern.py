"""The places of a sparse matrix's entries."""

from functools import cached_property

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._numerics.arrays import AnyArray, namespace, take
from .dense import on_columns

_NARROW = 16  # a half width up to which the band solver is the quicker
_MODEST = 160  # and one that fills little at any size
_PLANAR = 4  # a planar graph has a band whose mean square is under this many times its size


class Pattern:
    """The places of a square matrix's entries, by rows, and an order that makes it a band."""

    def __init__(self, matrix: "scipy.sparse.sparray") -> None:
        matrix = matrix.tocsr().sorted_indices()
        self.size, (self.rows, self.cols) = matrix.shape[0], matrix.tocoo().coords
        self.diagonal = np.flatnonzero(self.rows == self.cols)
        self._row_starts = matrix.indptr
        graph = (matrix + matrix.T).tocsr()
        self.blocks = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        orders = (
            np.arange(self.size),
            scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True),
        )
        self.places = min(map(self._within_blocks, orders), key=lambda p: self._reach(p).max())
        self.half_width = int(self._reach(self.places).max())

    def _within_blocks(self, order: np.ndarray) -> np.ndarray:
        """The place of each entry in its own block."""
        order, sizes = order[np.argsort(self.blocks[order], kind="stable")], self.block_sizes
        return np.argsort(order) - (np.cumsum(sizes) - sizes)[self.blocks]

    @cached_property
    def block_sizes(self) -> np.ndarray:
        return np.bincount(self.blocks)

    def _reach(self, places: np.ndarray) -> np.ndarray:
        """How far from the diagonal each row or column goes, on the side of the earlier ones."""
        reach, (i, j) = np.zeros(self.size, int), (places[self.rows], places[self.cols])
        np.maximum.at(reach, np.where(i > j, self.rows, self.cols), np.abs(i - j))
        return reach

    @property
    def is_narrow(self) -> bool:
        return self.half_width <= _NARROW

    @property
    def fills_little(self) -> bool:
        """Elimination fills the matrix of a random graph, and that of a lattice far less."""
        square = np.mean(self._reach(self.places) ** 2.0)
        return self.is_narrow or square <= max(
            _PLANAR * self.size, min(_MODEST, self.size / 8) ** 2
        )

    def matrix(self, values: np.ndarray) -> "scipy.sparse.csr_array":
        return scipy.sparse.csr_array((values, self.cols, self._row_starts), (self.size,) * 2)

    @cached_property
    def lanes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks packed side by side: where `band_lu` finds each value and each right side,
        and where it leaves each unknown. What is spare points past the end, to a 0 or to a 1."""
        sizes, b = self.block_sizes, self.half_width
        length, starts, end = sizes.max(), np.zeros(sizes.size, int), 0
        for block, size in enumerate(sizes.tolist()):
            starts[block] = end = end if end % length + size <= length else end - end % -length
            end += size
        lane, row = np.divmod(starts[self.blocks] + self.places, length)
        values = np.full((length + b, 2 * b + 1, lane.max() + 1), self.rows.size, np.int32)
        values[:, b] += 1
        i, j = self.rows, self.cols
        values[row[i], row[j] - row[i] + b, lane[i]] = np.arange(i.size)
        sides = np.full(values[:, 0].shape, self.size, np.int32)
        sides[row, lane] = np.arange(self.size)
        return values, sides, (row * (lane.max() + 1) + lane).astype(np.int32)

    @cached_property
    def stacks(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For the blocks of each size: their unknowns by block and place, their entries, and the
        flat places of those in a stack of dense matrices."""
        sizes, stacks = self.block_sizes[self.blocks], []
        for size in np.unique(sizes):
            unknowns = np.flatnonzero(sizes == size)
            members = unknowns[np.argsort(self.band_order[unknowns])].reshape(-1, size)
            entries = np.flatnonzero(sizes[self.rows] == size)
            i, j = self.rows[entries], self.cols[entries]
            block = np.searchsorted(self.blocks[members[:, 0]], self.blocks[i])
            stacks.append(
                (members, entries, (block * size + self.places[i]) * size + self.places[j])
            )
        return stacks

    @cached_property
    def band_order(self) -> np.ndarray:
        """The place of each unknown in one band that holds the blocks in turn."""
        return (np.cumsum(self.block_sizes) - self.block_sizes)[self.blocks] + self.places

    @cached_property
    def _by_rows(self) -> np.ndarray:
        """The entries of each row, padded with a place past the end."""
        counts = np.diff(self._row_starts)
        used = np.arange(counts.max()) < counts[:, None]
        table = np.full(used.shape, self.rows.size, np.int32)
        table[used] = np.arange(self.rows.size)
        return table.T

    def product(self, values: AnyArray, v: AnyArray, transposed: bool = False) -> AnyArray:
        """The matrix with these values, or its transpose, times each vector."""
        if namespace(values) is np:
            if (
                v.ndim == 1 and values.dtype == v.dtype == float
            ):  # sooner than SciPy builds a matrix
                i, j = (self.cols, self.rows) if transposed else (self.rows, self.cols)
                return np.bincount(i, values * v.take(j), self.size)
            matrix = self.matrix(values)
            return on_columns((matrix.T if transposed else matrix).dot)(v)

        def times(v: Array) -> Array:
            if transposed:
                return jnp.zeros(self.size).at[self.cols].add(values * take(v, self.rows))
            return take(jnp.append(values * take(v, self.cols), 0.0), self._by_rows).sum(axis=0)

        return jnp.vectorize(times, signature="(n)->(n)")(v)
