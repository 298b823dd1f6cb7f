"""Laws of counts."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from .._errors import ModelError
from .._model.params import known_value
from .._numerics.tolerances import FAR, HUGE
from ._base import Discrete, parameter

_SUM_SLACK = 1e-8  # a table may come from a solver, and its sum be off by that one's tolerance


def as_count(k: Array) -> tuple[Array, Array]:
    """Whether k is one of 0, 1, 2, …, and the greatest of those at most k that is safe to use."""
    return (k >= 0) & (k == jnp.floor(k)) & (k < FAR), jnp.floor(jnp.clip(k, 0, FAR))


def from_factorial(factorial: list[Array]) -> Array:
    """E[Xᵏ] from E[X(X − 1)…(X − j + 1)] for j = 1, …, k, by Stirling's numbers."""
    k = len(factorial)
    stirling = [
        sum((-1) ** (j - i) * math.comb(j, i) * i**k for i in range(j + 1)) // math.factorial(j)
        for j in range(1, k + 1)
    ]
    return np.array(stirling, float) @ jnp.stack(factorial)


class Geometric(Discrete):
    """P(X = k) = (1 − ratio)·ratioᵏ on 0, 1, 2, …: the length of an M/M/1 queue."""

    ratio: Array

    def __init__(self, ratio: Any) -> None:
        self.ratio = parameter(ratio, "ratio", "in [0, 1)")

    def pmf(self, k: Any) -> Array:
        whole, k = as_count(k)
        return whole * (1 - self.ratio) * jnp.where(k == 0, 1.0, self.ratio ** jnp.maximum(k, 1))

    def sf(self, x: Any) -> Array:
        return jnp.where(x < 0, 1.0, self.ratio ** (as_count(x)[1] + 1))

    def cdf(self, x: Any) -> Array:
        return 1 - self.sf(x)

    def pgf(self, z: Any) -> Array:
        return (1 - self.ratio) / (1 - self.ratio * z)

    def raw_moment(self, k: int) -> Array:
        mean = self.ratio / (1 - self.ratio)
        return from_factorial([float(math.factorial(j)) * mean**j for j in range(1, k + 1)])

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.geometric(1 - float(self.ratio), count) - 1


class Poisson(Discrete):
    """The Poisson law with mean `rate`."""

    rate: Array

    def __init__(self, rate: Any) -> None:
        self.rate = parameter(rate, "rate", "at least 0")

    def pmf(self, k: Any) -> Array:
        whole, k = as_count(k)
        # Low powers of a zero rate have derivatives, which their logarithms lack.
        positive, rate = self.rate > 0, self.rate
        power = k * jnp.log(jnp.where(positive, rate, 1.0)) - special.gammaln(k + 1)
        low = (k == 0) + (k == 1) * rate + (k == 2) * rate**2 / 2
        return whole * jnp.where(positive, jnp.exp(power - rate), low * jnp.exp(-rate))

    def cdf(self, x: Any) -> Array:
        return jnp.where(x < 0, 0.0, special.gammaincc(as_count(x)[1] + 1, self.rate))

    def sf(self, x: Any) -> Array:
        return jnp.where(x < 0, 1.0, special.gammainc(as_count(x)[1] + 1, self.rate))

    def pgf(self, z: Any) -> Array:
        return jnp.exp(self.rate * (z - 1))

    def raw_moment(self, k: int) -> Array:
        return from_factorial([self.rate**j for j in range(1, k + 1)])

    def var(self) -> Array:
        return self.rate

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.poisson(float(self.rate), count)


class Tabulated(Discrete):
    """P(X = k) = `probabilities[k]`, and P(X = ∞) = `at_infinity`."""

    probabilities: Array
    at_infinity: Array

    def __init__(self, probabilities: Any, at_infinity: Any = 0.0) -> None:
        self.probabilities = parameter(probabilities, "probabilities", "at least 0", ndim=1)
        self.at_infinity = parameter(at_infinity, "at_infinity", "at least 0")
        total = known_value(self.probabilities.sum() + self.at_infinity)
        if total is not None and abs(total - 1) > _SUM_SLACK:
            raise ModelError(f"The probabilities sum to {total:g}, but must sum to 1.")

    def _look_up(self, table: Array, k: Array) -> Array:
        return table[jnp.clip(jnp.floor(k), 0, table.size - 1).astype(int)]

    def pmf(self, k: Any) -> Array:
        finite = as_count(k)[0] * self._look_up(jnp.append(self.probabilities, 0), k)
        return jnp.where(k == jnp.inf, self.at_infinity, finite)

    def cdf(self, x: Any) -> Array:
        finite = (x >= 0) * self._look_up(jnp.cumsum(self.probabilities).clip(max=1), x)
        return jnp.where(x == jnp.inf, 1.0, finite)

    def sf(self, x: Any) -> Array:
        tails = jnp.cumsum(jnp.append(self.probabilities[1:], self.at_infinity)[::-1])[::-1]
        return jnp.where(x < 0, 1.0, (x < jnp.inf) * self._look_up(tails.clip(max=1), x))

    def pgf(self, z: Any) -> Array:
        return jnp.polyval(self.probabilities[::-1], z) + (z == 1) * self.at_infinity

    def support(self) -> tuple[Any, Any]:
        k = jnp.where(self.probabilities > 0, jnp.arange(self.probabilities.size), jnp.nan)
        return jnp.fmin(jnp.nanmin(k), HUGE), jnp.where(
            self.at_infinity > 0, jnp.inf, jnp.nanmax(k)
        )

    def raw_moment(self, k: int) -> Array:
        finite = self.probabilities @ np.arange(float(self.probabilities.size)) ** k
        return jnp.where(self.at_infinity > 0, jnp.inf, finite)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        k = np.searchsorted(np.cumsum(self.probabilities), random.random(count), side="right")
        last = self.probabilities.size - 1
        return np.where(k > last, np.inf, k) if self.at_infinity > 0 else np.minimum(k, last)
