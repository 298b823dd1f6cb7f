"""Floquet multipliers, from the matrices that carry a perturbation across each interval."""

from itertools import pairwise

import numpy as np
import scipy

from .._numerics.tolerances import NEGLIGIBLE, TINY

_SWEEPS = 3  # round the cycle: they part any two multipliers whose ratio is under about 1e-4


def log_multipliers(transfers: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """Their logarithms, largest first, without the multiplier 1 along the flow.

    The product of the matrices would lose its small eigenvalues. So orthogonal iteration first
    makes each factor triangular, and only multipliers of like size share a product.
    """
    across = np.linalg.qr(velocities[..., None], "complete")[0][..., 1:]
    factors = across.mT @ transfers @ np.roll(across, 1, axis=0)
    turn, factors = _triangular(factors)
    cuts = [k for k in range(len(turn) + 1) if np.all(np.abs(turn[k:, :k]) < NEGLIGIBLE)]
    blocks = (slice(*ends) for ends in pairwise(cuts))
    logs = np.concatenate(
        [_of_product(np.vstack([factors[:, b, b], [turn[b, b]]])) for b in blocks]
    )
    return -np.sort(-logs)


def _triangular(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthogonal matrix and triangular ones, whose product is similar to that of `factors`."""
    first = basis = np.eye(factors.shape[1])
    packed = factors.copy()
    for _ in range(_SWEEPS * (len(basis) > 1)):
        first = basis
        for k, factor in enumerate(factors):
            packed[k], reflectors, *_ = scipy.linalg.lapack.dgeqrf(factor @ basis)
            basis = scipy.linalg.lapack.dorgqr(packed[k], reflectors)[0]
    return first.T @ basis, np.triu(packed)


def _of_product(factors: np.ndarray) -> np.ndarray:
    """The logarithms of the eigenvalues of a product, which itself might overflow."""
    growth = 0.0
    while (count := len(factors)) > 1:
        norms = np.abs(factors).max(axis=(1, 2), keepdims=True) + TINY
        factors, growth = factors / norms, growth + np.log(norms).sum()
        factors = np.concatenate([factors[1::2] @ factors[:-1:2], factors[count - count % 2 :]])
    return growth + np.log(np.linalg.eigvals(factors[0]) + 0j + TINY)


def multipliers(logs: np.ndarray) -> np.ndarray:
    """Real numbers, unless some are not."""
    with np.errstate(over="ignore"):
        sizes, real = np.exp(logs.real), logs.imag % np.pi == 0
    return (
        sizes * np.cos(logs.imag)
        if real.all()
        else sizes * (np.cos(logs.imag) + 1j * ~real * np.sin(logs.imag))
    )
