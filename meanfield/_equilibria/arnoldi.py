"""The rightmost eigenvalues of a large model, without a dense matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import SolverError
from .._model.tangent import linearised
from .._numerics.arrays import EPS
from .._numerics.compiling import jit
from .equation import Equation
from .spectrum import Spectrum, log_scalings, ordered

_SWEEP_LIMIT = 30_000  # reading the Jacobian's large entries takes one product for each column
_COLUMNS = 128


@jit
def _products(equation: Equation, x: Array, vectors: Any) -> Array:
    return jax.vmap(linearised(equation.drift, x))(vectors)


@jit
def _tangent_product(equation: Equation, x: Array, dependent: Array, v: Any) -> Array:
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


def rightmost(equation: Equation, x: Array) -> Spectrum:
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
        candidates = map(scaled, log_scalings(large, np.asarray(x)))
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
        values = ordered((found - 1) * size)
        if values[-1].real < -1e-11 * size:
            return Spectrum(values, 1e-11 * size, n)
    raise SolverError(
        f"The rightmost of {n} eigenvalues could not be told apart: they are too crowded, or "
        f"over 96 of them are not stable. Use a smaller version of the model."
    )


def nearest_zero(matrix: Any, n: int) -> Spectrum:
    """The six eigenvalues nearest to zero of a reduction's `sparse_jacobian`, by inversion."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

    # Free pivoting would pick the few dense rows, and fill the factors.
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 1e-4, options={"SymmetricMode": True})
    extra = matrix.shape[0] - n
    inverse = LinearOperator(
        (n, n), lambda v: factors.solve(np.pad(v, (0, extra)))[:n], dtype=float
    )
    start = np.random.default_rng(0).standard_normal(n)
    try:
        found = eigs(
            inverse, 6, v0=start, ncv=48, tol=1e-11, maxiter=300, return_eigenvectors=False
        )
    except ArpackError:
        raise SolverError("The rightmost eigenvalues are too crowded. Use fewer levels.") from None
    return Spectrum(ordered(1 / found), 32 * EPS * np.abs(matrix.diagonal()[:n]).max(), n)
