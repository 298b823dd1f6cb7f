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


def per_class(classes: int | None = None, **values: Any) -> list[Array]:
    """Each value with one entry for each class. A scalar stands for the same in all."""
    arrays = {name: numbers(value, name) for name, value in values.items()}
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
    if size.ndim or not size >= least or not float(size).is_integer():
        raise mf.ModelError(f"{name} is {value}, but must be a whole number of at least {least}.")
    return int(size)


def seeds(seed: Any, replicas: int) -> list[np.random.Generator]:
    """A generator for each replica. Asking for more replicas leaves the first ones unchanged."""
    if not isinstance(seed, (int, np.integer)) or seed < 0:
        raise mf.ModelError(f"seed is {seed!r}, but must be a whole number of at least 0.")
    return np.random.default_rng(seed).spawn(replicas)
