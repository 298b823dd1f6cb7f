"""A Jacobian as a matrix."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
import scipy

from .._conservation.laws import Echelon
from .._linalg.dense import DENSE_LIMIT, Factored, factor_dense, plus_diagonal
from .._numerics.arrays import AnyArray, matvec, namespace
from .._numerics.powers import STEEP
from .._spectra.dense import eigenvalues, measured_spectrum
from .._spectra.scaling import balancing
from .._spectra.spectrum import Modes, Spectrum
from .base import Jacobian

# Up to this many states, LAPACK's own balancing does for the digits of the eigenvalues, and for
# their signs.
_SHORT_CHAIN, _SHORT_FOR_SIGNS = 8, 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Dense(Jacobian):
    matrix: AnyArray

    def __matmul__(self, v: AnyArray) -> AnyArray:
        return matvec(self.matrix, v)

    def transposed_product(self, w: AnyArray) -> AnyArray:
        return matvec(self.matrix.mT, w)

    def factor(self, laws: Echelon, sizes: AnyArray, shift: AnyArray = 0.0) -> Factored:
        return factor_dense(self.matrix_with_laws(laws, shift), sizes)

    def matrix_with_laws(self, laws: Echelon, shift: AnyArray = 0.0) -> AnyArray:
        xp, matrix = namespace(self.matrix), -self.matrix
        if not isinstance(shift, float) or shift:
            matrix = plus_diagonal(matrix, xp.asarray(shift))
        if laws.laws.is_empty:
            return matrix
        return xp.where(laws.dependent[..., None], laws.matrix, matrix)

    def dense(self, size: int) -> np.ndarray:
        return self.matrix

    @property
    def is_steep(self) -> AnyArray:
        """Which slopes are infinite or undefined."""
        return ~(abs(self.matrix) < STEEP)

    @property
    def has_steep_loop(self) -> bool:
        """Whether an infinite slope is in a feedback loop, and so affects the eigenvalues."""
        if not (steep := self.is_steep).any():
            return False
        loops = scipy.sparse.csgraph.connected_components(self.matrix != 0, connection="strong")[1]
        return bool(np.any(steep & (loops[:, None] == loops)))

    def _finite(self) -> AnyArray:
        """Without the infinite slopes, but for the sign of that of an entry in itself."""
        xp, steep = namespace(self.matrix), self.is_steep
        if xp is np and not steep.any():
            return self.matrix
        own = xp.nan_to_num(self.matrix).clip(-STEEP, STEEP) * xp.eye(steep.shape[-1])
        return xp.where(steep, own, self.matrix)

    def _on_tangent(self, laws: Echelon) -> AnyArray:
        """In the free entries. The rows and columns of the dependent ones are zero."""
        matrix, free = self._finite(), ~laws.dependent
        if laws.laws.is_empty:
            return matrix
        return (matrix - matrix @ laws.matrix) * (free[..., None] & free[..., None, :])

    def _restricted(self, laws: Echelon) -> np.ndarray:
        matrix, free = self._on_tangent(laws), ~laws.dependent
        return matrix if laws.laws.is_empty else matrix[free][:, free]

    def unstable_dim(self, laws: Echelon) -> AnyArray:
        """A quick count, for a batch or in JAX."""
        return Spectrum.of(
            namespace(self.matrix).linalg.eigvals(self._on_tangent(laws))
        ).unstable_dim

    def spectrum(
        self, laws: Echelon, x: np.ndarray, rough: bool = False, nearby: Sequence["Dense"] = ()
    ) -> Spectrum:
        """The tolerance allows for the Jacobians `nearby`, as at the ends of the error of `x`."""
        if x.size > DENSE_LIMIT and not nearby:
            return super().spectrum(laws, x)
        matrix, factors = self._restricted(laws), np.ones(())
        if len(matrix) > (_SHORT_FOR_SIGNS if rough else _SHORT_CHAIN):
            factors = balancing(matrix, self._finite(), x, ~laws.dependent)
        if not nearby:
            return Spectrum.of(eigenvalues(factors * matrix))
        others = (Dense(np.where(self.is_steep | j.is_steep, 0, j.matrix)) for j in nearby)
        return measured_spectrum(factors * matrix, [factors * j._restricted(laws) for j in others])

    def modes(self, laws: Echelon, x: np.ndarray) -> Modes:
        matrix, basis = self._restricted(laws), laws.basis
        values, right = np.linalg.eig(matrix)
        left = np.zeros(basis.shape, right.dtype)
        if len(matrix):
            others, vectors = np.linalg.eig(matrix.T)
            left = left.astype(np.result_type(left, vectors))  # rounding may split a double root
            left[~laws.dependent] = vectors[:, np.abs(values[:, None] - others).argmin(axis=1)]
        return Modes(values + 0j, basis @ right, left)
