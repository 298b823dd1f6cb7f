"""The stationary law of a chain with one closed class, and Poisson's equation.

With killing at one recurrent state r, the matrix A = −K + killing is regular, and the law is
proportional to row r of its inverse. That is a smooth function of the rates, even of those that
are zero and leave other states transient.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compat.jaxprs import free_choice
from .._numerics.arrays import magnitude
from .elimination import Eliminated, eliminate
from .fronts import Fronts, fronts_of
from .transitions import Transitions

_SLOW = 1e-280  # of the fastest rate: a chain that is killed so slowly has long forgotten its start


class Stationary(NamedTuple):
    law: Array  # NaN if there are several closed classes
    matrix: Eliminated

    def deviation(self, f: Array) -> Array:
        """The g with −K·g = f − π·f and π·g = 0, for a column of f for each function."""
        g = self.matrix.solve(f - self.law @ f)
        return g - self.law @ g

    def response(self, source: Array) -> Array:
        """The transpose of that: the change of the law, for a steady source of probability."""
        spread = partial(jnp.multiply.outer, self.law)
        change = self.matrix.transposed().solve(source - spread(source.sum(axis=0)))
        return change - spread(change.sum(axis=0))


def stationary(transitions: Transitions, rates: Array) -> Stationary:
    """At these rates of each kind of jump."""
    fronts = fronts_of(transitions)
    moving = lax.stop_gradient(rates) * (transitions.sources != transitions.targets)
    killing, likely = free_choice(partial(_root, fronts))(moving)
    law, matrix = _killed_at(fronts, rates, killing)
    return Stationary(law * free_choice(_unless_lost)(lax.stop_gradient(law), likely), matrix)


def plain_law(transitions: Transitions, rates: Array) -> Array:
    """The law as a rational function, which holds wherever a fixed state is recurrent."""
    root = transitions.closed_classes()[0][0]
    return _killed_at(fronts_of(transitions), rates, jnp.eye(1, transitions.size, root)[0]).law


def _killed_at(fronts: Fronts, rates: Array, killing: Array) -> Stationary:
    matrix = eliminate(fronts, rates, killing)
    weights = matrix.transposed().solve(killing)
    return Stationary(weights / weights.sum(), matrix)


def _root(fronts: Fronts, rates: Array) -> tuple[Array, Array]:
    """The killing at the likeliest state, which is recurrent and keeps all weights in range; and
    which states are about as likely as in a uniform start, a very long time after it."""
    size, fastest = fronts.position.size, magnitude(rates)
    law = _killed_at(fronts, abs(rates) / fastest, jnp.full(size, _SLOW)).law
    return fastest * (jnp.argmax(law) == np.arange(size)), law > 0.5 / size


def _unless_lost(law: Array, likely: Array) -> Array:
    """1, or NaN if the flux into a likely state has underflowed, so that its weight is unknown."""
    return jnp.where(jnp.any(likely & (law == 0)), jnp.nan, 1.0)
