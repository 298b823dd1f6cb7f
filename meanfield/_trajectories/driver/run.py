"""What a run carries from one segment to the next, and how it begins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._errors import Status
from ..._model.spaces import Simplex
from ..._numerics.arrays import finite_or_zero, magnitude, uniform
from ..events.sliding import Regime
from ..problem import Problem
from ..schedule import inspected
from ..steppers.accuracy import Decay
from ..steppers.automatic import Choice, first_choice
from ..steppers.step_size import StepSize
from ..system import System

RUNNING, TOO_MANY_SURFACES = -1, -2  # codes beside those of `Status`
AT_START, NO_SWITCH = -1, -2  # the time is the start's, or has no derivative

# The first step moves the state by at most this share of its size, and takes this share of the run.
_FIRST_MOVE, _FIRST_SHARE = 1e-3, 1e-2
_ATOL_SHARE, _ATOL_RANGE = 1e-2, (1e-14, 1e-10)  # of rtol, by default, for a state of size 1


class Progress(NamedTuple):
    """What the controller carries from step to step."""

    step_size: StepSize
    decay: Decay | None
    edge_mass: Array  # the most so far
    steps: Array


class Records(NamedTuple):
    """A row for each save time."""

    ys: Array
    regimes: Regime | None  # only a derivative in the time needs them


class Cause(NamedTuple):
    """The last event that had a time of its own. Others may follow from it at once."""

    y: Array  # just before it
    regime: Regime
    after: Array  # y just after it, and after any that followed
    switch: Array
    before: tuple[Array, Array]
    at_once: Array


class Run(NamedTuple):
    code: Array  # of a `Status`, or RUNNING
    t: Array
    lag: Array  # what rounding left out of t
    y: Array  # the state, and then its derivatives
    regime: Regime
    last_event: Array
    last_switch: Array  # that set its time; or AT_START, or NO_SWITCH
    last_turn: Array  # the time of the target's
    cause: Cause | None  # only derivatives need it
    before: tuple[Array, Array]  # with `at_once`, the `Timing` of the next event or a hit
    at_once: Array
    jumped: Array  # whether it has met a jump of the drift in the state
    atol: Array
    progress: Progress
    choice: Choice
    reviewed: tuple[Array, Array]  # the time and the steps when its speed was last judged
    saved: Array  # how many of the times


def begin(system: System) -> Run:
    problem = lax.stop_gradient(system.problem)
    t0, x0, regime = problem.ts[0], problem.start(None), problem.first_regime()
    y0, zero, none = system.start(regime), jnp.zeros(()), jnp.zeros((), int)
    times = inspected(problem.ts) if problem.schedule and problem.span is None else t0[None]
    drifts = problem.dynamics.mapped(lambda t: problem.dynamics_at(t).drift(x0), times)
    hit_already = problem.target is not None and regime.cells[-1] == 0
    code = jnp.where(hit_already, Status.OK.value, RUNNING)
    decay = Decay(x0 > 0, jnp.zeros(x0.shape, bool)) if problem.follows_decay else None
    step_size = StepSize(_first_step(problem.whole_span, x0, drifts[0]), zero + 1)
    start = Cause(y0, regime, y0, none + AT_START, (t0, y0), jnp.array(True))
    return Run(
        code=jnp.where(_is_valid(problem, times), code, Status.INVALID_INPUT.value).astype(int),
        t=t0,
        lag=zero,
        y=y0,
        regime=regime,
        last_event=t0,
        last_turn=t0,
        last_switch=none + AT_START,
        cause=start if system.depth else None,
        before=(t0, y0),
        at_once=jnp.array(True),
        jumped=jnp.array(False),
        atol=_absolute_tolerance(problem, x0, drifts),
        progress=Progress(step_size, decay, zero, none),
        choice=first_choice(),
        reviewed=(t0, none),
        saved=none,
    )


def value_of(switch: Array, values: Array, elapsed: Array) -> Array:
    """That which is zero at the time of an event, among the `values` of the switches."""
    return jnp.append(values, jnp.stack([0.0, elapsed]))[switch]


def first_records(system: System, run: Run, rows: int) -> Records:
    first = Records(run.y, run.regime if system.moves_times else None)
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, *a.shape)), first)


def _is_valid(problem: Problem, times: Array) -> Array:
    ts, x0, impulses = problem.ts, problem.x0, problem.impulses
    valid = problem.dynamics.space.contains(x0) & jnp.all(jnp.diff(ts) >= 0)
    valid &= jnp.isfinite(ts[-1] - ts[0])
    if impulses is not None:
        valid &= jnp.all(impulses.times >= ts[0]) & jnp.isfinite(impulses.changes).all()
    each = problem.dynamics.mapped(lambda t: problem.dynamics_at(t).is_valid(x0), times)
    return valid & each.all()


def _first_step(span: Array, x0: Array, drift: Array) -> Array:
    h = jnp.fmin(_FIRST_SHARE * span, _FIRST_MOVE * magnitude(x0) / abs(drift).max())
    return jnp.where(h > 0, h, 1.0)


def _absolute_tolerance(problem: Problem, x0: Array, drifts: Array) -> Array:
    """By default it goes with the start's size or, if that is empty, with what would build up."""
    if problem.atol is not None:
        return jnp.broadcast_to(problem.atol, problem.x0.shape).ravel()
    drift, span = problem.dynamics_at(problem.ts[0]).drift, problem.ts[-1] - problem.ts[0]
    rate = jnp.max(jnp.abs(finite_or_zero(jax.jvp(drift, (x0,), (uniform(x0.shape),))[1])))
    built = finite_or_zero(jnp.max(jnp.abs(drifts)) / jnp.maximum(rate, 1 / span))
    if problem.impulses is not None:
        built = jnp.maximum(built, jnp.max(jnp.abs(problem.impulses.changes)))
    size = jnp.minimum(magnitude(jnp.where(jnp.any(x0 != 0), x0, built)), 1)
    size = jnp.ones(()) if isinstance(problem.dynamics.space, Simplex) else size
    return jnp.full(x0.size, jnp.clip(_ATOL_SHARE * problem.rtol, *_ATOL_RANGE) * size)
