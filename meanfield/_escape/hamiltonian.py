"""The jump Hamiltonian H(x, θ) and its derivatives, at many points at once, as NumPy arrays."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._builders.jumping import LIMIT_SIZE
from .._model.dynamics import Dynamics
from .._numerics.compiling import in_chunks, jit

_CHUNK = 64  # points in one call


def _flat(dynamics: Dynamics, x: Array, momentum: Array, n: Any = None) -> Array:
    x, momentum = x.reshape(dynamics.shape), momentum.reshape(dynamics.shape)
    return dynamics.model.hamiltonian(x, momentum, LIMIT_SIZE if n is None else n)


@jit
def _values(dynamics: Dynamics, n: Array, xs: Array, momenta: Array) -> tuple:
    return (jax.vmap(lambda x, momentum: _flat(dynamics, x, momentum, n))(xs, momenta),)


@jit
def _in_momentum(dynamics: Dynamics, xs: Array, momenta: Array) -> tuple:
    def at(x: Array, momentum: Array) -> tuple:
        both = jax.value_and_grad(lambda theta: _flat(dynamics, x, theta))
        (value, velocity), change = jax.linearize(both, momentum)
        return value, velocity, jax.vmap(change)(jnp.eye(x.size))[1]

    return jax.vmap(at)(xs, momenta)


@jit
def _in_state(dynamics: Dynamics, xs: Array, momenta: Array) -> tuple:
    def at(x: Array, momentum: Array) -> tuple:
        def slopes(x: Array) -> tuple:
            return jax.jacfwd(_flat, 1)(dynamics, x, momentum), jax.grad(_flat, 2)(
                dynamics, x, momentum
            )

        (force, _), change = jax.linearize(slopes, x)
        return force, *jax.vmap(change, 0, 1)(jnp.eye(x.size))

    return jax.vmap(at)(xs, momenta)


@jit
def _in_params(dynamics: Dynamics, xs: Array, momenta: Array) -> list:
    def at(params: Any) -> Array:
        return jax.vmap(_flat, (None, 0, 0))(dynamics.with_params(params), xs, momenta)

    return jax.tree.leaves(jax.jacfwd(at)(dynamics.params))


@dataclasses.dataclass(frozen=True)
class Hamiltonian:
    """H as a function of the `moving` entries. The others stay as they are in `base`."""

    dynamics: Dynamics
    base: np.ndarray
    moving: np.ndarray

    def whole(self, xs: np.ndarray) -> np.ndarray:
        """Flat states, from rows of their moving entries."""
        states = np.tile(self.base, (len(xs), 1))
        states[:, self.moving] = xs
        return states

    def _call(self, function: Callable, xs: np.ndarray, momenta: np.ndarray, *fixed: Any) -> list:
        padded = self.whole(momenta) * self.moving
        return in_chunks(partial(function, self.dynamics, *fixed), _CHUNK, self.whole(xs), padded)

    def _restricted(self, vectors: np.ndarray, *matrices: np.ndarray) -> list[np.ndarray]:
        return [vectors[:, self.moving], *(m[:, self.moving][..., self.moving] for m in matrices)]

    def __call__(self, xs: np.ndarray, momenta: np.ndarray, n: float = LIMIT_SIZE) -> np.ndarray:
        return self._call(_values, xs, momenta, np.float64(n))[0]

    def in_momentum(self, xs: np.ndarray, momenta: np.ndarray) -> list[np.ndarray]:
        """H, the velocity ∂H/∂θ and the diffusion matrix ∂²H/∂θ²."""
        value, *derivatives = self._call(_in_momentum, xs, momenta)
        return [value, *self._restricted(*derivatives)]

    def in_state(self, xs: np.ndarray, momenta: np.ndarray) -> list[np.ndarray]:
        """∂H/∂x, ∂²H/∂x², and ∂²H/∂θ∂x with a row for each θ."""
        return self._restricted(*self._call(_in_state, xs, momenta))

    def in_params(self, xs: np.ndarray, momenta: np.ndarray) -> list[np.ndarray]:
        """∂H/∂p for each parameter p."""
        return self._call(_in_params, xs, momenta)
