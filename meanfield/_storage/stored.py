"""The base classes of what is stored. All layers import them, so they import the rest late."""

import copy
from typing import Any, Self

import equinox as eqx

from .classes import note_if_empty, usable


def content_of(value: object) -> Any:
    """What an instance of a subclass of a builtin holds besides its attributes."""
    if isinstance(value, dict):
        return list(dict.items(value))  # `value.items` may be a parameter
    if isinstance(value, BaseException):
        return value.args
    return str.__str__(value) if isinstance(value, str) else None


def blank(cls: Any, content: Any) -> Any:
    """An instance with that content and no attributes."""
    if content is None:
        return object.__new__(usable(cls))
    return cls.__new__(cls, *content) if issubclass(cls, BaseException) else cls(content)


def reduce(value: object) -> tuple:
    from .format import reduced

    return reduced(value)


class Stored:
    """An object that is pickled as its kind and its fields, and copied as any other."""

    __reduce__ = reduce

    def __setstate__(self, state: Any) -> None:
        """Only files of formats 0 and 1 call this."""
        from .format import fill

        fill(self, 1, dict(state))

    def __copy__(self) -> Self:
        new = blank(type(self), content_of(self))
        vars(new).update(vars(self))
        return new

    def __deepcopy__(self, memo: dict) -> Self:
        new = memo[id(self)] = blank(type(self), copy.deepcopy(content_of(self), memo))
        vars(new).update(copy.deepcopy(vars(self), memo))
        return new

    def _restored(self) -> None:
        """Derive again what is not stored."""


class StoredModule(Stored, eqx.Module):
    """One that users derive from, so that its class may be in the file too."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        note_if_empty(cls)
        cls.__doc__ = cls.__doc__ or cls.__name__  # else it would list the paths of our classes

    def __getattribute__(self, name: str) -> Any:
        """equinox makes a PyTree of each method that is looked up, which private ones can spare."""
        return (object if name[0] == "_" else eqx.Module).__getattribute__(self, name)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return super().__new__(usable(cls))
