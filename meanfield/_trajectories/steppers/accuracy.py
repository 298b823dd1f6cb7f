"""The error that each entry is allowed, and the norm in which a step is judged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_WORST_SHARE = 0.2  # of the worst entry's error, below which the mean square cannot hide it

# An entry that was once this many times atol keeps a relative accuracy of _DECAY_SLACK·rtol, down
# to _DEEPEST·atol: an epidemic can fall to 1e-30, and returns at a time that depends on how low.
_MATTERED = 1e3
_DECAY_SLACK = 30
_DEEPEST = 1e-90
_ROUNDINGS = 10  # no entry is asked for less than this many rounding errors


class Decay(NamedTuple):
    """Which entries of the state have an absolute tolerance that follows them down."""

    followed: Array
    was_negative: Array  # such an entry passes through zero, and so does not decay

    def given(self, entries: Array) -> "Decay":
        """These were set by the user, and so matter however small they are."""
        return Decay(self.followed | entries, self.was_negative & ~entries)

    def after(self, x: Array, atol: Array, short_step: Array) -> "Decay":
        lost = short_step & (jnp.abs(x) < _DEEPEST * atol)  # and no longer worth short steps
        negative = (x < -atol) | (self.was_negative & ~lost)
        return Decay((self.followed | (x > _MATTERED * atol)) & ~negative & ~lost, negative)

    def tolerance(self, x: Array, rounding: Array, rtol: Array, atol: Array) -> Array:
        tight = _DECAY_SLACK * rtol * jnp.abs(x) + _ROUNDINGS * rounding + _DEEPEST * atol
        return jnp.where(self.followed, jnp.fmin(atol, tight), atol)


def error_norm(
    y0: Array, y1: Array, error: Array, rtol: Array, state_atol: Array, derivative_atol: Array
) -> Array:
    """In tolerances, for the worst of the state and its derivatives, which are further rows."""
    sizes = jnp.maximum(jnp.abs(y0), jnp.abs(y1)).reshape(-1, state_atol.size)
    atol = state_atol
    if len(sizes) > 1:
        sizes = jnp.maximum(sizes, sizes[0])
        atol = jnp.where(jnp.arange(len(sizes))[:, None] == 0, state_atol, derivative_atol)
    ratios = error.reshape(sizes.shape) / (atol + rtol * sizes)
    ratios = jnp.where(jnp.isfinite(ratios + sizes), ratios, jnp.inf)
    return jnp.maximum(jnp.sqrt(jnp.mean(ratios**2, axis=1).max()), _WORST_SHARE * ratios.max())
