"""Parameters that vary in time."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError
from .._model.dynamics import Dynamics
from .._model.params import Params, shaped_like, unknown
from .._model.tracing import trace_function
from .._numerics.program import Program

Schedule = Mapping[str, Callable[[Array], Any]]

_INSPECTED = 512  # even intervals of a run, and about as many of its save times


def read_schedule(dynamics: Dynamics, schedule: Any) -> dict[str, Program]:
    """A user's schedule, traced so that it keeps the meaning that it has now."""
    schedule = {} if schedule is None else schedule
    if not isinstance(schedule, Mapping):
        raise ModelError("schedule must be a dictionary such as {'arrival': lambda t: 1 + t}.")
    traced = {}
    for name, function in schedule.items():
        if name not in dynamics.params:
            raise ModelError(unknown("parameter", name, dynamics.params))
        if not callable(function):
            raise ModelError(f"The schedule of {name!r} must be a function of the time.")
        if not isinstance(function, Program):
            function = trace_function(function, f"The schedule of {name!r}", None, np.float64(0))
        traced[name] = function
    return traced


def values_at(dynamics: Dynamics, schedule: Schedule, t: Array) -> Params:
    return Params({n: shaped_like(dynamics.params[n], f(t), n) for n, f in schedule.items()})


def dynamics_at(dynamics: Dynamics, schedule: Schedule, t: Array) -> Dynamics:
    return dynamics.with_params(values_at(dynamics, schedule, t)) if schedule else dynamics


def inspected(ts: Array) -> Array:
    """The times at which a schedule's values are checked before a run."""
    even = jnp.linspace(ts[0], ts[-1], _INSPECTED + 1)
    return jnp.concatenate([even, ts[:: ts.size // _INSPECTED + 1]])
