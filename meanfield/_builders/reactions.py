"""A population process written as reactions between named states."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._errors import ModelError
from .._model.base import Model
from .._model.labels import by_label
from .._model.params import unknown
from .._model.spaces import Box, Space
from .._model.tracing import call, call_for_array
from .ode import StateFunction, checked, read_params, shared_fields
from .population import Population, jump_fields, limit_rates, takes_size

_TERM = re.compile(r"(\d+)\s*\*?\s*(\S.*)")


def _reaction_rates(items: Sequence[tuple[str, Callable]], x: Any, p: Any, n: Any) -> Array:
    values = []
    for text, function in items:
        args = (x, p, n) if takes_size(function) else (x, p)
        value = call_for_array(function, f"The rate of {text!r}", *args)
        if value.size != 1:
            raise ModelError(f"The rate of {text!r} has shape {value.shape}, not one number.")
        values.append(value.reshape(()))
    return jnp.stack(values)


def stacked_rates(functions: Mapping[str, Callable]) -> Callable:
    """The rate functions as one."""
    rates = partial(_reaction_rates, list(functions.items()))
    return rates if any(map(takes_size, functions.values())) else partial(limit_rates, rates)


class Reactions(Population):
    _names: tuple[str, ...] = eqx.field(static=True)
    _texts: tuple[str, ...] = eqx.field(static=True)

    def metrics(self, x: Array) -> dict[str, Array]:
        return dict(zip(self._names, jnp.asarray(x))) | super().metrics(x)

    def state_names(self) -> list[str]:
        return list(self._names)

    def _title(self) -> str:
        return "reactions"

    def _jump_name(self, index: int) -> str:
        return repr(self._texts[index])

    def _labels(self) -> tuple[str, ...]:
        return self._names


def _jump(text: str, names: tuple[str, ...]) -> dict[int, int]:
    """The change that a reaction makes to each state that it names."""
    sides = re.split("->|→", str(text))
    if len(sides) != 2 or "<" in sides[0]:
        raise ModelError(f"Reaction {text!r} needs one arrow '->', as in 'S + I -> 2 I'.")
    change: dict[int, int] = {}
    for sign, side in zip((-1, 1), map(str.strip, sides)):
        if side in ("", "0", "∅") and side not in names:
            continue
        for term in map(str.strip, side.split("+")):
            match = None if term in names else _TERM.fullmatch(term)
            count, name = (int(match[1]), match[2]) if match else (1, term)
            if name not in names:
                raise ModelError(f"In reaction {text!r}: {unknown('state', name, names)}")
            change[names.index(name)] = change.get(names.index(name), 0) + sign * count
    return change


def read_named_start(x0: Any, params: Any) -> tuple[tuple[str, ...], Any]:
    """The names of the states, and the start as a vector or as a function that gives one."""
    first = by_label(call(x0, "x0", read_params(params)) if callable(x0) else x0)
    if not isinstance(first, Mapping) or not all(isinstance(name, str) for name in first):
        raise ModelError(f"x0 must give each state by name, as in {{'S': 1}}, not {first!r:.80}.")
    names = tuple(first)
    if any(np.ndim(first[name]) for name in names):
        raise ModelError("x0 must give one number for each state.")
    start = partial(_named_start, x0, names) if callable(x0) else [first[name] for name in names]
    return names, start


def _named_start(x0: Callable, names: tuple[str, ...], p: Any) -> list:
    values = x0(p)
    return [values[name] for name in names]


def reactions(
    reactions: Mapping[str, Callable[..., Any]],
    x0: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
    params: Mapping[str, Any] | None = None,
    space: Space | None = None,
    *,
    metrics: Mapping[str, StateFunction] | None = None,
    lyapunov: StateFunction | None = None,
) -> Model:
    """A `population` whose states have names. Each state is also a metric.

    Args:
        reactions: the rate function of each reaction, such as `"S + I -> 2 I"`. An empty side, or
            `0`, stands for the outside. The function gives the whole rate, not a constant of it.
            One that depends on the size of the system takes `(x, p, n)`.
        x0: the start by name, or a function of `p` that gives it. Its order is the order of the
            state's entries.

    The other arguments are those of `population`. Every function gets the states as attributes.

    >>> reactions({"S + I -> 2 I": lambda x, p: p.beta * x.S * x.I, "I -> S": lambda x, p: x.I},
    ...           x0={"S": 0.99, "I": 0.01}, params={"beta": 2})
    reactions(beta=2)
    """
    if not isinstance(reactions, Mapping) or not reactions:
        raise ModelError("reactions must be a dictionary such as {'I -> S': lambda x, p: x.I}.")
    names, start = read_named_start(x0, params)
    space = Box(0) if space is None else space
    fields = shared_fields(start, params, space, metrics, lyapunov, names)
    matrix = scipy.sparse.dok_array((len(reactions), len(names)))
    for i, text in enumerate(reactions):
        if not callable(reactions[text]):
            raise ModelError(f"The rate of {text!r} must be a function of (x, p).")
        for j, change in _jump(text, names).items():
            matrix[i, j] = change
    fields |= jump_fields(matrix, stacked_rates(reactions), fields, names)
    return checked(Reactions(**fields, _names=names, _texts=tuple(reactions)))
