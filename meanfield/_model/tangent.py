"""The Jacobian on the tangent space, which every implicit step and derivative solves with."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.linear import Factored, Map, factor
from .conservation import Echelon


def linearised(f: Callable[[Array], Array], x: Array) -> Map:
    """v ↦ J·v, for the Jacobian J of `f` at `x`."""
    return jax.linearize(f, x)[1]


def factor_on_tangent(
    jacobian: Map, laws: Echelon, sizes: Array, shift: Array | float = 0.0
) -> Factored:
    """Factor shift·I − J, with the equation of each dependent entry replaced by its law.

    The determinant has the sign that shift·I − J has on the tangent space.
    """
    return factor(
        lambda v: jnp.where(laws.dependent, laws.totals(v), shift * v - jacobian(v)), sizes
    )
