"""The Jacobians of large models: sparse plus low rank, or given by products alone."""

import dataclasses
from functools import partial

import jax
import numpy as np

from .. import _limits as limits
from .._conservation.laws import Echelon
from .._linalg.dense import Factored
from .._linalg.krylov import factor_matrix_free
from .._linalg.sparse import Split, factor_split
from .._linalg.sparsity import Sparsity
from .._numerics.arrays import AnyArray, Map, namespace
from .._spectra.spectrum import Modes, Spectrum
from .._spectra.structured import rightmost_modes, rightmost_spectrum
from .base import Jacobian
from .dense import Dense


class _Large(Jacobian):
    def dense(self, size: int) -> np.ndarray:
        limits.JACOBIAN.require(size, "Use a smaller model.")
        return (self @ np.eye(size)).T

    def modes(self, laws: Echelon, x: np.ndarray) -> Modes:
        return Dense(self.dense(x.size)).modes(laws, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Structured(_Large):
    split: Split
    sparsity: Sparsity

    def __matmul__(self, v: AnyArray) -> AnyArray:
        return self.split @ v

    def transposed_product(self, w: AnyArray) -> AnyArray:
        return self.split.transposed_product(w)

    def split_with_laws(self, laws: Echelon, shift: AnyArray = 0.0) -> Split:
        """The law of a group is its plain sum here, which may hold another's dependent entry."""
        xp, jacobian, free = namespace(self.split.values), self.split.finite_part(), ~laws.dependent
        pattern, groups = jacobian.pattern, laws.laws.groups
        i, j, long = pattern.rows, pattern.cols, self.sparsity.long_groups
        values = xp.where(free[i], -jacobian.values, i == j)
        left, right = [-jacobian.left * free], [jacobian.right]
        if groups is not None and (xp is not np or laws.dependent.any()):
            labels = groups.value
            is_short = (np.bincount(long, minlength=groups.sizes.size) == 0)[labels]
            short = (labels[i] == labels[j]) & (i != j) & is_short[i]
            values, members = values + (laws.heads[i] & short), xp.asarray(labels) == long[:, None]
            left, right = [*left, members & laws.heads], [*right, members & ~laws.heads]
            if len(laws.rows):  # what lies in the short group of its pivot is in the pattern
                rows = laws.rows * (1 - laws.pivots)
                values = values + short * (laws.pivots[:, i] * rows[:, j]).sum(axis=0)
                beside = is_short & ((laws.pivots @ labels)[:, None] == labels)
                left, right = [*left, laws.pivots], [*right, rows * ~beside]
        return Split(pattern, values, xp.vstack(left), xp.vstack(right)).plus_diagonal(shift * free)

    def factor(self, laws: Echelon, sizes: AnyArray, shift: AnyArray = 0.0) -> Factored:
        plain = factor_split(self.split_with_laws(laws, shift), sizes)
        if not len(laws.rows):
            return plain
        pivots, sums = laws.pivots.sum(axis=0), laws.laws.sums

        def solve_transposed(b: AnyArray) -> AnyArray:
            w = plain.solve_transposed(b)
            return w + pivots * sums(laws.heads * w)

        return Factored(
            lambda b: plain.solve(b + laws.heads * sums(pivots * b)), solve_transposed, plain.sign
        )

    def spectrum(self, laws: Echelon, x: np.ndarray, rough: bool = False) -> Spectrum:
        return rightmost_spectrum(self.split_with_laws(laws), ~laws.dependent, x, rough)

    def modes(self, laws: Echelon, x: np.ndarray) -> Modes:
        if not self.is_finite:
            return super().modes(laws, x)
        return rightmost_modes(self.split_with_laws(laws), ~laws.dependent, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class MatrixFree(_Large):
    product: Map
    transposed: Map

    takes_complex_shifts = False

    def __matmul__(self, v: AnyArray) -> AnyArray:
        return self.product(v)

    def transposed_product(self, w: AnyArray) -> AnyArray:
        return self.transposed(w)

    def factor(self, laws: Echelon, sizes: AnyArray, shift: AnyArray = 0.0) -> Factored:
        products = self.with_laws, self.transposed_with_laws
        forward, transposed = (partial(product, laws, shift=shift) for product in products)
        return factor_matrix_free(forward, transposed, sizes)
