"""The times at which a simulation stops: to save, for an impulse, or for its schedule."""

from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _limits as limits
from .._model.dynamics import Dynamics
from .._numerics.arrays import select, uniform
from .._numerics.compiling import jit_iteration
from .._numerics.tolerances import LAST_DIGITS
from .._trajectories.events.switches import Switches, bisect, unheld
from .._trajectories.schedule import Schedule, values_at

_CELLS = 2**18  # in which a run's schedule is sampled
_LONGEST = 2**8  # cells, in a piece where the schedule moves: the rates are sampled in each piece
_WIDEST = 0.1  # the share by which a parameter may move within a piece
_ROOM = 1024  # for the pieces that one compiled call finds


class Timetable(NamedTuple):
    """The stretch up to `stops[i]` lies in the piece of the schedule from `since[i]` to `until[i]`.

    Within a piece, each parameter is constant or moves a little in one direction.
    """

    stops: np.ndarray
    since: np.ndarray
    until: np.ndarray
    saves: np.ndarray  # whether the state is saved at each stop
    impulses: dict[int, np.ndarray]  # by stop
    smooth: bool  # whether any parameter moves within a piece


def timetable(dynamics: Dynamics, schedule: Schedule, ts: np.ndarray, impulses: list) -> Timetable:
    starts, smooth = _pieces(dynamics, schedule, ts) if schedule else (ts[:1], False)
    changes: dict[float, Any] = {}
    for time, change in impulses:
        if time <= ts[-1]:
            changes[float(time)] = changes.get(float(time), 0) + change
    dates = np.array(sorted(changes))
    stops = np.concatenate([dates, ts, np.setdiff1d(starts, np.append(ts, dates))])
    order = np.argsort(stops, kind="stable")  # an impulse comes before a save at its time
    stops, saves = stops[order], (order >= dates.size) & (order < dates.size + ts.size)
    before = np.append(ts[0], stops[:-1])
    piece = np.searchsorted(starts, before, "right") - 1
    since, until = starts[piece], np.append(starts[1:], ts[-1])[piece]
    by_stop = {int(i): changes[stops[i]] for i in np.flatnonzero(order < dates.size)}
    return Timetable(stops, since, until, saves, by_stop, smooth)


def _pieces(dynamics: Dynamics, schedule: Schedule, ts: np.ndarray) -> tuple[np.ndarray, bool]:
    """The time at which each piece begins, and whether the schedule moves within any."""
    starts, smooth, t, cell = [ts[:1]], False, np.asarray(ts[0]), np.asarray(0)
    while True:
        found = jax.device_get(_scan(dynamics, schedule, ts[[0, -1]], t, cell))
        t, cell, count, times, moved, extremes = found
        starts.append(times[:count])
        smooth |= bool(moved)
        for values in extremes:  # refuses a negative rate
            dynamics.model.replace(**{name: values[name] for name in schedule})
        limits.SCHEDULE.require(sum(map(len, starts)), "Simulate a shorter time.")
        if t >= ts[-1]:
            return np.concatenate(starts), smooth


class _Sample(NamedTuple):
    t: Array
    cell: Array
    values: Array
    slope: Array  # the sign of the last change of each value


@jit_iteration
def _scan(dynamics: Dynamics, schedule: Schedule, span: Any, t: Any, cell: Any) -> tuple:
    """The next few pieces after `t`; whether they move; and the least and greatest values."""
    switches = Switches(jax.make_jaxpr(lambda t, _: values_at(dynamics, schedule, t))(t, t))
    first, unravel = jax.flatten_util.ravel_pytree(values_at(dynamics, schedule, t))

    def sides(t: Array) -> Array:
        return switches.run([t, t], unheld)[2]

    def values(t: Array) -> Array:
        return jax.flatten_util.ravel_pytree(values_at(dynamics, schedule, t))[0]

    def change(old: Array, new: Array) -> Array:
        return jnp.where(jnp.abs(new - old) > LAST_DIGITS * jnp.abs(old), new - old, 0.0)

    def following(sample: _Sample) -> _Sample:
        # Uneven cells cannot keep in step with a periodic schedule.
        share = (sample.cell + 1 - 0.5 * uniform((), sample.cell)) / _CELLS
        end = jnp.where(sample.cell == _CELLS, span[1], span[0] + share * (span[1] - span[0]))
        new = values(end)
        return _Sample(end, sample.cell + 1, new, jnp.sign(change(sample.values, new)))

    def piece(state: tuple) -> tuple:
        start, count, times, moved, low, high = state
        own = sides(start.t)

        def goes_on(pair: tuple[_Sample, _Sample]) -> Array:
            last, ahead = pair
            moves = jnp.abs(change(start.values, ahead.values))
            far = jnp.any(moves > _WIDEST * jnp.abs(start.values)) | (
                jnp.any(moves > 0) & (ahead.cell - start.cell > _LONGEST)
            )
            turns = jnp.any(last.slope * ahead.slope < 0) | jnp.isnan(ahead.values).any()
            return jnp.all(sides(ahead.t) == own) & ~far & ~turns & (ahead.t < span[1])

        last, ahead = lax.while_loop(
            goes_on, lambda pair: (pair[1], following(pair[1])), (start, following(start))
        )
        switched = jnp.any(sides(ahead.t) != own)
        before, after = bisect(
            lambda t: jnp.any(sides(t) != own), jnp.where(switched, last.t, ahead.t), ahead.t
        )
        old, new = values(before), values(after)
        moves = jnp.any(change(start.values, old) != 0)
        end = select(after < ahead.t, _Sample(after, last.cell, new, 0 * new), ahead)
        counts = moves | jnp.any(new != old) | (moved & (after < span[1]))
        low, high = (f(a, f(old, new)) for f, a in [(jnp.minimum, low), (jnp.maximum, high)])
        return end, count + counts, times.at[count].set(after), moved | moves, low, high

    start = _Sample(t, cell, first, 0 * first), 0, jnp.zeros(_ROOM), False, first, first
    end, count, times, moved, low, high = lax.while_loop(
        lambda state: (state[0].t < span[1]) & (state[1] < _ROOM), piece, start
    )
    return end.t, end.cell, count, times, moved, (unravel(low), unravel(high))
