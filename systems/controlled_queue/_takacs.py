"""The M/G/1 busy period, from Takács' equation (6): G(s) = B(s + λ − λG(s))."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

import meanfield as mf

from .._arithmetic import bisect, series_product, series_quotient
from .._tolerances import FAR, HUGE, LAST_DIGITS, NEAR_ZERO, TINY
from ._forward import ForwardEquation

_LAST_STEP = 1e-9  # of Newton's method, which leaves an error of about its square
_RESIDUAL = 1e-12  # of the root's size: with more, it is not taken as one
_SHORTEST = 1e-60  # of a mean service: the time that stands for 0
_MOST_SERVICES = 3e8  # to draw one by one; past that, samples come from the quantiles
_LINEAR = 1e-8  # below this, a square is lost in rounding beside 1


class BusyPeriod(mf.laws.ByTransform):
    """The busy period of a queue with Poisson arrivals at the rate `arrival`."""

    arrival: Array
    service: mf.laws.Continuous

    exact: ClassVar[bool] = True

    @property
    def load(self) -> Array:
        """ρ; NaN above 1, where the law does not exist."""
        load = self.arrival * self.service.mean()
        return jnp.where(load <= 1, load, jnp.where(load <= 1 + LAST_DIGITS, 1.0, jnp.nan))

    def forward_equation(self, levels: int | None = None) -> mf.Model:
        """For phase-type service, the queue's ODE from one customer until it is empty. Its metrics
        are this law's `pdf`, `cdf` and `sf`."""
        phases = mf.laws.PhaseType.of(self.service)
        return ForwardEquation(levels, self.arrival, phases.initial, phases.generator)

    def _branch_point(self) -> Array:
        """The least w at which the fixed point below is still a contraction, by bisection."""
        arrival, service = lax.stop_gradient((self.arrival, self.service))

        def contracts(w: Array) -> Array:
            return -arrival * jax.jvp(service.laplace, (w,), (jnp.ones(()),))[1] <= 1

        return bisect(contracts, -service.decay(), 0)[1]

    def decay(self) -> Array:
        w = self._branch_point()
        return w * (self.arrival * self.service.laplace_sf(w) - 1)

    def _ripples(self, t: Array) -> Array:
        """Nearly constant services leave a bump each, whose harmonic j fades like exp(−2π²j²nc²)
        after n of them, where c² is their squared coefficient of variation."""
        mean = self.service.mean()
        spread = jnp.maximum(self.arrival * t, 1) * self.service.var() / mean**2
        return 1.2 * t / mean * jnp.nan_to_num(jnp.floor(jnp.sqrt(1.5 / spread)), posinf=0)

    def _argument(self, s: Array) -> Array:
        """w = s + λ − λG(s), which unlike G keeps its digits when s is small.

        Plain iteration takes some 1/(1 − ρ) steps, so the fixed point is found by Newton's method.
        """
        import optimistix as optx

        floor = self._branch_point()

        def takacs(pair: Array, args: tuple) -> Array:
            law, s, unit = args
            w = unit * lax.complex(*pair)
            image = (lax.complex(*s) + law.arrival * w * law.service.laplace_sf(w)) / unit
            return jnp.stack([image.real, image.imag])

        def solve(s: Array) -> Array:
            # From the right of the root, with the root's size as the unit.
            size, slack = jnp.abs(s), 1 - self.load
            guess = jnp.fmin(size / slack, 4 * jnp.sqrt(size / self.service.mean()) + size)
            unit = lax.stop_gradient(guess + TINY)
            start = lax.stop_gradient(s + jnp.minimum(self.arrival, unit)) / unit
            args = self, jnp.stack([s.real, s.imag]), unit
            solution: optx.Solution = optx.fixed_point(
                takacs,
                optx.Newton(rtol=_LAST_STEP, atol=_LAST_STEP),
                jnp.stack([start.real, start.imag]),
                args,
                {"lower": jnp.stack([floor / unit, -jnp.inf])},
                max_steps=80,
                throw=False,
            )
            residual = jnp.abs(lax.stop_gradient(takacs(solution.value, args) - solution.value))
            solved = residual.max() < _RESIDUAL * (1 + jnp.abs(solution.value).max())
            return unit * lax.complex(*solution.value) * jnp.where(solved, 1, jnp.nan)

        return jax.vmap(solve)(s)

    def log_laplace_pdf(self, s: Array) -> Array:
        return jnp.log(self.service.laplace(self._argument(s)))

    def pdf(self, x: Any) -> Array:
        """From −G′, the transform of t·pdf(t): in heavy traffic G itself is 1 but for rounding."""

        def transform(s: Array) -> Array:
            slope = jax.jvp(self.service.laplace, (self._argument(s),), (jnp.ones_like(s),))[1]
            return jnp.log(-slope / (1 + self.arrival * slope))

        t = jnp.clip(x, _SHORTEST * lax.stop_gradient(self.service.mean()), HUGE)
        density = self._invert(transform, jnp.where(x == jnp.inf, x, t), self.decay(), 0.0) / t
        return jnp.where(x < 0, 0.0, density)

    def log_laplace_sf(self, s: Array) -> Array:
        s = s + jnp.where(s == 0, NEAR_ZERO, 0.0)
        w = self._argument(s)
        return jnp.log(w / s * self.service.laplace_sf(w))

    def raw_moment(self, k: int) -> Array:
        """Differentiating (6) k times in Taylor mode comes to one coefficient of a power series:
        E[Uᵏ]/(k − 1)! is that of wᵏ⁻¹ in M′(w)/(1 − λ(M(w) − 1)/w)ᵏ, where M(w) = B(−w)."""
        terms = [self.service.moment(j) / float(math.factorial(j)) for j in range(1, k + 1)]
        series = [(j + 1) * term for j, term in enumerate(terms)]
        divisor = [1 - self.load, *(-self.arrival * term for term in terms[1:])]
        inverse = series_quotient([1.0] + [0.0] * (k - 1), divisor)
        for _ in range(k):
            series = series_product(series, inverse)
        return jnp.where(self.load == 1, jnp.inf, float(math.factorial(k - 1)) * series[k - 1])

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Generation by generation: the customers who arrive while the last ones are served."""
        if not count < _MOST_SERVICES * (1 - float(self.load)):
            return super().sample(random, count)
        totals, alive, waiting = np.zeros(count), np.arange(count), np.ones(count, int)
        while alive.size:
            services = self.service.sample(random, int(waiting.sum()))
            work = np.add.reduceat(services, np.cumsum(waiting) - waiting)
            totals[alive] += work
            waiting = random.poisson(float(self.arrival) * work)
            alive, waiting = alive[waiting > 0], waiting[waiting > 0]
        return totals


class MarkovianBusyPeriod(BusyPeriod):
    """The M/M/1 busy period, with the density (7) in closed form."""

    def decay(self) -> Array:
        return ((1 - self.load) / (1 + jnp.sqrt(self.load))) ** 2 / self.service.mean()

    def _argument(self, s: Array) -> Array:
        rate = 1 / self.service.mean()
        root = jnp.sqrt(s + self.decay()) * jnp.sqrt(s + rate * (1 + jnp.sqrt(self.load)) ** 2)
        b = rate * (1 - self.load) - s
        stable = b.real > 0
        return jnp.where(stable, 2 * s * rate / jnp.where(stable, b + root, 1), (root - b) / 2)

    def pdf(self, x: Any) -> Array:
        rate, t = 1 / self.service.mean(), jnp.clip(x, 0, FAR)
        z = 2 * rate * jnp.sqrt(self.load) * t
        tiny = z < _LINEAR
        ratio = jnp.where(tiny, 1 - z, 2 * special.i1e(z) / jnp.where(tiny, 1.0, z))
        return (x >= 0) * rate * ratio * jnp.exp(-self.decay() * t)


_LISTED = 4096


class DeterministicBusyPeriod(BusyPeriod):
    """The M/D/1 busy period. It is a whole number of services, by Borel's law: atoms alone."""

    def atoms(self) -> tuple[Array, Array]:
        """The first 4,096."""
        n, load = np.arange(1.0, _LISTED + 1), self.load
        logs = special.xlogy(n - 1, load * n) - load * n - special.gammaln(n + 1)
        return n * self.service.mean(), jnp.exp(logs)

    def _beyond(self, n: Array) -> Array:
        """The chance of over n services, for large n: Stirling's formula, summed by integration."""
        x, load = n + 0.5, self.load
        rate = jnp.maximum(load - 1 - jnp.log1p(load - 1), TINY)
        fall = jnp.exp(-rate * x)
        first = 2 * fall / jnp.sqrt(x) - 2 * jnp.sqrt(np.pi * rate) * special.erfc(
            jnp.sqrt(rate * x)
        )
        second = 2 / 3 * (fall * x**-1.5 - rate * first)
        slope = -fall * x**-1.5 * (rate + 1.5 / x)
        return jnp.maximum(first - second / 12 + slope / 24, 0) / (load * np.sqrt(2 * np.pi))

    def _services(self, x: Array) -> Array:
        return jnp.floor(jnp.clip(x / self.service.mean(), 0, FAR) * (1 + LAST_DIGITS))

    def sf(self, x: Any) -> Array:
        n = self._services(x)
        listed = jnp.cumsum(jnp.append(self.atoms()[1], 0)[::-1])[::-1]
        tail = listed[jnp.minimum(n, _LISTED).astype(int)] + self._beyond(jnp.maximum(n, _LISTED))
        return jnp.where(n == 0, 1.0, tail)

    def cdf(self, x: Any) -> Array:
        return 1 - self.sf(x)

    def pdf(self, x: Any) -> Array:
        return jnp.zeros_like(x)

    def ppf(self, q: Any) -> Array:
        services = jnp.round(lax.stop_gradient(super().ppf(q) / self.service.mean()))
        return services * self.service.mean()

    def support(self) -> tuple[Any, Any]:
        return self.service.mean(), jnp.inf
