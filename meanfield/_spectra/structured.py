"""The rightmost eigenvalues of a Jacobian that is sparse plus low rank."""

from functools import cached_property

import numpy as np

from .. import _limits as limits
from .._errors import SolverError
from .._linalg.dense import Factored
from .._linalg.sparse import Split, factor_split
from .._numerics.arrays import EPS, Map
from .blocks import block_diagonal, blocks_of, spectrum_by_blocks
from .dense import DENSE_SPECTRUM
from .rational_krylov import MOST_UNSTABLE, UNSURE, Eigenpairs, rightmost_pairs
from .scaling import MOST_LOG_SCALE, log_scalings, scale_of
from .spectrum import Modes, Spectrum

_LISTED = 6  # stable eigenvalues
_FEW_UNSTABLE = 6
_SMALL_BLOCK = 128  # entries, up to which all its eigenvalues come sooner than a few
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
            self.scale, self.scaled = min(map(self._rescaled, scalings), key=self._norm)
        self._sparse = matrix.pattern.matrix(self.scaled.values)

    def _rescaled(self, logs: np.ndarray) -> tuple[np.ndarray, Split]:
        """The sparse part is scaled exactly, and the rest as far as the range of floats allows."""
        pattern, left, right = self.matrix.pattern, self.matrix.left, self.matrix.right
        factors = np.exp(np.minimum(logs[pattern.cols] - logs[pattern.rows], MOST_LOG_SCALE))
        scale = scale_of(logs)
        return scale, Split(pattern, factors * self.matrix.values, left / scale, right * scale)

    def _norm(self, rescaled: tuple[np.ndarray, Split]) -> float:
        _, matrix = rescaled
        left, right = (np.linalg.norm(a, axis=1) for a in (matrix.left * self.free, matrix.right))
        norm = np.linalg.norm(matrix.values * self.free[matrix.pattern.rows]) + left @ right
        return float(norm) if np.isfinite(norm) else np.inf

    def product(self, v: np.ndarray) -> np.ndarray:
        return self.completed(-(self._sparse @ v) - self.scaled.right @ v @ self.scaled.left)

    def resolvent(self, shift: complex) -> Map:
        solve = _factor(self.scaled, shift * self.free).solve
        return lambda b: solve(b * self.free)

    def completed(self, v: np.ndarray) -> np.ndarray:
        return v if self.dimension == self.size else self._complete(v * self.free)

    @cached_property
    def _complete(self) -> Map:
        matrix, held = self.scaled, ~self.free
        kept = np.any(matrix.left * held, axis=1)
        values, left = matrix.values * held[matrix.pattern.rows], matrix.left[kept] * held
        laws = Split(matrix.pattern, values, left, matrix.right[kept])
        return _factor(laws, 1.0 * self.free).solve

    def pairs(self, stable: int, accuracy: float) -> Eigenpairs:
        """All that are not stable, and so many more. For many, a dense matrix is quicker."""
        most = MOST_UNSTABLE if self.dimension > DENSE_SPECTRUM else _FEW_UNSTABLE
        try:
            return rightmost_pairs(self, stable, accuracy, most)
        except SolverError:
            if self.dimension * self.size > limits.JACOBIAN.most**2:
                raise
        units = (1.0 * (np.arange(self.size) == k) for k in np.flatnonzero(self.free))
        basis = np.transpose([self.completed(v) for v in units])
        matrix = -(self._sparse @ basis + self.scaled.left.T @ (self.scaled.right @ basis))
        values, vectors = np.linalg.eig(matrix[self.free])
        norm = float(np.abs(values).max())
        order = np.argsort(values + 0j)[::-1][: np.sum(values.real > -UNSURE * norm) + stable]
        return Eigenpairs(values[order] + 0j, basis @ vectors[:, order], norm)


def _by_blocks(
    matrix: Split, free: np.ndarray, x: np.ndarray, rough: bool
) -> tuple[Spectrum, dict[complex, np.ndarray]]:
    """All eigenvalues of the small blocks and a few of the others, with vectors for those few."""
    blocks = blocks_of(matrix)
    small = np.bincount(blocks)[blocks[: x.size]] <= _SMALL_BLOCK
    spectrum, vectors = Spectrum(np.zeros(0), 0.0, 0), {}
    if np.any(free & small):
        part = Rescaled(block_diagonal(matrix, blocks, small), free & small, x)
        spectrum = spectrum_by_blocks(part.scaled, part.free)
    if np.any(free & ~small):
        part = Rescaled(block_diagonal(matrix, blocks, ~small), free & ~small, x)
        values, columns, norm = part.pairs(*((2, _ROUGH) if rough else (_LISTED, _ACCURATE)))
        spectrum = spectrum.joined(Spectrum(values, UNSURE * norm, part.dimension))
        vectors = dict(zip(values, part.scale * columns.T))
    return spectrum, vectors


def rightmost_spectrum(matrix: Split, free: np.ndarray, x: np.ndarray, rough: bool) -> Spectrum:
    """`matrix` is −J in the `free` rows, and has a law in each other row."""
    spectrum = _by_blocks(matrix, free, x, rough)[0]
    return spectrum if rough else spectrum.few(_LISTED)


def rightmost_modes(matrix: Split, free: np.ndarray, x: np.ndarray) -> Modes:
    """The most unstable, and those nearest to the axis. Their vectors are by inverse iteration."""
    spectrum, known = _by_blocks(matrix, free, x, True)
    values, tolerance, _ = spectrum.few(2)
    if values.size > 2 * _FEW_UNSTABLE:
        kept = np.r_[:_FEW_UNSTABLE, -_FEW_UNSTABLE:0]
        values, tolerance = values[kept], tolerance[kept]
    right, left = np.zeros((2, x.size, values.size), complex)
    random = np.random.default_rng(0)
    for i, value in enumerate(values):
        factored = _factor(matrix, (value + tolerance[i]) * free)
        start = known[value] if value in known else random.standard_normal(x.size) + 0j
        right[:, i] = _inverse_iteration(factored.solve, free, start)
        left[:, i] = free * _inverse_iteration(factored.solve_transposed, free, right[:, i].conj())
    return Modes(values, right, left)


def _inverse_iteration(solve: Map, free: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The largest entry of the result is 1, so a real eigenvalue has a real vector."""
    for _ in range(2):
        v = solve(free * v)
        v = v / v[np.argmax(np.abs(v))]
    return v
