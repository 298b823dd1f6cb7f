"""The forward equation of an M/PH/1 queue during one busy period."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf


class ForwardEquation(mf.Unbounded):
    """`x[j, n]` is the chance that the period goes on, with service in phase j and n waiting."""

    levels: int | None
    arrival: Array = mf.rate()
    initial: Array = mf.rate()
    generator: Array = None  # type: ignore[assignment]

    @property
    def space(self) -> mf.Box:
        return mf.Box(0)

    def initial_state(self) -> Array:
        return self.initial[:, None] * np.eye(1, self.cutoff)

    def _completions(self, x: Array) -> Array:
        return -self.generator.sum(axis=1) @ x

    def drift(self, x: Array) -> Array:
        arrivals = -jnp.diff(jnp.pad(self.arrival * x[:, :-1], ((0, 0), (1, 1))), axis=1)
        next_served = self.initial[:, None] * jnp.append(self._completions(x)[1:], 0)
        return arrivals + self.generator.T @ x + next_served

    def metrics(self, x: Array) -> dict[str, Array]:
        return {"pdf": self._completions(x)[0], "cdf": 1 - x.sum(), "sf": x.sum()}
