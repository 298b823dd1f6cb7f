"""Reading pandas' and xarray's vectors by their labels, without importing either."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ModelError


def as_series(value: Any) -> Any:
    """The pandas Series that `value` is, or that a labelled xarray vector stands for; or None."""
    if getattr(value, "ndim", None) != 1:
        return None
    return (
        value.to_series()
        if hasattr(value, "to_series") and hasattr(value, "dims")
        else (value if hasattr(value, "iloc") else None)
    )


def by_label(value: Any) -> Any:
    """A labelled vector as a dictionary. Anything else is unchanged."""
    if (series := as_series(value)) is None or np.array_equal(series.index, range(len(series))):
        return value
    if series.index.has_duplicates:
        raise ModelError(
            f"The label {series.index[series.index.duplicated()][0]!r} is there twice."
        )
    return series.to_dict()


def in_order(values: Mapping, name: str) -> list:
    """The values of a vector whose labels are not the model's names. Places among them count."""
    labels = list(values)
    if not all(isinstance(label, int) for label in labels) or labels == sorted(labels):
        return list(values.values())
    if sorted(labels) != list(range(len(labels))):
        raise ModelError(
            f"{name} is labelled by numbers that are out of order, so it is not clear which entry "
            f"is which. Label it by the states' names, or pass an array."
        )
    return [values[i] for i in range(len(labels))]
