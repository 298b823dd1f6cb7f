"""All the eigenvalues of a matrix, and how far rounding could have moved them."""

from collections.abc import Sequence

import numpy as np
import scipy

from .._numerics.arrays import EPS
from .._numerics.tolerances import TINY
from .spectrum import Spectrum, ordered

DENSE_SPECTRUM = 1500
# An eigenvalue this far below the largest has lost half its digits to that one's rounding error.
_SWAMPED = 1e-8
_CLEAR = 1e-4  # of the norm: even a fourfold eigenvalue this far from the axis keeps its side
_ENTRY_NOISE = 32 * EPS


def is_swamped(values: np.ndarray) -> np.ndarray:
    """Whether the slowest eigenvalue along the last axis has lost its digits to the fastest."""
    sizes = np.abs(values)
    return sizes.min(-1, initial=np.inf) < _SWAMPED * sizes.max(-1, initial=0)


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Rightmost first. Where time scales lie far apart, the slow ones come from the inverse."""
    values = np.linalg.eigvals(matrix)
    if not is_swamped(values):
        return ordered(values)
    try:
        with np.errstate(all="ignore"):
            matrix = scipy.linalg.matrix_balance(matrix, permute=False)[0]
            rows = np.abs(matrix).max(axis=1) + TINY
            slow = 1 / np.linalg.eigvals(np.linalg.inv(matrix / rows[:, None]) / rows)
    except np.linalg.LinAlgError:
        return ordered(values)
    sizes = np.abs(values)
    fast = values[sizes > np.sqrt(sizes.max()) * np.sqrt(np.abs(slow).min())]
    return ordered(np.append(fast, slow[np.argsort(np.abs(slow))][: values.size - fast.size]))


def measured_spectrum(matrix: np.ndarray, neighbours: Sequence[np.ndarray]) -> Spectrum:
    """The tolerance is measured, on rounded copies of the matrices at the root's error bounds."""
    values = eigenvalues(matrix)
    tolerance = _ENTRY_NOISE * np.abs(values)
    nearest = np.abs(values.real).min(initial=np.inf)
    change = max(np.linalg.norm(other - matrix) for other in neighbours)
    if nearest < _CLEAR * np.linalg.norm(matrix) or change > _SWAMPED * nearest:
        random = np.random.default_rng(0)
        for other in neighbours:
            rounded = other * (1 + _ENTRY_NOISE * random.standard_normal(other.shape))
            tolerance = np.maximum(tolerance, 2 * np.abs(eigenvalues(rounded).real - values.real))
    return Spectrum(values, tolerance, len(values))
