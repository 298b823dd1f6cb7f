"""Powers whose derivative is zero where their base rests at zero.

The slope of x^0.8 at 0 is infinite. JAX multiplies it by a tangent of 0 and gets NaN, though a
power of something that does not move does not move either.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .program import Operation
from .tolerances import HUGE

# Where a matrix must stay finite, `VERTICAL` stands for an infinite slope. No choice of units
# brings that below `STEEP`, nor a true slope above it.
VERTICAL = 1e150
STEEP = 1e100


def times(slope: Array, tangent: Array, capped: bool = False) -> Array:
    """slope·tangent, which is linear in the tangent, and zero with it whatever the slope."""
    if capped:
        return tangent * jnp.where(jnp.isinf(slope), jnp.sign(slope) * VERTICAL, slope)
    finite = jnp.isfinite(slope)
    huge = jnp.where(slope < 0, -HUGE, HUGE)
    return tangent * jnp.where(finite, slope, huge) * jnp.where(finite, 1.0, HUGE)  # HUGE² = ∞


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(capped: bool, base: Array, exponent: Array) -> Array:
    return base**exponent


def _power_jvp(capped: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (base, exponent), value = primals, _power(capped, *primals)
    change = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        slope = times(_power(capped, base, exponent - 1), exponent, capped)
        change += times(slope, tangents[0], capped)
    if not isinstance(tangents[1], SymbolicZero):
        change += value * jnp.log(jnp.where(base == 0, 1.0, base)) * tangents[1]
    return value, change


_power.defjvp(_power_jvp, symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cube_root(capped: bool, base: Array) -> Array:
    return jnp.cbrt(base)


@_cube_root.defjvp
def _cube_root_jvp(capped: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slope = _power(capped, jnp.abs(primals[0]), -2 / 3) / 3
    return _cube_root(capped, *primals), times(slope, tangents[0], capped)


def with_safe_powers(operation: Operation, *operands: Any, capped: bool = False) -> Sequence:
    """A rule for running a program. If `capped`, an infinite slope is a finite one over `STEEP`."""
    if operation.name not in ("pow", "sqrt", "cbrt"):
        return operation(*operands)
    if any(jnp.result_type(operand) != jnp.float64 for operand in operands):
        return operation(*operands)
    if operation.name == "cbrt":
        return [_cube_root(capped, *operands)]
    return [_power(capped, *map(jnp.asarray, (*operands, 0.5)[:2]))]


with_capped_powers = partial(with_safe_powers, capped=True)
