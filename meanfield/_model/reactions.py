"""A population process written as reactions between named states."""

import dataclasses
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._errors import ModelError
from .base import Model
from .jumps import Jumps
from .ode import StateFunction, shared_fields, traced_once
from .params import UnknownName, as_floats, unknown
from .population import Population, at_size
from .spaces import Box, Space
from .tracing import call_for_array

_TERM = re.compile(r"(\d+)\s*\*?\s*(\S.*)")


class State:
    """A state whose entries are also attributes. In all else it acts as its array."""

    def __init__(self, array: Array, names: tuple[str, ...]) -> None:
        self._array = array
        self._index = {name: i for i, name in enumerate(names)}

    def __getattr__(self, name: str) -> Any:
        if name in self._index:
            return self._array[self._index[name]]
        if len(name) > 1 and not name.startswith("_") and hasattr(self._array, name):
            return getattr(self._array, name)
        raise UnknownName(unknown("state", name, self._index))

    def __getitem__(self, key: Any) -> Array:
        return self.__getattr__(key) if isinstance(key, str) else self._array[key]

    def __iter__(self) -> Iterator[Array]:
        return iter(self._array)

    def __len__(self) -> int:
        return len(self._array)

    def __jax_array__(self) -> Array:
        return self._array

    def __neg__(self) -> Array:
        return -self._array


for _name in ["add", "sub", "mul", "truediv", "pow", "matmul", "lt", "le", "gt", "ge"]:
    _op = getattr(operator, _name)
    setattr(State, f"__{_name}__", lambda x, y, op=_op: op(x._array, jnp.asarray(y)))
    setattr(State, f"__r{_name}__", lambda x, y, op=_op: op(jnp.asarray(y), x._array))


@dataclasses.dataclass(frozen=True)
class _Rates:
    """The rate functions as one, equal whenever they are, so that compiled code is reused."""

    items: tuple[tuple[str, StateFunction], ...]

    def __call__(self, x: State, p: Any, n: Any) -> Array:
        values = []
        for text, function in self.items:
            value = call_for_array(at_size(function, n), f"The rate of {text!r}", x, p)
            if value.size != 1:
                raise ModelError(f"The rate of {text!r} has shape {value.shape}, not one number.")
            values.append(value.reshape(()))
        return jnp.stack(values)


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

    def _evaluate(self, function: Callable, name: str, x: Array) -> Array:
        state = State(as_floats(x, "The state"), self._names)
        return call_for_array(function, name, state, self.params)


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


def reactions(
    reactions: Mapping[str, Callable[..., Any]],
    x0: Mapping[str, Any],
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
        x0: the start, by name. Its order is the order of the state's entries.

    The other arguments are those of `population`. Every function gets the states as attributes.

    >>> reactions({"S + I -> 2 I": lambda x, p: p.beta * x.S * x.I, "I -> S": lambda x, p: x.I},
    ...           x0={"S": 0.99, "I": 0.01}, params={"beta": 2})
    reactions(beta=2)
    """
    import scipy.sparse

    if not isinstance(x0, Mapping) or not all(isinstance(name, str) for name in x0):
        raise ModelError(f"x0 must give each state by name, as in {{'S': 1}}, not {x0!r:.80}.")
    if not isinstance(reactions, Mapping) or not reactions:
        raise ModelError("reactions must be a dictionary such as {'I -> S': lambda x, p: x.I}.")
    names = tuple(x0)
    fields = shared_fields(
        list(x0.values()), params, Box(0) if space is None else space, metrics, lyapunov
    )
    if fields[1].ndim != 1:
        raise ModelError("x0 must give one number for each state.")
    matrix = scipy.sparse.dok_array((len(reactions), len(names)))
    for i, text in enumerate(reactions):
        if not callable(reactions[text]):
            raise ModelError(f"The rate of {text!r} must be a function of (x, p).")
        for j, change in _jump(text, names).items():
            matrix[i, j] = change
    jumps, rates = Jumps(matrix, (len(names),)), _Rates(tuple(reactions.items()))
    return traced_once(Reactions(*fields, jumps, rates, names, tuple(reactions)))
