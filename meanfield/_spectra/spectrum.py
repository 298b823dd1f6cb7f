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

    def joined(self, other: "Spectrum") -> "Spectrum":
        """That of a block triangular matrix, from those of two blocks."""
        values = np.append(self.eigenvalues, other.eigenvalues)
        tolerances = [np.broadcast_to(s.tolerance, s.eigenvalues.shape) for s in (self, other)]
        order = np.argsort(values + 0j)[::-1]
        dimension = self.dimension + other.dimension
        return Spectrum(values[order] + 0j, np.concatenate(tolerances)[order], dimension)

    def few(self, stable: int) -> "Spectrum":
        """Those that are not stable, and so many more."""
        tolerance = np.broadcast_to(self.tolerance, self.eigenvalues.shape)
        count = np.flatnonzero(np.r_[True, self.eigenvalues.real >= -tolerance])[-1] + stable
        return Spectrum(self.eigenvalues[:count], tolerance[:count], self.dimension)

    def singular(self) -> "Spectrum":
        """For a matrix that is known to be: its eigenvalue nearest to zero has no sign."""
        sizes = np.abs(self.eigenvalues)
        return self._replace(tolerance=np.maximum(self.tolerance, sizes * (sizes == sizes.min())))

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
