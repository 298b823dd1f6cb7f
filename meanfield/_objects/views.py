"""What a user's rule sees: `s`, an object in each of some states, and `x`, the population."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
        table, index = self.law(*values), []
        for axis, (name, given) in enumerate(values.items()):
            known, xp = self._states.values[name], jnp if is_traced(given) else np
            if is_text := self._states.is_text(name):
                require_labels(name, known, given)
            if np.any((order := np.argsort(known)) != np.arange(known.size)):
                table, known = jnp.take(table, order, axis), known[order]
            search: Callable = xp.searchsorted
            place = search(known, given := xp.asarray(given))
            if tail and not is_text:
                table = lax.cumsum(table, axis, reverse=True)
            else:
                found = xp.asarray(known)[xp.minimum(place, known.size - 1)] == given
                place = xp.where(found, place, known.size)
            index.append(place)
        flat = sum(
            place * np.prod(np.add(table.shape[axis + 1 :], 1), dtype=int)
            for axis, place in enumerate(index)
        )
        return take(jnp.pad(table, (0, 1)).ravel(), flat) if index else table
