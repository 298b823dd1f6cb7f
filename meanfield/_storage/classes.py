"""Users' classes that cloudpickle stored by value.

It makes an empty class and then fills it in, but equinox registers the fields of a PyTree when the
class is made. So instances are given a subclass, which is made once the fields are there.
"""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable

_made_empty: set[type] = set()
_originals: dict[type, type] = {}


def _is_empty(cls: type) -> bool:
    return not inspect.get_annotations(cls) and all(name[0] == "_" for name in vars(cls))


def note_if_empty(cls: type) -> None:
    if _is_empty(cls):
        _made_empty.add(cls)


def usable(cls: type) -> type:
    """The class that an instance of `cls` should have."""
    if cls not in _made_empty or cls in _originals:
        return cls
    filled = [base for base in cls.__mro__ if base in _made_empty and not _is_empty(base)]
    for base in reversed(filled):  # every time, for each file that is loaded fills it again
        _renew(base)
    return _subclass(cls) if filled else cls


def original(cls: type) -> type:
    return _originals.get(cls, cls)


def code_name(value: object) -> str:
    """Where a function was written, which `functools.wraps` does not change."""
    return value.__code__.co_qualname if inspect.isfunction(value) else ""


def law_method(value: object) -> Callable | None:
    """The method that a user wrote, if this is the wrapper that a `Law` puts around it."""
    return vars(value)["__wrapped__"] if code_name(value) == "_pointwise.<locals>.call" else None


def _renew(cls: type) -> None:
    """Replace what the class took from the version of meanfield that stored it."""
    from .kinds import find

    for name, member in list(vars(cls).items()):
        if method := law_method(member):
            wrap = find("meanfield:pointwise")
            if member.__globals__ is not wrap.__globals__:
                setattr(cls, name, wrap(method))
    if str(cls.__doc__).startswith(f"{cls.__name__}("):
        cls.__doc__ = cls.__name__
    own, fields = inspect.get_annotations(cls), vars(cls)["__dataclass_fields__"]
    for parent in reversed(cls.__bases__):
        inherited = getattr(parent, "__dataclass_fields__", {})
        fields.update({name: field for name, field in inherited.items() if name not in own})
    for field, name in itertools.product(fields.values(), ("default", "default_factory")):
        if isinstance(getattr(field, name), type(dataclasses.MISSING)):  # pickle made a copy of it
            setattr(field, name, dataclasses.MISSING)


@functools.cache
def _subclass(cls: type) -> type:
    members = {name: getattr(cls, name) for name in ("__module__", "__qualname__", "__doc__")}
    for init in (vars(base).get("__init__") for base in cls.__mro__):
        if code_name(init) and "__create_fn__" not in code_name(init):  # not made by dataclasses
            members.setdefault("__init__", init)
    new = type(cls)(cls.__name__, (cls,), members)  # type: ignore[misc]
    _originals[new] = cls
    return new
