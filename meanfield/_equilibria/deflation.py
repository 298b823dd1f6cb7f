"""Deflation: a factor on the drift that hides known roots from Newton's method.

See Farrell, Birkisson and Funke, SIAM J. Sci. Comput. 37 (2015). The faces of the state space can
be hidden too, each in its own equation. That leaves the rates per head of a population model, whose
roots are those with every species present.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import finite_or_zero
from .equation import Equation
from .tolerances import AS_ZERO

MOST_DEFLATED = 8  # roots at a time; those further off have little effect


class Deflation(eqx.Module):
    """The function whose roots are sought from `start`: the deflated drift, and its noise."""

    start: Array
    roots: Array
    count: Array  # how many of those are hidden
    faces: Array  # whether the faces are

    def __call__(self, x: Array, equation: Equation) -> tuple[Array, Array]:
        # Written with its gradient, it adds just one to the rank of a structured Jacobian.
        log, slope = jax.value_and_grad(self._log_factor)(fixed := lax.stop_gradient(x), equation)
        factor = jnp.exp(
            log + jnp.sum(slope * (x - fixed)) - self._log_factor(self.start, equation)
        )
        # An entry without a lower bound may have a face at zero all the same. An upper bound is
        # more often just a box's edge, which is no face of the flow unless a root lies on it.
        upper = jnp.where(jnp.any(self.roots == equation.upper, axis=0), equation.upper, jnp.inf)
        for bound in (finite_or_zero(equation.lower), upper):
            hidden = self.faces & jnp.isfinite(bound) & (x != bound)
            factor /= jnp.where(hidden, jnp.abs(x - bound), 1.0)
        return factor * equation.drift(x), lax.stop_gradient(factor) * equation.noise(x)

    def _log_factor(self, x: Array, equation: Equation) -> Array:
        """Of the product of 1 + 1/distance², with each entry in units of its own size."""
        units = jnp.abs(self.roots) + jnp.abs(self.start) + AS_ZERO * equation.scale
        squares = jnp.sum(((x - self.roots) / units) ** 2, axis=1)
        hidden = jnp.arange(len(self.roots)) < self.count
        return jnp.sum(hidden * jnp.log1p(1 / jnp.where(hidden, squares, 1.0)))
