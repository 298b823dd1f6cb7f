"""Step-size control: how far the next step goes, which method takes it, and when to give up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._errors import Status
from .._model.cutoff import TOLERATED
from .._numerics.arrays import magnitude, uniform
from .._numerics.linear import DENSE_LIMIT
from .explicit import Explicit
from .methods import Field, Method
from .switches import Switches, first_jump

# A run is given up when, at the pace of its last _WINDOW steps, it needs _HOPELESS more.
_WINDOW = 50_000
_HOPELESS = 1e9
# A smooth schedule is looked at in at least this many steps.
_SCHEDULE_STEPS = 256
_PATIENCE = 100  # more steps before changing up again, when that did not pay
_REACH = 12  # of a stabilised step, in the longest stable steps of Tsit5


class Problem(eqx.Module):
    """An initial value problem on flat states."""

    field: Field
    switches: Switches | None
    edge: Callable[[Array], Array] | None  # the mass at the cut-off
    resolvent: Callable | None  # (t, x, shift) ↦ the model's own solver for shift·I − J
    x0: Array
    ts: Array
    lower: Array
    upper: Array
    rtol: Array
    atol: Array
    follows_decay: bool = eqx.field(static=True)  # see `tolerance`
    row_length: int | None = eqx.field(static=True)  # of a Simplex
    methods: tuple[Method, ...]  # the one to start with and, if there is one, that for stiffness
    valid: Array

    def from_time(self, t: Array, last: Array) -> Field:
        """The drift from `t` on. A step that ends on a jump sees only the side before it."""
        if self.switches is None:
            return lambda _, x: self.field(t, x)

        def field(elapsed: Any, x: Array) -> Array:
            now = t + elapsed
            held = lax.stop_gradient(jnp.minimum(now, last))
            return self.field(held + (now - lax.stop_gradient(now)), x)

        return field

    def tolerance(
        self, pace: "Pace", t: Array, h: Array, x: Array, y: Array, error: Array
    ) -> tuple[Array, "Pace"]:
        """The absolute tolerance of each entry, for a step of width `h` from `x` to `y`.

        An epidemic can fall to 1e-30 and come back, at a time that depends on how low it fell. So
        a positive entry that once mattered is held to the size of the terms that change it.
        """
        if not self.follows_decay:
            return self.atol, pace
        nearby = x * (1 - (0.5 + uniform(x.shape) / 2) * uniform(x.shape, 1) / 16)
        ends = jax.vmap(lambda x: self.field(t, x))(jnp.stack([x, nearby]))
        tight = 30 * self.rtol * (16 * h * jnp.abs(ends[1] - ends[0]) + jnp.abs(x))
        # An entry that errs though it hardly moves has met the rounding errors of its drift.
        error = jnp.abs(error).reshape(-1, x.size).max(axis=0)
        rough = (
            (error > tight) & (jnp.abs(y - x) < 1e-2 * jnp.abs(x)) & (error > 1e-4 * jnp.abs(y - x))
        )
        grain = jnp.fmax(
            jnp.where(rough & (error < 1e-5 * self.atol), error / h, 0), 0.98 * pace.grain
        )
        tight = jnp.fmin(self.atol, tight + 100 * h * pace.grain + 1e-90 * self.atol)
        return jnp.where(pace.peak > 1e3 * self.atol, tight, self.atol), pace._replace(grain=grain)

    def restore_sums(self, x: Array, y: Array) -> Array:
        """`y` with the row sums of `x`. A drift may keep a Simplex and still repel from it."""
        if self.row_length is None:
            return y
        before, after = (v.reshape(-1, self.row_length) for v in (x, y))
        return (after * (before.sum(1, keepdims=True) / after.sum(1, keepdims=True))).ravel()

    def excursion(self, x: Array) -> Array:
        """How far outside its bounds each entry is, in tolerances."""
        return jnp.maximum(self.lower - x, x - self.upper) / (self.atol + self.rtol * jnp.abs(x))

    def error(self, x: Array, y: Array, error: Array, atol: Array, least: Any = 0.0) -> Array:
        """The error of a step to `y` in tolerances: its root mean square, as is usual, but
        at least a fifth of the worst entry, which could otherwise hide in a long state."""
        size = jnp.maximum(jnp.abs(x), jnp.abs(y))
        ratios = jnp.abs(error) / (atol + self.rtol * size)
        ratios = jnp.where(jnp.isfinite(ratios) & jnp.isfinite(y), ratios, jnp.inf)
        return jnp.maximum(
            jnp.sqrt(jnp.sum(ratios**2) / x.size), jnp.max(jnp.fmax(ratios / 5, least))
        )


class Pace(NamedTuple):
    h: Array  # the step to try next
    error: Array  # of the last accepted step
    gear: Array  # 0 for Tsit5, 1 for the stabilised method, 2 for the implicit one
    too_low: Array  # the cost, in Tsit5 steps, of not yet having changed up
    too_high: Array  # and down
    stride: Array  # the time that the gear below covered for the cost of one Tsit5 step
    steps: Array
    window_start: Array
    stuck: Array
    edge_mass: Array  # the most so far
    peak: Array  # of each entry; infinite for one that starts positive, NaN once it is negative
    grain: Array  # the recent rounding errors in each entry of the drift

    @property
    def stabilised(self) -> Array:
        return self.gear == 1

    @property
    def stiff(self) -> Array:
        return self.gear == 2


def first_pace(problem: Problem) -> Pace:
    t, span = problem.ts[0], problem.ts[-1] - problem.ts[0]
    speed = jnp.max(jnp.abs(problem.field(t, problem.x0)))
    h = jnp.fmin(1e-2 * span, 1e-3 * magnitude(problem.x0) / speed)
    zero = jnp.zeros((), int)
    peak = jnp.where(problem.x0 > 0, jnp.inf, 0.0) if problem.follows_decay else jnp.zeros(())
    none, grain = jnp.zeros(()), jnp.zeros_like(peak)
    pace = Pace(h, none + 1, zero, none, none, h, zero, t, ~problem.valid, none, peak, grain)
    return lax.stop_gradient(pace)


def reach(problem: Problem, t: Array, h: Array, stop: Array) -> tuple[Array, Array, Array]:
    """The width of the next step, the last time at which it takes the drift, and its end."""
    if problem.switches is not None:
        h = jnp.minimum(h, (problem.ts[-1] - problem.ts[0]) / _SCHEDULE_STEPS)
    arrives = 1.01 * h >= stop - t
    last = end = jnp.where(arrives, stop, t + h)
    if problem.switches is not None:
        last, end = first_jump(problem.switches, t, end)
    # The width is not always end - t: a fast transient late in a run is below the clock's grain.
    return jnp.where(arrives | (last < end), end - t, h), last, end


def _implicit_cost(problem: Problem) -> float:
    """About how many explicit steps one implicit step costs, on a CPU."""
    if problem.resolvent is not None:
        return 4
    return 3 + n / 4 + n**2 / 2000 if (n := problem.x0.size) <= DENSE_LIMIT else 300


def _shift_gear(problem: Problem, pace: Pace, h: Array, left: Array, strain: Array) -> Pace:
    """Change method once sticking to this one has cost as much as trying another would."""
    explicit, gear, dear = problem.methods[0], pace.gear, _implicit_cost(problem)
    assert isinstance(explicit, Explicit)
    to_stabilise = (gear == 0) & explicit.may_stabilise
    cost, next_cost = jnp.where(pace.stiff, dear, gear + 1.0), jnp.where(to_stabilise, 2.0, dear)
    # Steps of one length are another mark of a limit by stability, and show much sooner.
    flat, capped = jnp.abs(h / pace.h - 1) < 0.003, pace.stabilised & (h >= _REACH * pace.stride)
    limited = jnp.where(to_stabilise, (strain > 0.7) | flat, (strain > 0.25) | capped) & ~pace.stiff
    low = jnp.where(
        limited, pace.too_low + cost, jnp.maximum(pace.too_low - cost, jnp.minimum(pace.too_low, 0))
    )
    high = jnp.maximum(pace.too_high + jnp.where(gear > 0, cost - h / pace.stride, 0), 0)
    up, down = (low > 8 * next_cost) & (left * cost > 30 * next_cost * h), high > 8 * cost
    return pace._replace(
        h=jnp.where(up, 2 * h, jnp.where(down, pace.stride, h)),
        gear=jnp.where(up, jnp.where(to_stabilise, 1, 2), jnp.where(down, 0, gear)),
        too_low=jnp.where(down, -_PATIENCE, jnp.where(up, 0, low)),
        too_high=jnp.where(up | down, 0, high),
        stride=jnp.where(up, jnp.minimum(h, pace.h) / cost, pace.stride),
    )


def adapt(problem: Problem, pace: Pace, t: Array, h: Array, error: Array, strain: Array) -> Pace:
    """The pace after a step of width `h` was tried and the clock came to `t`."""
    accepted, power = error <= 1, 1 / (problem.methods[0].order() - pace.stabilised)
    floored = jnp.maximum(error, 1e-10)
    # Remembering the last error keeps an explicit method steady at the edge of its stability.
    steady = accepted & ~pace.stiff & (error > 1e-3)
    smoothed = 0.96 * floored ** (-0.7 * power) * pace.error ** (0.4 * power)
    next_h = h * jnp.clip(jnp.where(steady, smoothed, 0.9 * floored**-power), 0.1, 10)
    # A leap past the stabilised method's reach is rejected only after the fast modes have grown.
    safe = jnp.clip(_REACH * pace.stride, 1.02 * h, 2 * h)
    next_h = jnp.where(pace.stabilised, jnp.minimum(next_h, safe), next_h)
    next_h = jnp.where(accepted & (h < pace.h), jnp.maximum(next_h, pace.h), next_h)

    left, steps = problem.ts[-1] - t, pace.steps + 1
    review = steps % _WINDOW == 0
    hopeless = review & (left * _WINDOW > _HOPELESS * (t - pace.window_start))
    vanishing = ~(next_h > 1e-22 * (t - problem.ts[0]) + 1e-300)
    pace = pace._replace(
        error=jnp.where(accepted, jnp.maximum(error, 1e-3), pace.error),
        steps=steps,
        window_start=jnp.where(review, t, pace.window_start),
        stuck=(hopeless | vanishing) & (left > 0),
    )
    if len(problem.methods) == 1:
        return pace._replace(h=next_h)
    return _shift_gear(problem, pace, next_h, left, strain)


def watch(problem: Problem, pace: Pace, x: Array) -> Pace:
    """Look at every accepted state, for mass can reach the cut-off between two save times."""
    if problem.follows_decay:
        pace = pace._replace(peak=jnp.where(x < -problem.atol, jnp.nan, jnp.maximum(pace.peak, x)))
    if problem.edge is None:
        return pace
    mass = jnp.maximum(pace.edge_mass, problem.edge(x))
    return pace._replace(edge_mass=mass, stuck=pace.stuck | _overflows(problem, mass))


def _overflows(problem: Problem, mass: Array) -> Array:
    # The solver's own errors put up to about atol there.
    return mass > jnp.maximum(
        TOLERATED * jnp.minimum(problem.rtol / 1e-8, 1), 10 * problem.atol.max()
    )


def verdict(problem: Problem, pace: Pace, t: Array, x: Array) -> Array:
    """The status of a run that ended in the state `x` at the time `t`."""
    rise = jnp.abs(problem.field(t, x)) * (t - problem.ts[0])
    huge = jnp.any(rise > 1e14 * magnitude(problem.x0)) | (magnitude(x) > 1e100)
    causes = [~problem.valid, ~pace.stuck, _overflows(problem, pace.edge_mass)]
    causes += [jnp.max(problem.excursion(x)) > 0.5, huge]
    codes = [Status.INVALID_INPUT, Status.OK, Status.CUT_OFF, Status.LEFT_SPACE, Status.BLOW_UP]
    return jnp.select(causes, [int(code) for code in codes], int(Status.STALLED))
