"""Diagonal scalings that bring a Jacobian nearer to a normal matrix.

The Jacobian of a long birth-death chain is far from normal, and its computed eigenvalues are noise
until it is rescaled. Of several scalings, the one that leaves the least norm is the best.
"""

import numpy as np
import scipy

from .._numerics.arrays import EPS
from .._numerics.tolerances import TINY

_RIDGE = 64 * EPS  # makes a graph's Laplacian regular
MOST_LOG_SCALE = 300  # of a factor between two entries, short of overflow


def log_scalings(jacobian: "np.ndarray | scipy.sparse.sparray", x: np.ndarray) -> list[np.ndarray]:
    """Logarithms of diagonal scalings: none, √x, and the nearest to making J symmetric."""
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
        fitted = scipy.sparse.linalg.spsolve(
            (scipy.sparse.csgraph.laplacian(weight) + ridge).tocsc(), pull
        )
        count, labels = scipy.sparse.csgraph.connected_components(weight)
        top = np.full(count, -np.inf)
        np.maximum.at(top, labels, fitted)
        scalings.append(fitted - top[labels])
    return [scaling - scaling.max() for scaling in scalings]


def scale_of(logs: np.ndarray) -> np.ndarray:
    """Entries whose scale would underflow share the least one, and so keep their couplings."""
    return np.exp(np.maximum(logs, -MOST_LOG_SCALE))


def balancing(
    matrix: np.ndarray, jacobian: np.ndarray, x: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Factors on the entries of `matrix`, the `free` part of the Jacobian, that rescale it."""
    scalings = (s[free] - s[free, None] for s in log_scalings(jacobian, x))
    factors = (np.exp(np.minimum(s, MOST_LOG_SCALE)) for s in scalings)
    with np.errstate(over="ignore", invalid="ignore"):
        return min(factors, key=lambda factor: np.linalg.norm(factor * matrix))
