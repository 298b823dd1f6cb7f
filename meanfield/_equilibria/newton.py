"""The one root finder: it follows the flow by implicit Euler steps, which turn into Newton's.

A step solves (shift·I − J)·δ = drift. With a positive shift that is a time step of 1/shift, which
goes where the flow goes from however poor a start. With a shift of zero it is Newton's method,
which finds saddles too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax

from .._model.tangent import factor_on_tangent
from .._numerics.arrays import EPS, finite_or_zero, magnitude, uniform
from .._numerics.compiling import bounded
from .._numerics.linear import Map
from .equation import Equation

# How to approach a root. The last divides the drift by the distance to each bound, which hides the
# roots on the boundary from Newton's method, so that it finds those inside a face.
FLOW, NEWTON, INTERIOR = range(3)

_FLOW_STEPS = 300  # a flow that has not settled by then probably never will
_SETBACKS = 40
_POLISH_STEPS = 8

bounded(optx.root_find)


class _State(NamedTuple):
    shift: Array
    speed: Array  # the fastest rate met so far
    boldness: Array  # the flow's greatest step growth, or Newton's damping factor
    step: Array
    steps: Array
    setbacks: Array
    polished: Array
    singular: Array
    sign: Array
    done: Array


class Root(NamedTuple):
    x: Array
    verified: Array
    singular: Array
    sign: Array  # of det(−J) on the tangent space


class _Newton(optx.AbstractRootFinder):
    rtol: float = eqx.field(static=True, default=1e-10)
    atol: float = eqx.field(static=True, default=1e-14)  # in units of the state's scale
    norm: Callable = eqx.field(static=True, default=optx.two_norm)

    def init(self, fn: Any, y: Array, args: Equation, options: dict, *_: Any) -> _State:  # type: ignore[override]
        shift = jnp.where(options["way"] == FLOW, jnp.inf, 0.0)  # the first step sets it
        zero, one, false = jnp.zeros((), int), jnp.ones(()), jnp.array(False)
        step = jnp.full(y.shape, args.scale(y))
        return _State(shift, 0 * one, one, step, zero, zero, zero, false, one, false)

    def step(
        self, fn: Any, y: Array, args: Equation, options: dict, state: _State, tags: Any
    ) -> tuple[Array, _State, None]:
        x, equation, flowing = y, args, state.shift > 0
        drift, jacobian = jax.linearize(equation.drift, x)
        dependent, scale = equation.laws.dependent(x), equation.scale(x)
        pace = _speed(drift, jacobian, scale)
        state = state._replace(
            shift=jnp.where(jnp.isinf(state.shift), pace, state.shift),
            speed=jnp.maximum(state.speed, pace),
        )
        sizes = jnp.abs(x) + jnp.abs(state.step)
        hiding = (options["way"] == INTERIOR) & (jnp.max(jnp.abs(state.step)) > 1e-6 * scale)
        below, above = (
            jnp.where(hiding, gap, jnp.inf) for gap in (x - equation.lower, equation.upper - x)
        )
        shift = state.shift + finite_or_zero(drift / below) - finite_or_zero(drift / above)
        factored = factor_on_tangent(jacobian, equation.laws, dependent, sizes, shift)
        defect = equation.defect(x, drift, dependent)
        delta = factored.solve(defect)

        # Far from a root, stop short of the boundary: it may be a face that nothing leaves.
        tiny = jnp.max(jnp.abs(delta)) <= 1e-6 * scale
        aim = x + jnp.where(flowing, 1.0, state.boldness) * delta
        inside = jnp.clip(aim, equation.lower, equation.upper)
        new = jnp.where((inside == aim) | (tiny & ~flowing), inside, inside + 0.01 * (x - inside))

        # For Newton, the next correction; for the flow, twice the error of this step.
        after = equation.defect(new, equation.drift(new), dependent)
        ahead = factored.solve(jnp.where(flowing, jnp.where(dependent, 0, after - drift), after))
        weight = 1 / (jnp.maximum(jnp.abs(x), jnp.abs(new)) + 0.02 * scale)
        contraction = self.norm(weight * ahead) / self.norm(weight * delta)
        finite = jnp.all(jnp.isfinite(after) & jnp.isfinite(ahead))

        near = tiny | (jnp.max(jnp.abs(drift)) <= 1e-6 * state.speed * scale)
        terms = lax.cond(
            near, lambda: jnp.where(dependent, *equation.gross(x)[::-1]), lambda: 0 * x
        )
        quiet = jnp.abs(defect) <= 16 * EPS * terms
        small, exact = (
            jnp.abs(delta) <= self.rtol * jnp.abs(x) + floor * scale for floor in (self.atol, 1e-60)
        )
        floored = (jnp.max(jnp.abs(delta)) <= 1e-9 * scale) & (contraction > 0.9)
        settled = ~flowing & ~hiding & (jnp.all(small) | jnp.all(exact | quiet) | floored)
        sharpens = finite & (jnp.all(small) | (tiny & (contraction < 0.5)))

        # A negative determinant means a step so long that it runs back up an unstable direction.
        error = jnp.max(weight * jnp.abs(ahead)) / 0.2
        error = jnp.where(finite & (factored.sign > 0), error, jnp.inf)
        descends = finite & (
            (contraction <= 1 - state.boldness / 4) | (state.boldness < 0.02) | hiding
        )
        accepted = jnp.where(flowing, error <= 1, jnp.where(settled, sharpens, descends))

        shift = state.shift / jnp.clip(0.8 / jnp.sqrt(error), 0.25, state.boldness)
        arrived = (shift < 1e-13 * pace) | jnp.all(quiet)
        shift = jnp.where(flowing & ~arrived & (state.steps < _FLOW_STEPS), shift, 0.0)
        bolder = jnp.minimum(4 * state.boldness, jnp.where(shift > 0, 1e3, 1.0))
        boldness = jnp.where(accepted, bolder, jnp.where(flowing, 1.0, state.boldness / 4))
        setbacks = state.setbacks + (~flowing & ~settled & ~(accepted & (contraction < 0.9)))
        finished = settled & (~sharpens | jnp.all(exact) | (state.polished >= _POLISH_STEPS))
        state = _State(
            shift=shift,
            speed=state.speed,
            boldness=boldness,
            step=jnp.where(accepted, new - x, jnp.where(settled, 0.0, state.step)),
            steps=state.steps + 1,
            setbacks=setbacks,
            polished=state.polished + settled,
            singular=equation.is_singular(factored, jacobian, dependent),
            sign=factored.sign,
            done=finished,
        )
        return jnp.where(accepted, new, x), state, None

    def terminate(
        self, fn: Any, y: Array, args: Equation, options: dict, state: _State, tags: Any
    ) -> tuple[Array, Any]:
        return state.done | (state.setbacks > _SETBACKS), optx.RESULTS.successful

    def postprocess(  # type: ignore[override]
        self, fn: Any, y: Array, aux: None, args: Equation, options: dict, state: _State, *_: Any
    ) -> tuple[Array, None, dict]:
        # An entry still on its way to a bound, or to zero, is there. One that settled is not.
        for target in (jnp.clip(0.0, args.lower, args.upper), args.lower, args.upper):
            y = jnp.where(jnp.abs(y - target) <= 4 * jnp.abs(state.step), target, y)
        return y, aux, {}


def _speed(drift: Array, jacobian: Map, scale: Array) -> Array:
    rates = jnp.concatenate([jacobian(uniform(drift.shape)), drift / scale])
    return magnitude(finite_or_zero(rates))


def speed(equation: Equation, x: Array) -> Array:
    """About the fastest rate of the model at `x`."""
    return _speed(*jax.linearize(equation.drift, x), equation.scale(x))


def find_root(equation: Equation, start: Array, way: Array) -> Root:
    """The root that is reached from `start` in the given way."""
    solution: optx.Solution = optx.root_find(
        lambda x, _: x,
        _Newton(),
        start,
        equation,
        {"way": way},
        max_steps=_FLOW_STEPS + 200,
        throw=False,
    )
    x, state = solution.value, solution.state
    drift, shortfall = equation.drift(x), equation.laws.normal(equation.anchor - x)
    terms, totals = equation.gross(x, 1e-3 * equation.scale(x))
    balanced = (jnp.abs(drift) <= 1e-9 * terms) & (jnp.abs(shortfall) <= 1e-9 * totals)
    verified = state.done & jnp.all(balanced) & equation.model._valid(x)
    verified &= ~lax.cond(verified & state.singular, lambda: equation.underflows(x), lambda: False)
    return Root(x, verified, state.singular, state.sign)
