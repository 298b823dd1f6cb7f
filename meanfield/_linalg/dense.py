"""Dense linear systems, one or a batch."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from .._numerics.arrays import EPS, AnyArray, Map, matvec, namespace
from .._numerics.powers import STEEP
from .._numerics.tolerances import TINY

DENSE_LIMIT = 2500
_COLUMNS = 128  # of a matrix at a time, for each takes as much memory as the whole program
# Up to this size a matrix is inverted. NumPy does that for a whole batch in one call. In JAX it is
# written out, for a call to LAPACK would keep the loop around it from being compiled as one kernel.
_SMALL = 32
VANISHING = 1e-100  # stands for zero, as a share of the largest pivot or size, to keep out 0/0


class Factored(NamedTuple):
    """A matrix that is ready for solving. Several right sides lie along leading axes."""

    solve: Map
    solve_transposed: Map
    sign: Callable[[], AnyArray]  # of the determinant; 1 where it is not computed

    def differentiable(self, product: Map) -> Map:
        """`solve`, with derivatives in its argument and in what the matrix's `product` reads."""
        solvers = (lambda _, b: self.solve(b)), (lambda _, b: self.solve_transposed(b))
        return lambda b: lax.custom_linear_solve(product, b, *solvers)

    def with_row_factors(self, factors: AnyArray) -> "Factored":
        """For A, if this is for A with its rows times these positive factors."""
        solve, transposed, sign = self
        return Factored(lambda b: solve(factors * b), lambda b: factors * transposed(b), sign)


def matrix_of(apply: Map, n: int) -> Array:
    if n <= 2 * _COLUMNS:
        return jax.vmap(apply, out_axes=1)(jnp.eye(n))
    blocks = jnp.eye(n - n % -_COLUMNS, n).reshape(-1, _COLUMNS, n)
    return lax.map(jax.vmap(apply), blocks).reshape(len(blocks) * _COLUMNS, -1)[:n].T


def plus_diagonal(matrix: AnyArray, diagonal: AnyArray) -> AnyArray:
    xp, n = namespace(matrix), matrix.shape[-1]
    if xp is not np:
        return matrix + jnp.where(jnp.eye(n, dtype=bool), diagonal[..., None], 0)
    total = matrix.astype(np.result_type(matrix, diagonal), order="C")
    total.reshape(*matrix.shape[:-2], -1)[..., :: n + 1] += diagonal
    return total


def finite_part(matrix: AnyArray) -> AnyArray:
    """Without the infinite slopes of one entry in another, and with 1 for a NaN on the diagonal."""
    xp, sizes = namespace(matrix), abs(matrix)
    if xp is np and sizes.max(initial=0) < STEEP:
        return matrix
    diagonal = xp.eye(matrix.shape[-1], dtype=bool)
    return xp.where(sizes < xp.where(diagonal, np.inf, STEEP), matrix, 1.0 * diagonal)


def relative_sizes(sizes: AnyArray) -> AnyArray:
    """As shares of the largest, and none of them zero."""
    return sizes / (sizes.max(-1, keepdims=True) + TINY) + VANISHING


def regular_diagonal(diagonal: AnyArray, rows: AnyArray, sizes: AnyArray) -> AnyArray:
    """What to add to a diagonal, at the level of rounding, lest a singular matrix give 0/0."""
    xp, rounding = namespace(rows), 4 * EPS * abs(diagonal)
    if xp is np and diagonal.all():
        return rounding
    return xp.where(diagonal != 0, rounding, VANISHING * xp.where(rows > 0, rows, 1.0) / sizes)


def row_factors(rows: AnyArray) -> AnyArray:
    """Those that bring rows of these sizes to size 1."""
    return 1 / namespace(rows).where(rows > 0, rows, VANISHING)


def factor_dense(matrix: AnyArray, sizes: AnyArray) -> Factored:
    """Prepare to solve with `matrix`, for unknowns that are expected to be about `sizes`.

    Rows are scaled by those sizes, which lets tiny entries keep their relative accuracy.
    """
    matrix, sizes = finite_part(matrix), relative_sizes(sizes)
    rows = matvec(abs(matrix), sizes)
    matrix = plus_diagonal(matrix, regular_diagonal(matrix.diagonal(0, -2, -1), rows, sizes))
    factors = row_factors(rows)
    return _decompose(factors[..., None] * matrix).with_row_factors(factors)


