"""The time until a finite Markov chain is absorbed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._builders.ode import ode
from .._errors import ModelError, is_traced
from .._model.base import Model
from .._model.spaces import Simplex
from .._numerics.tolerances import LAST_DIGITS, NEGLIGIBLE
from ._base import Continuous, parameter
from ._standard import Erlang, Exponential, Hyperexponential
from ._sums import Hypoexponential

MOST_PHASES = 500
_DOUBLINGS = 128
_MOST_JUMPS = 1e9  # to follow one by one; past that, samples come from the quantiles
_POSITIVE = 1e-200  # keeps the entries of a power iteration from underflowing to zero


class PhaseType(Continuous):
    """The time to absorption of a chain that starts in phase i with probability `initial[i]`.

    `generator[i, j]` is the rate from phase i to phase j, and each row's deficit the rate of
    absorption. What `initial` lacks of 1 is an atom at 0.

    >>> print(PhaseType([1, 0], [[-2, 2], [0, -4]]).mean())
    0.75
    """

    initial: Array
    generator: Array

    def __init__(self, initial: Any, generator: Any) -> None:
        self.initial = parameter(initial, "initial", "at least 0", ndim=1)
        self.generator = parameter(generator, "generator", "finite", ndim=2)
        n = self.initial.size
        if self.generator.shape != (n, n):
            raise ModelError(
                f"generator has shape {self.generator.shape}, but there are {n} phases."
            )
        _check_size(n)
        if not is_traced((self.initial, self.generator)):
            _check(np.asarray(self.initial), np.asarray(self.generator))

    @classmethod
    def of(cls, law: Continuous) -> "PhaseType":
        """An exponential, Erlang, hyperexponential or hypoexponential law, in this form."""
        if isinstance(law, PhaseType):
            return law
        if isinstance(law, Hyperexponential):
            return cls(law.weights, -jnp.diag(law.rates))
        if not isinstance(law, (Exponential, Erlang, Hypoexponential)):
            raise ModelError(f"{law} is not known to be of phase type.")
        n = law.rates.size if isinstance(law, Hypoexponential) else getattr(law, "k", 1)
        _check_size(n)
        rates = law.rates if isinstance(law, Hypoexponential) else jnp.full(n, law.rate)
        return cls(np.eye(1, n)[0], jnp.diag(rates[:-1], 1) - jnp.diag(rates))

    @property
    def _exits(self) -> Array:
        return -self.generator.sum(axis=1)

    def forward_equation(self) -> Model:
        """The ODE for the chance of each phase and, last, of absorption: the metric `cdf`."""
        start = jnp.append(self.initial, jnp.maximum(1 - self.initial.sum(), 0))
        return ode(
            _forward, start, {"generator": self.generator}, Simplex(), metrics={"cdf": _last}
        )

    def _phases(self, x: Array) -> Array:
        """The law of the chain at each time, absorption last.

        Only nonnegative numbers are added and multiplied, so small probabilities stay accurate.
        """
        full = jnp.pad(jnp.column_stack([self.generator, self._exits]), ((0, 1), (0, 0)))
        n, fastest = len(full), lax.stop_gradient(-jnp.diag(self.generator).min())
        jump = jnp.eye(n) + full / fastest
        ticks = jnp.where(x < 0, 0.0, jnp.minimum(x * fastest, 2.0**_DOUBLINGS - 2.0**80))
        whole = jnp.floor(lax.stop_gradient(ticks))

        def short(rows: Array, time: Any) -> Array:
            """Uniformisation over at most one tick."""
            terms = jnp.arange(max(24, min(n + 16, 170)), 0, -1)
            total = lax.scan(lambda sum_, j: (rows + time / j * (sum_ @ jump), None), rows, terms)[
                0
            ]
            return total * jnp.exp(-time)

        def double(state: tuple[Array, Array], bit: Any) -> tuple[tuple[Array, Array], None]:
            def use() -> tuple[Array, Array]:
                rows, power = state
                rows = jnp.where((jnp.floor(whole * bit) % 2 == 1)[:, None], rows @ power, rows)
                power = power @ power
                return rows, power / power.sum(axis=1, keepdims=True)

            return lax.cond(jnp.max(whole) * bit >= 1, use, lambda: state), None

        start = jnp.append(self.initial, 1 - self.initial.sum())
        rows = short(jnp.broadcast_to(start, (x.size, n)), (ticks - whole)[:, None])
        return lax.scan(double, (rows, short(jnp.eye(n), 1.0)), 0.5 ** np.arange(_DOUBLINGS))[0][0]

    def pdf(self, x: Any) -> Array:
        return (x >= 0) * (self._phases(x)[:, :-1] @ self._exits)

    def cdf(self, x: Any) -> Array:
        return (x >= 0) * self._phases(x)[:, -1]

    def sf(self, x: Any) -> Array:
        return jnp.where(x < 0, 1.0, self._phases(x)[:, :-1].sum(axis=1))

    def _resolvent(self, s: Array, vector: Array) -> Array:
        identity = jnp.eye(self.initial.size)
        return jax.vmap(
            lambda s: self.initial @ jnp.linalg.solve(s * identity - self.generator, vector)
        )(s)

    def laplace(self, s: Any) -> Array:
        return self._resolvent(s, self._exits) + self.atoms()[1][0]

    def laplace_sf(self, s: Any) -> Array:
        return self._resolvent(s, jnp.ones_like(self.initial))

    def decay(self) -> Array:
        # For any positive v, the least of (−G·v)/v bounds the slowest rate from below.
        generator = lax.stop_gradient(self.generator)
        inverse = jnp.linalg.inv(-generator)
        v = lax.fori_loop(
            0, 200, lambda _, v: inverse @ v / v.max() + _POSITIVE, jnp.ones(len(inverse))
        )
        return jnp.min(v / (inverse @ v))

    def atoms(self) -> tuple[Array, Array]:
        mass = 1 - self.initial.sum()
        mass = jnp.where(jnp.abs(mass) < LAST_DIGITS, mass - lax.stop_gradient(mass), mass)
        return jnp.zeros(1), mass[None]

    def raw_moment(self, k: int) -> Array:
        v = jnp.ones_like(self.initial)
        for j in range(1, k + 1):
            v = j * jnp.linalg.solve(-self.generator, v)
        return self.initial @ v

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        generator, n = np.asarray(self.generator), self.initial.size
        rates = -np.diag(generator)
        onward = np.cumsum(generator / rates[:, None] + np.eye(n), axis=1)
        if count * float(self.mean()) * rates.max() > _MOST_JUMPS:
            return super().sample(random, count)
        phase = np.searchsorted(np.cumsum(self.initial), random.random(count), side="right")
        times, alive = np.zeros(count), np.arange(count)
        while (going := phase < n).any():
            alive, phase = alive[going], phase[going]
            times[alive] += random.standard_exponential(alive.size) / rates[phase]
            phase = np.sum(onward[phase] <= random.random((alive.size, 1)), axis=1)
        return times


def _forward(x: Array, p: Any) -> Array:
    change = x[:-1] @ p.generator
    return jnp.append(change, -change.sum())


def _last(x: Array, p: Any) -> Array:
    return x[-1]


def _check_size(n: int) -> None:
    if n > MOST_PHASES:
        raise ModelError(f"{n} phases are over the limit of {MOST_PHASES}. Use FromLaplace.")


def _check(initial: np.ndarray, generator: np.ndarray) -> None:
    if initial.sum() > 1 + NEGLIGIBLE:
        raise ModelError(f"initial sums to {initial.sum():g}, but must sum to at most 1.")
    between, exits = generator - np.diag(np.diag(generator)), -generator.sum(axis=1)
    rounding = LAST_DIGITS * np.abs(np.diag(generator))
    if np.any(between < 0) or np.any(exits < -rounding):
        raise ModelError("generator needs rates of at least 0 off its diagonal, and row sums ≤ 0.")
    ends = exits > rounding
    for _ in initial:
        ends |= between @ ends > 0
    if not ends.all():
        raise ModelError(f"From phase {np.argmin(ends)} the chain is never absorbed.")
