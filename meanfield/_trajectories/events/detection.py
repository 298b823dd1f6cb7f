"""Finding the first switch that changes within a step.

`diffrax.Event` compares only the two ends of a step, so it would miss a pulse between them.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.arrays import EPS, finite_or_zero, magnitude, uniform
from ..._numerics.tolerances import ROUNDING, TINY
from ..segment import Segment
from .sliding import SHARE_SLACK
from .switches import LEAST_JUMP, bisect

if TYPE_CHECKING:
    from ..steppers.base import Polynomial

# The switches are sampled at these fractions of a step. The quartic through the samples lies
# within the range of its Bernstein coefficients.
_NODES = np.array([0, 0.17, 0.48, 0.81, 1])
_TO_BERNSTEIN = np.linalg.inv(
    [[math.comb(4, j) * s**j * (1 - s) ** (4 - j) for j in range(5)] for s in _NODES]
)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 4))
_RESOLVED = 0.02  # of an argument's size: its highest Chebyshev terms, if the samples resolve it
_HALVING = 2.0**5  # the error, in tolerances, for which the controller about halves a step
_GRAZING = 1e-8  # of the run's length: a parabola that dips for less has a depth of one rounding
_LASTING = 1e-4  # of the time so far: a change counts for that long, however short the step
_SHARP = 1e-3  # a target is hit if its time is known to this share, however small the overshoot
_SUDDEN = 0.9  # a change in the drift is a jump if this share of it has no part in the other half
_TIME_NOISE = 8 * EPS
_LEAST_ERROR = 1e-290  # of a target's value, so that one which underflows to zero is no hit


class SwitchEvent(NamedTuple):
    t: Array
    y: Array
    directions: Array  # ±1 for each switch that changes, then for each sliding surface that is left


def no_event(segment: Segment, y: Array) -> SwitchEvent:
    count = segment.regime.cells.size + segment.regime.defining.size
    return SwitchEvent(jnp.zeros(()), y, jnp.zeros(count))


def _values(segment: Segment, t: Array, x: Array) -> Array:
    return segment.problem.event_values(segment.clock(t), x, segment.regime)


def _directions(segment: Segment, z: Array, slack: Array | None = None) -> Array:
    """+1 for what has left its cell upward, by more than any `slack`, and −1 downward."""
    regime, count = segment.regime, segment.regime.cells.size

    def moved(z: Array) -> Array:
        cells = segment.problem.cell_changes(z[:count], regime.cells) * (regime.surfaces < 0)
        return jnp.concatenate([cells, jnp.floor(z[count:])])

    if slack is None:
        return 1.0 * ((change := moved(z)) > 0) - (change < 0)
    return 1.0 * (moved(z - slack) > 0) - (moved(z + slack) < 0)


def first_event(segment: Segment, curve: "Polynomial", error: Array) -> tuple[SwitchEvent, Array]:
    """The event in a step with this dense output and local error, if any, and a measure of the step
    that is over 1 if it is too long to tell."""
    evaluate, (segment, curve, error) = curve.evaluate, lax.stop_gradient((segment, curve, error))
    t0, t1, ts = curve.t0, curve.t1, segment.problem.ts
    times = jnp.append(t0 + (t1 - t0) * _NODES[:-1], t1)
    xs = jax.vmap(lambda t: segment.state(curve.evaluate(t)))(times)
    z, slack, z_error, trend = _sampled(segment, times, xs, segment.state(error))

    changed = jax.vmap(_directions, (None, 0, None))(segment, z[1:], slack)
    marginal = _within_tolerance(segment, t1, t1 - t0, xs[-1], z[-1], trend, z_error)
    changed = changed.at[-1].set(jnp.where(changed[-1], changed[-1], marginal))
    first = jnp.argmax(changed.any(axis=1))
    directions = changed[jnp.argmax(changed != 0, axis=0), jnp.arange(slack.size)]

    def values_at(t: Array) -> Array:
        return _values(segment, t, segment.state(curve.evaluate(t)))

    def crossed(z: Array) -> Array:
        return directions * (directions * _directions(segment, z) > 0)

    def locate() -> tuple[Array, Array, Array]:
        before, after = bisect(lambda t: crossed(values_at(t)).any(), t0, times[first + 1])
        found = crossed(there := values_at(after))
        # A switch that no sample showed to change may have changed by then.
        missed = _directions(segment, there, slack) * (directions == 0)
        when = jnp.where(before == t0, t0, after)
        return when, jnp.where(found.any(), found, changed[first]), missed.any()

    t, found, missed = lax.cond(directions.any(), locate, lambda: (t1, directions, False))
    coarseness = jnp.maximum(_coarseness(segment, z, slack, directions), _HALVING * missed)
    long = t1 - t0 > _GRAZING * jnp.minimum(ts[-1] - ts[0], segment.clock(t1) - ts[0] + t1 - t0)
    return SwitchEvent(t, evaluate(t), found), coarseness * long


def _sampled(
    segment: Segment, times: Array, xs: Array, error: Array
) -> tuple[Array, Array, Array, Array]:
    """The event functions at these times and states; how far the tolerance, and the step's own
    error, can move each at the last; and how far each has moved in the step.

    Compiled code may round a function of the time differently in two places. So the tolerance has
    the last digits of the time in it, and a function of the time alone moves on by those too.
    """
    problem, x, times = segment.problem, xs[-1], jax.vmap(segment.clock)(times)
    moves = jnp.stack([segment.tolerance(x), error + problem.rtol * abs(x)])
    xs = jnp.vstack([xs, x + moves * (0.5 + uniform(x.shape))])
    times = jnp.append(times, times[-1] + np.array([_TIME_NOISE, 0]) * jnp.abs(times[-1]))
    z = jax.vmap(problem.event_values, (0, 0, None))(times, xs, segment.regime)
    slack, z_error = finite_or_zero(jnp.abs(z[-2:] - z[-3]))
    is_share = np.arange(slack.size) >= problem.switches.size
    in_time = np.pad(~problem.switches.on_state, (0, is_share.sum()))
    if problem.target is not None:  # its slope is a function of the state
        in_time[problem.switches.size - 2] = False
    if problem.impulses is not None:  # their times are exact
        slack = slack.at[0].set(0)
    return z[:-2], slack + SHARE_SLACK * is_share, z_error, jnp.where(in_time, z[-2], z[-3]) - z[0]


def _within_tolerance(
    segment: Segment, t: Array, h: Array, x: Array, z: Array, trend: Array, error: Array
) -> Array:
    """The directions of the changes at a step's end that count, though within the tolerance."""
    final, now = _directions(segment, z), segment.clock(t)
    onward = final * (final * trend > 0)
    onward *= _matter(segment, h, now, x, onward)
    if segment.problem.target is None:
        return onward
    i, elapsed = segment.regime.cells.size - 1, now - segment.problem.ts[0]
    sharp = (error[i] + _LEAST_ERROR) * h < _SHARP * elapsed * jnp.abs(trend[i])
    return onward.at[i].set(final[i] * sharp)


