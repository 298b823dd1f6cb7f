"""An object's attributes, and the table of its states."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ModelError, is_traced
from .._model.params import UnknownName, unknown
from .._storage.stored import Stored


@dataclasses.dataclass(frozen=True)
class Attributes(Stored):
    """Each has a number of values, a tuple of labels, or None for 0, 1, 2, … without end."""

    names: tuple[str, ...]
    ranges: tuple[int | tuple | None, ...]

    @property
    def unbounded(self) -> int:
        return self.ranges.count(None)

    def sizes(self, levels: int) -> list[int]:
        return [len(r) if isinstance(r, tuple) else r or levels for r in self.ranges]

    def states(self, levels: int) -> "States":
        return _states(self, levels if self.unbounded else 0)

    def states_of(self, size: int) -> "States":
        """At the cut-off that gives a state of this size."""
        return self.states(round((size / math.prod(self.sizes(1))) ** (1 / (self.unbounded or 1))))

    def require(self, name: object) -> None:
        if name not in self.names:
            raise UnknownName(unknown("attribute", name, self.names))


def read_attributes(given: Any) -> Attributes:
    if not isinstance(given, Mapping) or not given or not all(isinstance(k, str) for k in given):
        raise ModelError("attributes must be a dictionary such as {'jobs': None, 'phase': 2}.")
    return Attributes(tuple(given), tuple(_read_range(name, given[name]) for name in given))


def _read_range(name: str, given: Any) -> int | tuple | None:
    if given is None:
        return None
    if isinstance(given, numbers.Real) and float(given) >= 1 and float(given).is_integer():
        return int(float(given))
    if isinstance(given, range) and given and given == range(given.stop):
        return given.stop
    is_list = np.iterable(given) and not isinstance(given, (str, set, frozenset, Mapping))
    labels = tuple(v.item() if getattr(v, "ndim", 1) == 0 else v for v in given) if is_list else ()
    alike = any(all(isinstance(v, kind) for v in labels) for kind in (str, numbers.Real))
    if not labels or not alike or len(set(labels)) < len(labels):
        raise ModelError(
            f"Attribute {name!r} is {given!r:.80}, but must be a number of values, a list of "
            f"different labels (all text or all numbers), or None for 0, 1, 2, … without end."
        )
    return labels


class States:
    """The states at one cut-off. Those that a longer cut-off adds come last."""

    def __init__(self, attributes: Attributes, levels: int) -> None:
        self.attributes, self.levels = attributes, levels
        ranges = dict(zip(attributes.names, attributes.ranges))
        sizes = dict(zip(attributes.names, attributes.sizes(levels)))
        self.values = {
            name: np.array(r) if isinstance(r, tuple) else np.arange(sizes[name])
            for name, r in ranges.items()
        }
        self.unbounded = [name for name in ranges if ranges[name] is None]
        self.axes = [*self.unbounded, *(name for name in ranges if ranges[name] is not None)]
        self.shape = tuple(sizes[name] for name in self.axes)
        places = np.indices(self.shape).reshape(len(self.axes), -1)
        heights = places[: len(self.unbounded)].max(axis=0, initial=0)
        order = np.argsort(heights, kind="stable")
        self.heights = heights[order]  # the greatest unbounded attribute of each state
        self.places = dict(zip(self.axes, places[:, order]))  # of each state among the `values`
        self.numbers = np.argsort(order).reshape(self.shape)

    def __len__(self) -> int:
        return self.numbers.size

    def name(self, number: int) -> str:
        return ", ".join(f"{k}={v[self.places[k][number]]}" for k, v in self.values.items())

    def is_text(self, name: str) -> bool:
        return self.values[name].dtype.kind == "U"

    def column(self, name: str) -> np.ndarray:
        """An attribute's value in each state."""
        return self.values[name][self.places[name]]

    def place_of(self, name: str, given: Any) -> np.ndarray:
        """Where each given value stands among the attribute's, or −1. Past a cut-off, `levels`."""
        self.attributes.require(name)
        if is_traced(given):
            raise ModelError(
                f"A value of {name!r} depends on the parameters or on x, but only rates and shares "
                f"may. List each value with a rate or a share of its own."
            )
        values, given = self.values[name], np.asarray(given)
        if self.is_text(name):
            require_labels(name, values, given)
        elif given.dtype.kind not in "biuf":
            raise ModelError(f"The values of {name!r} are numbers, not {given.flat[0].item()!r}.")
        order = np.argsort(values)
        place = order[np.searchsorted(values[order], given).clip(max=values.size - 1)]
        place = np.where(values[place] == given, place, -1)
        if name in self.unbounded:
            return np.where((given >= self.levels) & (given % 1 == 0), self.levels, place)
        return place


_states = functools.lru_cache(8)(States)


def require_labels(name: str, labels: np.ndarray, given: Any) -> None:
    for label in set(np.unique(np.asarray(given)).tolist()) - set(labels.tolist()):
        raise ModelError(unknown(f"value of {name!r}:", label, labels.tolist()))
