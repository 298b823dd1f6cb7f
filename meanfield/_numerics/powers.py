"""Powers whose derivative is zero where their base rests at zero.

The slope of x^0.8 at 0 is infinite. JAX multiplies it by a tangent of 0 and gets NaN, though a
power of something that does not move does not move either.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .program import Operation

_HUGE = 1e300  # its square is infinite


def times(slope: Array, tangent: Array) -> Array:
    """slope·tangent, which is linear in the tangent, and zero with it whatever the slope."""
    finite = jnp.isfinite(slope)
    huge = jnp.where(slope < 0, -_HUGE, _HUGE)
    return tangent * jnp.where(finite, slope, huge) * jnp.where(finite, 1.0, _HUGE)


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    return base**exponent


def _power_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (base, exponent), value = primals, power(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        change += times(times(power(base, exponent - 1), exponent), tangents[0])
    if not isinstance(tangents[1], SymbolicZero):
        change += value * jnp.log(jnp.where(base == 0, 1.0, base)) * tangents[1]
    return value, change


power.defjvp(_power_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _cube_root(base: Array) -> Array:
    return jnp.cbrt(base)


_cube_root.defjvps(lambda tangent, value, base: times(power(jnp.abs(base), -2 / 3) / 3, tangent))


def with_safe_powers(operation: Operation, *operands: Any) -> Sequence:
    """A rule for running a program."""
    if operation.name not in ("pow", "sqrt", "cbrt"):
        return operation(*operands)
    if any(jnp.result_type(operand) != jnp.float64 for operand in operands):
        return operation(*operands)
    if operation.name == "cbrt":
        return [_cube_root(*operands)]
    return [power(*map(jnp.asarray, (*operands, 0.5)[:2]))]
