"""A parameter, or one entry of it, named as in `"arrival[0]"`."""

import dataclasses
import itertools
import re
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._display.tables import entry_name
from .._errors import ModelError, is_traced
from .._numerics.tolerances import NEGLIGIBLE
from .base import Model
from .dynamics import Dynamics
from .params import as_floats, unknown
from .trees import leaves_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Varied:
    name: str
    index: tuple[int, ...]  # empty for every entry at once

    def __str__(self) -> str:
        return entry_name(self.name, self.index)

    def whole(self, model: Model, value: Any) -> Array:
        """The whole parameter, with this entry at `value`."""
        old = model.params[self.name]
        if is_traced((old, value)):
            return jnp.asarray(old).at[self.index].set(value)
        new = np.array(old)
        new[self.index] = value
        return as_floats(new, self.name)

    def set(self, model: Model, value: Any) -> Model:
        return model._with({self.name: self.whole(model, value)})

    def shape(self, model: Model) -> tuple[int, ...]:
        return model.params[self.name].shape[len(self.index) :]

    def get(self, model: Model) -> float:
        return float(np.asarray(model.params[self.name])[self.index].mean())


def at_point(model: Model, axes: tuple[Varied, ...], values: Any) -> Model:
    for varied, value in zip(axes, values):
        model = varied.set(model, value)
    return model


def read_parameters(dynamics: Dynamics, texts: Iterable[Any]) -> tuple[Varied, ...]:
    """The parameters, or entries of them, that the texts name."""
    if is_traced(dynamics):
        raise ModelError("Varying a parameter over a range cannot run under jit, vmap or grad.")
    found = tuple(_read_parameter(dynamics, text) for text in texts)
    for a, b in itertools.combinations(found, 2):
        if a.name == b.name and all(i == j for i, j in zip(a.index, b.index)):
            raise ModelError(f"{a} and {b} overlap. Name each entry once.")
    return found


def _read_parameter(dynamics: Dynamics, text: Any) -> Varied:
    if not isinstance(text, str):
        raise ModelError(f"A parameter is named by a string, as in 'arrival[0]', not by {text!r}.")
    match = (
        None
        if text in dynamics.params
        else re.fullmatch(r"(.*?)\s*\[(-?\d+(?:\s*,\s*-?\d+)*)\]", text)
    )
    name, index = (match[1], tuple(map(int, match[2].split(",")))) if match else (text, ())
    if name in dynamics.size_names:
        raise ModelError(
            f"{name} is an integer or a part of the structure, so it cannot vary smoothly."
        )
    if leaves := leaves_of(name, dynamics.params):
        raise ModelError(f"{name} holds several arrays. Name one, such as {str(leaves[0])!r}.")
    if name not in dynamics.params:
        raise ModelError(unknown("parameter", name, dynamics.params))
    shape = dynamics.params[name].shape
    if len(index) > len(shape) or any(not -n <= i < n for i, n in zip(index, shape)):
        raise ModelError(f"There is no {text}: {name} has shape {shape}.")
    return Varied(name, tuple(i % n for i, n in zip(index, shape)))


def read_varied(model: Model, text: Any, span: Any) -> tuple[Varied, float, float]:
    """The parameter that `text` names, and the ends of its range in increasing order."""
    (varied,) = read_parameters(Dynamics(model), [text])
    ends = np.asarray(as_floats(span, "The range"))
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise ModelError(f"The range of {text} must be two different finite numbers, not {span}.")
    for end in ends + NEGLIGIBLE * (ends[::-1] - ends):  # an end itself may be degenerate
        varied.set(model, end).replace()  # refuses a negative rate
    return varied, float(ends.min()), float(ends.max())
