"""Recognising that a trajectory has settled on a periodic orbit."""

from typing import Any

import numpy as np
import scipy

from .._cycles.cycle import RTOL, Cycle
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels, rounded_drift
from .._trajectories.integrate import integrate
from .._trajectories.trajectory import Trajectory

# As shares of the amplitude: how near an orbit must close, and the least that it can have of the
# state's size. The errors of the runs are a thousand times smaller.
_CLOSES, _LEAST_AMPLITUDE = 1e-7, 1e-6
# Steps of the solver. The fewest come first, lest a short period be aliased away.
_LOOK_AHEAD = np.array([500, 8000, 128_000])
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

    def returns(duration: float) -> list[float]:
        """The times when the flow passes near its start again, the same way through its plane."""
        path = np.asarray(flow(start, duration).xs).reshape(len(times), -1) - origin
        height, stride = path @ normal, np.abs(np.diff(path, axis=0)).max(axis=1)
        passing = (
            (height[:-1] < 0) & (height[1:] >= 0) & (np.abs(path[1:]).max(axis=1) <= 2 * stride)
        )
        return [duration * (i + 0.5) / (len(times) - 1) for i in np.flatnonzero(passing)]

    for duration in times[-1] * np.unique(np.minimum(1.0, _LOOK_AHEAD / int(run.steps))):
        for period in returns(duration)[:8]:
            if (
                found := _closed(flow, start, period, duration / len(times), normal, size)
            ) is not None:
                return found
    return None


def _closed(
    flow: Any, start: Any, near: float, slack: float, normal: np.ndarray, size: float
) -> Cycle | None:
    """The cycle with a period within `slack` of `near`, if the flow closes up there."""

    def height(period: float) -> float:
        return np.ravel(np.asarray(flow(start, period).xs)[-1] - start) @ normal

    early, late = near - _BRACKET * slack, near + _BRACKET * slack
    if not height(early) < 0 < height(late):
        return None
    period = scipy.optimize.brentq(height, early, late, xtol=RTOL / 10 * near)
    orbit = flow(start, period)
    amplitude = np.ptp(np.asarray(orbit.xs), axis=0).max()
    closed = (
        np.abs(np.asarray(orbit.xs)[-1] - start).max() <= _CLOSES * amplitude
        and amplitude > _SHRUNK * size
    )
    return Cycle(period, orbit) if closed else None
