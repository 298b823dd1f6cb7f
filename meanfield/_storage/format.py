"""Format 2: each object is a call `meanfield.unpickle(2, kind, *parts)`, on plain data.

The pickler that the user chose walks the parts, so it stores a shared object once.
"""

import dataclasses
import enum
import functools
import inspect
import io
import pickle
import sys
import types
import weakref
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import numpy as np

from .._errors import ModelError
from . import legacy
from .classes import law_method, original, usable
from .kinds import find, kind_at, kind_of
from .loader import FORMAT, unpickle
from .recipes import RECIPES
from .stored import Stored, blank, content_of

_PYTHON = "{}.{}".format(*sys.version_info)
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_DERIVED = ("_globals", "_survey", "_cancelling", "_structure")  # `_restored` makes them again


class _Part:
    """Stands in for a value that has no hook of ours, when the pickler comes to it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple:
        """For `pickle`, which stores a user's class by its name, if it has one."""
        value = self.value
        if own := _own_form(value):
            return own
        if inspect.isroutine(value) or isinstance(value, functools.partial):
            return _by_value(value)
        try:
            pickle.dumps(value if isinstance(value, type) else type(value))
        except (pickle.PicklingError, AttributeError):
            return _by_value(value)
        return _call("same", value)


# Left to itself, cloudpickle would write the private paths of a user's base classes.
cloudpickle.Pickler.dispatch_table[_Part] = lambda p: _own_form(p.value) or _by_value(p.value)

# A pickler keeps what it has seen alive, so a value has the same stand-in throughout a file.
_parts: weakref.WeakValueDictionary[int, _Part] = weakref.WeakValueDictionary()


def _plain(value: Any) -> Any:
    if type(value) in _PLAIN or isinstance(value, (Stored, np.ndarray, np.generic)):
        return value
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    if type(value) is dict:
        return {_plain(key): _plain(item) for key, item in value.items()}
    return _parts.setdefault(id(value), _Part(value))


def _call(kind: Any, *parts: Any) -> tuple:
    return unpickle, (FORMAT, kind, *parts)


class _Pickler(cloudpickle.Pickler):
    """For users' functions and classes, with anything of ours in them under its stored name."""

    has_code = False

    def reducer_override(self, value: Any) -> Any:
        self.has_code |= isinstance(value, types.CodeType)
        if isinstance(value, _Part):
            return _call("same", value.value)
        return _own_form(value) or super().reducer_override(value)


def _by_value(value: Any) -> tuple:
    pickler = _Pickler(file := io.BytesIO(), protocol=5)
    pickler.dump(value)
    return _call("code", _PYTHON if pickler.has_code else None, file.getvalue())


def _own_form(value: Any) -> tuple | None:
    """The call that rebuilds a value, if this format has one for it."""
    if isinstance(value, jax.Array) and isinstance(value.dtype, np.dtype):  # not a random key
        return _call("array", np.asarray(value))
    if isinstance(value, jax.ShapeDtypeStruct):
        return _call("shape", value.shape, value.dtype.name)
    if method := law_method(value):
        return _call("call", _plain(find("meanfield:pointwise")), _plain(method))
    if isinstance(value, type) and original(value) is not value:
        return _call("same", _plain(original(value)))
    if isinstance(value, type):
        usable(value)  # which renews what a class from an old file inherits
    if isinstance(value, (type, types.FunctionType)):
        name, *inner = value.__qualname__.split(".")
        kind = "<" not in value.__qualname__ and kind_at(value.__module__ or "", name)
        return _call("name", kind, *inner) if kind else None
    is_method = isinstance(value, (types.MethodType, eqx.Module))
    if is_method and isinstance(owner := getattr(value, "__self__", None), Stored):
        return _call("attribute", owner, value.__func__.__name__)
    return reduced(value) if kind_of(type(value)) else None


def _is_kept(cls: type, name: str) -> bool:
    if kind_of(cls) and dataclasses.is_dataclass(cls) and name not in cls.__dataclass_fields__:
        return False
    cached = isinstance(getattr(cls, name, None), functools.cached_property)
    return not cached and name not in _DERIVED


def reduced(value: Any) -> tuple:
    """What `__reduce__` returns. A user's class stands in the place of a kind."""
    cls = type(value)
    kind = kind_of(cls)
    if not kind and inspect.isfunction(cls.__getstate__):  # a user's class with its own way
        return unpickle, (FORMAT, _plain(cls), {}, content_of(value)), _plain(value.__getstate__())
    if kind in RECIPES:
        return _call(kind, *_plain(RECIPES[kind].parts(value)))
    if isinstance(value, enum.Enum):
        return _call(kind, {"value": value.value})
    fields = value._asdict() if hasattr(cls, "_asdict") else vars(value)
    fields = {name: _plain(item) for name, item in fields.items() if _is_kept(cls, name)}
    return _call(kind or _plain(cls), fields, _plain(content_of(value)))


def fill(value: Any, version: int, fields: dict[str, Any]) -> None:
    """Give a blank object the fields that a file of this version had."""
    cls = type(value)
    if version < FORMAT:
        fields = legacy.upgraded(cls, fields)
    vars(value).update({name: item for name, item in fields.items() if _is_kept(cls, name)})
    if isinstance(value, Stored):
        value._restored()


def _code(python: str | None, payload: bytes) -> Any:
    if python not in (None, _PYTHON):
        raise ModelError(
            f"This file holds functions as the bytecode of Python {python}, which Python {_PYTHON} "
            f"cannot run. Open it with Python {python}."
        )
    return pickle.loads(payload)


_BASIC: dict[str, Any] = {
    "same": lambda value: value,
    "array": jax.device_put,
    "shape": jax.ShapeDtypeStruct,
    "name": lambda kind, *inner: functools.reduce(getattr, inner, find(kind)),
    "attribute": getattr,
    "call": lambda function, *args: function(*args),
    "code": _code,
}


def rebuilt(version: int, kind: Any, *parts: Any) -> Any:
    if kind in _BASIC:
        return _BASIC[kind](*parts)
    cls = find(kind) if isinstance(kind, str) else kind
    if kind in RECIPES:
        return RECIPES[kind].build(cls, *parts)
    if issubclass(cls, (tuple, enum.Enum)):
        return cls(**parts[0])
    value = blank(cls, parts[1])
    fill(value, version, parts[0])
    return value
