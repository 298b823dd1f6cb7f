"""What the optimiser is given: a function with its gradient, which has no value in places."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

FEASIBLE = 1e-9  # how far past a constraint still counts as meeting it, in the variables' units
LEAST_UNIT = 1e-3  # of a variable's start or range: its unit as it nears zero


class Point(NamedTuple):
    """Each row holds a value, and then its gradient."""

    x: np.ndarray
    pieces: np.ndarray  # the objective is the largest of these
    slacks: np.ndarray  # to be at least 0. An equation has two, of opposite signs.
    result: Any
    errors: Any = 0.0  # by which each slack may be off, if that is more than rounding

    @property
    def value(self) -> float:
        return float(self.pieces[:, 0].max())

    def slack_scales(self, units: np.ndarray) -> np.ndarray:
        """How much each changes as the variables change by a unit. Its error is then feasible."""
        scales = np.maximum(lengths(self.slacks, units), self.errors / FEASIBLE)
        return np.where(scales > 0, scales, 1.0)

    def violations(self, units: np.ndarray) -> np.ndarray:
        return -self.slacks[:, 0] / self.slack_scales(units)

    def is_feasible(self, units: np.ndarray) -> bool:
        return bool(np.all(self.violations(units) <= FEASIBLE))


Evaluate = Callable[[np.ndarray], Point | None]


def lengths(rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Of their gradients."""
    return np.linalg.norm(rows[:, 1:] * units, axis=1)


class Minimisation(NamedTuple):
    evaluate: Evaluate
    check: Evaluate  # the same function, for the verifier
    lower: np.ndarray
    upper: np.ndarray
    groups: np.ndarray  # a number for each variable, which the steps of one control share
    accuracy: float  # of values and gradients, as a share of their size

    def units(self, point: Point, start: Point) -> np.ndarray:
        """The size of each variable, or of the greatest in its group."""
        width = self._greatest(np.where(self.upper > self.lower, self.upper - self.lower, 1.0))
        first, size = self._greatest(abs(start.x)), self._greatest(abs(point.x))
        floor = np.minimum(np.where(first, LEAST_UNIT * first, 1.0), LEAST_UNIT * width)
        unknown = np.where(width < np.inf, width, 1.0)
        return np.where(size + first, np.clip(size, floor, width), unknown)

    def _greatest(self, values: np.ndarray) -> np.ndarray:
        np.maximum.at(greatest := np.zeros(values.size), self.groups, values)
        return greatest[self.groups]
