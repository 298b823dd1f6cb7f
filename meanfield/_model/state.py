"""A state whose entries have names."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from .params import UnknownName, unknown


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


# How users' functions see a state: by its entries' names, through what wraps it, or as an array.
Labels: TypeAlias = tuple[str, ...] | Callable[[Array], State] | None

for _name in ["add", "sub", "mul", "truediv", "pow", "matmul", "lt", "le", "gt", "ge"]:
    _op = getattr(operator, _name)
    setattr(State, f"__{_name}__", lambda x, y, op=_op: op(x._array, jnp.asarray(y)))
    setattr(State, f"__r{_name}__", lambda x, y, op=_op: op(jnp.asarray(y), x._array))
