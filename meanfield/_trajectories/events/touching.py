"""Zeros of a target that no change of sign shows: where it turns back, and at the horizon."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.arrays import uniform
from ..problem import Problem
from .sliding import Regime

_GLOBAL_ERROR = 10  # of a run, in its tolerances
_AHEAD = 100  # times the error of a time: how far the flow is followed past the horizon


def at_turn(
    problem: Problem, t: Array, x: Array, regime: Regime, atol: Array, duration: Array
) -> tuple[Array, Array]:
    """Whether the target touches zero at this turn; and whether only the state's own turn does
    that, so that the least change would make two zeros or none.

    The target must be within the error of the state, and small beside its fall over the `duration`
    since its last turn: the trough of an epidemic is no zero, however deep.
    """
    share, drift = _GLOBAL_ERROR * problem.rtol, problem.smooth_drift(t, x, regime.cells)
    sizes = jnp.abs(x) + jnp.abs(problem.x0.ravel()) + duration * jnp.abs(drift)
    error = (_GLOBAL_ERROR * atol + share * sizes) * (0.5 + uniform(x.shape))
    target = jax.vmap(partial(problem.target_value, t, cells=regime.cells))
    value, above, below = target(x + np.array([[0], [1], [-1]]) * error)
    bend, slope = jnp.abs(problem.switch_rates(t, x, regime.cells, drift)[-2:])
    slack = jnp.fmax(jnp.abs(above - value), jnp.abs(below - value))
    fall = duration * (slope + duration * bend)
    touches = (jnp.abs(value) <= jnp.minimum(slack, share * fall)) & (fall > 0)
    return touches, jnp.abs(above - below) > slack


def at_horizon(problem: Problem, t: Array, x: Array, regime: Regime) -> Array:
    """Whether the target is zero there, within the error of the time.

    The flow must carry it on at about the same speed, as it would not in a decay.
    """
    ahead = _AHEAD * _GLOBAL_ERROR * problem.rtol * (t - problem.ts[0])
    first = problem.smooth_drift(t, x, regime.cells)
    second = problem.smooth_drift(t, x + ahead * first, regime.cells)
    times, states = t + ahead * np.array([0, 1, 1]), x + ahead * jnp.stack([0 * x, first, second])
    value, one, other = jax.vmap(partial(problem.target_value, cells=regime.cells))(times, states)
    change = jnp.abs(one - value)
    return (_AHEAD * jnp.abs(value) < change) & (2 * jnp.abs(other - one) < change)
