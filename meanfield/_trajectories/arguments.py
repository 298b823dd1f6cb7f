"""Reading the arguments of `integrate` and `hitting_time`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data.clock import is_temporal, read_times
from .._errors import ModelError, is_traced
from .._model.dynamics import Dynamics
from .._model.params import as_floats, known_value, require
from .._model.spaces import Simplex
from .._numerics.arrays import EPS
from .._numerics.tolerances import NEGLIGIBLE
from .problem import Impulses, Problem, Times
from .schedule import Schedule, read_schedule

_LEAST_RTOL = 10 * EPS  # rounding alone would fail a tighter one


def read_problem(
    dynamics: Dynamics,
    ts: Times,
    x0: Any,
    rtol: Any,
    atol: Any,
    schedule: Schedule | None,
    impulses: Any,
    solver: object,
) -> Problem:
    schedule = read_schedule(dynamics, schedule)
    dynamics = dynamics if x0 is None else dynamics.fitting(x0)
    if impulses is not None:
        dynamics, impulses = read_impulses(dynamics, impulses, ts[0])
    x0 = None if x0 is None else dynamics.read_state(x0, "x0")
    rtol = _tolerance(rtol, "rtol", _LEAST_RTOL)
    atol = None if atol is None else _tolerance(atol, "atol", 0.0)
    if solver is not None:
        from .steppers.chosen import Chosen

        solver = Chosen(solver)
    problem = Problem(dynamics, schedule, x0, ts, rtol, atol, impulses, None, solver)
    return problem if x0 is None else problem.with_start()


def read_impulses(
    dynamics: Dynamics, impulses: Any, start: Array | float
) -> tuple[Dynamics, Impulses | None]:
    """The model with enough levels for them, and the impulses as arrays with flat changes."""
    if impulses is None:
        return dynamics, None
    try:
        pairs = list(impulses.items() if isinstance(impulses, Mapping) else impulses)
        times, changes = [time for time, _ in pairs], [change for _, change in pairs]
    except (TypeError, ValueError):
        raise ModelError(
            f"impulses must list pairs (time, change), as in [(2.5, {{'I': 0.1}})], not "
            f"{impulses!r:.80}."
        ) from None
    if not pairs:
        return dynamics, None
    for change in changes:
        dynamics = dynamics.fitting(change)
    changes = [
        dynamics.read_state(change, "An impulse's change", missing=0.0) for change in changes
    ]
    when = as_floats(times, "The time of an impulse")
    sizes = (jnp if is_traced(changes) else np).stack(changes)
    if when.ndim != 1:
        raise ModelError("The time of an impulse must be one number. List a pair for each time.")
    if not is_traced((when, start)):
        known, rule = np.asarray(when), f"no earlier than the start, {float(start):g}"
        require(known >= np.asarray(start), known, "The time of impulse", rule)
    if isinstance(sizes, np.ndarray):
        require(np.isfinite(sizes), sizes, "The change of impulse", "finite")
        leaks = np.abs(sizes.sum(axis=-1)) > NEGLIGIBLE * np.abs(sizes).sum(axis=-1)
        if isinstance(dynamics.space, Simplex) and leaks.any():
            raise ModelError(
                "An impulse changes the sum of a row, so it does not stay on a Simplex. Take from "
                "some entries what it adds to others."
            )
    xp = jnp if is_traced((when, sizes)) else np
    when, sizes = xp.asarray(when), xp.asarray(sizes).reshape(len(pairs), -1)
    order = xp.argsort(when, stable=True)
    return dynamics, Impulses(when[order], sizes[order])


def check_times(ts: Any) -> Times:
    ts = read_times(ts, "days")[0] if is_temporal(ts) else ts
    times = ts.copy() if type(ts) is np.ndarray and ts.dtype == float else as_floats(ts, "ts")
    known = known_value(times)
    if times.ndim != 1 or times.size == 0 or (times.size == 1 and known is not None and known[0]):
        raise ModelError(
            f"ts must list the start and the times to report, as in [0, 10] or "
            f"np.linspace(0, 10, 101); it has shape {times.shape}."
        )
    if known is not None and not (
        np.all(known[1:] >= known[:-1]) and known[-1] - known[0] < np.inf
    ):
        require(np.isfinite(known), known, "ts", "finite")
        require(np.diff(known, prepend=known[0]) >= 0, known, "ts", "sorted in increasing order")
    return times


def _tolerance(value: Any, name: str, floor: float) -> np.ndarray | Array:
    if isinstance(value, float) and floor < value < np.inf:
        return np.asarray(value)
    tolerance = as_floats(value, name)
    if (known := known_value(tolerance)) is not None:
        require(np.isfinite(known) & (known > floor), known, name, f"above {floor:.2g}")
    return tolerance
