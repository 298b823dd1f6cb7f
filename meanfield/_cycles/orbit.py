"""A closed curve in time, as a polynomial on each interval of a mesh, and the choice of that mesh.

The polynomials are given at Radau's points. Unlike Gauss's, these damp a mode that is too fast for
the mesh, so a stiff model gets no false multiplier near 1 (Hairer and Wanner, 1996, IV.5).
"""

import dataclasses
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from .._storage.stored import Stored

STAGES = 5  # the order is 9 at the ends of the intervals, and 6 within them
_POINTS = (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2
_TO_POWERS = np.linalg.inv(np.vander(np.r_[0, _POINTS], increasing=True))
_POWERS = np.arange(1, STAGES + 1)
# Butcher's matrix of Radau IIA. Its last row holds the weights of the quadrature.
BUTCHER = _POINTS[:, None] ** _POWERS / _POWERS @ np.linalg.inv(_POINTS[:, None] ** (_POWERS - 1))

_DEFECT_TO_ERROR = 0.02  # an interval's error, over its length times the jump in slope at its start
_LEAST_INTERVALS = 12
_MOST_GROWTH = 3.0  # of an interval, from one mesh to the next
_GRADING = 0.7  # how much longer than its neighbour an interval may be


@dataclasses.dataclass(frozen=True, eq=False)
class Orbit(Stored):
    """`values[k, j]` is the point at the j-th stage of the interval of length `steps[k]`.

    The last stage of an interval is its end, and so the start of the next.
    """

    steps: np.ndarray
    values: np.ndarray

    @property
    def period(self) -> float:
        return float(self.steps.sum())

    @property
    def points(self) -> np.ndarray:
        return self.values.reshape(-1, self.values.shape[-1])

    @cached_property
    def starts(self) -> np.ndarray:
        return np.roll(self.values[:, -1], 1, axis=0)

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each stage, in an average over time."""
        return self.steps[:, None] * BUTCHER[-1] / self.period

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The average over time of something that is given at the `points`."""
        return (self.weights.ravel() @ values.reshape(len(values), -1)).reshape(values.shape[1:])

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """Of the powers 1, 2, ... of the share of its interval."""
        return _TO_POWERS[1:, 1:] @ (self.values - self.starts[:, None])

    @cached_property
    def velocities(self) -> np.ndarray:
        """At the end of each interval."""
        return _POWERS @ self._coefficients / self.steps[:, None]

    def at(self, times: np.ndarray) -> np.ndarray:
        begins, times = np.cumsum(self.steps) - self.steps, times % self.period
        k = np.searchsorted(begins, times, "right") - 1
        powers = ((times - begins[k]) / self.steps[k])[..., None] ** _POWERS
        return self.starts[k] + (powers[..., None, :] @ self._coefficients[k])[..., 0, :]

    def on(self, steps: np.ndarray) -> "Orbit":
        return Orbit(steps, self.at(stage_times(steps)))

    def moved(self, change: "Orbit", length: float = 1.0) -> "Orbit":
        """The `steps` of a change are those of the logarithms."""
        steps = self.steps * np.exp(length * change.steps)
        return Orbit(steps, self.values + length * change.values)

    def errors(self, scales: np.ndarray) -> np.ndarray:
        """Of each interval, as a share of these scales, from the jump in slope at its start."""
        jumps = self._coefficients[:, 0] - self.steps[:, None] * np.roll(self.velocities, 1, axis=0)
        return _DEFECT_TO_ERROR * np.abs(jumps / scales).max(axis=1)


def stage_times(steps: np.ndarray) -> np.ndarray:
    return np.cumsum(steps)[:, None] + steps[:, None] * (_POINTS - 1)


def shortening(errors: np.ndarray, tolerance: float) -> np.ndarray:
    """By what factor each interval is too long."""
    return (errors / tolerance) ** (1 / (STAGES + 1))


def intervals_needed(steps: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """In place of each, if it is too long by the factor `excess`. Neighbours are kept alike."""
    wanted = np.minimum(
        steps / np.maximum(excess, 1 / _MOST_GROWTH), steps.sum() / _LEAST_INTERVALS
    )
    lengths = np.tile(steps, 3)
    wanted, slope = np.tile(wanted, 3), _GRADING * (np.cumsum(lengths) - lengths / 2)
    before = np.minimum.accumulate(wanted - slope) + slope
    after = np.minimum.accumulate((wanted + slope)[::-1])[::-1] - slope
    return steps / np.minimum(before, after).reshape(3, -1)[1]


def equidistributed(steps: np.ndarray, needed: np.ndarray, count: int) -> np.ndarray:
    """The lengths of `count` intervals that share what is `needed` equally."""
    total = np.r_[0, np.cumsum(needed)]
    return np.diff(
        np.interp(np.linspace(0, total[-1], count + 1), total, np.r_[0, np.cumsum(steps)])
    )
