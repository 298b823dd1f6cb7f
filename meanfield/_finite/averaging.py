"""What a fast process adds to the term in 1/N at an equilibrium (Allmeier and Gast, 2023).

Let F(y) be the drift in the chain's state y, and G the solution of Poisson's equation for it: how
far that state will yet push the population, beyond the average. Let V(y) be the drift of the jumps
that enter y. The noise is then Σ rate·jump² + VᵀG + GᵀV. While the chain is in y, the population
is off its mean by U(y)/(N·π(y)), where U is the law's response to V. That changes the rates in y,
and so both the drift and the law.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._builders.jumping import LIMIT_SIZE
from .._chains.stationary import stationary
from .._chains.transitions import ANY, read_transitions
from .._errors import ModelError
from .._linalg.dense import matrix_of
from .._model.dynamics import Dynamics
from .._model.tracing import call, call_for_array
from .._numerics.arrays import take
from .expansion import SPACINGS, Sources, coefficient

_STATES_AT_ONCE = 128  # each takes as much memory as all the rates


class _Kinds:
    """The kinds of jump of a model's fast process."""

    def __init__(self, dynamics: Dynamics) -> None:
        fast = dynamics.model.fast_process()
        assert fast is not None
        self.fast, self.shape = fast, dynamics.shape
        self.chain = read_transitions(self.fast.transitions())
        self.sources, self.targets = self.chain.sources, self.chain.targets

    def rates(self, x: Array, momentum: Array, n: Any = LIMIT_SIZE) -> Array:
        arguments = x.reshape(self.shape), momentum.reshape(self.shape), n
        rates = call_for_array(self.fast.rates, "The fast process's rates", *arguments).ravel()
        if rates.size != len(self.chain):
            raise ModelError(f"There are {len(self.chain)} transitions, but {rates.size} rates.")
        return rates

    def drift(self, x: Array, weights: Array, n: Any = LIMIT_SIZE) -> Array:
        """Σ weight·rate·jump."""
        return jax.grad(lambda momentum: weights @ self.rates(x, momentum, n))(jnp.zeros(x.size))

    def inflow(self, fluxes: Array) -> Array:
        """What these fluxes, one for each kind, add to the probability of each state."""
        moving = np.flatnonzero(self.sources != self.targets)
        ends = np.r_[self.targets[moving], self.sources[moving]]
        fluxes = take(fluxes, moving)
        return jax.ops.segment_sum(jnp.append(fluxes, -fluxes), ends, self.chain.size)

    def in_each_state(self, function: Callable, *rows: Array) -> Any:
        states = jnp.arange(self.chain.size)
        size = min(_STATES_AT_ONCE, self.chain.size)
        return lax.map(lambda row: function(*row), (states, *rows), batch_size=size)


def averaged_sources(dynamics: Dynamics, x: Array) -> Sources:
    kinds, zero = _Kinds(dynamics), jnp.zeros(x.size)
    chain = stationary(kinds.chain, kinds.rates(x, zero))
    allowed = jnp.where(kinds.sources == ANY, 1.0, chain.law[kinds.sources])

    def drifts(y: Array) -> tuple[Array, Array]:
        within, entering = 1.0 * (y == kinds.sources), allowed * (y == kinds.targets)
        return kinds.drift(x, within), kinds.drift(x, entering)

    f, v = kinds.in_each_state(drifts)
    g, u = chain.deviation(f), chain.response(v)
    tilted_drift = jax.grad(lambda momentum: allowed @ kinds.rates(x, momentum))
    squares = matrix_of(jax.linearize(tilted_drift, zero)[1], x.size)

    def effects(x: Array, weights: Array, n: Any = LIMIT_SIZE) -> tuple[Array, Array]:
        """Of the jumps with these weights: on the drift, and on the chain's probabilities."""
        return kinds.drift(x, weights, n), kinds.inflow(weights * kinds.rates(x, zero, n))

    def of_offset(y: Array, offset: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: effects(x, 1.0 * (y == kinds.sources)), (x,), (offset,))[1]

    def of_size(spacing: Any) -> tuple[Array, Array]:
        return coefficient(lambda n: effects(x, allowed, n), 1, spacing)

    by_state, by_spacing = kinds.in_each_state(of_offset, u), jax.vmap(of_size)(SPACINGS)
    pushes, inflows = (a.sum(axis=0) + b for a, b in zip(by_state, by_spacing))

    def measure(shares: Array) -> dict[str, Array]:
        return call(kinds.fast.measure, "measure", shares)

    measures = jax.jvp(measure, (chain.law,), (chain.response(inflows[0]),))[1]
    return Sources(squares + v.T @ g + g.T @ v, pushes + inflows @ g, g[0], measures)