def inverse(matrix: Array) -> Array:
    return _decompose(matrix).solve(jnp.eye(len(matrix))).T


def solve_or_nan(matrix: AnyArray, b: AnyArray) -> AnyArray:
    """NaN if the matrix is singular."""
    try:
        return namespace(matrix).linalg.solve(matrix, b)
    except np.linalg.LinAlgError:
        return np.nan * b


def _decompose(matrix: AnyArray) -> Factored:
    if matrix.shape[-1] > _SMALL:
        return _lu(matrix) if matrix.ndim == 2 else _one_by_one([*map(_lu, matrix)])
    if namespace(matrix) is not np:
        return _by_inverse(*_gauss_jordan(matrix))
    return _by_inverse(inverses(matrix), lambda: determinant_signs(matrix))


def _by_inverse(inverse: AnyArray, sign: Callable[[], AnyArray]) -> Factored:
    return Factored(lambda b: matvec(inverse, b), lambda b: matvec(inverse.mT, b), sign)


def determinant_signs(matrix: np.ndarray) -> np.ndarray:
    return np.sign(matrix[..., 0, 0]) if matrix.shape[-1] == 1 else np.linalg.slogdet(matrix)[0]


def inverses(matrix: np.ndarray) -> np.ndarray:
    """NaN for one that is singular."""
    if matrix.shape[-1] == 1:  # a call to LAPACK for each takes far longer than a division
        return np.divide(1, matrix, out=np.full_like(matrix, np.nan), where=matrix != 0)
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        singular = ~(abs(np.linalg.slogdet(matrix)[0]) > 0)[..., None, None]
        regular = np.where(singular, np.eye(matrix.shape[-1]), matrix)
        return np.where(singular, np.nan, np.linalg.inv(regular))


def _gauss_jordan(matrix: Array) -> tuple[Array, Callable[[], Array]]:
    n = len(matrix)
    index = jnp.arange(n)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, sign = state
        column = table[:, k]
        p = jnp.argmax(jnp.where(index >= k, jnp.abs(column), -1.0))
        row = table[p] / column[p]
        table = lax.dynamic_update_index_in_dim(table, table[k], p, 0)
        table -= jnp.where(index == p, column[k], column)[:, None] * row
        table = lax.dynamic_update_index_in_dim(table, row, k, 0)
        return table, jnp.where((p != k) ^ (column[p] < 0), -sign, sign)

    table, sign = lax.fori_loop(0, n, eliminate, (jnp.hstack([matrix, jnp.eye(n)]), jnp.ones(())))
    return table[:, n:], lambda: sign


def sign_of_lu(pivots: AnyArray, diagonal: AnyArray) -> AnyArray:
    """That of a determinant, from LAPACK's row swaps and the diagonal of U."""
    flips = (pivots != np.arange(pivots.size)).sum() + (diagonal < 0).sum()
    return 1.0 - 2 * (flips % 2)


def on_columns(solve: Map) -> Map:
    """A solver for vectors along the last axis, from one for the columns of a matrix."""
    return lambda b: solve(b.reshape(-1, b.shape[-1]).T).T.reshape(b.shape)


def _lu(matrix: AnyArray) -> Factored:
    if namespace(matrix) is np:
        getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
        lu, pivots, _ = getrf(matrix)

        def solver(trans: int) -> Map:
            return on_columns(lambda b: getrs(lu, pivots, b, trans)[0])
    else:
        lu, pivots = jax.scipy.linalg.lu_factor(matrix)

        def solver(trans: int) -> Map:
            return on_columns(lambda b: jax.scipy.linalg.lu_solve((lu, pivots), b, trans))

    return Factored(solver(0), solver(1), lambda: sign_of_lu(pivots, lu.diagonal()))


def _one_by_one(members: list[Factored]) -> Factored:
    def each(solvers: tuple[Map, ...]) -> Map:
        return lambda b: np.stack([solve(b[..., i, :]) for i, solve in enumerate(solvers)], -2)

    forward, transposed, signs = zip(*members)
    return Factored(each(forward), each(transposed), lambda: np.array([sign() for sign in signs]))
