"""Damped Newton with the natural monotonicity test. Unlike the flow, it finds saddles too.

A step is accepted if the next correction, with the same matrix, is shorter than this one. That
test does not see the scale of any equation. See Deuflhard, Newton Methods for Nonlinear Problems
(2004).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.tangent import factor_on_tangent
from .deflation import Deflation
from .equation import Equation
from .iteration import Iteration, short_of_bounds, step_weights
from .tolerances import ACCURACY, AS_ZERO

# A step damped below this is taken though it fails the test, to get out of a local minimum.
_LEAST_DAMPING = 0.02
_MOST_TRIALS = 20  # in a line search; they go on while the drift is not finite
_SLOW = 0.9  # a contraction that is no progress: even a sixfold root does better
_MOST_SLOW_STEPS = 12
# A step that takes an entry all but this share of the way to zero, or to a bound, goes there.
# Rounding would otherwise keep it from ever arriving.
_ARRIVED = 1e-3


class _State(NamedTuple):
    done: Array
    damping: Array
    slow_steps: Array
    step: Array


class _Trial(NamedTuple):
    x: Array
    contraction: Array
    damping: Array  # for the next trial
    accepted: Array
    number: Any


class DampedNewton(Iteration):
    # The function again. In optimistix's copy, the indices that show its structure are variables.
    deflation: Deflation

    max_steps = 200  # the error in a double root, or far from any, only halves with each

    def start(self, x: Array, equation: Equation, done: Array) -> _State:
        return _State(done, jnp.ones(()), jnp.zeros((), int), equation.scale)

    def advance(self, fn: Any, x: Array, equation: Equation, state: _State) -> tuple:
        drift, jacobian, noise = jax.linearize(fn, x, has_aux=True)
        laws = equation.laws.echelon(noise)  # the noisiest equations make way for the laws
        noise = equation.residual_noise(x, noise, laws)
        sizes = jnp.abs(x) + jnp.abs(state.step)
        matrix = factor_on_tangent(
            lambda y: self.deflation(y, equation)[0], x, jacobian, equation.laws, laws, sizes
        )

        def correction(y: Array, drift: Array) -> Array:
            # Rounding in the equations that hold must not hide the progress of the others.
            residual = equation.residual(y, drift, laws)
            return matrix.solve(jnp.where(jnp.abs(residual) <= noise, 0.0, residual))

        step = correction(x, drift)
        trial = self._search(lambda y: correction(y, fn(y)[0]), x, step, equation, state.damping)
        slow = ~(trial.contraction < _SLOW)
        converged = jnp.all(step == 0) | (slow & jnp.all(jnp.abs(step) <= ACCURACY * jnp.abs(x)))
        lost = ~trial.accepted | jnp.any(AS_ZERO * jnp.abs(trial.x) > equation.scale)
        done = converged | lost | (state.slow_steps + slow > _MOST_SLOW_STEPS)
        new = jnp.where(converged | lost, x, trial.x)
        return new, _State(done, trial.damping, state.slow_steps + slow, new - x)

    def _search(
        self, correction: Callable, x: Array, step: Array, equation: Equation, damping: Array
    ) -> _Trial:
        """The first point along `step` that passes the monotonicity test."""

        def attempt(last: _Trial) -> _Trial:
            aim = x + last.damping * step
            reach = jnp.where(self.deflation.faces, 0.0, _ARRIVED)
            aim = equation.snap(aim, lambda there: reach * jnp.abs(x - there))
            new = short_of_bounds(equation, x, aim)
            following, weights = correction(new), step_weights(equation, x, new)
            length, contraction, bend = (
                self.norm(weights * v)
                for v in (step, following, following - (1 - last.damping) * step)
            )
            contraction = jnp.where(length > 0, contraction / length, 0.0)
            passes = (contraction <= 1 - last.damping / 4) | (last.damping < _LEAST_DAMPING)
            accepted = passes & jnp.all(jnp.isfinite(following))
            # The best damping, had the drift the curvature that was just seen.
            best = jnp.nan_to_num(last.damping * length / (2 * bend))
            factor = jnp.where(accepted, jnp.clip(best, 2, 10), jnp.clip(best, 0.1, 0.5))
            damping = jnp.minimum(factor * last.damping, 1.0)
            return _Trial(new, contraction, damping, accepted, last.number + 1)

        first = _Trial(x, jnp.ones(()), damping, jnp.array(False), 0)
        hopeful = jnp.all(jnp.isfinite(step)) & jnp.any(step != 0)
        return lax.while_loop(
            lambda trial: hopeful & ~trial.accepted & (trial.number < _MOST_TRIALS), attempt, first
        )
