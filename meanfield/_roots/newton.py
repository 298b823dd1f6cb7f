"""Damped Newton with the natural monotonicity test. Unlike the flow, it finds saddles too.

A step is accepted if the next correction, with the same matrix, is shorter than this one. That
test does not see the scale of any equation. See Deuflhard, Newton Methods for Nonlinear Problems
(2004).
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np

from .._numerics.arrays import AnyArray, clip, namespace, select_rows
from .deflation import Deflation
from .equation import Equation, Local
from .iteration import short_of_bounds, snapped, step_weights
from .tolerances import ACCURACY, AS_ZERO

# A step damped below this is taken though it fails the test, to get out of a local minimum.
_LEAST_DAMPING = 0.02
_RISE, _FALL = (2, 10), (0.1, 0.5)  # the factors on the damping after a success, and a failure
_MOST_FAILURES = 20  # in a row; they go on while the drift is not finite
_SLOW = 0.9  # a contraction that is no progress: even a sixfold root does better
_MOST_SLOW_STEPS = 12
# A step that takes an entry all but this share of the way to zero, or to a bound, goes there.
# Rounding would otherwise keep it from ever arriving.
_ARRIVED = 1e-3


class _State(NamedTuple):
    local: Local
    done: AnyArray
    damping: AnyArray
    failures: AnyArray
    slow_steps: AnyArray
    last_step: AnyArray
    deflation: Deflation | None


@dataclasses.dataclass(frozen=True)
class DampedNewton:
    deflation: Deflation | None = None

    max_steps: ClassVar[int] = 300  # far from any root, the error only halves with each

    def start(self, equation: Equation, local: Local) -> _State:
        xp, batch = namespace(local.x), local.x.shape[:-1]
        none, last_step = xp.zeros(batch, int), xp.broadcast_to(equation.scale, local.x.shape)
        return _State(local, none > 0, xp.ones(batch), none, none, last_step, self.deflation)

    def step(self, equation: Equation, state: _State) -> _State:
        """One trial. If it fails the test, the next starts from the same point, more damped."""
        xp, x, damping = namespace(state.local.x), state.local.x, state.damping
        step, there, following = _trial(equation, state)
        weights = step_weights(equation, x, there.x)
        length, next_length, curvature = (
            xp.sqrt(((weights * v) ** 2).sum(-1))
            for v in (step, following, following - (1 - damping[..., None]) * step)
        )
        contraction = next_length / length
        passes = (contraction <= 1 - damping / 4) | (damping < _LEAST_DAMPING)
        accepted = passes & xp.isfinite(following).all(-1)
        slow = accepted & ~(contraction < _SLOW)
        converged = (step == 0).all(-1) | (slow & (abs(step) <= ACCURACY * abs(x)).all(-1))
        failures = (state.failures + 1) * ~accepted
        lost = ~xp.isfinite(step).all(-1) | (failures == _MOST_FAILURES)
        lost |= accepted & (AS_ZERO * abs(there.x) > equation.scale).any(-1)

        # The best damping, had the drift the curvature that was just seen.
        best = xp.fmax(damping * length / (2 * curvature), 0)
        damping = xp.minimum(
            damping * xp.where(accepted, clip(best, *_RISE), clip(best, *_FALL)), 1
        )
        moved, stayed = (there, there.x - x), (state.local, state.last_step)
        local, last_step = select_rows(accepted & ~converged & ~lost, moved, stayed)
        slow_steps = state.slow_steps + slow
        done = converged | lost | (slow_steps > _MOST_SLOW_STEPS)
        return _State(local, done, damping, failures, slow_steps, last_step, state.deflation)


def _trial(equation: Equation, state: _State) -> tuple[AnyArray, Local, AnyArray]:
    """Newton's correction, where the damped one leads, and the next correction from there."""
    here, deflation = state.local, state.deflation
    xp, x, noise = namespace(here.x), here.x, equation.noise(here.x)
    laws = equation.laws.echelon(noise)  # the noisiest equations make way for the laws
    noise, sizes = equation.residual_noise(x, noise, laws), abs(x) + abs(state.last_step)
    if deflation is None:
        solve, reach = here.jacobian.factor(laws, sizes).solve, np.asarray(_ARRIVED)
    else:
        solve, reach = deflation.solver(here, laws, sizes), _ARRIVED * ~deflation.hides_faces

    def correction(y: AnyArray, drift: AnyArray) -> AnyArray:
        # Rounding in the equations that hold must not hide the progress of the others.
        residual = equation.residual(y, drift, laws)
        return solve(xp.where(abs(residual) <= noise, 0.0, residual))

    step = correction(x, here.drift)
    if xp is np and not step.any():
        return step, here, step
    aim = snapped(equation, x + state.damping[..., None] * step, lambda to: reach * abs(x - to))
    there = equation.linearise(short_of_bounds(equation, x, aim))
    change = 1.0 if deflation is None else deflation.factor(there.x) / deflation.factor(x)
    return step, there, correction(there.x, change * there.drift)
