"""Floquet multipliers, from the matrices that carry a perturbation across each interval."""

import numpy as np

from .._numerics.tolerances import NEGLIGIBLE, TINY

_MOST_FACTORS, _MOST_ROWS = 8, 96  # of the cyclic matrix
_TILT = 1e-3  # of the sector in which roots are picked, so that a negative multiplier has just one


def log_multipliers(transfers: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """Their logarithms, largest first, without the multiplier 1 along the flow.

    The product of all the matrices would lose its small eigenvalues. So it is left in K factors,
    whose cyclic block matrix has the K-th roots of the multipliers as its eigenvalues.
    """
    across = np.linalg.qr(velocities[..., None], "complete")[0][..., 1:]
    factors, d = across.mT @ transfers @ np.roll(across, 1, axis=0), across.shape[-1]
    most, growth = np.clip(_MOST_ROWS // d, 1, _MOST_FACTORS) if d > 1 else 1, 0.0
    while True:
        norms = np.abs(factors).max(axis=(1, 2), keepdims=True) + TINY
        factors, growth = factors / norms, growth + np.log(norms).sum()
        if (count := len(factors)) <= most:
            break
        factors = np.concatenate([factors[1::2] @ factors[:-1:2], factors[count - count % 2 :]])
    cyclic = np.zeros((count, d, count, d))
    cyclic[(np.arange(count) + 1) % count, :, np.arange(count)] = factors
    roots = np.linalg.eigvals(cyclic.reshape(count * d, -1)).astype(complex)
    roots = roots[np.argsort(np.abs(np.angle(roots) - _TILT / count))[:d]]
    angles = np.angle(np.exp(1j * count * np.angle(roots)))
    angles = np.where(np.abs(np.sin(angles)) < NEGLIGIBLE, np.pi * (np.cos(angles) < 0), angles)
    return -np.sort(-(growth + count * np.log(np.abs(roots) + TINY) + 1j * angles))


def multipliers(logs: np.ndarray) -> np.ndarray:
    """Real numbers, unless some are not."""
    with np.errstate(over="ignore"):
        sizes, real = np.exp(logs.real), logs.imag % np.pi == 0
    return (
        sizes * np.cos(logs.imag)
        if real.all()
        else sizes * (np.cos(logs.imag) + 1j * ~real * np.sin(logs.imag))
    )
