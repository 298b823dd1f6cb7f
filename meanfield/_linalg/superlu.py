"""SciPy's SuperLU, from Python or from compiled code, for matrices with no narrow band."""

import functools
from typing import TYPE_CHECKING

import jax
import numpy as np
import scipy
from jax import Array

from .._numerics.arrays import Map
from .dense import Factored, on_columns

if TYPE_CHECKING:
    from .pattern import Pattern

_PIVOT_THRESHOLD = 0.01  # a diagonal entry is the pivot down to this share of its column


def decompose(
    matrix: "scipy.sparse.sparray", threshold: float = _PIVOT_THRESHOLD
) -> "scipy.sparse.linalg.SuperLU":
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True}
    )


def factor_superlu(pattern: "Pattern", values: np.ndarray) -> Factored:
    """Its solutions are NaN if the matrix is singular."""
    try:
        factors = decompose(pattern.matrix(values))
    except RuntimeError:
        return Factored(lambda b: np.nan * b, lambda b: np.nan * b, lambda: np.zeros(()))

    def solver(trans: str) -> Map:
        return on_columns(lambda b: factors.solve(b.astype(values.dtype), trans))

    return Factored(solver("N"), solver("T"), functools.partial(_sign, factors))


def _sign(factors: "scipy.sparse.linalg.SuperLU") -> np.ndarray:
    n = factors.shape[0]
    cycles = scipy.sparse.csgraph.connected_components(
        scipy.sparse.coo_array((np.ones(n), (factors.perm_r, factors.perm_c)))
    )[0]
    return np.asarray((-1.0) ** (n - cycles) * np.prod(np.sign(factors.U.diagonal())))


@functools.lru_cache(2)
def _remembered(pattern: "Pattern", values: bytes) -> Factored:
    """Compiled code cannot hold the factors, so each call brings the matrix and finds them here."""
    return factor_superlu(pattern, np.frombuffer(values))


def factor_by_callback(pattern: "Pattern", values: Array) -> Factored:
    def call(method: str, shape: tuple[int, ...], *sides: Array) -> Array:
        def run(values: np.ndarray, *sides: np.ndarray) -> np.ndarray:
            factored = _remembered(pattern, np.asarray(values).tobytes())
            return getattr(factored, method)(*map(np.asarray, sides))

        like = jax.ShapeDtypeStruct(shape, float)
        return jax.pure_callback(run, like, values, *sides, vmap_method="sequential")

    return Factored(
        lambda b: call("solve", b.shape, b),
        lambda b: call("solve_transposed", b.shape, b),
        lambda: call("sign", ()),
    )
