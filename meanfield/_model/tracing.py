"""Calling users' functions, with JAX's tracing errors turned into short `ModelError`s."""

import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from .._errors import ModelError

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
_LIBRARIES = ("site-packages", "dist-packages", __file__)


def call(function: Callable, name: str, *args: Any) -> Any:
    """`function(*args)`, where `name` is what the user knows the function as."""
    try:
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


def check_indices(jaxpr: Any) -> None:
    """Refuse a fixed index beyond the end of an array, which JAX would clamp in silence."""
    fixed = {  # JAX wraps a negative index by a `select_n`
        eqn.outvars[0]: int(eqn.invars[1].val)
        for eqn in jaxpr.eqns
        if eqn.primitive.name == "select_n"
        and isinstance(eqn.invars[1], Literal)
        and jnp.issubdtype(jnp.result_type(eqn.invars[1].val), jnp.integer)
    }
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "dynamic_slice":
            for start, size in zip(eqn.invars[1:], eqn.invars[0].aval.shape):
                index = int(start.val) if isinstance(start, Literal) else fixed.get(start, 0)
                if not -size <= index < size:
                    raise ModelError(
                        f"Index {index} is out of range for {size} entries. The first is 0."
                    )


def _explain(error: Exception, name: str) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [f.line for f in frames if f.line and not any(s in f.filename for s in _LIBRARIES)]
    where = f"\n    {own[-1]}" if own else ""
    # NumPy reports a failed assignment to one of its arrays as an error of its own.
    if isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
        return f"{name} writes into a NumPy array. Build the result with jax.numpy.{where}"
    for kind, hint in _HINTS.items():
        if isinstance(error, kind):
            return f"{name} {hint}.{where}"
    return f"{name} failed with {type(error).__name__}: {str(error).splitlines()[0]:.300}{where}"
