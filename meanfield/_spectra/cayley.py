"""A check that no eigenvalue lies right of a line, which shares nothing with the search for them.

Cayley's transform (z + p̄)/(z − p), with a pole p right of the imaginary axis, has a modulus of at
least 1 on that side and under 1 on the other. So if such transforms of a matrix shrink a random
vector to nothing, it had no part along an unstable eigenvector, and there is none. That holds for
any poles, however far from normal the matrix is. Each pole is put where it removes the largest
part that is left, as in the ADI iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from .._numerics.arrays import EPS, Map

# Of a vector of standard normal entries. It is also the chance that an eigenvalue is missed.
_GONE = 1e-6
_GROWN = 1e8  # times the start: beyond any growth that is only transient
_STEPS, _MOST_POLES = 10, 120
_INDEPENDENT = EPS**0.5  # a vector with a smaller share outside the others adds no direction
_ON_LINE = 1e-11  # of its modulus: an eigenvalue so near the line is on neither side
# The line is put at this share of the first stable eigenvalue, which is then sure to within 1 %.
_SLOWEST = 0.99

Resolvent = Callable[[complex], Map]  # shift ↦ (shift − J)⁻¹


class Survivor(NamedTuple):
    """The part of the vector that did not shrink, and about its eigenvalue."""

    value: complex
    vector: np.ndarray


def line_beside(values: np.ndarray, tolerance: float) -> float:
    """The real part that should be right of all eigenvalues but these, the rightmost few."""
    stable = values.real[values.real < -tolerance]
    return _SLOWEST * float(stable.max()) if stable.size else 0.0


def survivor(
    resolvent: Resolvent,
    start: np.ndarray,
    norm: float,
    line: float = 0.0,
    known: np.ndarray | None = None,
    real_poles: bool = False,
) -> Survivor | None:
    """None if all eigenvalues lie left of `line`, but those with the `known` columns as vectors."""
    basis = np.zeros((start.size, 0))
    if known is not None:
        basis = scipy.linalg.orth(np.hstack([known.real, known.imag]), _INDEPENDENT)

    def deflated(v: np.ndarray) -> np.ndarray:
        return v - basis @ (basis.T @ v)

    v, offset = deflated(start), complex(-norm)  # the latest eigenvalue, less the line
    pole: complex = norm
    for _ in range(_MOST_POLES):
        solve, vectors, images = resolvent(line + pole), [], []
        for step in range(_STEPS):
            vectors.append(v)
            images.append(deflated(solve(v)))
            v = (v - 2 * pole.real * images[-1]).conj()  # so every other step has the pole p̄
            if step % 2 and np.linalg.norm(v) < _GONE:
                return None
        if not np.isfinite(v := v.real).all():
            return Survivor(line + offset, vectors[0].real)
        offset = pole - 1 / _dominant_value(np.array(vectors), np.array(images), v)
        has_grown = np.linalg.norm(v) > _GROWN * np.linalg.norm(start)
        if has_grown or abs(offset.real) < _ON_LINE * abs(offset):
            break
        if real_poles or abs(offset.imag) <= abs(offset.real):
            pole = abs(offset) + EPS * abs(pole)
        else:
            pole = complex(abs(offset.real), offset.imag)
    return Survivor(line + offset, v)


def _dominant_value(vectors: np.ndarray, images: np.ndarray, v: np.ndarray) -> complex:
    """The Ritz value with the largest part in `v`, of the map from `vectors` to `images`."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    basis, singular, mixtures = np.linalg.svd((vectors / lengths).T, full_matrices=False)
    kept = singular > _INDEPENDENT * singular[0]
    coordinates = basis[:, kept].conj().T
    matrix = coordinates @ (images / lengths).T @ mixtures[kept].conj().T / singular[kept]
    values, modes = np.linalg.eig(matrix)
    parts = np.linalg.lstsq(modes, coordinates @ v)[0]
    return complex(values[np.argmax(np.abs(parts) * (values != 0))])
