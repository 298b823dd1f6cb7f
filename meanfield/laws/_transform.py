"""Laws that are known by their Laplace transform."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compat.tracing import derivatives_at_zero
from .._errors import ModelError, is_traced
from .._model.params import as_floats
from .._model.tracing import call
from .._numerics.closures import closed
from .._numerics.tolerances import HUGE, NEGLIGIBLE
from ._base import Continuous, parameter
from ._inversion import LogTransform, invert

_SHORTEST = 1e-100  # of the mean: the time that stands for 0
_SHORTEST_WITH_ATOM = 1e-7  # subtracting an atom from the transform cancels at large s
_RADII = 1e-30, 1e30  # between which a circle for Cauchy's formula is sought
_ANALYTIC = 1e-12  # the error in the two Fourier terms that are known beforehand


class ByTransform(Continuous):
    """A base for laws on [0, ∞) that are given by logarithms of transforms, for complex s.

    Logarithms keep huge and tiny values in range, which gives both tails relative accuracy; the
    right one as far as `decay` reaches. The law may have an atom at 0, and no other.
    """

    @abc.abstractmethod
    def log_laplace_pdf(self, s: Array) -> Array:
        """The logarithm of the transform of the density."""

    @abc.abstractmethod
    def log_laplace_sf(self, s: Array) -> Array:
        """The logarithm of the transform of the tail."""

    def _at_zero(self) -> Array:
        return self.atoms()[1].sum()

    def _shortest(self) -> Any:
        return _SHORTEST

    def _leftmost(self, decay: Any) -> Array | None:
        return -jnp.asarray(decay)

    def _ripples(self, t: Array) -> Array:
        return jnp.zeros_like(t)

    def _invert(self, transform: LogTransform, x: Array, decay: Any, at_infinity: Any) -> Array:
        # Zero stands for its right limit.
        unit = lax.stop_gradient(jnp.fmin(self.mean(), 1.0))
        t = jnp.where((x < 0) | (x == jnp.inf), unit, jnp.clip(x, self._shortest() * unit, HUGE))
        values = invert(transform, t, self._leftmost(decay), ripples=self._ripples)
        return jnp.where(x == jnp.inf, at_infinity, jnp.maximum(values, 0))

    def pdf(self, x: Any) -> Array:
        return jnp.where(x < 0, 0.0, self._invert(self.log_laplace_pdf, x, self.decay(), 0.0))

    def cdf(self, x: Any) -> Array:
        rest = 1 - self._at_zero()
        rise = self._invert(lambda s: self.log_laplace_pdf(s) - jnp.log(s), x, 0.0, rest)
        return jnp.where(x < 0, 0.0, jnp.minimum(self._at_zero() + (x > 0) * rise, 1))

    def sf(self, x: Any) -> Array:
        tail = jnp.minimum(self._invert(self.log_laplace_sf, x, self.decay(), 0.0), 1)
        return jnp.where(x > 0, tail, 1 - (x == 0) * self._at_zero())

    def laplace(self, s: Any) -> Array:
        value = jnp.exp(self.log_laplace_pdf(s + 0j)) + self._at_zero()
        return value if jnp.iscomplexobj(s) else value.real

    def laplace_sf(self, s: Any) -> Array:
        value = jnp.exp(self.log_laplace_sf(s + 0j))
        return value if jnp.iscomplexobj(s) else value.real


class FromLaplace(ByTransform):
    """The law on [0, ∞) whose Laplace transform is `transform(s, *params)`.

    The function is written with `jax.numpy`, for one complex s. `atom` is the probability of 0.
    Values are right to about 1e-11 in absolute terms. At a kink or a jump of the law, where they
    cannot be, the call raises `SolverError`.

    >>> law = FromLaplace(lambda s, rate: rate / (rate + s), 2.0)
    >>> print(f"{law.mean():g} {law.sf(1.0):g}")
    0.5 0.135335
    """

    _function: Callable = eqx.field(static=True)
    params: tuple[Array, ...]
    atom: Array

    def __init__(self, transform: Callable, *params: Any, atom: Any = 0.0) -> None:
        self._function = closed(transform)
        self.params = tuple(as_floats(p, "A parameter") for p in params)
        self.atom = parameter(atom, "atom", "in [0, 1)")

    def __check_init__(self) -> None:
        total = jax.vmap(lambda s: self._whole(s))(jnp.zeros(1))
        if not is_traced(total) and jnp.all(jnp.abs(total - 1) > NEGLIGIBLE):
            raise ModelError(f"The transform is {total[0]:g} at s = 0, but must be 1.")

    def _whole(self, s: Array) -> Array:
        return call(self._function, "The transform", s, *self.params)

    def _shortest(self) -> Any:
        return jnp.where(self.atom > 0, _SHORTEST_WITH_ATOM, _SHORTEST)

    def _leftmost(self, decay: Any) -> None:
        return None  # a transform that underflows or cancels would mislead the search

    def _ripples(self, t: Array) -> Array:
        return jnp.full_like(t, 100)  # nothing is known of them

    def atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(1), self.atom[None]

    def log_laplace_pdf(self, s: Array) -> Array:
        return jnp.log(jax.vmap(self._whole)(s) - self.atom)

    def log_laplace_sf(self, s: Array) -> Array:
        return jnp.log((1 - jax.vmap(self._whole)(s)) / s)

    def sf(self, x: Any) -> Array:
        return 1 - self.cdf(x)

    def laplace(self, s: Any) -> Array:
        return jnp.where(s == 0, 1.0, jax.vmap(self._whole)(s))

    def raw_moment(self, k: int) -> Array:
        def reflected(s: Any) -> Array:
            return self._whole(-s)

        try:
            terms = derivatives_at_zero(reflected, k)
        except (AssertionError, KeyError, NotImplementedError):  # Taylor mode lacks an operation
            return self._moment_on_circle(k)
        # A formula such as (1 − exp(−s))/s has no derivatives at 0, though its limit has.
        return lax.cond(terms[0] > 0, lambda: terms[-1], lambda: self._moment_on_circle(k))

    def _moment_on_circle(self, k: int) -> Array:
        """By Cauchy's formula; NaN if the transform is not analytic on a small disc around 0."""
        trials = np.geomspace(*_RADII, 200)
        values = lax.stop_gradient(jax.vmap(self._whole)(jnp.asarray(trials)))
        # Rounding spoils such a formula near 0, so the scale is found from the right.
        radius = jnp.max(jnp.where(values > 1 - (1 - self.atom) / 10, trials, 0.0))
        terms = (
            jnp.fft.fft(jax.vmap(self._whole)(-radius * np.exp(2j * np.pi * np.arange(64) / 64)))
            / 64
        )
        sound = jnp.abs(terms[-1]) + jnp.abs(terms[0] - 1) < _ANALYTIC
        sound &= (k <= 20) & (jnp.abs(terms[k % 64]) > NEGLIGIBLE)
        return jnp.where(
            sound, terms[k % 64].real * math.factorial(min(k, 20)) / radius**k, jnp.nan
        )
