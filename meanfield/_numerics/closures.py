"""The variables that a Python function reads from outside, for one that cannot be traced yet."""

import copy
import dataclasses
import functools
import os
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import is_traced
from .._storage.stored import Stored
from .arrays import Constant

_PLAIN = (bool, int, float, complex, str, bytes, np.generic, type(None))
_LIBRARIES = ("site-packages", "dist-packages", str(Path(__file__).parents[1]) + os.sep)
_DEEPEST = 4  # of containers and objects within each other


class Identity:
    """Any object as a key, equal only to itself."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def is_library(path: str) -> bool:
    return any(folder in path for folder in _LIBRARIES)


def is_users(value: Any) -> bool:
    """Whether this is a Python function that may read variables of the user's."""
    if not isinstance(value, types.FunctionType):
        return False
    if not is_library(value.__code__.co_filename):
        return True
    # A library may have made it on the spot, around a function of the user's.
    module = sys.modules.get(value.__module__)
    listed = is_library(getattr(module, "__file__", None) or "") and "<" not in value.__qualname__
    return bool(value.__closure__) and not listed


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(dict.fromkeys(sum(inner, code.co_names)))


def _globals(function: Any) -> dict[str, Any]:
    if is_library(function.__code__.co_filename):
        return {}
    return {
        n: function.__globals__[n] for n in _names(function.__code__) if n in function.__globals__
    }


def _cells(function: Any) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        if cell != types.CellType():  # a variable that is not assigned yet has an empty cell
            yield name, cell.cell_contents


def variables(function: Any, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The outer variables that `function` reads, and those of the functions that it calls."""
    if is_users(function) and id(function) not in seen:
        seen.add(id(function))
        for name, value in [*_cells(function), *_globals(function).items()]:
            yield name, value
            yield from variables(value, seen)


def _is_record(value: Any) -> bool:
    """Whether this is an object that holds settings, and that a shallow copy preserves."""
    plain = isinstance(value, types.SimpleNamespace) or type(value).__module__ == "__main__"
    wanted = plain or dataclasses.is_dataclass(value)
    return wanted and hasattr(value, "__dict__") and not isinstance(value, type)


def fingerprint(value: Any, depth: int = 0) -> Any:
    """A key that changes when the value does. A function's variables are not part of it."""
    if isinstance(value, _PLAIN):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return Constant(value)
    if depth < _DEEPEST:
        if isinstance(value, (tuple, list)):
            return tuple(fingerprint(item, depth + 1) for item in value)
        if isinstance(value, dict):
            return tuple(fingerprint(part, depth + 1) for item in value.items() for part in item)
        if is_users(value):
            return value.__code__, fingerprint((value.__defaults__, value.__kwdefaults__), depth)
        if isinstance(value, functools.partial):
            return Identity(value.func), fingerprint((value.args, value.keywords), depth)
        if _is_record(value):
            return type(value), fingerprint(vars(value), depth)
    return Identity(value)


def frozen(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of a function that keeps the present values of its outer variables."""
    copies = {} if copies is None else copies
    if id(value) in copies:
        return copies[id(value)]
    if type(value) in (tuple, list):
        copies[id(value)] = value  # it may hold itself
        copies[id(value)] = type(value)(frozen(item, copies) for item in value)
        return copies[id(value)]
    if isinstance(value, functools.partial):
        # One by one: a tuple of them would be freed, and its id in `copies` taken by another.
        func, *args = (frozen(part, copies) for part in (value.func, *value.args))
        return functools.partial(func, *args, **value.keywords)
    if isinstance(value, (np.ndarray, dict)) or _is_record(value):
        return copy.copy(value)
    if not is_users(value):
        return value
    names = value.__code__.co_freevars
    cells = {name: types.CellType() for name in names}
    own = not is_library(value.__code__.co_filename)
    scope = dict(value.__globals__) if own else value.__globals__
    new = types.FunctionType(
        value.__code__, scope, value.__name__, value.__defaults__, tuple(cells.values())
    )
    new.__kwdefaults__, new.__qualname__ = value.__kwdefaults__, value.__qualname__
    new.__dict__.update(value.__dict__)
    copies[id(value)] = new
    for name, item in _cells(value):
        cells[name].cell_contents = frozen(item, copies)
    if own:
        kept = {name: item for name, item in scope.items() if name.startswith("__")}
        scope.clear()
        scope.update(kept | {n: frozen(item, copies) for n, item in _globals(value).items()})
    return new


@jax.tree_util.register_static
class Closure(Stored):
    """A function that keeps its present meaning, and equals any with the same code and values."""

    def __init__(self, function: Callable) -> None:
        self.__wrapped__ = function = frozen(function)
        values = [function, *(value for _, value in variables(function, set()))]
        self._key = tuple(map(fingerprint, values))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Closure) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __deepcopy__(self, memo: dict) -> "Closure":
        return self


def closed(function: Any) -> Any:
    """A plain Python function as a `Closure`; anything else as it is."""
    return Closure(function) if isinstance(function, types.FunctionType) else function


def holds_tracers(function: Any) -> bool:
    values = variables(function.__wrapped__, set()) if isinstance(function, Closure) else ()
    return is_traced([value for _, value in values])
