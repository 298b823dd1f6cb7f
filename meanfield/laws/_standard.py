"""Laws with closed forms."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from .._errors import ModelError
from .._model.params import known_value
from .._numerics.tolerances import FAR, NEGLIGIBLE
from ._base import Continuous, parameter

_SERIES_RADIUS = 1e-3  # below this, five terms of a series are exact to rounding


def relative_expm1(x: Array) -> Array:
    """(exp(x) − 1)/x, smooth through 0."""
    small = jnp.abs(x) < _SERIES_RADIUS
    safe = jnp.where(small, 1.0, x)
    return jnp.where(
        small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5))), jnp.expm1(safe) / safe
    )


class _GammaFamily(Continuous):
    rate: Array

    @property
    def _shape(self) -> Any:
        return 1.0

    def _inside(self, x: Array) -> tuple[Array, Array]:
        inside = (x > 0) & (x < FAR)
        return inside, self.rate * jnp.where(inside, x, 1.0)

    def pdf(self, x: Any) -> Array:
        (inside, y), a = self._inside(x), self._shape
        density = self.rate * jnp.exp((a - 1) * jnp.log(y) - y - special.gammaln(a))
        at_zero = jnp.where(a < 1, jnp.inf, jnp.where(a == 1, self.rate, 0.0))
        return jnp.where(inside, density, jnp.where(x == 0, at_zero, 0.0))

    def cdf(self, x: Any) -> Array:
        inside, y = self._inside(x)
        return jnp.where(inside, special.gammainc(self._shape, y), x > 0)

    def sf(self, x: Any) -> Array:
        inside, y = self._inside(x)
        return jnp.where(inside, special.gammaincc(self._shape, y), x <= 0)

    def laplace(self, s: Any) -> Array:
        return jnp.exp(-self._shape * jnp.log1p(s / self.rate))

    def laplace_sf(self, s: Any) -> Array:
        logarithm = jnp.log1p(s / self.rate)
        return self.mean() * relative_expm1(-self._shape * logarithm) / relative_expm1(logarithm)

    def decay(self) -> Array:
        return self.rate

    def raw_moment(self, k: int) -> Array:
        return jnp.prod((self._shape + np.arange(k)) / self.rate)

    def var(self) -> Array:
        return self._shape / self.rate**2

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.gamma(float(self._shape), 1 / float(self.rate), count)


class Exponential(_GammaFamily):
    """The law with tail exp(−rate·x).

    >>> print(Exponential(2).mean(), Exponential(2).laplace(2))
    0.5 0.5
    """

    def __init__(self, rate: Any) -> None:
        self.rate = parameter(rate, "rate")

    def ppf(self, q: Any) -> Array:
        return -jnp.log1p(-q) / self.rate


class Gamma(_GammaFamily):
    """The law with density proportional to x^(shape − 1)·exp(−rate·x)."""

    shape: Array

    def __init__(self, shape: Any, rate: Any) -> None:
        self.shape, self.rate = parameter(shape, "shape"), parameter(rate, "rate")

    @property
    def _shape(self) -> Array:
        return self.shape


class Erlang(_GammaFamily):
    """The sum of `k` exponential times, each of the given `rate`."""

    k: int = eqx.field(static=True)

    def __init__(self, k: int, rate: Any) -> None:
        if not (isinstance(k, (int, float, np.number)) and k >= 1 and float(k).is_integer()):
            raise ModelError(f"k is {k}, but must be a whole number of at least 1. See Gamma.")
        self.k, self.rate = int(k), parameter(rate, "rate")

    @property
    def _shape(self) -> float:
        return float(self.k)


class Hyperexponential(Continuous):
    """With probability `weights[i]`, an exponential time of rate `rates[i]`."""

    weights: Array
    rates: Array

    def __init__(self, weights: Any, rates: Any) -> None:
        self.weights = parameter(weights, "weights", "at least 0", ndim=1)
        self.rates = parameter(rates, "rates", ndim=1)
        if self.weights.size != self.rates.size:
            raise ModelError(f"There are {self.weights.size} weights, but {self.rates.size} rates.")
        if (known := known_value(self.weights)) is not None and abs(known.sum() - 1) > NEGLIGIBLE:
            raise ModelError(f"weights sum to {known.sum():g}, but must sum to 1.")

    def _exponents(self, x: Array) -> Array:
        return -jnp.where(x < 0, 0.0, jnp.minimum(x, FAR))[:, None] * self.rates

    def pdf(self, x: Any) -> Array:
        return (x >= 0) * (jnp.exp(self._exponents(x)) @ (self.weights * self.rates))

    def cdf(self, x: Any) -> Array:
        return -jnp.expm1(self._exponents(x)) @ self.weights

    def sf(self, x: Any) -> Array:
        return jnp.exp(self._exponents(x)) @ self.weights

    def laplace(self, s: Any) -> Array:
        return jnp.sum(self.weights * self.rates / (self.rates + s[:, None]), axis=1)

    def laplace_sf(self, s: Any) -> Array:
        return jnp.sum(self.weights / (self.rates + s[:, None]), axis=1)

    def decay(self) -> Array:
        return self.rates.min()

    def raw_moment(self, k: int) -> Array:
        return self.weights @ jnp.prod(np.arange(1, k + 1) / self.rates[:, None], axis=1)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        weights = np.asarray(self.weights)
        rates = random.choice(np.asarray(self.rates), count, p=weights / weights.sum())
        return random.standard_exponential(count) / rates


class Deterministic(Continuous):
    """The law that always takes one `value`."""

    value: Array

    def __init__(self, value: Any) -> None:
        self.value = parameter(value, "value", "at least 0")

    def pdf(self, x: Any) -> Array:
        return jnp.zeros_like(x)

    def cdf(self, x: Any) -> Array:
        return 1.0 * (x >= self.value)

    def sf(self, x: Any) -> Array:
        return 1.0 * (x < self.value)

    def ppf(self, q: Any) -> Array:
        return self.value + 0 * q

    def laplace(self, s: Any) -> Array:
        return jnp.exp(-s * self.value)

    def laplace_sf(self, s: Any) -> Array:
        return self.value * relative_expm1(-s * self.value)

    def atoms(self) -> tuple[Array, Array]:
        return self.value[None], jnp.ones(1)

    def support(self) -> tuple[Any, Any]:
        return self.value, self.value

    def raw_moment(self, k: int) -> Array:
        return self.value**k


class Normal(Continuous):
    """The Gaussian law with mean `loc` and standard deviation `scale`."""

    loc: Array
    scale: Array

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = parameter(loc, "loc", "finite"), parameter(scale, "scale")

    def pdf(self, x: Any) -> Array:
        return jnp.exp(-(((x - self.loc) / self.scale) ** 2) / 2) / (
            self.scale * np.sqrt(2 * np.pi)
        )

    def cdf(self, x: Any) -> Array:
        return special.ndtr((x - self.loc) / self.scale)

    def sf(self, x: Any) -> Array:
        return special.ndtr((self.loc - x) / self.scale)

    def ppf(self, q: Any) -> Array:
        return self.loc + self.scale * special.ndtri(q)

    def laplace(self, s: Any) -> Array:
        return jnp.exp((s * self.scale) ** 2 / 2 - s * self.loc)

    def support(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def raw_moment(self, k: int) -> Array:
        before, moment = jnp.ones(()), self.loc
        for j in range(1, k):
            before, moment = moment, self.loc * moment + j * self.scale**2 * before
        return moment

    def var(self) -> Array:
        return self.scale**2
