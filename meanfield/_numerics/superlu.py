"""SciPy's SuperLU, called from compiled code, for sparse matrices that have no narrow band."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

_PIVOT_THRESHOLD = 0.01  # a diagonal entry is the pivot down to this share of its column


def decompose(matrix: Any, threshold: float = _PIVOT_THRESHOLD) -> Any:
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True})


@functools.lru_cache(2)
def _factors(pattern: Any, values: bytes) -> Any:
    """Compiled code cannot hold them, so each call brings the matrix, and finds them here."""
    try:
        return decompose(pattern.matrix(np.frombuffer(values)))
    except RuntimeError:  # it is singular
        return None


def _solve(pattern: Any, trans: str, values: Any, b: Any) -> np.ndarray:
    values, b = np.asarray(values), np.asarray(b)
    if values.size > values.shape[-1]:  # a batch of matrices
        each = np.vectorize(functools.partial(_solve, pattern, trans), signature="(m),(n)->(n)")
        return each(values, b)
    if (factors := _factors(pattern, values.tobytes())) is None:
        return np.full(b.shape, np.nan)
    return factors.solve(b.reshape(-1, b.shape[-1]).T, trans).T.reshape(b.shape)


def _sign(pattern: Any, values: Any) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if (factors := _factors(pattern, np.asarray(values).tobytes())) is None:
        return np.zeros(())
    n = pattern.size
    cycles = connected_components(coo_array((np.ones(n), (factors.perm_r, factors.perm_c))))[0]
    return np.asarray((-1.0) ** (n - cycles) * np.prod(np.sign(factors.U.diagonal())))


def superlu(pattern: Any, values: Array) -> tuple[Callable, Callable, Array]:
    """Solvers for the matrix and for its transpose, and the sign of its determinant."""

    def solver(trans: str) -> Callable[[Array], Array]:
        solve = functools.partial(_solve, pattern, trans)
        like = jax.ShapeDtypeStruct((pattern.size,), float)
        return lambda b: jax.pure_callback(solve, like, values, b, vmap_method="expand_dims")

    number = jax.ShapeDtypeStruct((), float)
    sign = jax.pure_callback(
        functools.partial(_sign, pattern), number, values, vmap_method="sequential"
    )
    return solver("N"), solver("T"), sign
