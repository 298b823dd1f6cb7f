"""Gaussian elimination with partial pivoting, on many band matrices side by side.

It is written out because it must run within a compiled loop: JAX and lineax have no band solver.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import EPS


def band_lu(bands: Array) -> tuple[Callable[[Array], Array], Array]:
    """A solver for right sides by row and matrix, and the sign of the determinants' product.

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
