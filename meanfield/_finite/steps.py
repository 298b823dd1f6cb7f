"""A schedule as a series of steps, the only kind that is simulated exactly."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import ModelError
from .._model.dynamics import Dynamics
from .._numerics.arrays import uniform
from .._numerics.compiling import jit
from .._numerics.tolerances import LAST_DIGITS
from .._trajectories.schedule import Schedule, values_at
from .._trajectories.switches import Switches, bisect, unheld

_MOST_STEPS = 100_000
_CELLS = 2**18  # in which a change is looked for
_ROOM = 256


@jit
def _scan(dynamics: Dynamics, schedule: Schedule, span: Any, t: Any, cell: Any) -> tuple:
    """The next few changes after `t`, and whether the values moved anywhere else."""
    traced = jax.make_jaxpr(lambda t, _: values_at(dynamics, schedule, t))(t, t)
    switches = Switches(traced)

    def cells(t: Array) -> Array:
        return switches.run([t, t], unheld)[2]

    def values(t: Array) -> Array:
        return jnp.concatenate(
            [v.ravel() for v in jax.tree.leaves(values_at(dynamics, schedule, t))]
        )

    def look(state: tuple) -> tuple:
        t, cell, count, times, _ = state
        # Uneven cells cannot keep in step with a periodic schedule.
        share = (cell + 1 - 0.5 * uniform((), cell)) / _CELLS
        end = jnp.where(cell == _CELLS, span[1], span[0] + share * (span[1] - span[0]))
        now = cells(t)
        low = jnp.where(jnp.all(cells(end) == now), end, t)
        before, after = bisect(lambda t: jnp.any(cells(t) != now), low, end)
        first, last, new = jax.vmap(values)(jnp.stack([t, before, after]))
        moved = jnp.any(jnp.abs(last - first) > LAST_DIGITS * jnp.abs(first)) | jnp.any(
            jnp.isnan(first)
        )
        return (
            after,
            cell + (after >= end),
            count + jnp.any(new != last),
            times.at[count].set(after),
            moved,
        )

    start = t, cell, 0, jnp.zeros(_ROOM), False
    return lax.while_loop(lambda s: (s[0] < span[1]) & (s[2] < _ROOM) & ~s[4], look, start)


def steps_of(
    dynamics: Dynamics, schedule: Schedule, ts: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """The time at which each step begins, and by name the parameters' values in each."""
    times, span = [float(ts[0])], ts[[0, -1]]
    t, cell = np.asarray(ts[0]), np.asarray(0)
    while schedule and t < ts[-1]:
        t, cell, count, found, moved = jax.device_get(_scan(dynamics, schedule, span, t, cell))
        times += found[:count].tolist()
        if moved:
            raise ModelError(
                f"The schedule is not constant around t = {t:.6g}, and only steps are simulated "
                f"exactly. Hold it for stretches of a length h: lambda t: f(h * jnp.floor(t / h))."
            )
        if len(times) > _MOST_STEPS:
            raise ModelError(f"The schedule has over {_MOST_STEPS:,} steps. Make them longer.")
    if not schedule:
        return np.array(times), {}
    held = jax.vmap(partial(values_at, dynamics, schedule))(jnp.array(times))
    values = {name: np.asarray(held[name]) for name in schedule}
    for extreme in (np.min, np.max):  # refuses a negative rate
        dynamics.model.replace(**{name: extreme(values[name], axis=0) for name in values})
    return np.array(times), values


def with_impulses(
    times: np.ndarray, values: dict[str, Any], impulses: list[tuple], end: float
) -> tuple[np.ndarray, dict[str, Any], dict[int, np.ndarray]]:
    """The steps, with one more at each time of impulses, and their sum by step number."""
    dates = sorted({float(time) for time, _ in impulses if time <= end})
    order = np.argsort(merged := np.append(times, dates), kind="stable")
    held, numbers = np.searchsorted(times, merged[order], "right") - 1, np.argsort(order)
    steps = dict(zip(dates, numbers[times.size :].tolist()))
    changes: dict[int, Any] = {}
    for time, change in impulses:
        if time <= end:
            changes[steps[time]] = changes.get(steps[time], 0) + change
    return merged[order], {name: values[name][held] for name in values}, changes
