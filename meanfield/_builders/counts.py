"""The exact process of a `population`: counts that move by its jumps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.process import Process
from .._model.spaces import Simplex
from .._numerics.arrays import row, take, with_row

_SLACK = 1e-6  # of one count: n times a bound may miss a whole number by rounding
_FEW = 8  # entries, of the state or of a jump, that are updated without a loop


class Counts(Process):
    """A jump that would leave the state space, as 2 A → B does with one A left, does nothing."""

    def start(self, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        model, n, flat = self.model, int(self.n), x.ravel()
        counts = np.round(n * flat) + 0.0
        simplex = isinstance(model.space, Simplex)
        groups = np.arange(flat.size) // x.shape[-1] if simplex else model._jumps.conserved_sums
        for group in np.unique(groups[(counts != n * flat) & (groups >= 0)]):
            if flat[members := groups == group].min() >= 0:  # rounding must not change their sum
                counts[members] = self.apportion(round(n * flat[members].sum()), flat[members])
        lower, upper = self._bounds()
        least, most = np.ceil(n * lower - _SLACK) + 0.0, np.floor(n * upper + _SLACK)
        return np.clip(counts, least, most).reshape(x.shape)

    def _bounds(self) -> tuple[np.ndarray, ...]:
        with jax.ensure_compile_time_eval():
            return tuple(
                np.asarray(b).ravel() for b in self.model.space.bounds(self.model._x0.shape)
            )

    def rates(self, state: Array) -> Array:
        return self.n * self.model.rates(self.observe(state), self.n)

    def jump(self, state: Array, kind: Array, u: tuple) -> tuple[Array, Array]:
        shape, state = state.shape, state.ravel()
        if state.size <= _FEW:
            new = state + row(self.model._jumps.matrix.toarray(), kind)
            inside = functools.reduce(jnp.logical_and, self._holds(new, slice(None)))
            return jnp.where(inside, new, state).reshape(shape), inside
        entries, changes = (row(table, kind) for table in self.model._jumps.by_row())
        inside = jnp.all(self._holds(take(state, entries) + changes, entries))
        if len(entries) > _FEW:
            return state.at[entries].add(inside * changes).reshape(shape), inside
        for i, change in zip(entries, inside * changes):
            state = with_row(state, i, row(state, i) + change)
        return state.reshape(shape), inside

    def _holds(self, counts: Array, entries: Any) -> Array:
        lower, upper = (
            self.n * (b[0] if np.all(b == b[0]) else jnp.asarray(b)[entries])
            for b in self._bounds()
        )
        return (counts >= lower - _SLACK) & (counts <= upper + _SLACK)

    def can_move(self, state: Array, rates: Array) -> Array:
        """Whether any jump that has a rate stays in the space."""
        entries, changes = self.model._jumps.by_row()
        inside = self._holds(state.ravel()[entries] + changes, entries).all(axis=1)
        return jnp.any((rates > 0) & inside)

    def observe(self, state: Array) -> Array:
        return state / self.n
