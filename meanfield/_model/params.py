"""Parameter values: their container, conversion and checks."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._display.tables import entry_name
from .._errors import ModelError, is_traced
from .._storage.stored import Stored
from .trees import flattened, is_tree, leaves_of


class Named(Stored, dict[str, Any]):
    """Arrays by name: a PyTree that keeps its order, and lists its names if one is missing."""

    _what = "metric"

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def __missing__(self, name: str) -> Array:
        if leaves := leaves_of(name, self):
            return leaves[0].tree([self[leaf] for leaf in leaves])
        raise UnknownKey(unknown(self._what, name, self))

    def tree_flatten_with_keys(self) -> tuple[list, tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), self[name]) for name in self], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Array]) -> Self:
        return cls(zip(names, values))


jax.tree_util.register_pytree_with_keys_class(Named)


class Params(Named):
    """Parameter values by name, as items or as attributes."""

    _what = "parameter"

    def __getattribute__(self, name: str) -> Any:
        # Parameters come first, so that one may be called `values` or `items`.
        return self[name] if name in self else super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        if leaves_of(name, self):
            return self[name]
        raise UnknownName(unknown("parameter", name, self))


class UnknownKey(ModelError, KeyError):
    """An item that names no metric or parameter."""

    def __str__(self) -> str:
        return str(self.args[0])


class UnknownName(ModelError, AttributeError):
    """An attribute that names no parameter or state; `hasattr` still works."""


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"Unknown {what} {name!r}.{hint} Known: {', '.join(known) or 'none'}."


def as_floats(value: Any, name: str) -> Array:
    """`value` as a float64 array."""
    array: Any
    try:
        if isinstance(value, Array) or is_traced(value):
            array = jnp.asarray(value)
            if array.dtype == float and not array.weak_type:
                return array
        else:
            array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            with jax.ensure_compile_time_eval():  # so that known values can be checked under jit
                return jax.device_put(array.astype(np.float64))
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{name} must be a real number or an array of them, not {value!r:.80}.")


def known_value(value: Any) -> np.ndarray | None:
    """The numbers in `value`, or None under a transformation that hides them."""
    return None if is_traced(value) else np.asarray(value)


def require(ok: Any, value: np.ndarray, name: str, rule: str) -> None:
    """Raise for the first entry of `value` that is not `ok`."""
    if not np.all(ok):
        index = tuple(int(i) for i in np.argwhere(~np.atleast_1d(ok))[0])[: value.ndim]
        raise ModelError(f"{entry_name(name, index)} is {value[index]:g}, but must be {rule}.")


def as_parameters(given: Mapping[str, Any]) -> Params:
    """A dictionary or a module among them becomes a parameter for each of its arrays."""
    flat: dict[str, Any] = {}
    for name in given:
        flat |= flattened(name, given[name]) if is_tree(given[name]) else {name: given[name]}
    return Params((name, as_floats(flat[name], name)) for name in flat)


def shaped_like(old: Array, value: Any, name: str) -> Array:
    """A new value for a parameter. A scalar stands for the same value in every entry."""
    new = as_floats(value, name)
    if new.shape == old.shape:
        return new
    if new.ndim == 0:
        return jnp.broadcast_to(new, old.shape)
    raise ModelError(f"{name} has shape {old.shape}, but the new value has shape {new.shape}.")
