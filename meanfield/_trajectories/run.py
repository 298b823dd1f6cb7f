"""What a run carries from one segment to the next, and how it begins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._errors import Status
from .._model.spaces import Simplex
from .._numerics.arrays import finite_or_zero, magnitude, uniform
from .control import Control
from .problem import Problem
from .review import RUNNING
from .schedule import inspected
from .sliding import Mode
from .switching import Choice, first_choice

# The first step moves the state by at most this share of its size, and takes this share of the run.
_FIRST_MOVE, _FIRST_SHARE = 1e-3, 1e-2
_ATOL_SHARE, _ATOL_RANGE = 1e-2, (1e-14, 1e-10)  # of rtol, by default, for a state of size 1


class Run(NamedTuple):
    code: Array  # of a `Status`, or RUNNING
    t: Array
    lag: Array  # what rounding left out of t
    y: Array  # the state, and then its derivatives
    mode: Mode
    last_event: Array
    last_switch: Array
    before: tuple[Array, Array]  # with `at_once`, the `Timing` of the next event or a hit
    at_once: Array
    jumped: Array  # whether it has met a jump of the drift in the state
    atol: Array
    control: Control
    choice: Choice
    reviewed: tuple[Array, Array]  # the time and the steps when its speed was last judged
    saved: Array  # how many of the times
    records: tuple[Array, Mode | None]  # at each of the times


def begin(system: Any) -> Run:
    problem = lax.stop_gradient(system.problem)
    t0, x0, mode = problem.ts[0], problem.start(None), problem.first_mode()
    y0, zero, none = system.start(mode), jnp.zeros(()), jnp.zeros((), int)
    times = inspected(problem.ts) if problem.schedule else t0[None]
    drifts = jax.vmap(lambda t: problem.dynamics_at(t).drift(x0))(times)
    hit_already = problem.target is not None and mode.cells[-1] == 0
    code = jnp.where(hit_already, Status.OK.value, RUNNING)
    peak = jnp.where(x0 > 0, jnp.inf, 0.0) if problem.follows_decay else zero
    record = y0, mode if system.moves_times else None
    return Run(
        code=jnp.where(_is_valid(problem, times), code, Status.INVALID_INPUT.value).astype(int),
        t=t0,
        lag=zero,
        y=y0,
        mode=mode,
        last_event=t0,
        last_switch=none - 1,
        before=(t0, y0),
        at_once=jnp.array(True),
        jumped=jnp.array(False),
        atol=_absolute_tolerance(problem, x0, drifts),
        control=Control(_first_step(problem.ts, x0, drifts[0]), zero + 1, peak, zero, none),
        choice=first_choice(),
        reviewed=(t0, none),
        saved=none,
        records=jax.tree.map(lambda a: jnp.broadcast_to(a, (problem.ts.size, *a.shape)), record),
    )


def _is_valid(problem: Problem, times: Array) -> Array:
    ts, x0, impulses = problem.ts, problem.x0, problem.impulses
    valid = problem.dynamics.space.contains(x0) & jnp.all(jnp.diff(ts) >= 0)
    valid &= jnp.isfinite(ts[-1] - ts[0])
    if impulses is not None:
        valid &= jnp.all(impulses.times >= ts[0]) & jnp.isfinite(impulses.changes).all()
    return valid & jnp.all(jax.vmap(lambda t: problem.dynamics_at(t).is_valid(x0))(times))


def _first_step(ts: Array, x0: Array, drift: Array) -> Array:
    h = jnp.fmin(_FIRST_SHARE * (ts[-1] - ts[0]), _FIRST_MOVE * magnitude(x0) / abs(drift).max())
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
