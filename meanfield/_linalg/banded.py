"""Band matrices: by LAPACK, or within compiled code, where JAX has no band solver."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from .._numerics.arrays import EPS, Map, take
from .dense import Factored, determinant_signs, inverses, on_columns, sign_of_lu
from .pattern import Pattern

_SHORT_BLOCK = 8  # entries


def _factor_blocks(pattern: Pattern, values: np.ndarray) -> Factored:
    """Each is inverted. On so short a block, a band solver spends its time on calls."""
    stacks = []
    for members, entries, spots in pattern.stacks:
        matrices = np.zeros((*members.shape, members.shape[1]), values.dtype)
        matrices.reshape(-1)[spots] = values[entries]
        stacks.append((members, matrices, inverses(matrices)))

    def solver(subscripts: str) -> Map:
        def solve(b: np.ndarray) -> np.ndarray:
            x = np.empty(b.shape, np.result_type(b, values))
            for members, _, inverse in stacks:
                x[..., members] = np.einsum(subscripts, inverse, b.take(members, -1))
            return x

        return solve

    def sign() -> np.ndarray:
        return np.prod([determinant_signs(matrices).prod() for _, matrices, _ in stacks])

    return Factored(solver("kij,...kj->...ki"), solver("kji,...kj->...ki"), sign)


def factor_band(pattern: Pattern, values: np.ndarray) -> Factored:
    if pattern.block_sizes.max() <= _SHORT_BLOCK:
        return _factor_blocks(pattern, values)
    b, order = pattern.half_width, pattern.band_order
    i, j = order[pattern.rows], order[pattern.cols]
    bands = np.zeros((3 * b + 1, pattern.size), values.dtype, order="F")
    bands[2 * b + i - j, j] = values
    gbtrf, gbtrs = scipy.linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (values,))
    lu, pivots, _ = gbtrf(bands, b, b, overwrite_ab=True)

    def solver(trans: int) -> Map:
        def solve(columns: np.ndarray) -> np.ndarray:
            ordered = np.empty(columns.shape, values.dtype, order="F")
            ordered[order] = columns
            return gbtrs(lu, b, b, ordered, pivots, trans, overwrite_b=True)[0][order]

        return on_columns(solve)

    return Factored(solver(0), solver(1), lambda: sign_of_lu(pivots, lu[2 * b]))


def factor_traced_band(pattern: Pattern, values: Array) -> Factored:
    entries, sides, unknowns = pattern.lanes
    in_lanes, sign = band_lu(take(jnp.append(values, np.array([0.0, 1.0])), entries))

    def solve(b: Array) -> Array:
        return take(in_lanes(take(jnp.append(b, 0.0), sides)).ravel(), unknowns)

    def solve_transposed(b: Array) -> Array:
        return jax.vjp(solve, jnp.zeros_like(b))[1](b)[0]

    each = (jnp.vectorize(f, signature="(n)->(n)") for f in (solve, solve_transposed))
    return Factored(*each, lambda: sign)  # type: ignore[call-arg]


def band_lu(bands: Array) -> tuple[Callable[[Array], Array], Array]:
    """Gaussian elimination with partial pivoting, on many band matrices side by side.

    It gives a solver for right sides by row and matrix, and the sign of the determinants' product.
    `bands[i, k, m]` is the entry (i, i + k − b) of matrix m, for the half width b. The last b rows
    must be those of the identity.
    """
    b, lanes = bands.shape[1] // 2, bands.shape[2]
    if b == 0:
        return lambda y: y / bands[:, 0], jnp.prod(jnp.sign(bands))

    def eliminate(window: Array, row: Array) -> tuple[Array, tuple]:
        rows = jnp.concatenate([window, row[None]])
        swap = jnp.argmax(jnp.abs(rows[:, 0]), axis=0) == np.arange(1, b + 1)[:, None]
        top, rest = _swapped(rows, swap[:, None])
        inverse = 1 / jnp.where(top[0] == 0, EPS, top[0])
        multipliers = rest[:, 0] * inverse
        rest = rest[:, 1:] - multipliers[:, None] * top[1:]
        return jnp.pad(rest, [(0, 0), (0, 1), (0, 0)]), (swap, multipliers, inverse, top[1:])

    # The elimination starts on b rows of the identity that come before the matrix.
    first = jnp.broadcast_to(np.eye(b, 2 * b + 1)[..., None], (b, 2 * b + 1, lanes))
    swaps, lower, inverses, upper = lax.scan(eliminate, first, bands)[1]

    def forward(window: Array, row: tuple) -> tuple[Array, Array]:
        y, swap, multipliers = row
        top, rest = _swapped(jnp.concatenate([window, y[None]]), swap)
        return rest - multipliers * top, top

    def backward(known: Array, row: tuple) -> tuple[Array, Array]:
        y, inverse, entries = row
        x = (y - sum(entries[k] * known[k] for k in range(2 * b))) * inverse
        return jnp.concatenate([x[None], known[:-1]]), x

    def solve(y: Array) -> Array:
        y = lax.scan(forward, jnp.zeros((b, lanes)), (y, swaps, lower))[1]
        x = lax.scan(backward, jnp.zeros((2 * b, lanes)), (y, inverses, upper), reverse=True)[1]
        return jnp.roll(x, -b, axis=0)

    return solve, 1.0 - 2 * ((jnp.sum(swaps) + jnp.sum(inverses < 0)) % 2)


def _swapped(rows: Array, swap: Array) -> tuple[Array, Array]:
    """The first row and the others, once the first has changed places with any that is marked."""
    top = rows[0]
    for k in range(len(swap)):
        top = jnp.where(swap[k], rows[k + 1], top)
    return top, jnp.where(swap, rows[0], rows[1:])
