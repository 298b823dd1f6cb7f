"""The outer variables that the methods of a model's class read."""

import functools
from typing import Any

from .._errors import ModelError, is_traced
from .._numerics.closures import fingerprint, variables


@functools.lru_cache(64)
def _methods(cls: type) -> list:
    users = [base for base in cls.__mro__ if base.__module__.split(".")[0] not in _LIBRARIES]
    members = [member for base in users for member in vars(base).items()]
    members = [member for name, member in members if not name.startswith("__")]
    return [getattr(m, "fget", None) or getattr(m, "__func__", m) for m in members]


_LIBRARIES = ("meanfield", "equinox", "abc", "builtins")


def _read(cls: type) -> list[tuple[str, Any]]:
    seen: set[int] = set()
    return [pair for method in _methods(cls) for pair in variables(method, seen)]


class Globals:
    """Their values when the model was built, which are part of the key of its compiled code.

    A builder traces its functions at once. A class cannot: its state may be too large to list.
    """

    def __init__(self, cls: type | None = None) -> None:
        values = _read(cls) if cls else []
        self.keys = tuple(fingerprint(value) for _, value in values)
        self.traced = is_traced([value for _, value in values])

    def __hash__(self) -> int:
        return len(self.keys)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Globals) and self.keys == other.keys

    def __reduce__(self) -> tuple:
        return Globals, ()  # another process has variables of its own

    def __deepcopy__(self, memo: dict) -> "Globals":
        return self

    def require_unchanged(self, cls: type) -> None:
        for (name, value), key in zip(_read(cls), self.keys):
            # Lists and dictionaries are often logs or caches, which the methods fill themselves.
            if not isinstance(value, (list, dict)) and fingerprint(value) != key:
                raise ModelError(
                    f"{cls.__name__} reads the variable {name!r}, which has changed since this "
                    f"model was built. Build it again, or make {name!r} a field of the class."
                )
