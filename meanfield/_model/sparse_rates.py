"""Derivatives of a drift whose jumps far outnumber the states, as those of pairs of objects do.

Each rate reads only a few entries, so a few directions give all its derivatives, where the drift
would take one for each state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits as limits
from .._linalg.sparsity import DENSE_UP_TO, sparse_rows
from .dynamics import Dynamics
from .jumps import Jumps

MANY_JUMPS = 16  # for each state
_MOST_COLOURS = 8  # their square is the number of second derivatives


class SparseRates(NamedTuple):
    dynamics: Dynamics
    jumps: Jumps
    seeds: np.ndarray  # a direction for each colour
    read: np.ndarray  # by colour, the entry that each rate reads, or any if its slope is zero

    def _slopes(self, x: Array) -> Array:
        return jax.vmap(lambda v: jax.jvp(self.dynamics.rates, (x,), (v,))[1])(self.seeds)

    def jacobian(self, x: Array) -> Array:
        entries, changes = (jnp.asarray(table) for table in self.jumps.by_row())
        places = (entries * x.size + jnp.asarray(self.read)[..., None]).ravel()
        terms = (changes * self._slopes(x)[..., None]).ravel()
        return jax.ops.segment_sum(terms, places, x.size**2).reshape(x.size, x.size)

    def curvature(self, x: Array, w: Array) -> Array:
        """Σ w[j, k]·∂j∂k of the drift."""
        second = jax.vmap(lambda v: jax.jvp(self._slopes, (x,), (v,))[1])(self.seeds)
        return self.jumps.combine(jnp.sum(second * w[self.read[:, None], self.read], axis=(0, 1)))


def has_many_jumps(dynamics: Dynamics) -> bool:
    """Whether that is so of a large model whose Jacobian still fits as a dense matrix."""
    if dynamics.jumps is None or not DENSE_UP_TO < dynamics.size <= limits.JACOBIAN.most:
        return False
    return len(dynamics.jumps) >= MANY_JUMPS * dynamics.size


def sparse_rates(dynamics: Dynamics, x: Array) -> SparseRates | None:
    if (jumps := dynamics.jumps) is None or not has_many_jumps(dynamics):
        return None
    found = sparse_rows(dynamics.rates, x, _MOST_COLOURS)
    return found and SparseRates(dynamics, jumps, *found)
