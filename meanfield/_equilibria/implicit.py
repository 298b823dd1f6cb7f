"""The derivatives of a root, by the implicit function theorem."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.tangent import factor_on_tangent, linearised
from .equation import Equation
from .verify import pivot_sizes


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
    noise = equation.noise(x)

    def residual(equation: Equation) -> Array:
        return equation.residual(x, equation.drift(x), equation.laws.echelon(noise))

    push = jax.jvp(residual, (equation,), tangents[:1])[1]
    jacobian, laws = linearised(equation.drift, x), equation.laws.echelon(noise)
    matrix = factor_on_tangent(
        equation.drift, x, jacobian, equation.laws, laws, pivot_sizes(equation, x)
    )
    move = matrix.solve(push)
    # One round of refinement mends bad pivots, and brings in any slope that is infinite.
    move += matrix.solve(push - jnp.where(laws.dependent, laws.totals(move), -jacobian(move)))
    return x, move * jnp.where(simple, 1.0, jnp.nan)
