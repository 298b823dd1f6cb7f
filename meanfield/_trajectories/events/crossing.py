"""The regime that follows an event."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.arrays import magnitude, select, uniform
from ..problem import Problem
from .sliding import Regime, attach, detach, settle
from .switches import is_jump

_PARALLEL = 1e-9  # the sine of the angle between two surfaces that are one


def cross(
    problem: Problem, t: Array, x: Array, regime: Regime, directions: Array
) -> tuple[Regime, Array, Array]:
    """The regime after an event, the switch that set its time, and whether it needs a sliding
    surface for which there is no room. Of several surfaces met at once, this takes one."""
    count, switches = regime.cells.size, problem.switches
    first = jnp.argmax(directions != 0)  # past the switches, if it is a surface that is left
    directions, leaving = directions[:count], directions[count:] * ~directions[:count].any()
    if problem.target is not None:
        first = jnp.where(directions[-1] != 0, count - 1, first)
    members = (directions != 0) & (
        (jnp.arange(count) == first) | _coincide(problem, t, x, regime, first)
    )
    values, new = (
        problem.switch_values(t, x, regime.cells),
        detach(regime, leaving) if leaving.size else regime,
    )
    new = new._replace(cells=new.cells + members * directions)
    x = problem.jump(t, x, regime, new)
    cells, jumped = problem.refreshed(t, x, new.cells, values, members)
    new = new._replace(cells=cells)
    if not regime.defining.size:
        return new, first, jnp.array(False)
    new = detach(new, -1 * (jumped[new.defining] & new.in_use))
    if problem.slides:
        new = settle(problem, t, x, new)
    rate = problem.switch_rates(t, x, new.cells, problem.drift(t, x, new))[first]
    returns = jnp.asarray(switches.may_slide)[first] & (directions[first] * rate < 0)
    if not problem.slides:
        return new, first, returns
    full = new.in_use.all()
    new = select(returns & ~full, attach(new, members, first, regime.cells), new)
    new = settle(problem, t, x, new)
    cells = problem.refreshed(
        t, x, new.cells, problem.switch_values(t, x, cells), new.surfaces >= 0
    )[0]
    return new._replace(cells=cells), first, returns & full


def drift_jumps(problem: Problem, t: Array, x: Array, regime: Regime, directions: Array) -> Array:
    """Whether an event is a jump of the drift in the state, not just a guard or a kink."""
    if not problem.switches.may_slide.any():
        return jnp.array(False)
    beyond = regime.cells + problem.switches.may_slide * directions[: regime.cells.size]
    states = jnp.stack([x, x, x + magnitude(x) * uniform(x.shape)])
    cells = jnp.stack([regime.cells, beyond, regime.cells])
    return is_jump(*jax.vmap(problem.smooth_drift, (None, 0, 0))(t, states, cells))


def _coincide(problem: Problem, t: Array, x: Array, regime: Regime, one: Array) -> Array:
    """Which switches of the state have the same normal as this one: a test may be written twice."""
    if not problem.switches.on_state.any():
        return jnp.array(False)
    velocities = uniform((2, x.size))
    a, b = jax.vmap(problem.switch_rates, (None, None, None, 0))(t, x, regime.cells, velocities)
    parallel = jnp.abs(a * b[one] - b * a[one]) <= _PARALLEL * jnp.abs(a * b[one])
    on_state = jnp.asarray(problem.switches.on_state)
    return parallel & on_state & on_state[one]
