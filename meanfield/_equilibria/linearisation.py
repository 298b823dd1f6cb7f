"""The Jacobian at one state, in NumPy, on the coordinates that the conservation laws leave free."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits as limits
from .._errors import SolverError
from .._numerics.compiling import jit_briefly
from .._numerics.linear import matrix_of
from .._numerics.powers import STEEP
from .equation import Equation
from .spectrum import Spectrum, balancing, spectrum_of
from .tolerances import MULTIPLE_ROOT, SAFETY
from .verify import pivot_sizes


@jit_briefly
def _linearise(equation: Equation, x: Any) -> Array:
    drift, jacobian = jax.linearize(equation.drift, x)
    laws, noise = equation.laws.echelon(x), jnp.abs(drift) + equation.noise(x)
    vectors = [noise, laws.dependent, pivot_sizes(equation, x), equation.uncertainty(x)]
    return jnp.vstack([*vectors, matrix_of(jacobian, x.size), matrix_of(laws.totals, x.size)])


def is_steep(jacobian: np.ndarray) -> np.ndarray:
    """Which slopes are infinite or undefined."""
    return ~(np.abs(jacobian) < STEEP)


def without_steep(jacobian: np.ndarray) -> np.ndarray | None:
    """A finite matrix with the same eigenvalues, if no infinite slope is in a feedback loop."""
    steep = is_steep(jacobian)
    if not steep.any():
        return jacobian
    from scipy.sparse.csgraph import connected_components

    loops = connected_components(jacobian != 0, connection="strong")[1]
    return None if np.any(steep & (loops[:, None] == loops)) else np.where(steep, 0.0, jacobian)


def solve_scaled(matrix: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """matrix⁻¹·b for a matrix of columns b, or the nearest to that, in unknowns of these sizes."""
    matrix = matrix * sizes
    rows = np.abs(matrix).max(axis=1, keepdims=True, initial=0)
    rows[rows == 0] = 1
    try:
        return sizes[:, None] * np.linalg.solve(matrix / rows, b / rows)
    except np.linalg.LinAlgError:
        return sizes[:, None] * np.linalg.lstsq(matrix / rows, b / rows)[0]


class Modes(NamedTuple):
    """Eigenvalues, with columns q and p such that J·q = λq and pᵀJ = λpᵀ on the tangent space."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray


class Linearisation:
    """`matrix` is the Jacobian in the coordinates of `basis`, without its infinite slopes.

    `totals` holds a row for each conservation law.
    """

    def __init__(self, equation: Equation, x: Any) -> None:
        self.equation, self.x = equation, np.asarray(x)
        limits.JACOBIAN.require(self.x.size, "Use a smaller model.")
        table, n = np.asarray(_linearise(equation, self.x)), self.x.size
        self._noise, dependent, self.sizes, self._uncertainty = table[:4]
        self.jacobian, self.free = table[4 : 4 + n], dependent == 0
        self.totals = table[4 + n :][~self.free]
        self.basis = np.eye(n)[:, self.free]
        self.basis[~self.free] = -self.totals[:, self.free]
        self.matrix = self._restrict(self.jacobian)

    def _restrict(self, jacobian: np.ndarray) -> np.ndarray:
        rows = np.where(is_steep(jacobian), 0.0, jacobian)[self.free]
        return rows[:, self.free] + rows[:, ~self.free] @ self.basis[~self.free]

    @property
    def is_finite(self) -> bool:
        """Whether no infinite slope is in a feedback loop."""
        return without_steep(self.jacobian) is not None

    def solve(self, b: np.ndarray, shift: complex = 0.0) -> np.ndarray:
        """The tangent vectors v with (J − shift)·v = b, for a matrix of columns b."""
        matrix = self.matrix - shift * np.eye(len(self.matrix)) if shift else self.matrix
        return self.basis @ solve_scaled(matrix, b[self.free], self.sizes[self.free])

    def modes(self) -> Modes:
        import scipy.linalg

        if not self.free.any():
            return Modes(np.zeros(0), self.basis, self.basis)
        values, left, right = scipy.linalg.eig(self.matrix, left=True, check_finite=False)
        readers = np.zeros(self.basis.shape, left.dtype)
        readers[self.free] = left.conj()
        return Modes(values, self.basis @ right, readers)

    def _likely_error(self) -> np.ndarray:
        """Of a root: the largest that a few residuals of its size would cause."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.x.size, 4))
        errors = np.nan_to_num(self.solve(self._noise[:, None] * signs))
        limit = MULTIPLE_ROOT * np.maximum(np.abs(self.x), self.equation.scale)
        excess = np.max(np.abs(errors) / limit[:, None], axis=0)
        worst = errors[:, np.argmax(excess)] / max(1.0, excess.max())
        return worst + np.copysign(self._uncertainty, worst)

    @cached_property
    def spectrum(self) -> Spectrum:
        if (jacobian := without_steep(self.jacobian)) is None:
            raise SolverError(
                "The drift has no finite Jacobian at this equilibrium, so linear stability says "
                "nothing about it. Integrate from states nearby instead."
            )
        factors = balancing(self.matrix, jacobian, self.x, self.free)
        bounds, neighbours = (self.equation.lower, self.equation.upper), []
        for move in np.outer([SAFETY, -SAFETY], self._likely_error()):
            x = np.clip(self.x + move, *map(np.asarray, bounds))
            moved = np.asarray(_linearise(self.equation, x))[4 : 4 + x.size]
            neighbours.append(factors * self._restrict(np.where(is_steep(self.jacobian), 0, moved)))
        return spectrum_of(factors * self.matrix, neighbours)
