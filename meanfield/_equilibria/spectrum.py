"""Eigenvalues on the tangent space, and how far rounding could have moved them.

The Jacobian of a long birth-death chain is far from normal, and its computed eigenvalues are noise
until it is rescaled. Of several diagonal scalings, the one that leaves the least norm is used: that
is the one nearest to a normal matrix.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import SolverError
from .._model.tangent import linearised
from .._numerics.arrays import EPS
from .._numerics.compiling import jit
from .._numerics.linear import matrix_of
from .equation import Equation

DENSE_SPECTRUM = 1500


class Spectrum(NamedTuple):
    eigenvalues: np.ndarray  # rightmost first
    tolerance: np.ndarray | float  # a real part within this of zero has no known sign
    dimension: int

    @property
    def singular(self) -> bool:
        """Whether an eigenvalue is zero, or there is none because the drift is zero everywhere."""
        return bool(np.any(np.abs(self.eigenvalues) <= self.tolerance)) or not self.dimension


@jit
def _linearise(equation: Equation, x: Any) -> tuple[Array, ...]:
    # The second state differs from the first by no more than the root finder can tell.
    states = jnp.stack([x, equation.nearby(x, 1e-13 * equation.scale(x) - jnp.abs(x))])
    here, there = jax.vmap(lambda x: matrix_of(linearised(equation.drift, x), x.size))(states)
    noise = jnp.abs(equation.drift(x)) + 4 * EPS * equation.gross(x)[0]
    normal, dependent = matrix_of(equation.laws.normal, x.size), equation.laws.dependent(x)
    return here, jnp.nanmax(jnp.abs(there - here)), noise, normal, dependent, equation.scale(x)


class Local:
    """The linearisation at a root, in the coordinates that the conservation laws leave free."""

    def __init__(self, equation: Equation, x: Any) -> None:
        self.equation, self.x = equation, np.asarray(x)
        arrays = jax.device_get(_linearise(equation, self.x))
        self.jacobian, self._blur, self._noise, self.normal, dependent, self.scale = arrays
        self.free = ~dependent
        self.basis = np.eye(self.x.size)[:, self.free]
        laws = self.normal[dependent]
        self.basis[dependent] = -np.linalg.solve(laws[:, dependent], laws[:, self.free])
        self.smooth = bool(np.isfinite(self.jacobian).all())
        self.matrix = self._restrict(self.jacobian)

    def _restrict(self, jacobian: np.ndarray) -> np.ndarray:
        rows = np.nan_to_num(jacobian[self.free], posinf=0, neginf=0)
        return rows[:, self.free] + rows[:, ~self.free] @ self.basis[~self.free]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The tangent vectors v with J·v = b, or the nearest to that."""
        try:
            return self.basis @ np.linalg.solve(self.matrix, b[self.free])
        except np.linalg.LinAlgError:
            return self.basis @ np.linalg.lstsq(self.matrix, b[self.free])[0]

    @cached_property
    def error(self) -> np.ndarray:
        """A likely error of the root: the largest that a few residuals of its size would cause."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.x.size, 4))
        errors = np.nan_to_num(self.solve(self._noise[:, None] * signs))
        worst = errors[:, np.argmax(np.abs(errors).max(axis=0))]
        return worst / max(1.0, np.abs(worst).max() / (1e-5 * self.scale))

    @cached_property
    def spectrum(self) -> Spectrum:
        if not self.smooth:
            raise SolverError(
                "The drift has no finite Jacobian at this equilibrium, so linear stability says "
                "nothing about it. Integrate from states nearby instead."
            )
        matrix = balanced(self.matrix, self.jacobian, self.x, self.free)
        values, size = ordered(np.linalg.eigvals(matrix)), np.linalg.norm(matrix)
        tolerance = 32 * EPS * size + self._blur
        rough = np.abs(self.error).max() > 1e-12 * self.scale
        if rough or np.any(np.abs(values.real) < 1e-4 * size):
            # A multiple root or eigenvalue is far more sensitive than that: measure by how much.
            x = np.clip(self.x + 8 * self.error, self.equation.lower, self.equation.upper)
            jacobian = np.asarray(_linearise(self.equation, x)[0])
            moved = balanced(self._restrict(jacobian), self.jacobian, self.x, self.free)
            moved *= 1 + 32 * EPS * np.random.default_rng(0).standard_normal(moved.shape)
            tolerance += np.abs(ordered(np.linalg.eigvals(moved)).real - values.real)
        return Spectrum(values, tolerance, len(values))


def ordered(values: np.ndarray) -> np.ndarray:
    return np.sort_complex(values)[::-1]


def log_scalings(jacobian: Any, x: np.ndarray) -> list[np.ndarray]:
    """Logarithms of diagonal scalings: none, √x, and the nearest to making J symmetric."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components, laplacian
    from scipy.sparse.linalg import spsolve

    scalings = [np.zeros(x.size), 0.5 * np.log(np.abs(x) + 1e-300)]
    size = abs(scipy.sparse.csr_array(jacobian))
    size = size / max(size.max(), 1e-300)
    weight = size * size.T
    weight = (weight - scipy.sparse.diags_array(weight.diagonal())).tocoo()
    weight.eliminate_zeros()
    if weight.nnz:
        i, j = weight.coords
        pull = np.bincount(i, weight.data * np.log(size[i, j] / size[j, i]) / 2, x.size)
        ridge = scipy.sparse.diags_array(1e-14 * weight.sum(axis=1) + 1e-300)
        fitted = spsolve((laplacian(weight) + ridge).tocsc(), pull)
        count, labels = connected_components(weight)
        top = np.full(count, -np.inf)
        np.maximum.at(top, labels, fitted)
        scalings.append(fitted - top[labels])
    return [scaling - scaling.max() for scaling in scalings]


def balanced(matrix: np.ndarray, jacobian: np.ndarray, x: np.ndarray, free: Any) -> np.ndarray:
    if len(matrix) <= 8:
        return matrix.copy()  # too short a chain to matter, and LAPACK balances it further
    scaled = (
        matrix * np.exp(np.minimum(s[free] - s[free, None], 300)) for s in log_scalings(jacobian, x)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        return min(scaled, key=np.linalg.norm)
