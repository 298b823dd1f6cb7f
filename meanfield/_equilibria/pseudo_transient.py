"""Pseudo-transient continuation: linearly implicit Euler steps that lengthen as the flow settles.

It goes where the flow goes from however poor a start, so it finds stable roots. See Kelley and
Keyes, SIAM J. Numer. Anal. 35 (1998); here the step length follows the local error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.tangent import factor_on_tangent
from .equation import Equation, fastest_rate, terms
from .iteration import Iteration, short_of_bounds, step_weights
from .tolerances import AS_ZERO

# Errors of a step, as shares of each entry. The first stays in a basin, unless near its edge.
CAREFUL, ROUGH = 0.1, 0.4
_SETTLED = 1e-8  # a drift under this share of its terms is left to Newton's method
# Bounds on the factor between one step and the next. The upper one starts at 1, and rises fourfold
# with each step that is accepted.
_LEAST_GROWTH, _MOST_GROWTH = 0.25, 1e3


class _State(NamedTuple):
    done: Array
    shift: Array  # the inverse of the time step
    growth: Array
    step: Array


class PseudoTransient(Iteration):
    local_error: Array

    max_steps = 300  # a flow that has not settled by then probably never will

    def start(self, x: Array, equation: Equation, done: Array) -> _State:
        return _State(done, fastest_rate(equation, x), jnp.ones(()), equation.scale)

    def advance(self, fn: Any, x: Array, equation: Equation, state: _State) -> tuple:
        drift, jacobian, _ = jax.linearize(fn, x, has_aux=True)
        sizes = terms(jacobian, jnp.abs(x) + AS_ZERO * equation.scale)
        laws = equation.laws.echelon(sizes + jnp.abs(drift))
        matrix = factor_on_tangent(
            equation.drift,
            x,
            jacobian,
            equation.laws,
            laws,
            jnp.abs(x) + jnp.abs(state.step),
            state.shift,
        )
        new = short_of_bounds(equation, x, x + matrix.solve(equation.residual(x, drift, laws)))

        # Half the change in the drift, filtered like the step, is the distance to the trapezoidal
        # rule. A negative determinant means a step that runs back up an unstable direction.
        change = matrix.solve(jnp.where(laws.dependent, 0.0, fn(new)[0] - drift)) / 2
        error = jnp.max(step_weights(equation, x, new) * jnp.abs(change)) / self.local_error
        error = jnp.where(jnp.all(jnp.isfinite(change)) & (matrix.sign > 0), error, jnp.inf)
        accepted = error <= 1
        shift = state.shift / jnp.clip(0.8 / jnp.sqrt(error), _LEAST_GROWTH, state.growth)
        return jnp.where(accepted, new, x), _State(
            done=jnp.all(jnp.abs(drift) <= _SETTLED * sizes) | ~jnp.all(jnp.isfinite(drift)),
            shift=shift,
            growth=jnp.where(accepted, jnp.minimum(4 * state.growth, _MOST_GROWTH), 1.0),
            step=jnp.where(accepted, new - x, state.step),
        )
