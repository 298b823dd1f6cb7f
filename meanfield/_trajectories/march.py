"""The stepping loops: a fast one for values, and one for derivatives.

Steps chosen for the state alone can be far too long for its derivatives: at an equilibrium the
state needs no steps at all. So under differentiation a probe, the derivative in one generic
direction of whatever is being differentiated, is held to the tolerances too.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.conservation import Laws
from .._numerics.arrays import finite_or_zero, magnitude, uniform
from .._numerics.loop import select, while_loop
from .control import Pace, Problem, adapt, first_pace, reach, verdict, watch
from .explicit import Explicit
from .methods import Method
from .switches import jump_shift, saltation


class Run(NamedTuple):
    t: Array
    x: Array
    pace: Pace
    carried: Any  # the method's memory, or the probe


class Solution(NamedTuple):
    xs: Array  # NaN from the time of a failure on
    reached: Array
    steps: Array
    edge_mass: Array
    status: Array


def _solution(problem: Problem, run: Run, xs: Array) -> Solution:
    problem, run = lax.stop_gradient((problem, run))
    # A factor and not a `where`, so that the derivatives of missing states are NaN too.
    xs *= jnp.where((problem.ts <= run.t) & problem.valid, 1.0, jnp.nan)[:, None]
    status = verdict(problem, run.pace, run.t, run.x)
    return Solution(xs, run.t, run.pace.steps, run.pace.edge_mass, status)


def _structure(problem: Problem, laws: Laws, t: Array) -> tuple:
    """What an implicit step from the time `t` may use."""
    return laws, problem.resolvent and partial(problem.resolvent, lax.stop_gradient(t))


@eqx.filter_custom_jvp
def march(problem: Problem, laws: Callable[[], Laws]) -> Solution:
    """The states at `problem.ts`. `laws` is called only once the run turns stiff."""
    ts = problem.ts

    def running(state: tuple[Run, Array, Array]) -> Array:
        return (state[0].t < ts[-1]) & ~state[0].pace.stuck

    def advance(method: Method, laws: Any, state: tuple[Run, Array, Array]) -> tuple:
        (t, x, pace, memory), saved, xs = state
        scheduled = problem.switches is not None
        h, last, end = reach(problem, t, pace.h, ts[saved] if scheduled else ts[-1])
        f, extra = (
            problem.from_time(t, last),
            pace.stabilised if laws is None else _structure(problem, laws, t),
        )
        step = method.step(f, h, x, method.start(f, x) if scheduled else memory, extra)
        y = problem.restore_sums(problem.x0, step.x)
        errors = jnp.abs(step.error) + jnp.abs(y - step.x)
        atol, pace = problem.tolerance(pace, t, h, x, y, errors)
        error = problem.error(x, y, errors, atol, problem.excursion(y))
        end, x, memory = select(error <= 1, (end, y, step.memory), (t, x, memory))

        def save(state: tuple[Array, Array]) -> tuple[Array, Array]:
            i, xs = state
            value = jnp.where(ts[i] == end, x, step.between((ts[i] - t) / h))
            return i + 1, lax.dynamic_update_index_in_dim(xs, value, i, 0)

        saved, xs = lax.while_loop(
            lambda s: (s[0] < ts.size) & (ts[s[0]] <= end), save, (saved, xs)
        )
        pace = watch(problem, adapt(problem, pace, end, h, error, step.strain), x)
        return Run(end, x, pace, memory), saved, xs

    def phase(stiff: bool, state: tuple[Run, Array, Array]) -> tuple:
        method, (run, saved, xs) = problem.methods[stiff], state
        run = run._replace(carried=method.start(lambda _, x: problem.field(run.t, x), run.x))
        run, saved, xs = lax.while_loop(
            lambda state: running(state) & (state[0].pace.stiff == stiff),
            partial(advance, method, laws() if stiff else None),
            (run, saved, xs),
        )
        return run._replace(carried=None), saved, xs

    def both(state: tuple[Run, Array, Array]) -> tuple:
        state = phase(False, state)
        if len(problem.methods) == 1:
            return state
        return lax.cond(eqxi.unvmap_any(running(state)), partial(phase, True), lambda s: s, state)

    xs = jnp.broadcast_to(problem.x0, (ts.size, problem.x0.size))
    start = Run(ts[0], problem.x0, first_pace(problem), None), jnp.sum(ts == ts[0]), xs
    run, _, xs = lax.while_loop(running, both, start)
    return _solution(problem, run, xs)


def _split(tree: Any, tangent: Any) -> tuple[Any, Any]:
    """The leaves of `tree` that have no tangent, and those that have one."""
    return eqx.partition(tree, jax.tree.map(lambda _, t: t is None, tree, tangent))


@march.def_jvp
def _march_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    fixed, moving = _split(primals, tangents)
    x0, field = moving[0].x0, moving[0].field
    sizes = jax.tree.map(lambda p: jnp.where(p == 0, 1.0, p), field)
    leaves, structure = jax.tree.flatten(lax.stop_gradient(sizes))
    leaves = [p * (0.5 + uniform(p.shape, i)) for i, p in enumerate(leaves)]
    heading = jax.tree.unflatten(structure, leaves)
    size = 0.0 if x0 is None else lax.stop_gradient(magnitude(x0))
    probe = size * (0.5 + uniform(primals[0].x0.shape))

    def solve(moving: Any) -> tuple[Array, Solution]:
        problem, laws = eqx.combine(fixed, moving)
        solution = _march_with_probe(problem, laws(), heading, probe)
        return solution.xs, solution

    xs, d_xs, solution = jax.jvp(solve, (moving,), (tangents,), has_aux=True)
    return solution._replace(xs=xs), Solution(d_xs, None, None, None, None)  # type: ignore[arg-type]


def _march_with_probe(problem: Problem, laws: Laws, heading: Any, probe: Array) -> Solution:
    if len(problem.methods) > 1:
        problem = dataclasses.replace(problem, methods=(Explicit(), problem.methods[1]))

    def interval(run: Run, stop: Array) -> tuple[Run, Array]:
        run = while_loop(_before_stop, _advance_with_probe, (problem, laws, heading, stop), run)
        if problem.switches is None:
            return run, run.x
        # Zero, unless a jump on this save time moves away from it.
        lag = jnp.where(run.t == stop, stop - run.t, 0.0)
        return run, run.x + lag * finite_or_zero(problem.field(run.t, run.x))

    start = Run(problem.ts[0], problem.x0, first_pace(problem), probe)
    return _solution(problem, *lax.scan(interval, start, problem.ts))


def _before_stop(args: tuple, run: Run) -> Array:
    return (run.t < args[-1]) & ~run.pace.stuck


def _either(problem: Problem, laws: Laws, stiff: Array, times: tuple, x: Array) -> tuple:
    """A step by the method in force. Under `vmap`, a method that no run needs is skipped."""
    t, h, last = times
    f = problem.from_time(t, last)

    def take(method: Method, h: Array) -> tuple[Array, Array, Array]:
        step = method.step(f, h, x, method.start(f, x), _structure(problem, laws, t))
        y = problem.restore_sums(x, step.x)
        return y, jnp.broadcast_to(step.error, (2, x.size)), jnp.asarray(step.strain)

    if len(problem.methods) == 1:
        return take(problem.methods[0], h)
    unused = x, jnp.zeros((2, x.size)), jnp.zeros(())
    explicit, implicit = (
        lax.cond(eqxi.unvmap_any(needed), partial(take, method), lambda _: unused, width)
        for method, needed, width in zip(problem.methods, (~stiff, stiff), (h * ~stiff, h))
    )
    return select(stiff, implicit, explicit)


def _plan(args: tuple, run: Run) -> tuple:
    """Try steps until one suits both the state and the probe."""
    (problem, laws, heading, stop), (t, x, _, probe) = args, run
    fixed, moving = _split(problem.field, heading)

    def attempt(state: tuple) -> tuple:
        pace = state[1]
        h, last, end = reach(problem, t, pace.h, stop)

        def take(moving: Any, x: Array) -> tuple:
            varied = eqx.tree_at(lambda p: p.field, problem, eqx.combine(fixed, moving))
            return _either(varied, laws, pace.stiff, (t, h, last), x)

        (y, error, strain), (v, v_error, _) = jax.jvp(take, (moving, x), (heading, probe))
        atol, pace = problem.tolerance(pace, t, h, x, y, error)
        ratio = problem.error(x, y, error, atol, problem.excursion(y))
        # An infinite derivative shows in the result; it must not stop the state.
        v, v_error = finite_or_zero(v), finite_or_zero(v_error)
        ratio = jnp.maximum(ratio, problem.error(jnp.abs(probe) + jnp.abs(x), v, v_error, atol))
        new = adapt(problem, pace, jnp.where(ratio <= 1, end, t), h, ratio, strain)
        new = watch(problem, new, jnp.where(ratio <= 1, y, x))
        return ratio <= 1, new, pace.stiff, (h, last, end), v

    start = jnp.array(False), run.pace, run.pace.stiff, (t, t, t), probe
    return lax.while_loop(lambda state: ~state[0] & ~state[1].stuck, attempt, start)


def _advance_with_probe(args: tuple, run: Run) -> Run:
    problem, laws, _, stop = args
    # Only the accepted step is differentiated: a rejected one may hold infinities.
    accepted, pace, stiff, (h, last, end), probe = _plan(*lax.stop_gradient((args, run)))

    def variation(value: Array) -> Array:
        return value - lax.stop_gradient(value)

    # The step's end moves with a jump or a save time that it lands on, and else with its start.
    shift = jnp.where(end == stop, variation(stop), variation(run.t))
    if problem.switches is not None:
        shift = jnp.where(last < end, jump_shift(problem.switches, last, end), shift)
    x = _either(problem, laws, stiff, (run.t, h + (shift - variation(run.t)), last), run.x)[0]
    x += saltation(lambda x: problem.field(lax.stop_gradient(run.t), x), run.x, x)
    t, x = select(accepted, (end + shift, x), (run.t, run.x))
    return Run(t, x, pace, probe)
