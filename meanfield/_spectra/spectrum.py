"""Eigenvalues on the tangent space, and the one definition of what is stable."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import EPS, AnyArray, namespace

_AXIS_NOISE = 512 * EPS  # of the largest eigenvalue: a centre's real part may be that large
_HALF_THE_DIGITS = EPS**0.5  # which a slow eigenvalue keeps, however fast the others are


class Spectrum(NamedTuple):
    eigenvalues: AnyArray  # rightmost first; of a large matrix, only down to a few stable ones
    tolerance: AnyArray  # a real part within this of zero has no known sign
    dimension: int

    @classmethod
    def of(cls, eigenvalues: AnyArray) -> "Spectrum":
        """All those of a matrix, with the tolerance that its own rounding calls for."""
        xp, sizes = namespace(eigenvalues), abs(eigenvalues)
        largest = sizes.max(-1, keepdims=True, initial=0)
        tolerance = _AXIS_NOISE * xp.minimum(largest, sizes / _HALF_THE_DIGITS)
        return cls(eigenvalues, tolerance, eigenvalues.shape[-1])

    @property
    def unstable_dim(self) -> AnyArray:
        return (self.eigenvalues.real > self.tolerance).sum(-1)

    @property
    def kind(self) -> str:
        if not self.dimension or np.any(np.abs(self.eigenvalues.real) <= self.tolerance):
            return "non-hyperbolic"
        if self.unstable_dim == 0:
            return "stable"
        return "unstable" if self.unstable_dim == self.dimension else "saddle"


class Modes(NamedTuple):
    """Eigenvalues, with columns q and p such that J·q = λq and pᵀJ = λpᵀ on the tangent space."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray


def ordered(values: np.ndarray) -> np.ndarray:
    return np.sort_complex(values)[::-1]
