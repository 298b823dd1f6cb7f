"""A population's state, from the values of its objects' attributes."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ModelError
from .._model.labels import by_label
from .._model.params import as_floats, known_value, require
from .._model.spaces import SUM_SLACK
from .._numerics.arrays import AnyArray
from .attributes import Attributes, States


def _parts(given: Any, name: str) -> list[tuple[Any, Mapping]]:
    """The share of each part of the population, and its attributes."""
    parts = [(1.0, given)] if isinstance(given := by_label(given), Mapping) else given
    if not isinstance(parts, (list, tuple)) or not all(
        isinstance(part, (list, tuple)) and len(part) == 2 and isinstance(part[1], Mapping)
        for part in parts
    ):
        raise ModelError(
            f"{name} must give attributes by name, as in {{'jobs': 0, 'speed': {{'slow': 0.5, "
            f"'fast': 0.5}}}}, or be a list of pairs (share, attributes). It is {given!r:.80}."
        )
    return list(parts)


def _law(given: Any, states: States, attribute: str) -> tuple[Any, Any]:
    """Values and their shares, from one value, shares by value, or shares in order."""
    if isinstance(given := by_label(given), Mapping):
        return list(given), list(given.values())
    if not isinstance(given, (list, tuple)) and np.ndim(given) == 0:
        return [given], [1.0]
    if attribute in states.unbounded:
        return np.arange(len(given)), given
    if len(given) != (count := states.values[attribute].size):
        raise ModelError(f"{attribute!r} has {count} values, but {len(given)} shares are given.")
    return states.values[attribute], given


def _shares(given: Any, name: str) -> AnyArray:
    shares = as_floats(given, name)
    if (known := known_value(shares)) is None:
        return shares
    require(known >= 0, known, name, "a share")
    require(abs(known.sum() - 1) <= SUM_SLACK, known.sum(), f"The sum of {name}", "1")
    return known


def least_levels(attributes: Attributes, given: Any) -> int:
    """A cut-off that holds a start, with a little room above it."""
    states, highest = attributes.states(1), 0
    for _, values in _parts(given, "x0"):
        for attribute in values.keys() & states.unbounded:
            mentioned = _law(values[attribute], states, attribute)[0]
            if np.all(states.place_of(attribute, mentioned) >= 0):
                highest = max(highest, int(np.max(mentioned, initial=0)))
    return highest + highest // 4 + 2


def state_from(states: States, given: Any, name: str) -> AnyArray:
    """Within a part the attributes are independent. One that is left out has its first value."""
    parts = _parts(given, name)
    weights = _shares([share for share, _ in parts], f"the shares of {name}")
    return sum(w * _product(states, values, name) for w, (_, values) in zip(weights, parts))


def _product(states: States, given: Mapping, name: str) -> AnyArray:
    factors = [states.places[attribute] == 0 for attribute in states.values.keys() - given.keys()]
    for attribute in given:
        states.attributes.require(attribute)
        values, shares = _law(given[attribute], states, attribute)
        places, size = states.place_of(attribute, values), states.values[attribute].size
        for i in np.flatnonzero((places < 0) | (places >= size)):
            where = "not among its values" if places[i] < 0 else f"past the {size} levels in use"
            raise ModelError(f"{name} has {attribute}={values[i]}, which is {where}.")
        law = _shares(shares, f"{name}[{attribute!r}]") @ (places[:, None] == np.arange(size))
        factors.append(law[states.places[attribute]])
    return functools.reduce(lambda a, b: a * b, factors, 1.0)
