"""The pickling of a model, for classes that derive from nothing in meanfield."""

from typing import Any, Self

import meanfield as mf


def reduced(value: Any) -> tuple:
    model: Any = mf.Model
    return model.__reduce__(value)


class Stored:
    __reduce__ = reduced

    def __copy__(self) -> Self:
        return self  # these classes are frozen
