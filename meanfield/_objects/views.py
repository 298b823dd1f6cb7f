"""What a user's rule sees: `s`, an object in each of some states, and `x`, the population."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compat.tracing import current_trace
from .._errors import ModelError, is_traced
from .._model.state import State
from .._numerics.arrays import take
from .attributes import Attributes, States, require_labels


class _Text(np.ndarray):
    """Labels that refuse to be compared with a misspelt one, which would never be equal."""

    known: tuple[str, np.ndarray] | None = None

    def __eq__(self, other: object) -> Any:
        if self.known and isinstance(other, (str, int, float)):
            require_labels(*self.known, other)
        return np.asarray(self) == np.asarray(other)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)


class Member:
    """Each attribute, as an array over the given states."""

    def __init__(self, states: States, numbers: np.ndarray) -> None:
        self._states, self._numbers = states, numbers

    def __getattr__(self, name: str) -> np.ndarray:
        self._states.attributes.require(name)
        column = self._states.column(name)[self._numbers]
        if self._states.is_text(name):
            column = column.view(_Text)
            column.known = name, self._states.values[name]
        return column

    __getitem__ = __getattr__


class Census(State):
    """The share of the objects in each state. In all else it acts as its array."""

    def __init__(self, attributes: Attributes, array: Array) -> None:
        super().__init__(array, ())
        self._states = attributes.states_of(array.size)
        self._tables: dict[tuple, tuple] = {}

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._states.values:
            raise ModelError(
                f"x is the whole population, so it has no {name!r}. Use s.{name} for the object's "
                f"own, or x.mean({name!r}), x.share({name}=…) or x.at_least({name}=…)."
            )
        return super().__getattr__(name)

    def mean(self, name: str) -> Array:
        self._states.attributes.require(name)
        if self._states.is_text(name):
            raise ModelError(f"The values of {name!r} are text, so it has no mean. Use x.share.")
        return self._array @ self._states.column(name).astype(float)

    def share(self, **values: Any) -> Array:
        """Of the objects whose attributes have these values, which may be arrays."""
        return self._look_up(values, tail=False)

    def at_least(self, **values: Any) -> Array:
        """Of those whose attributes are at least these. A label that is text must match."""
        return self._look_up(values, tail=True)

    def law(self, *names: str) -> Array:
        """The joint law of these attributes, with an axis for each."""
        states = self._states
        for name in names:
            states.attributes.require(name)
        in_order = len(states.unbounded) <= 1
        grid = self._array.reshape(states.shape) if in_order else take(self._array, states.numbers)
        kept = [name for name in states.axes if name in names]
        others = tuple(i for i, name in enumerate(states.axes) if name not in names)
        return grid.sum(axis=others).transpose([*map(kept.index, names)])

    def _look_up(self, values: Mapping[str, Any], tail: bool) -> Array:
        table, flat = self._table(tuple(values), tail), 0
        for size, (name, given) in zip(table.shape, values.items()):
            known, xp = np.sort(self._states.values[name]), jnp if is_traced(given) else np
            if is_text := self._states.is_text(name):
                require_labels(name, known, given)
            place = xp.searchsorted(known, given := xp.asarray(given))
            if is_text or not tail:
                found = xp.asarray(known)[xp.minimum(place, known.size - 1)] == given
                place = xp.where(found, place, known.size)
            flat = flat * size + place
        return take(table.ravel(), flat)

    def _table(self, names: tuple[str, ...], tail: bool) -> Array:
        """The law or its tail, with sorted values and a last 0 along each axis. It is made once,
        for each sum in it costs the solvers a rank of their Jacobian."""
        trace, table = self._tables.get((names, tail), (None, None))
        if table is None or trace != current_trace():
            table = self.law(*names)
            for axis, name in enumerate(names):
                if np.any(np.diff(order := np.argsort(self._states.values[name])) < 0):
                    table = jnp.take(table, order, axis)
                if tail and not self._states.is_text(name):
                    table = lax.cumsum(table, axis, reverse=True)
            self._tables[names, tail] = current_trace(), (table := jnp.pad(table, (0, 1)))
        return table
