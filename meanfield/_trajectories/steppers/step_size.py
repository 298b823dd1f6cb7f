"""A PI controller of the step size. Unlike diffrax's, it lets the order change between steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .base import Estimate

# The next step is within these factors of the last, and this share of the longest that would pass.
_MIN_FACTOR, _MAX_FACTOR = 0.1, 10.0
_SAFETY, _SMOOTHED_SAFETY = 0.9, 0.96
_LEAST_ERROR = 1e-3  # in tolerances: a smaller one says nothing about the next


class StepSize(NamedTuple):
    h: Array  # the step to try next
    error: Array  # of the last accepted step, in tolerances

    def after(self, h: Array, error: Array, estimate: Estimate) -> "StepSize":
        """After a step of length `h`, which is accepted if its `error` is at most 1."""
        accepted, next_h = error <= 1, h * _step_factor(error, self.error, estimate)
        # A step that was shortened to land on some time does not hold back the next.
        next_h = jnp.where(accepted & (h < self.h), jnp.maximum(next_h, self.h), next_h)
        next_h = jnp.minimum(next_h, estimate.longest)
        return StepSize(next_h, jnp.where(accepted, jnp.maximum(error, _LEAST_ERROR), self.error))


def _step_factor(error: Array, last_error: Array, estimate: Estimate) -> Array:
    """Hairer and Wanner II, (IV.2.43); after a rejection or a tiny error, the plain rule."""
    gain = jnp.where((error > _LEAST_ERROR) & (error <= 1), estimate.smoothing, 0.0)
    exponent = (gain * jnp.log(last_error) - (1 - 0.75 * gain) * jnp.log(error)) / estimate.order
    safety = jnp.where(gain > 0, _SMOOTHED_SAFETY, _SAFETY)
    return jnp.clip(safety * jnp.exp(exponent), _MIN_FACTOR, _MAX_FACTOR)
