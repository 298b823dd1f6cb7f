"""A population in a fast environment. Its drift is the average over that chain's stationary law."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._chains.fronts import fronts_of
from .._chains.stationary import plain_law, stationary
from .._chains.transitions import ANY, Transitions
from .._errors import ModelError, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.fast import FastProcess
from .._model.kernels import Kernels, is_valid
from .._numerics.arrays import AnyArray, row, take
from .._numerics.compiling import untransformed
from .counts import Counts
from .jumping import Population


class Averaged(Population):
    """Its `rates` are those of each jump while the environment allows it."""

    _transitions: Transitions = eqx.field(static=True)

    def __check_init__(self) -> None:
        if len(self._transitions) != len(self._jumps):
            raise ModelError(
                f"There are {len(self._jumps)} jumps, but environment has {len(self._transitions)} "
                f"entries. Give each a pair (from, to), or None."
            )

    def drift(self, x: Array) -> Array:
        return self._mean_drift(rates := self.rates(x), stationary(self._transitions, rates).law)

    def metrics(self, x: Array) -> dict[str, Array]:
        own = super().metrics(x) or {"x": jnp.asarray(x)}
        return own | self._by_name(self._shares(x))

    def process(self, n: Any) -> "JointCounts":
        return JointCounts(self, n)

    def fast_process(self) -> "Environment":
        return Environment(self)

    hamiltonian = Model.hamiltonian

    def _shares(self, x: Array) -> Array:
        return stationary(self._transitions, self.rates(x)).law

    def _by_name(self, shares: AnyArray) -> dict[str, AnyArray]:
        """The metrics of the environment, whose states lie along the last axis of `shares`."""
        names = self._transitions.names
        named = {name: shares[..., i] for i, name in enumerate(names)} or {"environment": shares}
        return {name: named[name] for name in named if name not in self._measures}

    def _mean_drift(self, rates: Array, law: Array) -> Array:
        allowed = take(jnp.append(law, 1.0), self._transitions.sources % (law.size + 1))
        return self._jumps.combine(allowed * rates).reshape(self._x0.shape)

    def _plain_drift(self, x: Array) -> Array:
        return self._mean_drift(rates := self.rates(x), plain_law(self._transitions, rates))

    def _summed_jumps(self) -> None:
        return None  # an environment can tie jumps together, and so conserve what they do not

    def _footprint(self) -> int:
        return math.prod(fronts_of(self._transitions).panels.matrix.shape[1:])

    def _valid(self, x: Array) -> Array:
        return super()._valid(x) & jnp.isfinite(self._shares(x.reshape(self._x0.shape))).all()

    def _check_state(self, x: np.ndarray, name: str) -> None:
        super()._check_state(x, name)
        if is_traced(self) or Kernels(Dynamics(self))(is_valid, x.ravel()):
            return
        with untransformed():
            possible = jax.device_get(self.rates(jnp.reshape(x, self._x0.shape))) > 0
        self._transitions.require_one_class(possible, f" at {name}, in {self}")
        raise ModelError(
            f"At {name}, the environment passes between its likely states too rarely for float64 "
            f"to weigh them, so it is not fast. Check the values in {self}."
        )


class Environment(FastProcess):
    def transitions(self) -> Any:
        return self.model._transitions

    def rates(self, x: Array, momentum: Array, n: Any) -> Array:
        return self.model.rates(x, n) * jnp.exp(self.model._jumps.project(momentum.ravel()))

    def measure(self, shares: Array) -> dict[str, Array]:
        return self.model._by_name(shares)


class JointCounts(Counts):
    """The state is a pair: the counts, and the number of the environment's state."""

    def start(self, x: np.ndarray, random: np.random.Generator) -> Any:
        return super().start(x, random), np.int32(0)

    def impulse(self, state: Any, x: np.ndarray, random: np.random.Generator) -> Any:
        return self.start(x, random)[0], state[1]

    def rates(self, state: Any) -> Array:
        sources = self.model._transitions.sources
        return jnp.where((state[1] == sources) | (sources == ANY), super().rates(state), 0.0)

    def jump(self, state: Any, kind: Array, u: tuple) -> tuple[Any, Array]:
        counts, happened = super().jump(state[0], kind, u)
        target = row(self.model._transitions.targets, kind)
        return (counts, jnp.where(happened & (target != ANY), target, state[1])), happened

    def can_move(self, state: Any, rates: Array) -> Array:
        return super().can_move(state[0], rates)

    def observe(self, state: Any) -> Array:
        return state[0] / self.n

    def measure(self, state: Any) -> dict[str, Array]:
        return {"state": state[1].astype(float)}

    def _reported(self, measures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A share is 1 while the environment is in that state, and else 0."""
        if not measures:
            return measures
        states = measures["state"][..., None]
        return self.model._by_name((states == np.arange(self.model._transitions.size)) + 0 * states)
