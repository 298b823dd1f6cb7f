"""The Jacobian in state and parameter, with a last row that holds one coordinate fixed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._equilibria.equation import Equation
from .._model.tangent import factor_split_on_tangent, split_on_tangent
from .._numerics.arrays import finite_or_zero
from .._numerics.linear import Map, factor, finite_part, matrix_of
from .._numerics.powers import STEEP
from .._numerics.sparse import Split


class Bordered(NamedTuple):
    solve: Map
    slope: Array  # of the equations in the parameter
    terms: Map  # the product with the entries' sizes, without the last row
    reach: Map  # how far each unknown must move to change some equation by so much
    dense: Array  # the rows of the Jacobian, or none of them if it is `split`
    split: Split | None


def least_ratio(needed: Array, slopes: Array) -> Array:
    """Along the last axis, and where the slope is not zero."""
    return jnp.min(jnp.where(slopes != 0, needed / jnp.abs(slopes), jnp.inf), -1, initial=jnp.inf)


def dense_bordered(push: Map, border: Array, units: Array) -> Bordered:
    jacobian = matrix_of(push, units.size)
    matrix = finite_part(jnp.vstack([jacobian, border]))
    return Bordered(
        factor(lambda v: matrix @ v, units).solve,
        matrix[:-1, -1],
        lambda sizes: jnp.abs(matrix[:-1]) @ sizes,
        lambda needed: least_ratio(needed, matrix[:-1, :-1].T),
        jacobian,
        None,
    )


def split_bordered(
    equation: Equation, u: Array, preference: Array, push: Map, border: Array, units: Array
) -> Bordered | None:
    """By block elimination. One round of refinement makes that stable at a fold, where the block
    is singular (Govaerts and Pryce, 1990)."""
    echelon = equation.laws.echelon(preference)
    if (split := split_on_tangent(equation.drift, u[:-1], equation.laws, echelon)) is None:
        return None
    block, pattern = factor_split_on_tangent(split, echelon, units[:-1]).solve, split.pattern
    slope = push(jnp.zeros(u.size).at[-1].set(1))
    slope = jnp.where(jnp.abs(slope) < STEEP, slope, 0.0)
    along = jnp.append(block(slope), 1)

    def solve(b: Array) -> Array:
        def refine(v: Array, _: None) -> tuple[Array, None]:
            v += jnp.append(block(finite_or_zero(push(v)) - b[:-1]), 0)
            return v + along * (b[-1] - border @ v) / (border @ along), None

        return lax.scan(refine, jnp.zeros_like(b), length=2)[0]

    def reach(needed: Array) -> Array:
        ratios = least_ratio(needed[pattern.rows, None], split.values[:, None])
        coupled = least_ratio(least_ratio(needed, split.left), split.right.T)
        return coupled.at[pattern.cols].min(ratios)

    def terms(sizes: Array) -> Array:
        return abs(split) @ sizes[:-1] + jnp.abs(slope) * sizes[-1]

    return Bordered(solve, slope, terms, reach, jnp.zeros((0, u.size)), split)
