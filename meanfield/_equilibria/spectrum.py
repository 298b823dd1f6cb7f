"""Eigenvalues on the tangent space, and how far rounding could have moved them.

The Jacobian of a long birth-death chain is far from normal, and its computed eigenvalues are noise
until it is rescaled. Of several diagonal scalings, the one that leaves the least norm is used: that
is the one nearest to a normal matrix.
"""

from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import SolverError
from .._model.tangent import linearised
from .._numerics.arrays import EPS
from .._numerics.linear import matrix_of
from .equation import Equation

_DENSE_LIMIT = 1500
_SWEEP_LIMIT = 30_000  # reading the Jacobian's large entries takes one product for each column
_COLUMNS = 128


class Spectrum(NamedTuple):
    eigenvalues: np.ndarray  # rightmost first
    tolerance: np.ndarray | float  # a real part within this of zero has no known sign
    dimension: int

    @property
    def singular(self) -> bool:
        return bool(np.any(np.abs(self.eigenvalues) <= self.tolerance))


def spectrum(equation: Equation, x: Array) -> Spectrum:
    return Local(equation, x).spectrum if x.size <= _DENSE_LIMIT else _rightmost(equation, x)


@eqx.filter_jit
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
        matrix = _balanced(self.matrix, self.jacobian, self.x, self.free)
        values, size = _ordered(np.linalg.eigvals(matrix)), np.linalg.norm(matrix)
        tolerance = 32 * EPS * size + self._blur
        rough = np.abs(self.error).max() > 1e-12 * self.scale
        if rough or np.any(np.abs(values.real) < 1e-4 * size):
            # A multiple root or eigenvalue is far more sensitive than that: measure by how much.
            x = np.clip(self.x + 8 * self.error, self.equation.lower, self.equation.upper)
            jacobian = np.asarray(_linearise(self.equation, x)[0])
            moved = _balanced(self._restrict(jacobian), self.jacobian, self.x, self.free)
            moved *= 1 + 32 * EPS * np.random.default_rng(0).standard_normal(moved.shape)
            tolerance += np.abs(_ordered(np.linalg.eigvals(moved)).real - values.real)
        return Spectrum(values, tolerance, len(values))


def _ordered(values: np.ndarray) -> np.ndarray:
    return np.sort_complex(values)[::-1]


def _log_scalings(jacobian: Any, x: np.ndarray) -> list[np.ndarray]:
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


def _balanced(matrix: np.ndarray, jacobian: np.ndarray, x: np.ndarray, free: Any) -> np.ndarray:
    if len(matrix) <= 8:
        return matrix.copy()  # too short a chain to matter, and LAPACK balances it further
    scaled = (
        matrix * np.exp(np.minimum(s[free] - s[free, None], 300))
        for s in _log_scalings(jacobian, x)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        return min(scaled, key=np.linalg.norm)


@eqx.filter_jit
def _products(equation: Equation, x: Array, vectors: Any) -> Array:
    return jax.vmap(linearised(equation.drift, x))(vectors)


@jax.jit  # called for each of Arnoldi's products, where equinox's dispatch would dominate
def _tangent_product(equation: Equation, x: Array, dependent: Array, v: Array) -> Array:
    """What `v` needs in its dependent entries to be tangent, and the Jacobian times that vector."""
    normal = equation.laws.normal
    needed = jnp.where(dependent, -normal(v) / normal(dependent.astype(float)), 0.0)
    return jnp.stack([needed, linearised(equation.drift, x)(v + needed)])


def _large_entries(equation: Equation, x: Array) -> Any:
    """The sparse matrix of each column's largest entries in the Jacobian."""
    import scipy.sparse

    n, blocks = x.size, []
    if n > _SWEEP_LIMIT:
        return scipy.sparse.csr_array((n, n))
    for first in range(0, n, _COLUMNS):
        columns = np.asarray(_products(equation, x, np.eye(_COLUMNS, n, first)))[: n - first]
        size = np.abs(columns)
        keep = size > 1e-6 * size.max(axis=1, keepdims=True)
        if keep.sum() > 32 * _COLUMNS:
            keep &= size > np.partition(size, -32, axis=1)[:, -32, None]
        where = np.nonzero(keep)
        blocks.append(scipy.sparse.coo_array((columns[where], where), columns.shape))
    return scipy.sparse.vstack(blocks).T.tocsr()


def _rightmost(equation: Equation, x: Array) -> Spectrum:
    """The rightmost eigenvalues by Arnoldi's method, down to the first stable one at least."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    large = _large_entries(equation, x)
    dependent = equation.laws.dependent(x)
    free = ~np.asarray(dependent)

    def scaled(log_scale: np.ndarray) -> Any:
        # The large entries are scaled exactly. The rest is lost only where the scale underflows.
        exact = large.tocoo(copy=True)
        exact.data *= np.exp(np.minimum(log_scale[exact.col] - log_scale[exact.row], 300))
        scale = np.where(log_scale > -340, np.exp(log_scale), 0.0)
        inverse = np.divide(1, scale, out=np.zeros(x.size), where=scale > 0)

        def apply(entries: np.ndarray) -> np.ndarray:
            v = np.zeros(x.size)
            v[free] = entries.ravel()
            needed, product = np.asarray(_tangent_product(equation, x, dependent, scale * v))
            v += inverse * needed
            rest = product - large @ (scale * v)
            return (exact @ v + inverse * rest)[free]

        return apply

    n = int(free.sum())
    probe = np.random.default_rng(0).standard_normal(n)
    with np.errstate(over="ignore", invalid="ignore"):
        candidates = map(scaled, _log_scalings(large, np.asarray(x)))
        apply = min(candidates, key=lambda apply: np.linalg.norm(apply(probe)))
    size = float(np.abs(apply(probe)).max()) or 1.0
    # The shift makes Arnoldi's relative tolerance an absolute one, which zero can meet.
    operator = LinearOperator((n, n), lambda v: apply(v) / size + v.ravel(), dtype=float)
    for count in (6, 24, 96):
        try:
            found = eigs(operator, count, which="LR", v0=probe, ncv=2 * count + 60, tol=1e-12,
                         maxiter=1000, return_eigenvectors=False)  # fmt: skip
        except ArpackError:
            break
        values = _ordered((found - 1) * size)
        if values[-1].real < -1e-11 * size:
            return Spectrum(values, 1e-11 * size, n)
    raise SolverError(
        f"The rightmost of {n} eigenvalues could not be told apart: they are too crowded, or "
        f"over 96 of them are not stable. Use a smaller version of the model."
    )
