"""Finding the first switch that changes within a step, and the mode that follows it.

`diffrax.Event` compares only the two ends of a step, so it would miss a pulse between them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import finite_or_zero, magnitude, select, uniform
from .._numerics.tolerances import ROUNDING, TINY
from .piece import Piece
from .problem import Problem
from .sliding import Mode, attach, detach, settle
from .steps import Estimate
from .switches import bisect, is_jump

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
_SHARE_SLACK = 1e-9  # how far outside [0, 1] rounding may put the share of a sliding surface
_PARALLEL = 1e-9  # the sine of the angle between two surfaces that are one
_LASTING = 1e-4  # of the time so far: a change counts for that long, however short the step
_SHARP = 1e-3  # a target is hit if its time is known to this share, however small the overshoot
_LEAST_ERROR = 1e-290  # of a target's value, so that one which underflows to zero is no hit


class Event(NamedTuple):
    t: Array
    y: Array
    ways: Array  # ±1 for each switch that changes, and then for each sliding surface that is left


def no_event(piece: Piece, y: Array) -> Event:
    return Event(jnp.zeros(()), y, jnp.zeros(piece.mode.cells.size + piece.mode.leaders.size))


def _gaps(piece: Piece, t: Array, x: Array) -> Array:
    return piece.problem.margins(piece.clock(t), x, piece.mode)


def _ways(piece: Piece, z: Array, slack: Any = 0.0) -> Array:
    """+1 for what has left its cell upward by more than `slack`, and −1 downward."""
    mode, count = piece.mode, piece.mode.cells.size

    def moved(z: Array) -> Array:
        switches = (piece.problem.switches.cells(z[:count]) - mode.cells) * (mode.surfaces < 0)
        return jnp.concatenate([switches, jnp.floor(z[count:])])

    return 1.0 * (moved(z - slack) > 0) - (moved(z + slack) < 0)


def first_event(piece: Piece, curve: Any, estimate: Estimate) -> tuple[Event, Array]:
    """The event in a step with the dense output `curve`, if any, and a measure of the step that is
    over 1 if it is too long to tell."""
    evaluate, (piece, curve, estimate) = curve.evaluate, lax.stop_gradient((piece, curve, estimate))
    t0, t1, ts = curve.t0, curve.t1, piece.problem.ts
    times = jnp.append(t0 + (t1 - t0) * _NODES[:-1], t1)
    xs = jax.vmap(lambda t: piece.state(curve.evaluate(t)))(times)
    # Two more samples show what the tolerance, and the step's own error, do to each argument.
    blurs = piece.tolerance(xs[-1]), piece.state(estimate.error) + piece.problem.rtol * abs(xs[-1])
    xs = jnp.vstack([xs, xs[-1] + jnp.stack(blurs) * (0.5 + uniform(xs[0].shape))])
    z = jax.vmap(_gaps, (None, 0, 0))(piece, jnp.append(times, times[-1:].repeat(2)), xs)
    z, (slack, error) = z[:-2], finite_or_zero(jnp.abs(z[-2:] - z[-3]))
    slack = slack.at[piece.mode.cells.size :].add(_SHARE_SLACK)

    clear = jax.vmap(_ways, (None, 0, None))(piece, z[1:], slack)
    faint = _ways(piece, z[-1]) * (_ways(piece, z[-1]) * (z[-1] - z[0]) > 0)
    faint *= _matter(piece, t1 - t0, piece.clock(t1), xs[-3], faint)
    if piece.problem.target is not None:
        i, elapsed = piece.mode.cells.size - 1, piece.clock(t1) - ts[0]
        sharp = (error[i] + _LEAST_ERROR) * (t1 - t0) < _SHARP * elapsed * jnp.abs(
            z[-1, i] - z[0, i]
        )
        faint = faint.at[i].set(_ways(piece, z[-1])[i] * sharp)
    changed = clear.at[-1].set(jnp.where(clear[-1], clear[-1], faint))
    first = jnp.argmax(changed.any(axis=1))
    ways = changed[jnp.argmax(changed != 0, axis=0), jnp.arange(slack.size)]

    def gaps_at(t: Array) -> Array:
        return _gaps(piece, t, piece.state(curve.evaluate(t)))

    def crossed(t: Array) -> Array:
        return ways * (ways * _ways(piece, gaps_at(t)) > 0)

    def locate() -> tuple[Array, Array, Array]:
        before, after = bisect(lambda t: crossed(t).any(), t0, times[first + 1])
        found = crossed(after)
        # A switch that no sample showed to change may have changed by then.
        missed = _ways(piece, gaps_at(after), slack) * (ways == 0)
        when = jnp.where(before == t0, t0, after)
        return when, jnp.where(found.any(), found, changed[first]), missed.any()

    t, found, missed = lax.cond(ways.any(), locate, lambda: (t1, ways, False))
    coarseness = jnp.maximum(_coarseness(piece, z, slack, ways), _HALVING * missed)
    long = t1 - t0 > _GRAZING * jnp.minimum(ts[-1] - ts[0], piece.clock(t1) - ts[0] + t1 - t0)
    return Event(t, evaluate(t), found), coarseness * long


def _matter(piece: Piece, h: Array, t: Array, x: Array, ways: Array) -> Array:
    """Whether changes that lie within the tolerance alter the drift by enough to be events.

    Guards such as where(x > 0, x, 0) flicker with the rounding errors of every empty entry.
    """
    cells, h = piece.mode.cells, jnp.maximum(h, _LASTING * (t - piece.problem.ts[0]))

    def alters() -> Array:
        both = jnp.stack([cells, cells + ways[: cells.size]])
        before, after = jax.vmap(piece.problem.smooth_drift, (None, None, 0))(t, x, both)
        return jnp.any(h * jnp.abs(after - before) > piece.tolerance(x))

    return lax.cond(ways.any(), alters, lambda: False) & (jnp.arange(ways.size) < cells.size)


def _coarseness(piece: Piece, z: Array, slack: Array, ways: Array) -> Array:
    """Over 1 if an argument may leave its cell between samples, or may cross more than once."""
    moves, sizes = finite_or_zero(z - z[0]), finite_or_zero(jnp.abs(z).max(axis=0))
    hull, slack = z[0] + _TO_BERNSTEIN @ moves, slack + ROUNDING * sizes
    strays = jax.vmap(_ways, (None, 0, None))(piece, hull[1:], slack).any(axis=0)
    turns = jnp.any(ways * jnp.diff(hull, axis=0) < -slack, axis=0)
    # Five samples say nothing of a longer wave. The highest terms keep steps shorter than that.
    widths = jnp.append(piece.problem.switches.widths, jnp.ones(piece.mode.leaders.size))
    tail = jnp.abs(_TO_CHEBYSHEV[3:] @ moves).sum(axis=0)
    tail /= _RESOLVED * jnp.minimum(sizes, widths) + 4 * slack + TINY
    return jnp.maximum(
        jnp.minimum(tail.max(), _HALVING), _HALVING * jnp.where(ways, turns, strays).any()
    )


def cross(
    problem: Problem, t: Array, x: Array, mode: Mode, ways: Array
) -> tuple[Mode, Array, Array]:
    """The mode after an event, the switch that set its time, and whether it needs a sliding surface
    for which there is no room. Of several surfaces met at once, this takes one."""
    count, switches = mode.cells.size, problem.switches
    first = jnp.argmax(ways != 0)  # past the switches, if it is a surface that is left
    ways, leaving = ways[:count], ways[count:] * ~ways[:count].any()
    if problem.target is not None:
        first = jnp.where(ways[-1] != 0, count - 1, first)
    members = (ways != 0) & ((jnp.arange(count) == first) | _coincide(problem, t, x, mode, first))
    gaps, new = problem.gaps(t, x, mode.cells), detach(mode, leaving) if leaving.size else mode
    new = new._replace(cells=new.cells + members * ways)
    x = problem.jump(t, x, mode, new)
    cells, jumped = problem.refreshed(t, x, new.cells, gaps, members)
    new = new._replace(cells=cells)
    if not mode.leaders.size:
        return new, first, jnp.array(False)
    new = detach(new, -1 * (jumped[new.leaders] & (new.leaders >= 0)))
    if problem.slides:
        new = settle(problem, t, x, new, _SHARE_SLACK)
    approach = problem.approach(t, x, new.cells, problem.drift(t, x, new))[first]
    returns = jnp.asarray(switches.may_slide)[first] & (ways[first] * approach < 0)
    if not problem.slides:
        return new, first, returns
    full = (new.leaders >= 0).all()
    new = select(returns & ~full, attach(new, members, first, mode.cells), new)
    new = settle(problem, t, x, new, _SHARE_SLACK)
    cells = problem.refreshed(t, x, new.cells, problem.gaps(t, x, cells), new.surfaces >= 0)[0]
    return new._replace(cells=cells), first, returns & full


def drift_jumps(problem: Problem, t: Array, x: Array, mode: Mode, ways: Array) -> Array:
    """Whether an event is a jump of the drift in the state, not just a guard or a kink."""
    if not problem.switches.may_slide.any():
        return jnp.array(False)
    beyond = mode.cells + problem.switches.may_slide * ways[: mode.cells.size]
    states = jnp.stack([x, x, x + magnitude(x) * uniform(x.shape)])
    cells = jnp.stack([mode.cells, beyond, mode.cells])
    return is_jump(*jax.vmap(problem.smooth_drift, (None, 0, 0))(t, states, cells))


def _coincide(problem: Problem, t: Array, x: Array, mode: Mode, one: Array) -> Array:
    """Which switches of the state have the same normal as this one: a test may be written twice."""
    if not problem.switches.on_state.any():
        return jnp.array(False)
    velocities = uniform((2, x.size))
    a, b = jax.vmap(problem.approach, (None, None, None, 0))(t, x, mode.cells, velocities)
    parallel = jnp.abs(a * b[one] - b * a[one]) <= _PARALLEL * jnp.abs(a * b[one])
    on_state = jnp.asarray(problem.switches.on_state)
    return parallel & on_state & on_state[one]
