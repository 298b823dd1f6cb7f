"""The least eigenvalues of a large symmetric matrix on the tangent space, from its products.

Let the columns of B span that space. The eigenvalues λ solve BᵀHB·y = λ·BᵀB·y. The entries of H
may span a hundred decades, as an entropy's do, and then Lanczos's method cannot see the least λ.
It can see the signs of Bᵀ(H − σ)B, which by Sylvester's law survive scaling its rows to size 1.
So σ is lowered to the Rayleigh quotient of the most negative direction, until there is none
(Dinkelbach's iteration).
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy

from .._conservation.laws import Echelon
from .._errors import SolverError
from .._numerics.arrays import Map
from .._numerics.tolerances import NEGLIGIBLE

_PROBES = 4  # random vectors, whose products show the size of each row
_LANCZOS_VECTORS, _MOST_RESTARTS = 32, 1000
_MOST_SHIFTS = 100  # the iteration is Newton's, and takes about five
_CROWDED = (
    "The extreme eigenvalues of this Hessian lie too close together for Lanczos's method. Use a "
    "smaller model or cut-off, for which all eigenvalues are computed."
)


@dataclasses.dataclass(frozen=True)
class TangentForm:
    """The quadratic form of the matrix with this `product`, in the entries that `laws` leave free.

    `sizes` has about the greatest term in each of its rows.
    """

    product: Map
    laws: Echelon
    sizes: np.ndarray

    @classmethod
    def of(cls, product: Map, laws: Echelon) -> "TangentForm":
        probes = np.random.default_rng(0).standard_normal((_PROBES, laws.dependent.size))
        rows = np.max([np.abs(product(probe)) for probe in probes], axis=0)
        sizes = (rows + np.abs(laws.transposed_totals(rows * laws.dependent)))[~laws.dependent]
        return cls(product, laws, np.where(sizes > 0, sizes, sizes.max() or 1.0))

    def __neg__(self) -> "TangentForm":
        return dataclasses.replace(self, product=lambda v: -self.product(v))

    def least_eigenvalue(self) -> float:
        ends = self.sizes.argmin(), self.sizes.argmax()
        shift = min(self._quotient(1.0 * (np.arange(self.sizes.size) == i)) for i in ends)
        for attempt in range(_MOST_SHIFTS):
            value, y = self._least_direction(shift, seed=attempt)
            shift = min(shift, self._quotient(y / np.sqrt(self.sizes + abs(shift))))
            if value >= -NEGLIGIBLE:
                return shift
        raise SolverError(_CROWDED)

    def first_signs(self, most: int) -> list[int]:
        """Those of the eigenvalues from the least on, until one is not negative or `most` are."""
        negative: list[np.ndarray] = []
        while len(negative) < most:
            value, y = self._least_direction(0.0, negative, seed=len(negative))
            if value >= -NEGLIGIBLE:
                return [-1] * len(negative) + [int(value > NEGLIGIBLE)]
            negative.append(y)
        return [-1] * most

    def _quotient(self, y: np.ndarray) -> float:
        v = self.laws.tangent(y / np.abs(y).max())
        return float(v @ self.product(v) / (v @ v))

    def _least_direction(
        self, shift: float, known: Sequence[np.ndarray] = (), seed: int = 0
    ) -> tuple[float, np.ndarray]:
        """The least eigenpair of the scaled form less `shift`, apart from `known` eigenvectors."""
        n, scale = self.sizes.size, 1 / np.sqrt(self.sizes + abs(shift))
        found = np.reshape(known, (-1, n))

        def scaled(y: np.ndarray) -> np.ndarray:
            along = found.T @ (found @ y)
            v = self.laws.tangent(scale * (y - along))
            w = self.product(v) - shift * v
            image = scale * (w - self.laws.transposed_totals(w))[~self.laws.dependent]
            return image - found.T @ (found @ image) + along  # known ones get the eigenvalue 1

        start = np.random.default_rng(seed).standard_normal(n)
        # The offset makes ARPACK's relative tolerance an absolute one, which zero can meet.
        offset = start @ scaled(start) / (start @ start) + 1
        operator = scipy.sparse.linalg.LinearOperator(
            (n, n), lambda y: scaled(y.ravel()) - offset * y.ravel(), dtype=float
        )
        options = {"ncv": min(_LANCZOS_VECTORS, n), "maxiter": _MOST_RESTARTS, "tol": NEGLIGIBLE}
        try:
            y = scipy.sparse.linalg.eigsh(operator, 1, which="SA", v0=start, **options)[1][:, 0]
        except scipy.sparse.linalg.ArpackError:
            raise SolverError(_CROWDED) from None
        return float(y @ scaled(y)), y
