"""Whether a run can go on after a segment and, if not, why."""

import jax.numpy as jnp
from jax import Array

from ..._errors import Status
from ..._model.cutoff import TOLERATED
from ..._numerics.arrays import AnyArray, magnitude
from ..._numerics.tolerances import TINY
from ..segment import Segment
from .run import RUNNING, Progress

# Steps, as shares of the time so far.
_AT_BARRIER = 1e-13  # a shorter one, with the state at the edge of its space, is on its way out
_VANISHING = 1e-60  # none is shorter
# A run is given up when, at the speed of its last _REVIEW steps, it needs _MOST_STEPS more.
_REVIEW, _MOST_STEPS = 50_000, 1e9
_BLOWN_UP = 1e14  # the state's speed times the time so far, over its size at the start
_USUAL_RTOL = 1e-8  # below this, the mass tolerated at a cut-off falls with rtol
_EDGE_NOISE = 10  # times atol: a mass at the cut-off that may be the solver's own error


def tolerated_at_cutoff(rtol: AnyArray, atol: AnyArray) -> Array:
    """The solver's own errors put up to about atol there."""
    return jnp.maximum(
        TOLERATED * jnp.minimum(rtol / _USUAL_RTOL, 1), _EDGE_NOISE * atol.ravel()[-1]
    )


def review(
    segment: Segment, t: Array, x: Array, progress: Progress, last: tuple[Array, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """The code of a run that is at `x`, and the time and steps of the `last` look at its speed."""
    problem, now = segment.problem, segment.clock(t)
    elapsed, steps = now - problem.ts[0], progress.steps - last[1]
    due = steps >= _REVIEW
    stuck = due & ((problem.ts[-1] - now) * steps > _MOST_STEPS * (now - last[0]))
    stuck |= ~(progress.step_size.h > _VANISHING * elapsed + TINY)
    outside, negative = (excess > 0.5 for excess in segment.violation(t, x))
    stuck |= (outside | negative) & (progress.step_size.h <= _AT_BARRIER * elapsed)
    speed = jnp.max(jnp.abs(problem.smooth_drift(now, x, segment.regime.cells)))
    verdicts = [
        (progress.edge_mass > tolerated_at_cutoff(problem.rtol, segment.atol), Status.CUT_OFF),
        (~stuck, RUNNING),
        (outside, Status.LEFT_SPACE),
        (negative, Status.INVALID_INPUT),
        (speed * elapsed > _BLOWN_UP * magnitude(problem.x0), Status.BLOW_UP),
    ]
    code = jnp.array(Status.STALLED.value, int)
    for holds, verdict in reversed(verdicts):
        code = jnp.where(holds, int(verdict), code)
    return code, (jnp.where(due, now, last[0]), jnp.where(due, progress.steps, last[1]))
