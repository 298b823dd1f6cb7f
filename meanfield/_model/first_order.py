"""First derivatives for a result that is computed in NumPy, from known values."""

from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._errors import ModelError, is_traced
from .._numerics.compiling import is_transformed, untransformed


def at_known_values(tree: Any, name: str) -> Any:
    """`tree` without the derivatives that it carries."""
    if is_traced(tree):
        tree = jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
    if is_traced(tree) or (is_transformed() and is_traced(jnp.zeros(1) + 1)):
        raise ModelError(
            f"{name} adapts its mesh to the values, so it cannot run under jit or vmap. "
            f"Call it in a loop, or under jax.grad."
        )
    return tree


def with_slopes(value: Any, slopes: Callable[[], Any], params: Any) -> Any:
    """`value`, with the Jacobians `slopes()` in any of `params` that is being differentiated."""
    if not is_traced(params):
        return value
    with untransformed():
        known = slopes()
    for parameter, slope in zip(jax.tree.leaves(params), jax.tree.leaves(known)):
        if is_traced(parameter):
            value = value + _change(parameter, jnp.asarray(slope))
    return value


@jax.custom_jvp
def _change(parameter: Array, slope: Array) -> Array:
    return jnp.zeros(slope.shape[: slope.ndim - parameter.ndim])


@_change.defjvp
def _change_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    parameter, slope = primals
    change = jnp.tensordot(_constant(slope, parameter), tangents[0], parameter.ndim)
    return jnp.zeros(change.shape), change


@jax.custom_jvp
def _constant(slope: Array, parameter: Array) -> Array:
    return slope


@_constant.defjvp
def _no_second_derivative(primals: tuple, tangents: tuple) -> NoReturn:
    raise ModelError("This result has first derivatives only. Take differences of those.")
