"""Some parameters of a model as one vector, each entry with its bounds."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._display.tables import entry_name
from .._errors import ModelError
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import Params, as_floats
from .._model.trees import leaves_of
from .._model.varied import Varied, at_point, read_parameters


def with_vector(model: Model, chosen: tuple[Varied, ...], vector: Any) -> Model:
    return at_point(model, chosen, _parts(model, chosen, vector))


def _parts(model: Model, chosen: tuple[Varied, ...], vector: Any) -> list[Any]:
    shapes = [varied.shape(model) for varied in chosen]
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [
        vector[..., i:j].reshape(vector.shape[:-1] + shape)
        for i, j, shape in zip(ends, ends[1:], shapes)
    ]


class Selection:
    """`bounds` gives each name a pair of numbers or arrays, where None is no bound.

    `start` is the model's values, moved inside the bounds.
    """

    def __init__(self, dynamics: Dynamics, bounds: Any) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise ModelError(
                "Name at least one parameter, with bounds as in {'backoff': (0.1, 10)}."
            )
        self.model = model = dynamics.model
        # A dictionary or a module stands for all its arrays.
        own = {leaf: leaf for leaf in dynamics.params}
        bounds = {
            own.get(k, k): bounds[name] for name in bounds for k in leaves_of(name, own) or [name]
        }
        self.names, rates = list(bounds), dynamics.rate_names
        self.chosen = read_parameters(dynamics, self.names)
        self.labels = [
            entry_name(v.name, v.index + index)
            for v in self.chosen
            for index in np.ndindex(v.shape(model))
        ]
        ends = [
            self._bounds(v, bounds[name], v.name in rates)
            for name, v in zip(self.names, self.chosen)
        ]
        self.lower, self.upper = np.concatenate(ends, axis=1)
        values = [np.asarray(model.params[v.name])[v.index].ravel() for v in self.chosen]
        self.start = np.clip(np.concatenate(values), self.lower, self.upper)

    def _bounds(self, varied: Varied, pair: Any, is_rate: bool) -> np.ndarray:
        shape = varied.shape(self.model)
        try:
            low, high = pair
            ends = (-np.inf if low is None else low, np.inf if high is None else high)
            lower, upper = (
                np.broadcast_to(as_floats(end, "A bound"), shape).ravel() for end in ends
            )
        except (TypeError, ValueError):
            raise ModelError(
                f"The bounds of {varied} must be a pair (low, high) of numbers, or of arrays of "
                f"shape {shape}, not {pair!r:.80}."
            ) from None
        if not np.all(lower <= upper) or (is_rate and np.any(upper < 0)):
            raise ModelError(f"The bounds of {varied}, {pair}, are crossed, or leave it no value.")
        return np.stack([np.maximum(lower, 0) if is_rate else lower, upper])

    def at(self, vector: np.ndarray) -> Model:
        return with_vector(self.model, self.chosen, vector)

    def named(self, vector: np.ndarray) -> Params:
        """The vector, or each row of a table, by the names that the user gave."""
        parts = _parts(self.model, self.chosen, vector)
        return Params((name, part[()]) for name, part in zip(self.names, parts))

    def describe(self, vector: np.ndarray) -> str:
        """The first few entries, for a line of progress."""
        shown = [f"{label} = {value:.5g}" for label, value in zip(self.labels[:3], vector)]
        return ", ".join(shown + ["..."] * (len(vector) > 3))
