"""Recognising that a trajectory has settled on a periodic orbit."""

from typing import Any

import numpy as np
import scipy

from .._cycles.cycle import Cycle
from .._cycles.period_map import RTOL
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels, rounded_drift
from .._trajectories.integrate import integrate
from .._trajectories.trajectory import Trajectory

# As shares of the amplitude: how near an orbit must close, and the least that it can have of the
# state's size. The errors of the runs are a thousand times smaller.
_CLOSES, _LEAST_AMPLITUDE = 1e-7, 1e-6
# Steps of the solver. The fewest come first, lest a short period be aliased away.
_LOOK_AHEAD = np.array([500, 8000, 128_000])
_MOST_RETURNS = 8
# A cycle of several turns closes to this share of the distance between them. On average, any
# cycle's next turn repeats it to this share of its amplitude.
_APART = 1e-4
_SAME_PERIOD = 1e-5
_BRACKET = 0.6  # of the spacing of the returns' times: a little over half, so that none is missed
_SHRUNK = 0.1  # an orbit under this share of the size that the run showed is a spiral's end


def is_same_cycle(a: Cycle, b: Cycle) -> bool:
    mine, theirs = (np.asarray(c.orbit.xs).reshape(len(c.orbit.ts), -1) for c in (a, b))
    near = 2 * np.abs(np.diff(theirs, axis=0)).max()
    close = mine.shape == theirs.shape and np.abs(theirs - mine[0]).max(axis=1).min() <= near
    return close and abs(a.period / b.period - 1) < _SAME_PERIOD


def find_cycle(run: Trajectory) -> Cycle | None:
    """The cycle through the end of `run`, if the flow from there returns."""
    model, xs, times = run.model, np.asarray(run.xs), np.asarray(run.ts)
    start, origin, size = xs[-1], xs[-1].ravel(), np.ptp(xs[len(times) // 2 :], axis=0).max()
    normal = Kernels(Dynamics(model))(rounded_drift, origin, origin)[0]
    if not size > _LEAST_AMPLITUDE * np.abs(xs).max():
        return None

    def flow(x: Any, duration: float) -> Trajectory:
        return integrate(model, np.linspace(0, duration, len(times)), x, rtol=RTOL, throw=False)

    for duration in times[-1] * np.unique(np.minimum(1.0, _LOOK_AHEAD / int(run.steps))):
        for period in _returns(flow(start, duration), normal)[:_MOST_RETURNS]:
            if found := _closed(flow, start, period, duration / len(times), normal, size):
                return found
    return None


def _returns(run: Trajectory, normal: np.ndarray) -> np.ndarray:
    """The times when a run passes near its start again, the same way through its plane."""
    times, path = np.asarray(run.ts), np.asarray(run.xs).reshape(len(run.ts), -1)
    height, stride = (path - path[0]) @ normal, np.abs(np.diff(path, axis=0)).max(axis=1)
    near = np.abs(path[1:] - path[0]).max(axis=1) <= 2 * stride
    return (times[1:] + times[:-1])[(height[:-1] < 0) & (height[1:] >= 0) & near] / 2


def _closed(
    flow: Any, start: Any, near: float, slack: float, normal: np.ndarray, size: float
) -> Cycle | None:
    """The cycle with a period within `slack` of `near`, or a fraction of it, if there is one."""

    def miss(period: float) -> np.ndarray:
        return np.ravel(np.asarray(flow(start, period).xs)[-1] - start)

    early, late = near - _BRACKET * slack, near + _BRACKET * slack
    if not miss(early) @ normal < 0 < miss(late) @ normal:
        return None
    period = scipy.optimize.brentq(lambda t: miss(t) @ normal, early, late, xtol=RTOL / 10 * near)
    orbit = flow(start, period)
    amplitude, gap = np.ptp(np.asarray(orbit.xs), axis=0).max(), np.abs(miss(period)).max()
    if not (gap <= _CLOSES * amplitude and amplitude > _SHRUNK * size):
        return None
    # Beside a saddle, digits that are too small to see here may change the whole next turn.
    xs = np.asarray(orbit.xs)
    if not np.abs(np.asarray(flow(xs[-1], period).xs) - xs).mean(axis=0).max() < _APART * amplitude:
        return None
    # With a multiplier near −1 or another root of unity, several turns close up long before one.
    for turns in np.unique(np.round(period / _returns(orbit, normal)))[::-1]:
        if turns > 1 and np.abs(miss(period / turns)).max() < max(
            gap / _APART, _CLOSES * amplitude
        ):
            return _closed(flow, start, period / turns, slack / turns, normal, size)
    return Cycle(period, orbit)
