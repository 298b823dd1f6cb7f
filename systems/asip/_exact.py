"""The exact laws that are the lattice's own. Each follows from that of the traversal time T."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import meanfield as mf

from .._arithmetic import bisect, series_quotient
from .._tolerances import LOG_HUGE, TINY

laws = mf.laws

_POLE_MARGIN = 1e-7  # the share by which a decay rate stays short of the computed pole
_MOST_DRAWN = 1e15  # a Poisson count with a larger mean is taken to be that mean
# A difference quotient gives way to the slope at its midpoint where the logarithm changes this
# little: as that slope predicts, and in fact.
_NEAR_BY_SLOPE, _NEAR_BY_CHANGE = 1e-5, 1e-4


def first_occupied(arrival: Array, gates: Array) -> laws.Tabulated:
    empty = jnp.exp(-jnp.cumsum(jnp.log1p(arrival / gates)))
    first = jnp.append(1.0, empty[:-1]) * arrival / (arrival + gates)
    return laws.Tabulated(jnp.append(0.0, first), at_infinity=empty[-1])


def _log_expm1(z: Array) -> Array:
    large = z.real > 1
    rest = jnp.expm1(jnp.where(large, -z, z))
    return jnp.where(large, z + jnp.log(-rest), jnp.log(rest))


class _OfLattice(laws.ByTransform):
    arrival: Array
    traversal: laws.Hypoexponential

    def _log_empty(self) -> Array:
        """Of the chance that nothing arrives during a traversal: (8)."""
        return -jnp.sum(jnp.log1p(self.arrival / self.traversal.rates))


class BusyPeriod(_OfLattice):
    """It ends with the first particle that gets through before the next arrives."""

    def _terms(self, s: Array) -> tuple[Array, Array, Array]:
        """The logarithms of T's two transforms at λ + s, and of 1 − λ times the second."""
        w = self.arrival + s
        whole, tail = self.traversal.log_laplace_pdf(w), self.traversal.log_laplace_sf(w)
        # That difference is (λφ + s)/(λ + s), which keeps its digits unless λ + s is small.
        near = jnp.abs(w) <= self.arrival / 2
        top = lax.stop_gradient(
            jnp.maximum(whole.real + jnp.log(self.arrival), jnp.log(jnp.abs(s)))
        )
        top = jnp.where(jnp.isfinite(top), top, 0.0)
        scaled = s * jnp.exp(-jnp.maximum(top, -LOG_HUGE))
        total = self.arrival * jnp.exp(whole - top) + scaled
        far = top + jnp.log(jnp.where(near, 1.0, total) / jnp.where(near, 1.0, w))
        return (
            whole,
            tail,
            jnp.where(
                near, jnp.log1p(-self.arrival * jnp.exp(jnp.where(near, tail, -jnp.inf))), far
            ),
        )

    def log_laplace_pdf(self, s: Array) -> Array:
        whole, _, renewal = self._terms(s)
        return whole - renewal

    def log_laplace_sf(self, s: Array) -> Array:
        _, tail, renewal = self._terms(s)
        return tail - renewal

    def decay(self) -> Array:
        """The transform's first pole, by bisection."""
        arrival, traversal = lax.stop_gradient((self.arrival, self.traversal))

        def is_past(log_rate: Array) -> Array:
            w = arrival - jnp.exp(log_rate)
            whole = traversal.log_laplace_pdf(w[None] + 0j)[0].real
            return ~((whole + jnp.log(arrival) - log_rate) * w > 0)

        low, _ = bisect(is_past, -LOG_HUGE, jnp.log(arrival + traversal.decay()))
        return jnp.where(low > -LOG_HUGE, jnp.exp(low) * (1 - _POLE_MARGIN), 0.0)

    def log_mean(self) -> Array:
        """The logarithm of the mean (10), which itself overflows in a long lattice."""
        return self.log_laplace_sf(jnp.zeros(1, complex))[0].real

    def raw_moment(self, k: int) -> Array:
        # The tail's transform is (P − 1)/(λ + sP), with P = Π(1 + (λ + s)/μ).
        if k == 1:
            return jnp.exp(self.log_mean())
        # Given that it beats the next arrival, a particle passes gate i at the rate λ + μ.
        hurried = self.arrival + self.traversal.rates
        empty = jnp.exp(self._log_empty())
        reach = first_occupied(self.arrival, self.traversal.rates).probabilities[1:]
        # The moments of an attempt's length, on the events that it fails and that it succeeds.
        prefixes = laws.Hypoexponential(hurried[::-1])
        parts = [
            prefixes.suffix_moments(j)[::-1] / np.prod(np.arange(1.0, j + 1))
            for j in range(1, k + 1)
        ]
        failing = [empty, *(-reach @ part for part in parts)]
        succeeding = [empty, *(empty * part[-1] for part in parts)]
        moment = series_quotient(succeeding, failing)[k] * np.prod(np.arange(1.0, k + 1))
        return jnp.where(empty > TINY, moment, jnp.inf)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        # Backwards from the end: the time that the newest particle spends at a site is the wait
        # for as many openings as the next site had visits, and each arrival then is one more.
        total, visits = np.zeros(count), np.ones(count)
        with np.errstate(over="ignore", invalid="ignore"):
            for gate in np.asarray(self.traversal.rates)[::-1]:
                stay = random.gamma(visits) / gate
                mean = float(self.arrival) * stay
                arrivals = random.poisson(np.fmin(mean, _MOST_DRAWN))
                visits, total = visits + np.where(mean < _MOST_DRAWN, arrivals, mean), total + stay
        return np.where(np.isnan(total), np.inf, total)


class DrainingTime(_OfLattice):
    """What is left of a traversal after the exponential time since the last arrival."""

    def _shifted(self, transform: Callable[[Array], Array], s: Array) -> Array:
        """The logarithm of λ·(F(s) − F(λ))/(λ − s), given that of F."""
        arrival, base = self.arrival, transform(self.arrival[None] + 0j)
        change = transform(s) - base
        _, slope = jax.jvp(transform, ((s + arrival) / 2,), (jnp.ones_like(s),))
        near = jnp.abs(s - arrival) * jnp.abs(slope) < _NEAR_BY_SLOPE
        near &= jnp.abs(change) < _NEAR_BY_CHANGE
        apart = _log_expm1(jnp.where(near, 1.0, change)) - jnp.log(
            jnp.where(near, 1.0, arrival - s)
        )
        close = jnp.log(jnp.where(near, -slope, 1.0)) + change / 2
        return jnp.log(arrival) + base + jnp.where(near, close, apart)

    def log_laplace_pdf(self, s: Array) -> Array:
        return self._shifted(self.traversal.log_laplace_pdf, s)

    def log_laplace_sf(self, s: Array) -> Array:
        return self._shifted(self.traversal.log_laplace_sf, s)

    def decay(self) -> Array:
        return self.traversal.decay()

    def atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(1), jnp.exp(self._log_empty())[None]

    def raw_moment(self, k: int) -> Array:
        first = first_occupied(self.arrival, self.traversal.rates)
        return first.probabilities[1:] @ self.traversal.suffix_moments(k)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        since = random.standard_exponential(count) / max(float(self.arrival), TINY)
        return np.maximum(self.traversal.sample(random, count) - since, 0)
