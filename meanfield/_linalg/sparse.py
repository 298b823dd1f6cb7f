"""Matrices that are sparse plus low rank, and solving with them by Woodbury's formula."""

import dataclasses

import jax
import numpy as np

from .._numerics.arrays import AnyArray, namespace, take
from .._numerics.powers import STEEP
from .banded import factor_band, factor_traced_band
from .dense import Factored, factor_dense, regular_diagonal, relative_sizes, row_factors
from .pattern import Pattern
from .superlu import factor_by_callback, factor_superlu

# The sparse part may be singular where the whole is not. Its diagonal is moved by this share of the
# low-rank part, which then leaves errors of that share, and of the last digit over that share.
_SHARE_MOVED = 1e-11


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """The matrix that has these `values` in a `pattern`, plus leftᵀ·right."""

    pattern: Pattern = dataclasses.field(metadata={"static": True})
    values: AnyArray
    left: AnyArray
    right: AnyArray

    def __matmul__(self, v: AnyArray) -> AnyArray:
        return self.pattern.product(self.values, v) + v @ self.right.T @ self.left

    def transposed_product(self, w: AnyArray) -> AnyArray:
        return self.pattern.product(self.values, w, True) + w @ self.left.T @ self.right

    def __abs__(self) -> "Split":
        """A bound on the size of each entry."""
        return jax.tree.map(abs, self)

    def plus_diagonal(self, diagonal: AnyArray) -> "Split":
        pattern, xp = self.pattern, namespace(self.values)
        added = xp.where(pattern.rows == pattern.cols, take(diagonal, pattern.rows), 0)
        return dataclasses.replace(self, values=self.values + added)

    def finite_part(self) -> "Split":
        """Without the infinite slopes of one entry in another."""
        xp, diagonal = namespace(self.values), self.pattern.rows == self.pattern.cols
        values = xp.where(diagonal | (abs(self.values) < STEEP), self.values, 0.0)
        left, right = (xp.where(abs(a) < STEEP, a, 0.0) for a in (self.left, self.right))
        return Split(self.pattern, values, left, right)


def factor_split(matrix: Split, sizes: AnyArray, share_moved: float = _SHARE_MOVED) -> Factored:
    """As `factor_dense`, for one matrix."""
    xp, pattern, left, right = namespace(matrix.values), matrix.pattern, matrix.left, matrix.right
    if xp is np:
        used = left.any(axis=1) & right.any(axis=1)
        left, right = (left, right) if used.all() else (left[used], right[used])
    sizes = relative_sizes(sizes)
    coupled = abs(right) @ sizes
    low_rank = coupled @ abs(left)
    rows = pattern.product(abs(matrix.values), sizes) + low_rank
    diagonal = take(matrix.values, pattern.diagonal)
    own = abs(left * right).sum(axis=0)  # the diagonal of the low-rank part
    # A column may be empty but for the low-rank part, as that of the healthy is without the ill.
    spare = xp.where((right != 0).any(axis=0), rows, low_rank) / sizes
    moved = share_moved * xp.where((own == 0) & (diagonal == 0), spare, own)
    values = matrix.plus_diagonal(moved + regular_diagonal(diagonal, rows, sizes)).values
    factors = row_factors(rows)
    sparse = _factor_sparse(pattern, values * take(factors, pattern.rows)).with_row_factors(factors)
    return woodbury(sparse, left, right, coupled) if len(left) else sparse


def _factor_sparse(pattern: Pattern, values: AnyArray) -> Factored:
    if namespace(values) is np:
        return (factor_band if pattern.is_narrow else factor_superlu)(pattern, values)
    return (factor_traced_band if pattern.is_narrow else factor_by_callback)(pattern, values)


def woodbury(base: Factored, left: AnyArray, right: AnyArray, sizes: AnyArray) -> Factored:
    """For A + leftᵀ·right, from the factors of A. `sizes` are those of right·v."""
    replies = base.solve(left)
    capacitance = factor_dense(np.eye(len(left)) + right @ replies.T, sizes)

    def solve(b: AnyArray) -> AnyArray:
        y = base.solve(b)
        return y - capacitance.solve(y @ right.T) @ replies

    def solve_transposed(b: AnyArray) -> AnyArray:
        return base.solve_transposed(b - capacitance.solve_transposed(b @ replies.T) @ right)

    return Factored(solve, solve_transposed, lambda: base.sign() * capacitance.sign())
