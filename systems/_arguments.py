"""Reading the arguments that the systems have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf


def is_known(*values: Any) -> bool:
    """Whether the numbers can be looked at, as they cannot under jit, vmap or grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def numbers(value: Any, name: str) -> Any:
    """A number or a list of numbers, as an array."""
    try:
        array = np.asarray(value, float) if is_known(value) else jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise mf.ModelError(f"{name} must be a number or a list of them, not {value!r}.") from None
    if array.ndim > 1 or array.size == 0:
        raise mf.ModelError(
            f"{name} must be a number or a list of them; it has shape {array.shape}."
        )
    return array


def number(value: Any, name: str) -> Any:
    if (array := numbers(value, name)).ndim:
        raise mf.ModelError(f"{name} must be one number; it has shape {array.shape}.")
    return array


def labelled(value: Any) -> Any:
    """A pandas or xarray vector as a dictionary, unless its labels only count its entries."""
    if getattr(value, "ndim", None) != 1 or not hasattr(value, "to_dict"):
        return value
    series = value if hasattr(value, "iloc") else value.to_series()
    if series.index.has_duplicates:
        raise mf.ModelError(
            f"The label {series.index[series.index.duplicated()][0]!r} is there twice."
        )
    return value if np.array_equal(series.index, range(len(series))) else series.to_dict()


def _aligned(values: dict[str, Any]) -> dict[str, Any]:
    """Labelled vectors in the order of the first, or of their labels if those are places."""
    named = {name: labelled(v) for name, v in values.items() if labelled(v) is not v}
    order = list(next(iter(named.values()), ()))
    order = sorted(order) if set(order) == set(range(len(order))) else order
    for name, value in named.items():
        if set(value) != set(order):
            raise mf.ModelError(f"{name} has the labels {list(value)}, but others have {order}.")
    return values | {name: [value[label] for label in order] for name, value in named.items()}


def per_class(classes: int | None = None, **values: Any) -> list[Array]:
    """Each value with one entry for each class. A scalar stands for the same in all."""
    arrays = {name: numbers(value, name) for name, value in _aligned(values).items()}
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len({*lengths.values(), classes} - {None}) > 1:
        given = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        expected = "" if classes is None else f" There are {classes} classes."
        raise mf.ModelError(f"Lengths differ: {given}.{expected} Give one value for each class.")
    size = classes or max(lengths.values(), default=1)
    return [array + np.zeros(size) for array in arrays.values()]


def whole(value: Any, name: str, least: int = 1) -> int:
    """A size, which fixes the model's structure."""
    if not is_known(value):
        raise mf.ModelError(f"{name} is a size, so it cannot be traced by jit, vmap or grad.")
    size = numbers(value, name)
    if size.ndim == 0 and size >= 2**63:
        raise mf.ModelError(f"{name} is {value}, which is too large to count.")
    if size.ndim or not size >= least or not float(size).is_integer():
        raise mf.ModelError(f"{name} is {value}, but must be a whole number of at least {least}.")
    return int(size)
