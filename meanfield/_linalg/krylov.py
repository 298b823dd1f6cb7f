"""Linear systems that are given by products alone: GMRES, with a tridiagonal preconditioner."""

import jax
import numpy as np
import scipy
from jax import lax

from .._numerics.arrays import AnyArray, Map, finite_or_zero, magnitude, namespace, while_loop
from .dense import Factored

_PROBES = 61  # the period of the probes for three diagonals: a prime misses the strides of grids
_TOLERANCE = 1e-11  # of the residual
_RESTART, _MOST_RESTARTS = 30, 40
_FAILURE = 1e-7  # a residual above this gives NaN: Newton's method can make up for less


def factor_matrix_free(product: Map, transposed_product: Map, like: AnyArray) -> Factored:
    """The preconditioner is exact for a birth-death chain. `like` is any vector of the size."""
    xp = namespace(like)
    below, centre, above = _three_diagonals(product, like)
    centre = centre + xp.where(centre == 0, magnitude(centre), _TOLERANCE * abs(centre))
    forward = _gmres(product, _tridiagonal_solver(below[1:], centre, above[:-1]))
    transposed = _gmres(transposed_product, _tridiagonal_solver(above[:-1], centre, below[1:]))
    each = (xp.vectorize(solve, signature="(n)->(n)") for solve in (forward, transposed))
    return Factored(*each, lambda: xp.ones(()))  # type: ignore[call-arg]


def _three_diagonals(product: Map, like: AnyArray) -> AnyArray:
    xp = namespace(like)
    columns = (xp.arange(like.size) + xp.arange(-1, 2)[:, None]) % _PROBES

    def probe(state: tuple[int, AnyArray]) -> tuple[int, AnyArray]:
        k, bands = state
        return k + 1, xp.where(
            columns == k, finite_or_zero(product(1.0 * (columns[1] == k))), bands
        )

    return while_loop(xp, lambda state: state[0] < _PROBES, probe, (0, xp.zeros(columns.shape)))[1]


def _tridiagonal_solver(below: AnyArray, centre: AnyArray, above: AnyArray) -> Map:
    if (xp := namespace(centre)) is np:
        factors = scipy.linalg.lapack.dgttrf(below, centre, above)[:-1]
        return lambda b: scipy.linalg.lapack.dgttrs(*factors, b)[0]
    bands = xp.pad(below, (1, 0)), centre, xp.pad(above, (0, 1))
    return lambda b: lax.linalg.tridiagonal_solve(*bands, b[:, None])[:, 0]


def _gmres(product: Map, precondition: Map) -> Map:
    def preconditioned(u: AnyArray) -> AnyArray:
        return product(precondition(u))

    def solve(b: AnyArray) -> AnyArray:
        xp, size = namespace(b), magnitude(b)
        options: dict = {"restart": _RESTART, "maxiter": _MOST_RESTARTS}
        if xp is np:
            if not np.isfinite(b).all():
                return np.nan * b
            operator = scipy.sparse.linalg.LinearOperator(
                (b.size, b.size), preconditioned, dtype=float
            )
            u, _ = scipy.sparse.linalg.gmres(operator, b / size, rtol=_TOLERANCE, **options)
        else:
            options |= {"tol": _TOLERANCE, "solve_method": "incremental"}
            u, _ = jax.scipy.sparse.linalg.gmres(preconditioned, b / size, **options)
        v = precondition(u) * size
        return xp.where(abs(product(v) - b).max() <= _FAILURE * size, v, np.nan)

    return solve
