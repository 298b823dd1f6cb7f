"""The derivatives of a root, by the implicit function theorem."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.kernels import drift, jacobian_product
from .._numerics.arrays import AnyArray, Map
from .equation import Equation


def refined(solve: Map, product: Map, b: AnyArray) -> AnyArray:
    """One round of refinement mends bad pivots, and brings in any slope that is infinite."""
    v = solve(b)
    return v + solve(b - product(v))


@jax.custom_jvp
def implicit_root(equation: Equation, x: Array, simple: Array) -> Array:
    """The root `x`, as a function of the equation. Its derivatives are NaN unless it is `simple`.

    optimistix's `ImplicitAdjoint` knows nothing of conservation laws or of scales.
    """
    return x


@implicit_root.defjvp
def _implicit_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    equation, x, simple = primals
    x = implicit_root(equation, lax.stop_gradient(x), simple)
    fixed, there = lax.stop_gradient((equation, x))
    laws = fixed.laws.echelon(fixed.noise(there))

    def residual(equation: Equation) -> Array:
        moving = laws._replace(laws=equation.differentiable().laws)
        return equation.residual(x, equation.kernels(drift, x), moving)

    def product(laws_now: AnyArray, v: Array) -> Array:
        return laws_now.with_totals(v, -equation.kernels(jacobian_product, x, v))

    push = jax.jvp(residual, (equation,), tangents[:1])[1]
    exact = partial(product, laws._replace(laws=equation.differentiable().laws))
    matrix = fixed.linearise(there).jacobian.factor(laws, fixed.pivot_sizes(there))
    return x, refined(matrix.differentiable(exact), exact, push) * jnp.where(simple, 1.0, jnp.nan)
