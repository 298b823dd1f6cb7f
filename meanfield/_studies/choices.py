"""The parameters of an optimisation that take whole values, each of which is tried."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _limits as limits
from .._errors import ModelError
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.varied import read_parameters


def _lists_values(given: Any) -> bool:
    """A list of two is a pair of bounds."""
    return isinstance(given, range) or (isinstance(given, (list, np.ndarray)) and len(given) != 2)


def split_choices(model: Model, bounds: Any) -> tuple[dict[str, list[int]], Any]:
    """The values to try by name, and the other bounds, or None if the choices are all."""
    if not isinstance(bounds, Mapping):
        return {}, bounds
    sizes = Dynamics(model).size_names
    listed = {
        name: given
        for name, given in bounds.items()
        if _lists_values(given) or (name in sizes and isinstance(given, list))
    }
    limits.SIZES.require(math.prod(map(len, listed.values())), "Try fewer.")
    for name, given in listed.items():
        if not len(given) or not all(isinstance(v, numbers.Real) and v % 1 == 0 for v in given):
            raise ModelError(
                f"The bounds of {name} must be a pair (low, high), or whole values to try, as in "
                f"range(1, 10); not {given!r:.80}."
            )
    rest = {name: bounds[name] for name in bounds if name not in listed}
    choices = {name: [*map(int, listed[name])] for name in listed}
    return choices, None if choices and not rest else rest


def with_choice(model: Model, chosen: Mapping[str, int]) -> Model:
    names = Dynamics(model).size_names
    sizes = {name: chosen[name] for name in chosen if name in names}
    model, others = model.replace(**sizes), [name for name in chosen if name not in sizes]
    for name, varied in zip(others, read_parameters(Dynamics(model), others)):
        model = varied.set(model, chosen[name])
    return model.replace()  # the model's own checks
