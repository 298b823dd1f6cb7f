"""Inverting the Laplace transform of a positive function, to a checked accuracy.

The Bromwich integral is summed by the trapezoidal rule and accelerated by Euler summation, with as
many terms as the function's sharpness needs. The line of integration passes just right of the
transform's real saddle point, which makes the error relative to the value, far into both tails.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compat.equinox import bounded_while_loop
from .._numerics.tolerances import TINY

LogTransform = Callable[[Array], Array]

# Images of the function lie at 5t, 9t, …, damped by exp(−32); rounding errors grow by exp(8).
_DAMPING = 8.0
_BLOCK = 64
_MOST_BLOCKS = 1024
_CHUNK = 256
_KEPT, _NARROWINGS = (
    0.55,
    22,
)  # the share of its bracket that the search for a saddle keeps each time
# The binomial average of a block's last 25 alternating partial sums, as a weight for each term.
_TAPER = np.r_[np.ones(7), np.cumsum(np.poly(-np.ones(24)))[::-1] / 2**24].repeat(2)

# A transform that is itself ill-conditioned never gives 12 digits, and is let off with 7.
_FIRST_RTOL, _LATER_RTOL, _LAST_RTOL = 1e-12, 1e-9, 1e-7
_TERM_ROUNDING = 3e-15  # of a term, for each unit of the logarithm that it is computed from
_LOG_ZERO_LEVEL, _LOG_ZERO_TERM = -1e4, -1e3  # for log 0: finite, yet their exponentials are 0
_NEAREST, _FARTHEST = 1e-2, 1e6  # over t: the saddle is sought from its bound to the right of 0
_CLEARANCE = 1e-13  # of that bound, so that rounding never puts a trial on it


def invert(
    log_transform: LogTransform,
    t: Array,
    leftmost: Array | None,
    lattice: bool = False,
    ripples: Callable[[Array], Array] = jnp.zeros_like,
) -> Array:
    """The function at the times t > 0, or NaN where the sum does not settle.

    `leftmost` bounds the saddle point; None keeps to the usual line, and to an absolute error.
    With `lattice` the function is a sequence, t is whole, and the transform is Σ f(k)·exp(−sk).
    `ripples(t)` is how many periods of its finest ripple fit in t: without it, the sum could seem
    settled before it reaches that frequency.
    """
    if t.size > _CHUNK:
        chunks = jnp.pad(t, (0, -t.size % _CHUNK), mode="edge").reshape(-1, _CHUNK)
        return lax.map(
            lambda t: invert(log_transform, t, leftmost, lattice, ripples), chunks
        ).ravel()[: t.size]
    fixed = lax.stop_gradient(t)
    saddle = 0 * fixed if leftmost is None else _saddle(log_transform, fixed, leftmost)
    line, spacing = saddle + _DAMPING / fixed, jnp.pi / (2 * fixed)
    level = lax.stop_gradient(log_transform(line + 0j).real)
    level = jnp.where(level == -jnp.inf, _LOG_ZERO_LEVEL, level)
    size = jnp.exp(level + line * fixed + jnp.log(spacing / jnp.pi))
    zero = jnp.zeros_like(t)
    # A value that underflows, or a function that is zero, needs no terms.
    start = 0, zero, zero, zero, size <= TINY
    counts = 4 * lax.stop_gradient(ripples(fixed)), 2 * fixed if lattice else jnp.inf + zero
    args = log_transform, t, line, spacing, level, counts
    _, _, estimate, _, settled = bounded_while_loop(
        _unsettled, partial(_add_block, args), start, max_steps=_MOST_BLOCKS, base=32
    )
    return jnp.where(settled, size * estimate, jnp.nan)


def _unsettled(state: tuple) -> Array:
    return ~jnp.all(state[-1])


def _add_block(args: tuple, state: tuple) -> tuple:
    transform, t, line, spacing, level, (least, last) = args
    block, total, estimate, earlier, settled = state
    k = block * _BLOCK + jnp.arange(_BLOCK)
    s = line[:, None] + 1j * spacing[:, None] * k
    # The line is fixed, so t enters only through exp(s·t), whose phase is a power of i.
    moved = (t - lax.stop_gradient(t))[:, None]
    logs = transform(s.ravel()).reshape(s.shape) - level[:, None] + s * moved
    weights = jnp.where(k == 0, 0.5, (1 + jnp.sign(last[:, None] - k)) / 2)
    logs = jnp.where(settled[:, None] | (logs.real == -jnp.inf), _LOG_ZERO_TERM, logs)
    terms = (jnp.exp(logs) * np.resize([1, 1j, -1, -1j], _BLOCK)).real * weights
    estimate = jnp.where(settled, estimate, total + terms @ _TAPER)
    # Estimates are compared when the terms have doubled, so their difference measures the error.
    doubled = (block + 1) & block == 0
    relative = jnp.where(block < 4, _FIRST_RTOL, jnp.where(block < 16, _LATER_RTOL, _LAST_RTOL))
    rounding = _TERM_ROUNDING * (1 + jnp.abs(level))
    close = jnp.abs(estimate - earlier) <= relative * jnp.abs(estimate) + rounding
    settled |= (doubled & close & (block > 0) & (k[0] >= least)) | jnp.isnan(estimate)
    return (
        block + 1,
        total + terms.sum(axis=1),
        estimate,
        jnp.where(doubled, estimate, earlier),
        settled,
    )


def _saddle(log_transform: LogTransform, t: Array, leftmost: Array) -> Array:
    """The θ that minimises F(θ)·exp(θt), roughly, by ternary search on a logarithmic scale."""
    leftmost = lax.stop_gradient(leftmost)

    def narrow(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        inner = jnp.stack([high + _KEPT * (low - high), low + _KEPT * (high - low)])
        gap = jnp.exp(inner) / t
        logs = lax.stop_gradient(log_transform((leftmost + gap).ravel() + 0j).real)
        heights = logs.reshape(gap.shape) + gap * t
        right = (heights[1] < heights[0]) & jnp.isfinite(heights[1])
        return jnp.where(right, inner[0], low), jnp.where(right, high, inner[1])

    nearest = jnp.log(_NEAREST - _CLEARANCE * leftmost * t)
    reach = jnp.log(_FARTHEST - leftmost * t)
    low, _ = lax.fori_loop(0, _NARROWINGS, narrow, (nearest, reach))
    return leftmost + jnp.exp(low) / t
