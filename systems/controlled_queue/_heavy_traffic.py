"""The heavy-traffic form (9) of a GI/GI/1 busy period."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

import meanfield as mf

from .._arguments import is_known
from .._tolerances import FAR, LAST_DIGITS


class HeavyTrafficApproximation(mf.laws.Continuous):
    """An approximation for loads near 1 and periods of many services, from two moments of each law.

    In mean service times the density is b·x^(−3/2)·exp(−x(1 − ρ)²/2d)/√(2πd). That has infinite
    mass near 0, so the law starts where its tail is 1. Moments are those of the uncut form.
    """

    arrival: mf.laws.Continuous
    service: mf.laws.Continuous

    exact: ClassVar[bool] = False

    def __check_init__(self) -> None:
        spread = self.arrival.var() + self.service.var()
        if is_known(spread) and not 0 < spread < np.inf:
            raise mf.ModelError(
                "The heavy-traffic form needs some finite variance. With none, each busy period is "
                "one service."
            )

    @property
    def load(self) -> Array:
        return self.service.mean() / self.arrival.mean()

    def _constants(self) -> tuple[Array, Array]:
        """c and κ, in the density c·t^(−3/2)·exp(−κt) in real time."""
        load, unit = self.load, self.service.mean()
        a, s = (law.var() / law.mean() ** 2 for law in (self.arrival, self.service))
        regular = (1 + a + load * s) / (1 + load * (s - 1) + load**2 * (4 * a + s))
        h = jnp.where(a <= 1, regular, 4 * load / (a + load**2 * (4 * a + s)))
        b = 1 / (1 - (a - 1) * load * h)  # the paper has h for ρh
        scale = (
            b
            * jnp.sqrt(unit / (2 * np.pi * (a + s)))
            * jnp.where(load <= 1 + LAST_DIGITS, 1, jnp.nan)
        )
        return scale, (1 - load) ** 2 / (2 * (a + s) * unit)

    def _tail(self, t: Array, s: Any = 0.0) -> Array:
        scale, decay = self._constants()
        rate = decay + s
        return (
            2
            * scale
            * (jnp.exp(-rate * t) / jnp.sqrt(t) - jnp.sqrt(np.pi * rate) * erfc(jnp.sqrt(rate * t)))
        )

    def support(self) -> tuple[Any, Any]:
        def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            middle = (ends[0] + ends[1]) / 2
            over = self._tail(middle) > 1
            return (jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)), None

        most = 4 * self._constants()[0] ** 2
        start = lax.stop_gradient(lax.scan(halve, (0 * most, most), length=80)[0][1])
        return start + (self._tail(start) - 1) / lax.stop_gradient(self._density(start)), jnp.inf

    def _density(self, t: Array) -> Array:
        scale, decay = self._constants()
        return scale * t**-1.5 * jnp.exp(-decay * t)

    def pdf(self, x: Any) -> Array:
        start = self.support()[0]
        return (x >= start) * self._density(jnp.clip(x, start, FAR))

    def sf(self, x: Any) -> Array:
        start = self.support()[0]
        return jnp.where(x <= start, 1.0, self._tail(jnp.clip(x, start, FAR)).clip(0, 1))

    def cdf(self, x: Any) -> Array:
        return 1 - self.sf(x)

    def laplace(self, s: Any) -> Array:
        if jnp.iscomplexobj(s):
            raise mf.ModelError("The heavy-traffic form has a transform for real s only.")
        return self._tail(self.support()[0], s)

    def raw_moment(self, k: int) -> Array:
        scale, decay = self._constants()
        return scale * math.gamma(k - 0.5) * decay ** (0.5 - k)
