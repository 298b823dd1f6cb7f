"""A mixture of Erlang laws of one rate: the time that a random number of Poisson events takes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.tolerances import NEGLIGIBLE, TINY
from ..laws import Continuous
from .uniformisation import ENOUGH

# In standard deviations of a Poisson law: further below its mean the terms underflow, and further
# above they are lost in rounding.
_BELOW, _ABOVE = 38, 10
_MOST_TERMS = 2**21  # held at once


class ErlangMixture(Continuous):
    """`tail[k]` is the chance that more than k events are needed."""

    rate: Array
    tail: Array

    def _poisson_mean(self, values: Array, x: Array) -> Array:
        """Of `values[k]` over the number of events by each time, with Fox and Glynn's weights."""
        latest = (math.sqrt(values.size) + _BELOW) ** 2  # by then no value counts
        offsets = jnp.arange(math.ceil((_BELOW + _ABOVE) * math.sqrt(latest)))

        def mean(events: Array) -> Array:
            k = offsets + jnp.maximum(events - _BELOW * math.sqrt(latest), 0).astype(int)
            ratios = jnp.where(offsets > 0, jnp.log(events) - jnp.log(jnp.maximum(k, 1)), 0.0)
            return jax.nn.softmax(jnp.cumsum(ratios)) @ values.at[k].get(mode="fill", fill_value=0)

        events = jnp.minimum(self.rate * jnp.where(x < 0, 0.0, x) + TINY, latest)
        return lax.map(mean, events, batch_size=max(min(_MOST_TERMS // offsets.size, x.size), 1))

    def sf(self, x: Any) -> Array:
        return jnp.clip(self._poisson_mean(self.tail, x), 0, None)

    def cdf(self, x: Any) -> Array:
        return (x > 0) * jnp.maximum(1 - self.sf(x), 0)

    def pdf(self, x: Any) -> Array:
        return (x >= 0) * self.rate * self._poisson_mean(-jnp.diff(self.tail, append=0.0), x)

    def laplace_sf(self, s: Any) -> Array:
        def at(s: Array) -> Array:
            powers = jnp.exp(-jnp.arange(self.tail.size) * jnp.log1p(s / self.rate))
            return jnp.where(s.real < 0, jnp.nan, powers @ self.tail / (self.rate + s))

        return lax.map(at, s)

    def laplace(self, s: Any) -> Array:
        return 1 - s * self.laplace_sf(s)

    def raw_moment(self, k: int) -> Array:
        steps, weights = jnp.arange(self.tail.size), jnp.full(self.tail.size, k / self.rate)
        for j in range(1, k):
            weights *= (steps + j) / self.rate
        # A very high moment would come from the part of the tail that was left out.
        value, last = weights @ self.tail, jnp.max(steps * (self.tail != 0))
        missing = weights[last] * jnp.minimum(abs(self.tail[last]), ENOUGH) * last
        return jnp.where(missing <= NEGLIGIBLE * value, value, jnp.nan)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        falling = np.minimum.accumulate(np.asarray(self.tail))
        return random.gamma(np.searchsorted(-falling, -random.random(count))) / float(self.rate)