def _matter(segment: Segment, h: Array, t: Array, x: Array, directions: Array) -> Array:
    """Whether changes that lie within the tolerance alter the drift by enough to be events.

    Guards such as where(x > 0, x, 0) flicker with the rounding errors of every empty entry.
    """
    cells, h = segment.regime.cells, jnp.maximum(h, _LASTING * (t - segment.problem.ts[0]))

    def alters() -> Array:
        both = jnp.stack([cells, cells + directions[: cells.size]])
        before, after = jax.vmap(segment.problem.smooth_drift, (None, None, 0))(t, x, both)
        return jnp.any(h * jnp.abs(after - before) > segment.tolerance(x))

    return lax.cond(directions.any(), alters, lambda: False) & (
        jnp.arange(directions.size) < cells.size
    )


def _coarseness(segment: Segment, z: Array, slack: Array, directions: Array) -> Array:
    """Over 1 if an argument may leave its cell between samples, or may cross more than once."""
    moves, sizes = finite_or_zero(z - z[0]), finite_or_zero(jnp.abs(z).max(axis=0))
    hull, slack = z[0] + _TO_BERNSTEIN @ moves, slack + ROUNDING * sizes
    strays = jax.vmap(_directions, (None, 0, None))(segment, hull[1:], slack).any(axis=0)
    turns = jnp.any(directions * jnp.diff(hull, axis=0) < -slack, axis=0)
    # Five samples say nothing of a longer wave. The highest terms keep steps shorter than that.
    widths = jnp.append(
        segment.problem.switches.cell_widths, jnp.ones(segment.regime.defining.size)
    )
    tail = jnp.abs(_TO_CHEBYSHEV[3:] @ moves).sum(axis=0)
    tail /= _RESOLVED * jnp.minimum(sizes, widths) + 4 * slack + TINY
    return jnp.maximum(
        jnp.minimum(tail.max(), _HALVING), _HALVING * jnp.where(directions, turns, strays).any()
    )


def unseen_jump(segment: Segment, t0: Array, t1: Array, y0: Array, y1: Array) -> Array | float:
    """A measure of the step that is over 1 if it passes a jump that is no switch.

    The derivatives would miss its effect. No step is short enough, so such a run stalls there.
    """
    problem = segment.problem
    in_time = problem.switches.unseen_in_time and bool(jax.tree.leaves(problem.schedule))
    if not (segment.system.depth and (problem.switches.unseen_in_state or in_time)):
        return 0.0
    segment, t0, t1, y0, y1 = lax.stop_gradient((segment, t0, t1, y0, y1))
    x0, x1 = segment.state(y0), segment.state(y1)
    states = jnp.stack([x0, (x0 + x1) / 2, x1, x0 + magnitude(x0) * uniform(x0.shape)])
    times = jax.vmap(segment.clock)(t0 + in_time * (t1 - t0) * np.array([0, 0.5, 1, 0]))
    drifts = jax.vmap(segment.problem.smooth_drift, (0, 0, None))(
        times, states, segment.regime.cells
    )
    drifts = finite_or_zero(drifts) / segment.tolerance(x1)
    first, second = jnp.diff(drifts[:3], axis=0)
    bend, change = jnp.abs(second - first).max(), (jnp.abs(first) + jnp.abs(second)).max()
    return _HALVING * ((bend > _SUDDEN * change) & (bend > LEAST_JUMP * jnp.abs(drifts).max()))
