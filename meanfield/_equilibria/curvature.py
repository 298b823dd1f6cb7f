"""The Hessian of a function of the state, on the tangent space."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np
import scipy
from jax import Array

from .. import _limits as limits
from .._conservation.laws import Echelon
from .._display import figures
from .._display.tables import Shown, Table
from .._errors import ModelError
from .._lazy import Axes, pd
from .._linalg.dense import DENSE_LIMIT
from .._model.dynamics import Dynamics
from .._numerics.arrays import AnyArray, magnitude, uniform
from .._numerics.compiling import jit, jit_briefly
from .._numerics.program import Program
from .._numerics.tolerances import ROUNDING
from .._roots.equation import equation_of
from .._spectra.symmetric import TangentForm

_COUNTED = 8  # negative eigenvalues of a large saddle; each takes a run of Lanczos's method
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
        return _draw(ax, np.arange(self.eigenvalues.size), self.eigenvalues)

    def _table(self) -> Table:
        rows = [("negative_dim", self.negative_dim), ("eigenvalues", self.eigenvalues)]
        return Table(f"Hessian on the tangent space: {self.kind}", rows)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExtremeCurvature(Shown):
    """The `Curvature` of a large model, whose `eigenvalues` are only the least and the greatest."""

    eigenvalues: np.ndarray
    kind: str
    _dimension: int
    _negative: int | None

    @property
    def negative_dim(self) -> int:
        if self._negative is None:
            raise ModelError(
                f"At least {_COUNTED} eigenvalues are negative. To count them all, use a model or "
                f"a cut-off of at most {DENSE_LIMIT:,} states."
            )
        return self._negative

    @property
    def matrix(self) -> NoReturn:
        raise ModelError(
            f"Past {DENSE_LIMIT:,} states the Hessian is not formed. For its product with a "
            f"vector, use jax.jvp of the function's gradient."
        )

    basis = matrix

    def to_pandas(self) -> "pd.Series":
        """The two eigenvalues."""
        return pd.Series(self.eigenvalues, ["least", "greatest"], name="eigenvalue")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the two eigenvalues, at their places in the spectrum."""
        return _draw(ax, [0, self._dimension - 1], self.eigenvalues)

    def _table(self) -> Table:
        negative = f"at least {_COUNTED}" if self._negative is None else self._negative
        rows = [("negative_dim", negative), *self.to_pandas().add_suffix(" eigenvalue").items()]
        return Table(f"Hessian on the tangent space: {self.kind}", rows)


def _draw(ax: "Axes | None", places: Any, eigenvalues: np.ndarray) -> "Axes":
    ax = figures.axes(ax, "index", "eigenvalue of the Hessian")
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.plot(places, eigenvalues, "o")
    ax.set_yscale("symlog", linthresh=max(np.abs(eigenvalues).min(), ROUNDING))
    return ax


@jit
def _hessian(dynamics: Dynamics, x: Array, function: Program | None) -> Array:
    return jax.hessian(lambda x: dynamics.lyapunov(x, function))(x.ravel())


@jit
def _hessian_product(dynamics: Dynamics, x: AnyArray, function: Program | None, v: Array) -> Array:
    return jax.jvp(jax.grad(lambda x: dynamics.lyapunov(x, function)), (x,), (v,))[1]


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


def _finite(values: Array) -> np.ndarray:
    if not np.isfinite(known := np.asarray(values)).all():
        raise ModelError(
            "The function has no finite Hessian at this equilibrium, as happens to an entropy "
            "where an entry of the state is zero. Use eq.stability instead."
        )
    return known


def curvature(
    dynamics: Dynamics, x: Array, function: Callable | None
) -> Curvature | ExtremeCurvature:
    limits.HESSIAN.require(x.size, "Use eq.stability.")
    program, flat = dynamics.trace_lyapunov(function), np.ravel(x)
    _require_smooth(dynamics, x, program)
    laws = equation_of(dynamics, x).laws.echelon(flat)
    if x.size <= DENSE_LIMIT:
        return _all_eigenvalues(_finite(_hessian(dynamics, x, program)), laws)
    form = TangentForm.of(lambda v: _finite(_hessian_product(dynamics, flat, program, v)), laws)
    return _extreme_eigenvalues(form)


def _extreme_eigenvalues(form: TangentForm) -> ExtremeCurvature:
    n, (top,) = form.sizes.size, (-form).first_signs(1)
    signs = [-1] * n if top == 1 else form.first_signs(_COUNTED)
    least = form.least_eigenvalue() if signs[0] else 0.0
    greatest = -(-form).least_eigenvalue() if top else 0.0
    kind = "maximum" if top == 1 else "minimum" if signs[0] == 1 else "saddle"
    kind = "degenerate" if 0 in (top, signs[-1]) else kind
    negative = signs.count(-1) if top == 1 or signs[-1] >= 0 else None
    return ExtremeCurvature(np.array([least, greatest]), kind, n, negative)


def _all_eigenvalues(full: np.ndarray, laws: Echelon) -> Curvature:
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
