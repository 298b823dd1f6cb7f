"""Calling users' functions, with JAX's tracing errors turned into short `ModelError`s."""

import traceback
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._errors import ModelError
from .._numerics.closures import is_library
from .._numerics.program import Code, Program, trace
from .._setup import broadcasting
from .state import Labels, State

_HINTS = {
    jax.errors.TracerArrayConversionError: "uses NumPy on a JAX value. Use jax.numpy instead",
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `min` or `max` on a JAX value. Use jnp.where, jnp.minimum or "
        "jnp.maximum instead"
    ),
    jax.errors.TracerIntegerConversionError: (
        "needs a Python integer where it has a JAX value. Keep sizes out of the parameters"
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a Python number where it has a JAX value. Use jax.numpy in place of `math`, `float` "
        "and NumPy, and keep sizes out of the parameters"
    ),
}


def call(function: Callable, name: str, *args: Any) -> Any:
    """`function(*args)`, where `name` is what the user knows the function as."""
    try:
        with broadcasting():
            return function(*args)
    except ModelError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        message = _explain(error, name)
    raise ModelError(message)


def call_for_array(function: Callable, name: str, *args: Any) -> Array:
    """As `call`, for a function that returns numbers: an array, a list or a scalar."""
    value = call(function, name, *args)
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or jnp.iscomplexobj(array):
        kind = type(value).__name__ if array is None else "complex array"
        raise ModelError(f"{name} must return a real array of one shape; it returned a {kind}.")
    return array.astype(float)


def _user_function(function: Callable, name: str, labels: Labels, first: Any, *rest: Any) -> Array:
    if labels:
        first = labels(first) if callable(labels) else State(first, labels)
    return call_for_array(function, name, first, *rest)


def trace_function(function: Callable, name: str, labels: Labels, *example: Any) -> Program:
    """A user's function that returns numbers. With `labels`, its first argument is a `State`."""
    if not callable(function):
        raise ModelError(f"{name} must be a function, not {function!r:.80}.")

    try:
        program = trace(partial(_user_function, function, name, labels), *example)
    except ModelError as error:
        raise ModelError(str(error)) from None
    _check_indices(program.data.form.code)
    return program


def _check_indices(code: Code) -> None:
    """Refuse a fixed index beyond the end of an array, which JAX would clamp in silence."""
    fixed = dict(code.constants)
    for operation in code.operations:
        array, *indices = operation.inputs or (0,)
        if operation.name == "select_n" and indices[0] in fixed:  # how JAX wraps a negative index
            fixed[operation.outputs[0]] = fixed[indices[0]]
        if operation.name == "dynamic_slice":
            for start, size in zip(indices, code.types[array].shape):
                if not -size <= (index := int(fixed.get(start, 0))) < size:
                    raise ModelError(
                        f"Index {index} is out of range for {size} entries. The first is 0."
                    )


def _explain(error: Exception, name: str) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [f.line for f in frames if f.line and not is_library(f.filename)]
    where = f"\n    {own[-1]}" if own else ""
    # NumPy reports a failed assignment to one of its arrays as an error of its own.
    if isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
        return f"{name} writes into a NumPy array. Build the result with jax.numpy.{where}"
    if str(error).startswith("The truth value of an array"):
        return f"{name} uses `if`, `and`, `min` or `max` on an array. Use jnp.where or `&`.{where}"
    for kind, hint in _HINTS.items():
        if isinstance(error, kind):
            return f"{name} {hint}.{where}"
    return f"{name} failed with {type(error).__name__}: {str(error).splitlines()[0]:.300}{where}"
