"""The laws of the balanced limit, where the lattice acts as an M/D/∞ queue with service time τ."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc

import meanfield as mf

from .._arithmetic import series_quotient
from .._tolerances import SERIES_RADIUS, TINY

_LATEST = 1e305  # stands for an infinite time, where a decay rate may itself be tiny


def _exprel(x: Array) -> Array:
    """(exp(x) − 1)/x, smooth through 0."""
    small = jnp.abs(x) < SERIES_RADIUS
    return jnp.where(small, 1 + x / 2 + x**2 / 6 + x**3 / 24, jnp.expm1(x) / jnp.where(small, 1, x))


class _InfiniteServer(mf.laws.Continuous):
    arrival: Array
    service: Array

    @property
    def _load(self) -> Array:
        return self.arrival * self.service


class InfiniteServerBusyPeriod(_InfiniteServer):
    """The law (33), with an atom at τ and a kink at each multiple of it.

    Past τ its tail obeys S′(t) = −λ·exp(−λτ)·S(t − τ), which gives a finite sum. Where that would
    cancel, a single exponential is left. No transform is inverted, so nothing rings.
    """

    def _cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        load, u = self._load, x / self.service
        rate, k = load * jnp.exp(-load), np.arange(14)
        factorials = np.cumprod(np.maximum(k, 1.0))

        def terms(start: int) -> Array:
            since = jnp.clip(u, 0, 13)[:, None] - k - start
            powers = jnp.stack([(-rate * since[:, j]) ** int(j) for j in k], axis=1)
            return jnp.where(since >= 0, powers / factorials, 0.0)

        early = jnp.exp(-load) * terms(1).sum(axis=1) - terms(0)[:, 1:].sum(axis=1)
        decay, log_weight = self._pole()
        late = log_weight - decay * jnp.clip(u, 1, _LATEST)
        settled = u > jnp.clip(36 / (2 - jnp.log(rate)), 4, 12)
        return jnp.where(settled, -jnp.expm1(late), early), jnp.where(
            settled, jnp.exp(late), 1 - early
        )

    def _pole(self) -> tuple[Array, Array]:
        """γτ and log c, in S(t) → c·exp(−γt). With v = (λ − γ)τ, λτ = v/(1 − exp(−v))."""
        load = self._load

        def second(v: Array) -> Array:  # (exp(v) − 1 − v)/v²
            small = jnp.abs(v) < 0.1
            series = jnp.polyval(1 / np.cumprod(np.arange(2.0, 12))[::-1], v)
            return jnp.where(small, series, (_exprel(v) - 1) / jnp.where(small, 1, v))

        def newton(v: Array, _: None) -> tuple[Array, None]:
            slope = 1 - second(-v) / _exprel(-v)
            return v + jnp.log(load * _exprel(-v)) / slope, None

        v, _ = lax.scan(newton, load, length=30)
        decay, mild = load * jnp.exp(-v), jnp.minimum(v, 1.0)
        heavy = jnp.log1p(-jnp.exp(-jnp.maximum(v, 1.0))) - jnp.log1p(-jnp.minimum(decay, 0.9))
        return decay, jnp.where(v > 1, heavy, jnp.log(_exprel(mild) ** 2 / second(mild)) - mild)

    def cdf(self, x: Any) -> Array:
        return jnp.where(x == jnp.inf, 1.0, self._cdf_and_sf(x)[0].clip(0, 1))

    def sf(self, x: Any) -> Array:
        return jnp.where(x == jnp.inf, 0.0, self._cdf_and_sf(x)[1].clip(0, 1))

    def pdf(self, x: Any) -> Array:
        return (x >= self.service) * self.arrival * jnp.exp(-self._load) * self.sf(x - self.service)

    def laplace(self, s: Any) -> Array:
        w = self.arrival + s
        alone = jnp.exp(-w * self.service)
        near = jnp.abs(w) < self.arrival / 2
        direct = w * alone / jnp.where(near, 1, self.arrival * alone + s)
        return jnp.where(near, alone / (1 - self._load * _exprel(-near * w * self.service)), direct)

    def atoms(self) -> tuple[Array, Array]:
        return self.service[None], jnp.exp(-self._load)[None]

    def support(self) -> tuple[Any, Any]:
        return self.service, jnp.inf

    def log_mean(self) -> Array:
        """The logarithm of the mean, (exp(λτ) − 1)/λ."""
        return self._load + jnp.log(self.service * _exprel(-self._load))

    def raw_moment(self, k: int) -> Array:
        # An attempt succeeds after τ, or fails at an earlier arrival.
        alone = jnp.exp(-self._load)
        succeeding = [alone * self.service**j / float(math.factorial(j)) for j in range(k + 1)]
        failing = [
            alone,
            *(-gammainc(j + 1.0, self._load) / self.arrival**j for j in range(1, k + 1)),
        ]
        moment = series_quotient(succeeding, failing)[k] * float(math.factorial(k))
        return jnp.where(alone > TINY, moment, jnp.inf)


class InfiniteServerDrainingTime(_InfiniteServer):
    """The law (39): the service that the newest customer has left, or 0 in an empty queue."""

    def cdf(self, x: Any) -> Array:
        return (x >= 0) * jnp.exp(-self.arrival * (self.service - jnp.clip(x, 0, self.service)))

    def sf(self, x: Any) -> Array:
        tail = -jnp.expm1(-self.arrival * (self.service - jnp.clip(x, 0, self.service)))
        return jnp.where(x < 0, 1.0, tail)

    def pdf(self, x: Any) -> Array:
        return (x <= self.service) * self.arrival * self.cdf(x)

    def laplace(self, s: Any) -> Array:
        gap = (self.arrival - s) * self.service
        rising = gap.real > 0
        spread = jnp.exp(-jnp.where(rising, s * self.service, self._load)) * _exprel(
            jnp.where(rising, -gap, gap)
        )
        return jnp.exp(-self._load) + self._load * spread

    def atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(1), jnp.exp(-self._load)[None]

    def support(self) -> tuple[Any, Any]:
        return 0.0, self.service

    def raw_moment(self, k: int) -> Array:
        # Over the time since the last arrival, which matters for 50 mean gaps at most.
        nodes, weights = np.polynomial.legendre.leggauss(64 + k)
        span = jnp.minimum(self.service, 50 / self.arrival)
        age = span * (nodes + 1) / 2
        return (
            span
            / 2
            * weights
            @ (self.arrival * jnp.exp(-self.arrival * age) * (self.service - age) ** k)
        )


class FirstOccupiedPlace(mf.laws.Continuous):
    """The law (56) stretched over the sites: P(I > x) = exp(−hazard up to x), and the rest at ∞."""

    hazards: Array  # cumulative, at equal steps from 0
    sites: Array

    def _hazard(self, x: Array) -> Array:
        return jnp.interp(x / self.sites, jnp.linspace(0, 1, self.hazards.size), self.hazards)

    def cdf(self, x: Any) -> Array:
        return jnp.where(x == jnp.inf, 1.0, -jnp.expm1(-self._hazard(x)))

    def sf(self, x: Any) -> Array:
        return (x < jnp.inf) * jnp.exp(-self._hazard(x))

    def pdf(self, x: Any) -> Array:
        steps = jnp.diff(self.hazards)
        step = jnp.clip(x / self.sites * steps.size, 0, steps.size - 1).astype(int)
        return ((x >= 0) & (x <= self.sites)) * steps[step] * steps.size / self.sites * self.sf(x)

    def laplace(self, s: Any) -> Array:
        steps, places = jnp.diff(self.hazards), jnp.linspace(0, self.sites, self.hazards.size)
        entering = jnp.exp(-self.hazards[:-1] - s[:, None] * places[:-1])
        finite = jnp.sum(entering * steps * _exprel(-steps - s[:, None] * places[1]), axis=1)
        return finite + (s == 0) * self.atoms()[1]

    def atoms(self) -> tuple[Array, Array]:
        return jnp.full(1, jnp.inf), jnp.exp(-self.hazards[-1:])

    def raw_moment(self, k: int) -> Array:
        return jnp.full((), jnp.inf)
