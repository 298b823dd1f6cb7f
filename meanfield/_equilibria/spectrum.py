"""Eigenvalues on the tangent space, and how far rounding could have moved them.

The Jacobian of a long birth-death chain is far from normal, and its computed eigenvalues are noise
until it is rescaled. Of several diagonal scalings, the one that leaves the least norm is used: that
is the one nearest to a normal matrix.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import EPS
from .._numerics.tolerances import TINY

DENSE_SPECTRUM = 1500
# An eigenvalue this far below the largest has lost half its digits to that one's rounding error.
_SWAMPED = 1e-8
_CLEAR = 1e-4  # of the norm: even a fourfold eigenvalue this far from the axis keeps its side
_ENTRY_NOISE = 32 * EPS
_SHORT_CHAIN = 8  # states; LAPACK's own balancing does for so few
_RIDGE = 64 * EPS  # makes a graph's Laplacian regular
MOST_LOG_SCALE = 300  # of a factor between two entries, short of overflow


class Spectrum(NamedTuple):
    eigenvalues: np.ndarray  # rightmost first
    tolerance: np.ndarray | float  # a real part within this of zero has no known sign
    dimension: int

    @property
    def singular(self) -> bool:
        """Whether an eigenvalue is zero, or there is none because the drift is zero everywhere."""
        return bool(np.any(np.abs(self.eigenvalues) <= self.tolerance)) or not self.dimension


def ordered(values: np.ndarray) -> np.ndarray:
    return np.sort_complex(values)[::-1]


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Rightmost first. Where time scales lie far apart, the slow ones come from the inverse."""
    values = np.linalg.eigvals(matrix)
    sizes = np.abs(values)
    if sizes.min(initial=np.inf) >= _SWAMPED * sizes.max(initial=0):
        return ordered(values)
    import scipy.linalg

    try:
        with np.errstate(all="ignore"):
            matrix = scipy.linalg.matrix_balance(matrix, permute=False)[0]
            rows = np.abs(matrix).max(axis=1) + TINY
            slow = 1 / np.linalg.eigvals(np.linalg.inv(matrix / rows[:, None]) / rows)
    except np.linalg.LinAlgError:
        return ordered(values)
    fast = values[sizes > np.sqrt(sizes.max()) * np.sqrt(np.abs(slow).min())]
    return ordered(np.append(fast, slow[np.argsort(np.abs(slow))][: values.size - fast.size]))


def spectrum_of(matrix: np.ndarray, neighbours: Sequence[np.ndarray]) -> Spectrum:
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


def log_scalings(jacobian: Any, x: np.ndarray) -> list[np.ndarray]:
    """Logarithms of diagonal scalings: none, √x, and the nearest to making J symmetric."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components, laplacian
    from scipy.sparse.linalg import spsolve

    scalings = [np.zeros(x.size), 0.5 * np.log(np.abs(x) + TINY)]
    size = abs(scipy.sparse.csr_array(jacobian))
    size = size / max(size.max(), TINY)
    weight = size * size.T
    weight = (weight - scipy.sparse.diags_array(weight.diagonal())).tocoo()
    weight.eliminate_zeros()
    if weight.nnz:
        i, j = weight.coords
        pull = np.bincount(i, weight.data * np.log(size[i, j] / size[j, i]) / 2, x.size)
        ridge = scipy.sparse.diags_array(_RIDGE * weight.sum(axis=1) + TINY)
        fitted = spsolve((laplacian(weight) + ridge).tocsc(), pull)
        count, labels = connected_components(weight)
        top = np.full(count, -np.inf)
        np.maximum.at(top, labels, fitted)
        scalings.append(fitted - top[labels])
    return [scaling - scaling.max() for scaling in scalings]


def balancing(matrix: np.ndarray, jacobian: np.ndarray, x: np.ndarray, free: Any) -> Any:
    """Factors on the entries of `matrix`, the `free` part of the Jacobian, that rescale it."""
    if len(matrix) <= _SHORT_CHAIN:
        return 1.0
    scalings = (s[free] - s[free, None] for s in log_scalings(jacobian, x))
    factors = (np.exp(np.minimum(s, MOST_LOG_SCALE)) for s in scalings)
    with np.errstate(over="ignore", invalid="ignore"):
        return min(factors, key=lambda factor: np.linalg.norm(factor * matrix))
