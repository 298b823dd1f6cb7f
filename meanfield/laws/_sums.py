"""A sum of exponential times, and the Poisson arrivals in a random time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import ModelError
from .._model.params import known_value
from ._base import Continuous, Discrete, parameter
from ._counts import as_count, from_factorial
from ._inversion import invert
from ._transform import ByTransform

_SUMMED = 48  # up to this many rates are summed one by one
_MARGIN = 1e-3  # around the logarithms of the rates, so that equal ones still span an interval
_LARGE = 1e100  # up to here a square stays in range
_SHRINK, _LOG_SHRUNK = 1e-150, np.log(1e300)  # a factor for more, and what it takes off log(x²)
_SERIES_RADIUS = 1e-4  # below this, four terms of a series are exact to rounding
_LEAST_RATE = 1e-150  # stands for a rate of zero, which is divided by


def _nodes_needed(spread: Any, xp: Any) -> Any:
    """For 14 digits, when the logarithms of the rates span this much."""
    return 6 + 9 * spread + 16 * xp.minimum(xp.sqrt(spread), 1)


class Hypoexponential(ByTransform):
    """The sum of independent exponential times with these `rates`: equal, unequal or nearly equal.

    >>> print(f"{Hypoexponential([1, 2, 2, 4]).cdf(2):.10f}")
    0.4981113103
    """

    rates: Array
    _nodes: int = eqx.field(static=True)

    def __init__(self, rates: Any) -> None:
        self.rates = parameter(rates, "rates", ndim=1)
        known = known_value(lax.stop_gradient(self.rates)) if self.rates.size > _SUMMED else None
        spread = 14.0 if known is None else np.log(known.max() / known.min())
        self._nodes = 8 * int(_nodes_needed(spread + 3 * _MARGIN, np) // 8 + 1)

    def _quadrature(self) -> tuple[Array, Array]:
        """Mean times m and weights w, such that Σ w·f(m) is the sum of a smooth f over the phases.

        For many phases, these come from Chebyshev interpolation in the logarithm of the rate.
        """
        if self.rates.size <= max(_SUMMED, self._nodes):
            return 1 / self.rates, jnp.ones(self.rates.size)
        logs, n = jnp.log(self.rates), self._nodes
        low, high = lax.stop_gradient((logs.min() - _MARGIN, logs.max() + _MARGIN))
        angles = np.pi * (np.arange(n) + 0.5) / n
        phases = jnp.arccos((2 * logs - low - high) / (high - low))
        moments = jax.vmap(lambda k: jnp.cos(k * phases).sum())(jnp.arange(n))
        weights = moments.at[0].mul(0.5) @ np.cos(np.outer(np.arange(n), angles)) * 2 / n
        too_wide = jnp.where(_nodes_needed(high - low, jnp) > n, jnp.nan, 1.0)
        return jnp.exp(-(low + high + (high - low) * np.cos(angles)) / 2), weights * too_wide

    def log_laplace_pdf(self, s: Array) -> Array:
        means, weights = self._quadrature()
        # log1p in real arithmetic, which is several times faster than XLA's complex one.
        x, y = s.real[:, None] * means, s.imag[:, None] * means
        small = jnp.abs(x) + jnp.abs(y) < 0.5
        scale = lax.stop_gradient(jnp.where(jnp.abs(x) + jnp.abs(y) > _LARGE, _SHRINK, 1.0))
        square = jnp.where(small, x * (2 + x) + y * y, (scale * (1 + x)) ** 2 + (scale * y) ** 2)
        size = jnp.where(
            small,
            jnp.log1p(square),
            jnp.log(jnp.where(small, 1, square)) + (scale < 1) * _LOG_SHRUNK,
        )
        return -lax.complex(size @ weights / 2, jnp.arctan2(y, 1 + x) @ weights)

    def log_laplace_sf(self, s: Array) -> Array:
        # Near 0 the derivatives of (1 − laplace)/s cancel, so there its series is summed.
        (means, weights), mean = self._quadrature(), self.mean()
        near = jnp.abs(s * mean) < _SERIES_RADIUS
        z, s = jnp.where(near, -s * mean, 0.0), jnp.where(near, 1 / mean, s)
        ratio = jnp.polyval(jnp.array([weights @ (means / mean) ** j / j for j in (4, 3, 2, 1)]), z)
        series = jnp.log(mean * ratio) + z * ratio / 2 + (z * ratio) ** 2 / 24
        whole = self.log_laplace_pdf(s)
        large = whole.real > 1
        rest = jnp.expm1(jnp.where(large, -whole, whole)) / jnp.where(large, s, -s)
        return jnp.where(near, series, jnp.log(rest) + jnp.where(large, whole, 0.0))

    def decay(self) -> Array:
        # Interpolation loses its accuracy near the poles.
        return self.rates.min() * (1.0 if self.rates.size <= max(_SUMMED, self._nodes) else 0.5)

    def raw_moment(self, k: int) -> Array:
        return self.suffix_moments(k)[0]

    def suffix_moments(self, k: int) -> Array:
        """For each i, the k-th moment of the sum from phase i on."""
        moments = jnp.ones(self.rates.size)
        for j in range(1, k + 1):
            moments = jnp.cumsum((j * moments / self.rates)[::-1])[::-1]
        return moments

    def var(self) -> Array:
        return jnp.sum(self.rates**-2.0)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        total = np.zeros(count)
        for rate, phases in zip(*np.unique(self.rates, return_counts=True)):
            total += random.gamma(phases, 1 / rate, count)
        return total


class MixedPoisson(Discrete):
    """The number of Poisson arrivals, at this `rate`, in a random `time` that has no atom."""

    rate: Array
    time: Continuous

    def __init__(self, rate: Any, time: Continuous) -> None:
        is_time = isinstance(time, Continuous) and not known_value(jnp.less(time.support()[0], 0))
        if not is_time or known_value(time.atoms()[1].sum()):
            raise ModelError("time must be a law of positive times, without an atom.")
        self.rate, self.time = parameter(rate, "rate", "at least 0"), time

    def _coefficient(self, transform: Any, k: Array, decay: Any) -> Array:
        """Of z^k in a generating function, given as a logarithm in terms of 1 − z."""

        def at(s: Array) -> Array:
            return transform(-jnp.expm1(-s))

        leftmost = -jnp.log1p(jnp.minimum(decay / self._rate, _LARGE))
        later = invert(at, jnp.maximum(k, 1), leftmost, lattice=True)
        return jnp.where(k == 0, jnp.exp(transform(jnp.ones(1, complex)).real), later.clip(0, 1))

    @property
    def _rate(self) -> Array:
        return self.rate + _LEAST_RATE

    def _log_pgf(self, u: Array) -> Array:
        return self.time.log_laplace_pdf(self._rate * u)

    def pmf(self, k: Any) -> Array:
        whole, k = as_count(k)
        return whole * self._coefficient(self._log_pgf, k, self.time.decay())

    def cdf(self, x: Any) -> Array:
        return (x >= 0) * self._coefficient(
            lambda u: self._log_pgf(u) - jnp.log(u), as_count(x)[1], 0
        )

    def sf(self, x: Any) -> Array:
        def transform(u: Array) -> Array:
            return jnp.log(self._rate) + self.time.log_laplace_sf(self._rate * u)

        return jnp.where(
            x < 0, 1.0, self._coefficient(transform, as_count(x)[1], self.time.decay())
        )

    def pgf(self, z: Any) -> Array:
        return self.time.laplace(self.rate * (1 - z))

    def raw_moment(self, k: int) -> Array:
        return from_factorial([self.rate**j * self.time.moment(j) for j in range(1, k + 1)])

    def var(self) -> Array:
        return self.mean() + self.rate**2 * self.time.var()

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.poisson(float(self.rate) * self.time.sample(random, count))
