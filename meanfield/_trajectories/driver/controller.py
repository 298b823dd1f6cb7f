"""diffrax's step size controller for one segment.

It joins four decisions: whether a step is accepted, how long the next should be, where that must
land, and whether the segment ends.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax

from ..._numerics.arrays import EPS, row
from ..._numerics.compiling import traced_once
from ..segment import Segment
from ..steppers.accuracy import error_norm
from ..steppers.base import SUCCESS, Estimate
from .review import tolerated_at_cutoff
from .run import Progress

_STRETCHED = 1.01  # the most by which a step is lengthened to land on the end
# A segment ends, which resets the clock, when steps fall below this share of it or of the run.
_SHORT_STEP = 1e-9
_SCHEDULE_STEPS = 256  # a smooth schedule is looked at in at least this many

State = tuple[Progress, Array]  # with the number of the next save time


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    rtol: Array
    atol: Array
    first: State
    saves: Array  # their times, on the segment's clock
    end: Array
    # diffrax traces a step three times.
    _adapt: Callable = eqx.field(static=True, default_factory=lambda: traced_once(_adapt))

    norm: ClassVar[Any] = staticmethod(optx.rms_norm)  # type: ignore[misc]

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, *_: Any) -> tuple:  # type: ignore[override]
        (progress, save), longest = self.first, _longest_step(args)
        h = jnp.minimum(progress.step_size.h, longest)
        t1, save = _next_time(args, t0, h, self.end, self.saves, save)
        return t1, (progress, save)

    def adapt_step_size(self, *args: Any) -> tuple:  # type: ignore[override]
        return self._adapt(self.saves, self.end, *args)


def _adapt(
    saves: Array, end: Array, t0: Array, t1: Array, y0: Array, y1: Array, segment: Segment,
    estimate: Estimate, order: None, state: State,
) -> tuple:  # fmt: skip
    y0, y1, segment, estimate = lax.stop_gradient((y0, y1, segment, estimate))
    (last, save), h, elapsed = state, t1 - t0, segment.clock(t1) - segment.problem.ts[0]
    reached, landing = estimate.cut or (t1, y1)
    x1 = segment.state(landing)
    errors = _local_error(segment, last, y0, y1, estimate, elapsed / h), estimate.coarseness
    error = jnp.nanmax(jnp.stack([*errors, *segment.violation(reached, x1)]))
    accepted = error <= 1
    t, x = jnp.where(accepted, t1, t0), jnp.where(accepted, x1, segment.state(y0))
    estimate = estimate._replace(longest=jnp.minimum(estimate.longest, _longest_step(segment)))
    new = Progress(
        last.step_size.after(h, error, estimate),
        last.decay and last.decay.after(x, segment.atol, h < _SHORT_STEP * elapsed),
        jnp.maximum(last.edge_mass, jnp.where(accepted, segment.edge_mass(x1), 0.0)),
        last.steps + 1,
    )
    ends = (t >= end) | _needs_new_clock(t, elapsed, last.step_size.h, new.step_size.h)
    ends |= accepted & jnp.bool(estimate.ends_segment)  # diffrax has made it a float
    ends |= new.edge_mass > tolerated_at_cutoff(segment.problem.rtol, segment.atol)
    result = diffrax.RESULTS.where(ends, diffrax.RESULTS.event_occurred, SUCCESS)
    next_t, save = _next_time(segment, t, new.step_size.h, end, saves, save)
    return accepted, t, next_t, False, (new, save), result


def _local_error(
    segment: Segment, last: Progress, y0: Array, y1: Array, estimate: Estimate, age: Array
) -> Array:
    """In tolerances. The run is `age` steps old, so its time is rounded by `age`·EPS of a step."""
    rtol, atol = segment.problem.rtol, segment.atol
    if last.decay:
        rounding = estimate.rounding + EPS * age * jnp.abs(segment.state(y1 - y0))
        atol = last.decay.tolerance(segment.state(y1), rounding, rtol, atol)
    return error_norm(y0, y1, estimate.error, rtol, atol, segment.atol)


def _needs_new_clock(t: Array, elapsed: Array, last_h: Array, h: Array) -> Array:
    slows = (h < _SHORT_STEP * elapsed) & (_SHORT_STEP * elapsed <= last_h)
    return slows | ~(h > _SHORT_STEP * t)


def _longest_step(segment: Segment) -> Array | float:
    if not segment.problem.schedule:
        return jnp.inf
    span = lax.stop_gradient(segment.problem.whole_span)
    return jnp.where(span > 0, span / _SCHEDULE_STEPS, jnp.inf)


def _next_time(
    segment: Segment, t: Array, h: Array, end: Array, saves: Array, save: Array
) -> tuple[Array, Array]:
    """The end of the next step, which is stretched a little rather than leave a sliver.

    The state gives no warning of a schedule's features, so under one it lands on each save too.
    """
    t1 = jnp.where(t + _STRETCHED * h < end, t + h, end)
    if not segment.problem.schedule:
        return t1, save
    now = lax.stop_gradient(t)
    save = lax.while_loop(
        lambda i: (i < saves.size - 1) & (row(saves, i) <= now), lambda i: i + 1, save
    )
    return jnp.where(row(saves, save) > t, jnp.minimum(t1, row(saves, save)), t1), save
