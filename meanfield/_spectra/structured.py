"""The rightmost eigenvalues of a Jacobian that is sparse plus low rank."""

import contextlib
from functools import cached_property

import numpy as np

from .._errors import SolverError
from .._linalg.dense import Factored
from .._linalg.sparse import Split, factor_split
from .._numerics.arrays import EPS, Map
from .dense import DENSE_SPECTRUM
from .rational_krylov import MOST_UNSTABLE, UNSURE, Eigenpairs, rightmost_pairs
from .scaling import MOST_LOG_SCALE, log_scalings
from .spectrum import Modes, Spectrum

_LISTED = 6  # stable eigenvalues
_FEW_UNSTABLE = 6
_ACCURATE, _ROUGH = 1e-5, 1e-3  # residuals, for a result and for guiding a search


def _factor(matrix: Split, diagonal: np.ndarray) -> Factored:
    return factor_split(matrix.plus_diagonal(diagonal), np.ones(diagonal.size), EPS)


class Rescaled:
    """`matrix` is −J in the `free` rows, and has a law in each other row.

    As an `Operator` it is J on the tangent space, rescaled to be as nearly normal as it can.
    """

    def __init__(self, matrix: Split, free: np.ndarray, x: np.ndarray) -> None:
        self.matrix, self.free, self.x = matrix, free, x
        self.size, self.dimension = x.size, int(free.sum())
        # A column that counts as a coupling still has its entries opposite those of its row.
        i, j, left, right = matrix.pattern.rows, matrix.pattern.cols, matrix.left, matrix.right
        sparse = matrix.pattern.matrix(matrix.values * free[i])
        opposite = matrix.pattern.matrix(np.sum(left[:, j] * right[:, i], axis=0) * free[j]).T
        sparse += opposite - opposite * (sparse != 0)
        with np.errstate(over="ignore", invalid="ignore"):
            scalings = log_scalings(sparse, x)
            self._scale, self._scaled = min(map(self._rescaled, scalings), key=self._norm)
        self._sparse = matrix.pattern.matrix(self._scaled.values)

    def _rescaled(self, logs: np.ndarray) -> tuple[np.ndarray, Split]:
        """The sparse part is scaled exactly. The rest is lost only where the scale underflows."""
        pattern, left, right = self.matrix.pattern, self.matrix.left, self.matrix.right
        factors = np.exp(np.minimum(logs[pattern.cols] - logs[pattern.rows], MOST_LOG_SCALE))
        scale = np.where(logs > -MOST_LOG_SCALE, np.exp(logs), 0.0)
        left = np.divide(left, scale, out=np.zeros_like(left), where=scale > 0)
        return scale, Split(pattern, factors * self.matrix.values, left, right * scale)

    def _norm(self, rescaled: tuple[np.ndarray, Split]) -> float:
        _, matrix = rescaled
        left, right = (np.linalg.norm(a, axis=1) for a in (matrix.left * self.free, matrix.right))
        norm = np.linalg.norm(matrix.values * self.free[matrix.pattern.rows]) + left @ right
        return float(norm) if np.isfinite(norm) else np.inf

    def product(self, v: np.ndarray) -> np.ndarray:
        return self.completed(-(self._sparse @ v) - self._scaled.right @ v @ self._scaled.left)

    def resolvent(self, shift: complex) -> Map:
        solve = _factor(self._scaled, shift * self.free).solve
        return lambda b: solve(b * self.free)

    def completed(self, v: np.ndarray) -> np.ndarray:
        return v if self.dimension == self.size else self._complete(v * self.free)

    @cached_property
    def _complete(self) -> Map:
        matrix, held = self._scaled, ~self.free
        kept = np.any(matrix.left * held, axis=1)
        values, left = matrix.values * held[matrix.pattern.rows], matrix.left[kept] * held
        laws = Split(matrix.pattern, values, left, matrix.right[kept])
        return _factor(laws, 1.0 * self.free).solve

    def _pairs(self, stable: int = 2, accuracy: float = _ROUGH) -> Eigenpairs:
        """All that are not stable, and so many more. For many, a dense matrix is quicker."""
        if self.size > DENSE_SPECTRUM:
            return rightmost_pairs(self, stable, accuracy, MOST_UNSTABLE)
        with contextlib.suppress(SolverError):
            return rightmost_pairs(self, stable, accuracy, _FEW_UNSTABLE)
        basis = np.transpose([self.completed(v) for v in np.eye(self.size)[self.free]])
        matrix = -(self._sparse @ basis + self._scaled.left.T @ (self._scaled.right @ basis))
        values, vectors = np.linalg.eig(matrix[self.free])
        norm = float(np.abs(values).max())
        order = np.argsort(values + 0j)[::-1][: np.sum(values.real > -UNSURE * norm) + stable]
        return Eigenpairs(values[order] + 0j, basis @ vectors[:, order], norm)

    def modes(self) -> Modes:
        """The rightmost few. The left eigenvectors come from inverse iteration."""
        values, vectors, norm = self._pairs()
        if values.size > 2 * _FEW_UNSTABLE:  # the most unstable, and those nearest to the axis
            kept = np.r_[:_FEW_UNSTABLE, -_FEW_UNSTABLE:0]
            values, vectors = values[kept], vectors[:, kept]
        left = np.zeros(vectors.shape, complex)
        for i, value in enumerate(values):
            solve = _factor(self.matrix, (value + UNSURE * norm) * self.free).solve_transposed
            left[:, i] = self.free * solve(self.free * solve(self._scale * vectors[:, i].conj()))
        return Modes(values, self._scale[:, None] * vectors, left)

    def spectrum(self, rough: bool = False) -> Spectrum:
        values, _, norm = self._pairs() if rough else self._pairs(_LISTED, _ACCURATE)
        return Spectrum(values, UNSURE * norm, self.dimension)
