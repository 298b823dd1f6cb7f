"""Matrices that are sparse plus low rank, and solving with them by Woodbury's formula."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import EPS, magnitude, take
from .banded import band_lu
from .linear import VANISHING, Factored, Map, factor, regular_diagonal
from .powers import STEEP
from .superlu import decompose, superlu
from .tolerances import TINY

_NARROW = 16  # a half width up to which the band solver is the quicker
_MODEST = 160  # and one that fills little at any size
_PLANAR = 4  # a planar graph has a band whose mean square is under this many times its size
# The sparse part may be singular where the whole is not. Its diagonal is moved by this share of the
# low-rank part, which then leaves errors of that share, and of the last digit over that share.
_SHARE_MOVED = 1e-11


class Pattern:
    """The places of a square matrix's entries, by rows, and an order that makes it a band."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

        matrix = matrix.tocsr().sorted_indices()
        self.size, (self.rows, self.cols) = matrix.shape[0], matrix.tocoo().coords
        self.diagonal = np.flatnonzero(self.rows == self.cols)
        graph = (matrix + matrix.T).tocsr()
        self._blocks = connected_components(graph, directed=False)[1]
        orders = np.arange(self.size), reverse_cuthill_mckee(graph, symmetric_mode=True)
        self._places = min(map(self._within_blocks, orders), key=lambda p: self._reach(p).max())
        self.half_width = int(self._reach(self._places).max())

    def _within_blocks(self, order: np.ndarray) -> np.ndarray:
        """The place of each entry in its own block."""
        order, sizes = order[np.argsort(self._blocks[order], kind="stable")], self._block_sizes
        return np.argsort(order) - (np.cumsum(sizes) - sizes)[self._blocks]

    @cached_property
    def _block_sizes(self) -> np.ndarray:
        return np.bincount(self._blocks)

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
        square = np.mean(self._reach(self._places) ** 2.0)
        return self.is_narrow or square <= max(
            _PLANAR * self.size, min(_MODEST, self.size / 8) ** 2
        )

    def matrix(self, values: np.ndarray) -> Any:
        import scipy.sparse

        return scipy.sparse.csr_array((values, (self.rows, self.cols)), (self.size,) * 2)

    @cached_property
    def lanes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks packed side by side: where `band_lu` finds each value and each right side,
        and where it leaves each unknown. What is spare points past the end, to a 0 or to a 1."""
        sizes, b = self._block_sizes, self.half_width
        length, starts, end = sizes.max(), np.zeros(sizes.size, int), 0
        for block, size in enumerate(sizes.tolist()):
            starts[block] = end = end if end % length + size <= length else end - end % -length
            end += size
        lane, row = np.divmod(starts[self._blocks] + self._places, length)
        values = np.full((length + b, 2 * b + 1, lane.max() + 1), self.rows.size, np.int32)
        values[:, b] += 1
        i, j = self.rows, self.cols
        values[row[i], row[j] - row[i] + b, lane[i]] = np.arange(i.size)
        sides = np.full(values[:, 0].shape, self.size, np.int32)
        sides[row, lane] = np.arange(self.size)
        return values, sides, (row * (lane.max() + 1) + lane).astype(np.int32)

    @cached_property
    def _by_rows(self) -> np.ndarray:
        """The entries of each row, padded with a place past the end."""
        counts = np.bincount(self.rows)
        used = np.arange(counts.max()) < counts[:, None]
        table = np.full(used.shape, self.rows.size, np.int32)
        table[used] = np.arange(self.rows.size)
        return table.T

    def row_sums(self, values: Array) -> Array:
        return take(jnp.append(values, 0.0), self._by_rows).sum(axis=0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """The matrix that has these `values` in a `pattern`, plus leftᵀ·right."""

    pattern: Pattern = dataclasses.field(metadata={"static": True})
    values: Any
    left: Any
    right: Any

    def __matmul__(self, v: Array) -> Array:
        sparse = self.pattern.row_sums(self.values * take(v, self.pattern.cols))
        return sparse + self.right @ v @ self.left

    def __abs__(self) -> "Split":
        """A bound on the size of each entry."""
        return jax.tree.map(abs, self)

    def finite_part(self) -> "Split":
        """Without the infinite slopes of one entry in another."""
        diagonal = self.pattern.rows == self.pattern.cols
        values = jnp.where(diagonal | (jnp.abs(self.values) < STEEP), self.values, 0.0)
        left, right = (jnp.where(jnp.abs(a) < STEEP, a, 0.0) for a in (self.left, self.right))
        return Split(self.pattern, values, left, right)


def factor_split(matrix: Split, sizes: Array) -> Factored:
    """As `linear.factor`. The solver has a transpose, but no derivative in the matrix."""
    pattern, left, right = matrix.pattern, matrix.left, matrix.right
    sizes = sizes / magnitude(sizes) + VANISHING
    coupled = jnp.abs(right) @ sizes
    low_rank = coupled @ jnp.abs(left)
    rows = pattern.row_sums(jnp.abs(matrix.values) * take(sizes, pattern.cols)) + low_rank
    diagonal = take(matrix.values, pattern.diagonal)
    moved = regular_diagonal(diagonal, rows, sizes)
    own = jnp.sum(jnp.abs(left * right), axis=0)  # the diagonal of the low-rank part
    moved += _SHARE_MOVED * jnp.where((own == 0) & (diagonal == 0), low_rank / sizes, own)
    rows = 1 / jnp.where(rows > 0, rows, VANISHING)
    values = matrix.values + (pattern.rows == pattern.cols) * take(moved, pattern.rows)
    scaled = values * take(rows, pattern.rows)
    sparse, sign = (_banded if pattern.is_narrow else _general)(pattern, scaled)
    if not len(left):
        return Factored(lambda b: sparse(rows * b), sign)
    replies = jax.vmap(sparse)(rows * left)
    capacitance = jnp.eye(len(left)) + right @ replies.T
    small = factor(lambda t: capacitance @ t, coupled)

    def solve(b: Array) -> Array:
        y = sparse(rows * b)
        return y - small.solve(right @ y) @ replies

    return Factored(solve, sign * small.sign)


def _banded(pattern: Pattern, values: Array) -> tuple[Map, Array]:
    entries, sides, unknowns = pattern.lanes
    solve, sign = band_lu(take(jnp.append(values, np.array([0.0, 1.0])), entries))
    return lambda b: take(solve(take(jnp.append(b, 0.0), sides)).ravel(), unknowns), sign


def _general(pattern: Pattern, values: Array) -> tuple[Map, Array]:
    forward, backward, sign = superlu(pattern, values)

    def apply(v: Array) -> Array:
        return pattern.row_sums(values * take(v, pattern.cols))

    solvers = (lambda _, b: forward(b)), (lambda _, b: backward(b))
    return lambda b: lax.custom_linear_solve(apply, b, *solvers), sign


def factor_on_host(matrix: Split, diagonal: Any, transposed: bool = False) -> Callable:
    """In NumPy, a solver for the matrix with `diagonal` added, which may be complex."""
    pattern, left, right = matrix.pattern, matrix.left, matrix.right
    values = matrix.values.astype(np.result_type(diagonal, float))
    values[pattern.diagonal] += diagonal
    sizes = np.bincount(pattern.rows, np.abs(values)) + np.abs(right).sum(axis=1) @ np.abs(left)
    own = np.abs(left * right).sum(axis=0)
    values[pattern.diagonal] += EPS * own + (values[pattern.diagonal] == 0) * (
        EPS * sizes + TINY**0.5
    )
    factors = decompose(pattern.matrix(values))
    trans, (left, right) = ("T", (right, left)) if transposed else ("N", (left, right))
    replies = factors.solve(left.T.astype(values.dtype), trans)
    capacitance = np.eye(len(left)) + right @ replies
    inverse = np.linalg.inv(capacitance + EPS * np.diag(np.diag(capacitance) == 0))

    def solve(b: np.ndarray) -> np.ndarray:
        y = factors.solve(b.astype(values.dtype), trans)
        return y - replies @ (inverse @ (right @ y))

    return solve
