"""The Jacobian on the tangent space, which every implicit step and derivative solves with."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.linear import Factored, Map, factor
from .._numerics.sparse import Split, factor_split
from .._numerics.structure import split_jacobian
from .laws import Echelon, Laws


def linearised(f: Callable[[Array], Array], x: Array) -> Map:
    """v ↦ J·v, for the Jacobian J of `f` at `x`."""
    return jax.linearize(f, x)[1]


def split_on_tangent(
    f: Callable, x: Array, laws: Laws, echelon: Echelon, shift: Array | float = 0.0
) -> Split | None:
    """shift·I − J with a law in each dependent row, if `f` has a structure.

    The law of a group is its plain sum here, which may hold the dependent entry of another law.
    """
    if not laws.structured or (found := split_jacobian(f, x, laws.groups)) is None:
        return None
    (jacobian, structure), free = found, ~echelon.dependent
    jacobian, i, j = jacobian.finite_part(), structure.pattern.rows, structure.pattern.cols
    values = jnp.where(free[i], lax.stop_gradient(shift) * (i == j) - jacobian.values, i == j)
    left, right = -jacobian.left * free, jacobian.right
    if (parts := echelon.parts) is not None and laws.groups is not None:
        labels, long = laws.groups.value, structure.long_groups
        values += parts.heads[i] & ((labels[i] == labels[j]) & (i != j) & ~np.isin(labels[i], long))
        members = jnp.asarray(labels) == long[:, None]
        left = jnp.vstack([left, members & parts.heads, parts.pins])
        right = jnp.vstack([right, members & ~parts.heads, parts.rows * ~parts.pins])
    return Split(structure.pattern, values, left, lax.stop_gradient(right))


def factor_split_on_tangent(matrix: Split, echelon: Echelon, sizes: Array) -> Factored:
    solve, sign = factor_split(matrix, lax.stop_gradient(sizes))
    if (parts := echelon.parts) is None or not len(parts.pins):
        return Factored(solve, sign)
    pinned = parts.pins.any(axis=0)
    return Factored(lambda b: solve(b + parts.heads * parts.total(pinned * b)), sign)


def factor_on_tangent(
    f: Callable,
    x: Array,
    jacobian: Map,
    laws: Laws,
    echelon: Echelon,
    sizes: Array,
    shift: Array | float = 0.0,
) -> Factored:
    """Factor shift·I − J, with the equation of each dependent entry replaced by its law.

    `jacobian` is that of `f` at `x`. The determinant has the sign that shift·I − J has on the
    tangent space.
    """

    def apply(v: Array) -> Array:
        return jnp.where(echelon.dependent, echelon.totals(v), shift * v - jacobian(v))

    if (matrix := split_on_tangent(f, x, laws, echelon, shift)) is None:
        return factor(apply, sizes)
    solve, sign = factor_split_on_tangent(matrix, echelon, sizes)

    def backward(_: Map, b: Array) -> Array:
        return jax.vjp(solve, jnp.zeros_like(b))[1](b)[0]

    return Factored(
        lambda b: lax.custom_linear_solve(apply, b, lambda _, b: solve(b), backward), sign
    )
