"""The rightmost eigenvalues of a large matrix, by Ruhe's rational Krylov method (1984).

A few solves at one real shift in each decade resolve the spectrum on every time scale. Further
shifts go to the rightmost Ritz values until those converge, which also parts a crowd of them. Any
eigenvalue that this misses survives the check by Cayley transforms, and joins the basis.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._errors import SolverError
from .._numerics.arrays import EPS
from .cayley import line_beside, survivor

ATTAINABLE = 1e-12  # a residual, as a share of the norm
UNSURE = 10 * ATTAINABLE  # a real part under this share has no known sign
MOST_UNSTABLE = 96
_SOLVES = 6  # at each shift
_MOST_VECTORS = 480
_NEW = 1e4 * EPS  # a vector with a smaller share outside the basis adds only rounding error


class Operator(Protocol):
    """A matrix on a subspace, with vectors in the coordinates of the whole space."""

    size: int
    dimension: int

    def product(self, v: np.ndarray) -> np.ndarray: ...

    def resolvent(self, shift: complex) -> Callable[[np.ndarray], np.ndarray]: ...

    def completed(self, v: np.ndarray) -> np.ndarray:
        """A vector of the subspace, which is `v` if that lies in it."""


class Eigenpairs(NamedTuple):
    values: np.ndarray  # rightmost first
    vectors: np.ndarray  # as columns
    norm: float


class _Basis:
    def __init__(self, operator: Operator) -> None:
        self.operator, self.count = operator, 0
        # Rows that are never written take no memory.
        self._vectors, self._images = np.empty((2, _MOST_VECTORS, operator.size))
        self._matrix = np.empty((_MOST_VECTORS, _MOST_VECTORS))

    def _outside(self, v: np.ndarray) -> np.ndarray:
        vectors = self._vectors[: self.count]
        return v - (vectors @ v) @ vectors

    def _add(self, v: np.ndarray) -> np.ndarray:
        """Returns the part of `v` that was new."""
        rest = self._outside(v)
        if not (length := np.linalg.norm(rest)) > _NEW * np.linalg.norm(v):
            return 0 * v
        if (k := self.count) == _MOST_VECTORS:
            raise too_crowded(self.operator.dimension)
        new = self._outside(self.operator.completed(rest / length))
        self._vectors[k] = new = new / np.linalg.norm(new)
        self._images[k], self.count = self.operator.product(new), k + 1
        return length * new

    def extend(self, shift: complex, v: np.ndarray) -> None:
        solve, first = self.operator.resolvent(shift if shift.imag else shift.real), self.count
        for _ in range(_SOLVES):
            solved = solve(v)
            v = self._add(solved.real)
            v = v + 1j * self._add(solved.imag) if np.iscomplexobj(solved) else v
            if not v.any():
                break
            v = v / np.linalg.norm(v)
        new, every = slice(first, self.count), slice(self.count)
        self._matrix[every, new] = self._vectors[every] @ self._images[new].T
        self._matrix[new, every] = self._vectors[new] @ self._images[every].T

    def ritz(self) -> tuple[np.ndarray, np.ndarray]:
        """The values, rightmost first, and their vectors' coordinates as rows."""
        values, vectors = np.linalg.eig(self._matrix[: self.count, : self.count])
        order = np.argsort(values + 0j)[::-1]
        return values[order] + 0j, vectors.T[order]

    def vectors(self, coordinates: np.ndarray) -> np.ndarray:
        return _combined(coordinates, self._vectors[: self.count])

    def residuals(self, values: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        images = _combined(coordinates, self._images[: self.count])
        return images - values[:, None] * self.vectors(coordinates)


def _combined(coordinates: np.ndarray, rows: np.ndarray) -> np.ndarray:
    real = coordinates.real @ rows
    return real + 1j * (coordinates.imag @ rows) if coordinates.imag.any() else real


def too_crowded(dimension: int) -> SolverError:
    return SolverError(
        f"The unstable ones among {dimension} eigenvalues could not be counted: too many lie near "
        f"the imaginary axis, or over {MOST_UNSTABLE} are not stable. Use a smaller model, or "
        f"integrate from a state nearby."
    )


def rightmost_pairs(operator: Operator, stable: int, accuracy: float, most: int) -> Eigenpairs:
    """All that are not stable, and so many more, with residuals of this share of the real parts."""
    random, basis = np.random.default_rng(0), _Basis(operator)

    def fresh() -> np.ndarray:
        return operator.completed(random.standard_normal(operator.size))

    v = fresh()
    for _ in range(_SOLVES):  # the power method
        v = operator.product(v / (np.linalg.norm(v) or 1))
    shift = norm = float(np.linalg.norm(v)) or 1.0
    while shift > ATTAINABLE * norm:
        basis.extend(shift, fresh())
        if (shift := shift / 10) < np.sort(np.abs(basis.ritz()[0]))[:2].max() / 10:
            break
    probed = 0  # how many were not stable, when a random vector last looked for copies of them
    for _ in range(_MOST_VECTORS):
        values, coordinates = basis.ritz()
        unstable = int(np.sum(values.real > -UNSURE * norm))
        if unstable > 2 * most:  # a few may yet prove to be spurious
            break
        # One that oscillates may hide an unstable neighbour, while its residual reaches the axis.
        wanted = np.arange(values.size) < unstable + stable
        watched = np.flatnonzero((wanted | (values.imag > -values.real)) & (values.imag >= 0))
        residuals = basis.residuals(values[watched], coordinates[watched])
        allowed = np.where(wanted, accuracy, 1.0) * np.abs(values.real) + ATTAINABLE * norm
        sizes = np.linalg.norm(residuals, axis=1)
        if (rough := np.flatnonzero(sizes > allowed[watched])).size:
            # The residual leads to the same space as the Ritz vector, without cancellation.
            value, i, before = values[watched[rough[0]]], rough[0], basis.count
            start = residuals[i] if value.imag else residuals[i].real
            basis.extend(value + min(sizes[i], abs(value.real) / 2), start)
            if basis.count == before:
                break
        elif unstable > most:
            break
        elif unstable > probed:  # one vector's Krylov space holds a multiple eigenvalue once
            probed, distinct = unstable, np.diff(values[:unstable], prepend=np.inf)
            for value in values[:unstable][np.abs(distinct) > UNSURE * norm]:
                if value.imag >= 0:
                    basis.extend(value + UNSURE * norm, fresh())
        else:
            found = Eigenpairs(values[wanted], basis.vectors(coordinates[wanted]).T, norm)
            line, before = line_beside(found.values, UNSURE * norm), basis.count
            if (missed := survivor(operator.resolvent, fresh(), norm, line, found.vectors)) is None:
                return found
            if missed.value.real > line - UNSURE * norm:
                basis.extend(missed.value + UNSURE * norm, missed.vector)
            if basis.count == before:
                break
    raise too_crowded(operator.dimension)
