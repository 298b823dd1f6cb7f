"""Laws whose coefficients are fixed: sums over groups of entries, and a few rows of any kind."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import Constant
from .._numerics.tolerances import ROUNDING, TINY
from .laws import FAINT, Echelon, Laws, Parts

_SHORT = 8  # entries of a row; XLA reduces many such rows far more slowly than it adds columns
_BINARY: dict[str, Any] = {"sum": jnp.add, "max": jnp.maximum, "min": jnp.minimum}


class Sums(Laws):
    groups: Constant = eqx.field(static=True, kw_only=True)  # a label for each entry, from 0
    conserved: Array  # whether the sum of each group is
    further: Array  # a row for each other law, which is zero if that does not hold

    def _reduce(self, v: Array, kind: str) -> Array:
        """For each entry, the sum, the greatest or the least of its group."""
        labels, count = self.groups.value, self.conserved.size
        if np.array_equal(labels, np.arange(v.size) // (width := v.size // count)):
            rows = v.reshape(count, width)
            if width <= _SHORT < count:
                return functools.reduce(_BINARY[kind], rows.T).repeat(width)
            return getattr(jnp, kind)(rows, axis=1).repeat(width)
        return getattr(jax.ops, f"segment_{kind}")(v, labels, count)[labels]

    @property
    def _held(self) -> Array:
        return self.conserved[self.groups.value]

    def _total(self, v: Array) -> Array:
        return jnp.where(self._held, self._reduce(v, "sum"), 0)

    def _mean(self, v: Array) -> Array:
        return self._total(v) / np.bincount(self.groups.value)[self.groups.value]

    def normal(self, v: Array) -> Array:
        if not len(self.further):
            return self._mean(v)
        rows = self.further - jax.vmap(self._mean)(self.further)
        gram = rows @ rows.T
        gram += jnp.diag(jnp.diag(gram) == 0)
        return self._mean(v) + jnp.linalg.solve(gram, rows @ v) @ rows

    def echelon(self, preference: Array) -> Echelon:
        n, size = preference.size, lax.stop_gradient(jnp.abs(preference))
        largest = ~(size < self._reduce(size, "max"))
        first = self._reduce(jnp.where(largest, jnp.arange(n), n), "min")
        heads = self._held & (jnp.arange(n) == first)
        if not len(self.further):
            parts = Parts(heads, self.further > 0, self.further, self._total)
            return Echelon(heads, self._total, self._total, parts)
        rows, pins = _eliminated(self.further - self._held * self.further[:, first], size)

        def totals(v: Array) -> Array:
            own = rows @ v @ pins
            return own + heads * self._total(v - own)

        def bound(v: Array) -> Array:
            own = jnp.abs(rows) @ v @ pins
            return own + heads * self._total(v + own)

        return Echelon(
            heads | pins.any(axis=0), totals, bound, Parts(heads, pins, rows, self._total)
        )

    def capacity(self, x: Array) -> Array:
        sums, weights = self._total(jnp.abs(x)), jnp.abs(self.further)
        if not len(weights):
            return sums
        shares = jnp.where(weights > 0, (weights @ jnp.abs(x))[:, None] / (weights + TINY), jnp.inf)
        least = jnp.minimum(shares.min(axis=0), jnp.where(self._held, sums, jnp.inf))
        return jnp.where(least < jnp.inf, least, 0.0)


def _eliminated(rows: Array, preference: Array) -> tuple[Array, Array]:
    """The rows in reduced echelon form, and for each a mask of its pivot."""

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, pins = state
        sizes = jnp.abs(rows[k])
        usable = sizes > FAINT * sizes.max()
        i = jnp.argmax(jnp.where(usable, sizes * jnp.nan_to_num(preference), -1.0))
        row = jnp.where(usable[i], rows[k] / rows[k, i], 0.0)
        change = jnp.outer(rows[:, i], row)
        rows = jnp.where(jnp.abs(rows - change) > ROUNDING * jnp.abs(change), rows - change, 0.0)
        return rows.at[k].set(row), pins.at[k, i].set(usable[i])

    return lax.fori_loop(0, len(rows), eliminate, (rows, jnp.zeros(rows.shape, bool)))
