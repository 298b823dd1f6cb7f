"""Pseudo-transient continuation: linearly implicit Euler steps that lengthen as the flow settles.

It goes where the flow goes from however poor a start, so it finds stable roots. See Kelley and
Keyes, SIAM J. Numer. Anal. 35 (1998); here the step length follows the local error.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np

from .._numerics.arrays import AnyArray, clip, namespace, select_rows
from .equation import Equation, Local
from .iteration import short_of_bounds, step_weights
from .tolerances import AS_ZERO

# Errors of a step, as shares of each entry. The first stays in a basin, unless near its edge.
CAREFUL, ROUGH = 0.1, 0.4
_SETTLED = 1e-8  # a drift under this share of its terms is left to Newton's method
_SAFETY = 0.8  # the next step is this share of the longest that would pass
# Bounds on the factor between one step and the next. The upper one starts at 1, and rises fourfold
# with each step that is accepted.
_LEAST_GROWTH, _MOST_GROWTH = 0.25, 1e3


class _State(NamedTuple):
    local: Local
    done: AnyArray
    shift: AnyArray  # the inverse of the time step
    growth: AnyArray
    last_step: AnyArray


@dataclasses.dataclass(frozen=True)
class PseudoTransient:
    local_error: float

    max_steps: ClassVar[int] = 300  # a flow that has not settled by then probably never will

    def start(self, equation: Equation, local: Local) -> _State:
        xp, shift = namespace(local.x), equation.fastest_rate(local)
        last_step = xp.broadcast_to(equation.scale, local.x.shape)
        return _State(local, xp.zeros(shift.shape, bool), shift, xp.ones(shift.shape), last_step)

    def step(self, equation: Equation, state: _State) -> _State:
        xp, (x, drift, jacobian) = namespace(state.local.x), state.local
        terms, speeds = jacobian.terms(abs(x) + AS_ZERO * equation.scale), abs(drift)
        laws = equation.laws.echelon(terms + speeds)
        matrix = jacobian.factor(laws, abs(x) + abs(state.last_step), state.shift[..., None])
        aim = x + matrix.solve(equation.residual(x, drift, laws))
        there = equation.linearise(short_of_bounds(equation, x, aim))

        # Half the change in the drift, filtered like the step, is the distance to the trapezoidal
        # rule. A negative determinant means a step that runs back up an unstable direction.
        change = matrix.solve((there.drift - drift) * ~laws.dependent)
        errors = step_weights(equation, x, there.x) * abs(change)
        error = errors.max(-1) / (2 * self.local_error)
        error = xp.where(xp.isfinite(errors).all(-1) & (matrix.sign() > 0), error, np.inf)
        accepted = error <= 1
        local, last_step = select_rows(
            accepted, (there, there.x - x), (state.local, state.last_step)
        )
        return _State(
            local,
            done=(speeds <= _SETTLED * terms).all(-1) | ~xp.isfinite(drift).all(-1),
            shift=state.shift / clip(_SAFETY / xp.sqrt(error), _LEAST_GROWTH, state.growth),
            growth=xp.where(accepted, xp.minimum(4 * state.growth, _MOST_GROWTH), 1.0),
            last_step=last_step,
        )
