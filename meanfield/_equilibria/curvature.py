"""The Hessian of a function of the state, on the tangent space."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import scipy
from jax import Array

from .. import _limits as limits
from .._display import figures
from .._display.tables import Shown, Table
from .._errors import ModelError
from .._lazy import Axes, pd
from .._model.dynamics import Dynamics
from .._numerics.arrays import AnyArray, magnitude, uniform
from .._numerics.compiling import jit, jit_briefly
from .._numerics.program import Program
from .._numerics.tolerances import ROUNDING
from .._roots.equation import equation_of

_NEAR, _NEARER = 1e-6, 1e-8  # of each entry: two steps that are far above its rounding error


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curvature(Shown):
    """A Hessian `matrix` in an orthonormal `basis` (columns) of the tangent space.

    `eigenvalues` are in increasing order, and `negative_dim` of them are negative. `kind` is
    `"minimum"`, `"saddle"`, `"maximum"` or `"degenerate"`.
    """

    matrix: np.ndarray
    basis: np.ndarray
    eigenvalues: np.ndarray
    negative_dim: int
    kind: str

    def to_pandas(self) -> "pd.DataFrame":
        """The matrix."""
        return pd.DataFrame(self.matrix)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the eigenvalues in order, on a scale that is logarithmic on both sides of zero."""
        ax = figures.axes(ax, "index", "eigenvalue of the Hessian")
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.plot(self.eigenvalues, "o")
        ax.set_yscale("symlog", linthresh=max(np.abs(self.eigenvalues).min(), ROUNDING))
        return ax

    def _table(self) -> Table:
        rows = [("negative_dim", self.negative_dim), ("eigenvalues", self.eigenvalues)]
        return Table(f"Hessian on the tangent space: {self.kind}", rows)


@jit
def _hessian(dynamics: Dynamics, x: Array, function: Program | None) -> Array:
    return jax.hessian(lambda x: dynamics.lyapunov(x, function))(x.ravel())


@jit_briefly
def _gradients(dynamics: Dynamics, xs: AnyArray, function: Program | None) -> Array:
    return jax.vmap(jax.grad(lambda x: dynamics.lyapunov(x, function)))(xs)


def _require_smooth(dynamics: Dynamics, x: Array, function: Program | None) -> None:
    """At a kink, the gradient changes as much over a short step as over a long one."""
    flat = np.ravel(x)
    step = np.where(flat, flat, magnitude(flat) * _NEAR) * (uniform(flat.shape, 0, np) - 0.5)
    states = flat + np.outer([_NEAR, -_NEAR, _NEARER, -_NEARER], step)
    gradients = np.asarray(_gradients(dynamics, states, function))
    far, near = abs(gradients[::2] - gradients[1::2]).max(axis=1)
    if near > far / 2 and near > _NEAR * abs(gradients).max():
        raise ModelError(
            "The function has a kink at this equilibrium, as an L1 distance has, and so no "
            "Hessian. Pass a smooth one, such as lambda x, p: (x**2).sum(), or use eq.stability."
        )


def curvature(dynamics: Dynamics, x: Array, function: Callable | None) -> Curvature:
    limits.HESSIAN.require(x.size, "Use a smaller model.")
    program = dynamics.trace_lyapunov(function)
    full = np.asarray(_hessian(dynamics, x, program))
    _require_smooth(dynamics, x, program)
    laws = equation_of(dynamics, x).laws.echelon(np.asarray(x).ravel())
    if not np.isfinite(full).all():
        raise ModelError(
            "The function has no finite Hessian at this equilibrium, as happens to an entropy "
            "where an entry of the state is zero. Use eq.stability instead."
        )
    # An entropy's curvature spans many decades. Orthogonalising the flattest directions first, and
    # listing them last, grades the matrix, so that its small eigenvalues keep their accuracy.
    flat_first = np.argsort(np.abs(np.diag(full))[~laws.dependent])
    spanning = laws.basis[:, flat_first]
    triangle = np.linalg.cholesky(spanning.T @ spanning)
    basis = scipy.linalg.solve_triangular(triangle, spanning.T, lower=True).T[:, ::-1]
    matrix = basis.T @ full @ basis
    # Signs survive any scaling, and are safest where every row has terms of size 1.
    size = np.sqrt(np.diag(np.abs(basis).T @ np.abs(full) @ np.abs(basis)))
    size[size <= 0] = size.max(initial=0) or 1.0
    signs = np.linalg.eigvalsh(matrix / np.outer(size, size))
    tolerance = ROUNDING * len(signs)
    negative = int(np.sum(signs < -tolerance))
    kind = "minimum" if negative == 0 else "maximum" if negative == len(signs) else "saddle"
    kind = "degenerate" if np.any(np.abs(signs) <= tolerance) else kind
    return Curvature(matrix, basis, scipy.linalg.eigvalsh(matrix, driver="ev"), negative, kind)
