"""States all over a model's space, and the drift there."""

import jax
import numpy as np
import scipy

from .._model.kernels import Kernels, rounded_drift
from .._model.spaces import Region
from .._numerics.arrays import EPS, AnyArray, constant, magnitude, namespace, uniform
from .laws import ROUNDED

# Samples lie within this many decades of the start, and of 1 in an entry that starts at zero.
_DECADES, _UNKNOWN_DECADES = 3, 12
CHECKS = 12  # states at which a candidate for a law must hold


def _draws(x0: AnyArray, count: int, length: int, seed: int) -> AnyArray:
    """Rows of uniform numbers, which all the members of a batch share."""
    draws = uniform((count, length), seed, namespace(x0))
    return draws.reshape(count, *[1] * (x0.ndim - 1), length)


def sample_states(region: Region, x0: AnyArray, count: int, seed: int = 0) -> AnyArray:
    """Flat states, along a new first axis.

    Every other one is on the scale of the largest entry of `x0`, as suits entries in one unit. The
    rest have each entry on its own scale.
    """
    xp, x0 = namespace(x0), constant(x0)
    u, scales = _draws(x0, count, x0.shape[-1] + 2, seed), xp.ones(x0.shape)
    spread, guess = (2 * u[..., :1] - 1) ** 3, (2 * u[..., 1:2] - 1) ** 3
    if not region.row_length:
        own = xp.where(x0 != 0, abs(x0), 10.0 ** (_UNKNOWN_DECADES * guess))
        scales = xp.where(np.arange(count).reshape(spread.shape) % 2, own, magnitude(x0, -1))
    return constant(region.sample(u[..., 2:], x0, scales * 10.0 ** (_DECADES * spread)))


def telling_states(region: Region, x0: AnyArray, count: int) -> AnyArray:
    """A third have some entries at zero. That stops fast reactions, which hide the slow ones."""
    share = _draws(x0, count, 1, 1)
    third = np.arange(count).reshape(share.shape) % 3 == 0
    emptied = third & (_draws(x0, count, x0.shape[-1], 2) < share)
    return constant(region.project(sample_states(region, x0, count) * ~emptied))


def motions_at(kernels: Kernels, region: Region, states: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The drift at each state, and the size of the terms that cancel in it; zeros unless finite."""
    xp = namespace(states)
    motions, noise = map(constant, kernels(rounded_drift, states, EPS * abs(states)))
    if region.row_length:  # the sums of a Simplex are declared, so their rounding is no motion
        rows, errors = region.rows(motions), region.rows(noise + EPS * abs(motions))
        motions = (rows - rows.mean(-1, keepdims=True)).reshape(motions.shape)
        noise = (errors + errors.mean(-1, keepdims=True)).reshape(noise.shape)
    terms = xp.maximum(abs(motions), noise * (4 / ROUNDED))
    finite = xp.isfinite(terms).all(-1, keepdims=True)
    return xp.where(finite, motions, 0.0), xp.where(finite, terms, 0.0)


def are_kept(laws: "scipy.sparse.sparray", motions: AnyArray, terms: AnyArray) -> AnyArray:
    """Whether each total changes by rounding error alone, in every one of the motions."""
    laws = laws.tocoo()

    def totals(weights: np.ndarray, rows: AnyArray) -> AnyArray:
        products = weights * rows[..., laws.col]
        if namespace(rows) is np:
            return np.add.reduceat(products, np.searchsorted(laws.row, range(laws.shape[0])), -1)
        return jax.ops.segment_sum(products.T, laws.row, laws.shape[0]).T

    share = ROUNDED + EPS * np.bincount(laws.row)  # each term of a sum is rounded
    return (abs(totals(laws.data, motions)) <= share * totals(abs(laws.data), terms)).all(axis=0)
