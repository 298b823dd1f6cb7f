"""Solving with a linear map given as a function: densely when small, by GMRES when large."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from .arrays import EPS, finite_or_zero, magnitude
from .powers import STEEP

Map = Callable[[Array], Array]

DENSE_LIMIT = 2500
_COLUMNS = 128  # of a matrix at a time, for each takes as much memory as the whole program
# Up to here elimination is written out, for a call to LAPACK would cost more than the work and
# keep the surrounding loop from being compiled as one kernel.
_INLINE_LIMIT = 32
# The period of the probes for three diagonals: a prime, to miss the strides of most grids.
_PROBES = 61
VANISHING = 1e-100  # stands for zero, as a share of the largest pivot or size, to keep out 0/0
_KRYLOV_TOLERANCE = 1e-11  # of the residual
_RESTART, _MOST_RESTARTS = 30, 40
_KRYLOV_FAILURE = 1e-7  # a residual above this gives NaN: Newton's method can make up for less


class Factored(NamedTuple):
    solve: Map  # differentiable in its argument and in what the map depends on
    sign: Array  # of the determinant; 1 where it is not computed


def matrix_of(apply: Map, n: int) -> Array:
    if n <= 2 * _COLUMNS:
        return jax.vmap(apply, out_axes=1)(jnp.eye(n))
    blocks = jnp.eye(n - n % -_COLUMNS, n).reshape(-1, _COLUMNS, n)
    return lax.map(jax.vmap(apply), blocks).reshape(len(blocks) * _COLUMNS, -1)[:n].T


def finite_part(matrix: Array) -> Array:
    """Without the infinite slopes of one entry in another, and with 1 for a NaN on the diagonal."""
    diagonal = jnp.eye(len(matrix), dtype=bool)
    return jnp.where(jnp.abs(matrix) < jnp.where(diagonal, jnp.inf, STEEP), matrix, 1.0 * diagonal)


def regular_diagonal(diagonal: Array, rows: Array, sizes: Array) -> Array:
    """What to add to a diagonal, at the level of rounding, lest a singular matrix give 0/0."""
    empty = jnp.where(rows > 0, rows, 1.0) / sizes
    return jnp.where(diagonal != 0, 4 * EPS * jnp.abs(diagonal), VANISHING * empty)


def factor(apply: Map, sizes: Array) -> Factored:
    """Prepare to solve `apply(v) = b`, where the entries of v are expected to be about `sizes`.

    Rows are scaled by those sizes, which lets tiny entries keep their relative accuracy.
    """
    n = sizes.size
    sizes = lax.stop_gradient(sizes)
    if n > DENSE_LIMIT:
        forward, backward = _krylov(apply, n)
        sign = jnp.ones(())
    else:
        matrix = finite_part(lax.stop_gradient(matrix_of(apply, n)))
        sizes = sizes / magnitude(sizes) + VANISHING
        rows = jnp.sum(jnp.abs(matrix) * sizes, axis=1)
        matrix += jnp.diag(regular_diagonal(jnp.diag(matrix), rows, sizes))
        rows = 1 / jnp.where(rows > 0, rows, VANISHING)
        decompose = _gauss_jordan if n <= _INLINE_LIMIT else _lu
        plain, transposed, sign = decompose(rows[:, None] * matrix)

        def forward(_: Map, b: Array) -> Array:
            return plain(rows * b)

        def backward(_: Map, b: Array) -> Array:
            return rows * transposed(b)

    return Factored(lambda b: lax.custom_linear_solve(apply, b, forward, backward), sign)


def inverse(matrix: Array) -> Array:
    decompose = _gauss_jordan if len(matrix) <= _INLINE_LIMIT else _lu
    return jax.vmap(decompose(matrix)[0], out_axes=1)(jnp.eye(len(matrix)))


def _lu(matrix: Array) -> tuple[Map, Map, Array]:
    solver = lx.LU()
    state = solver.init(lx.MatrixLinearOperator(matrix), {})
    lu, pivots = jax.tree.leaves(state)[:2]
    flips = jnp.sum(pivots != jnp.arange(pivots.size)) + jnp.sum(jnp.diag(lu) < 0)
    return (
        lambda b: solver.compute(state, b, {})[0],
        lambda b: solver.compute(solver.transpose(state, {})[0], b, {})[0],
        1.0 - 2 * (flips % 2),
    )


def _gauss_jordan(matrix: Array) -> tuple[Map, Map, Array]:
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
    inverse = table[:, n:]
    return lambda b: inverse @ b, lambda b: b @ inverse, sign


def _krylov(apply: Map, n: int) -> tuple[Callable, Callable]:
    """GMRES, preconditioned by the three central diagonals: exact for a birth-death chain."""
    index = jnp.arange(n)

    def probe(k: Array, bands: Array) -> Array:
        image = finite_or_zero(lax.stop_gradient(apply(1.0 * (index % _PROBES == k))))
        return jnp.where((index + jnp.arange(-1, 2)[:, None]) % _PROBES == k, image, bands)

    below, centre, above = lax.fori_loop(0, _PROBES, probe, jnp.zeros((3, n)))
    below, above = below[1:], above[:-1]
    centre += jnp.where(centre == 0, magnitude(centre), _KRYLOV_TOLERANCE * jnp.abs(centre))

    def solver(below: Array, above: Array) -> Callable[[Map, Array], Array]:
        band, thomas = lx.TridiagonalLinearOperator(centre, below, above), lx.Tridiagonal()

        def precondition(b: Array) -> Array:
            return thomas.compute(thomas.init(band, {}), b, {})[0]

        def solve(apply: Map, b: Array) -> Array:
            size = magnitude(b)
            # Unlike lineax's, this one stops as soon as it has converged.
            u, _ = gmres(
                lambda u: apply(precondition(u)), b / size, tol=_KRYLOV_TOLERANCE, restart=_RESTART,
                maxiter=_MOST_RESTARTS, solve_method="incremental",
            )  # fmt: skip
            v = precondition(u) * size
            solved = jnp.max(jnp.abs(apply(v) - b)) <= _KRYLOV_FAILURE * size
            return jnp.where(solved, v, jnp.nan)

        return solve

    return solver(below, above), solver(above, below)
