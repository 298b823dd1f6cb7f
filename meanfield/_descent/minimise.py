"""Descents, each in new units, until the verifier accepts where one ends."""

import enum
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .problem import FEASIBLE, Minimisation, Point
from .sqp import Descent
from .verify import is_stationary, unseen_by_gradient

_RESTARTS = 12
_UNMOVED = 1e-6  # units: after so short a descent, another would end in the same place
_REACH = 100  # times a variable's size: how far away another start is sought
_RANDOM_STARTS = 200


class Ending(enum.Enum):
    """The value is the message."""

    CONVERGED = "Converged: no direction within the constraints leads down."
    INFEASIBLE = (
        "Not converged: no point was found that meets the constraints. At the nearest, {}. Loosen "
        "that, or widen the bounds."
    )
    NO_VALUE = (
        "Not converged: the objective keeps falling up to {}. Add a constraint that keeps away "
        "from them."
    )
    ROUGH = (
        "Not converged: the objective may have a kink or a jump here, or fall without end. {}, or "
        "tighten the bounds."
    )
    UNSEEN = (
        "Not converged: the gradient in {} is zero here, though other values change the result. It "
        "may enter only through a comparison, as a threshold does."
    )


class Minimum(NamedTuple):
    point: Point
    ending: Ending
    culprits: list[int]  # the slacks that are violated, or the groups that are unseen


def minimise(
    problem: Minimisation, start: Point, report: Callable[[Point], None] = lambda best: None
) -> Minimum:
    """After each step, `report` gets the best point so far."""
    best = last = start

    def rank(point: Point) -> tuple[float, float]:
        violation = -(point.slacks[:, 0] / scales).min(initial=0)
        return max(violation, FEASIBLE), point.value

    for _ in range(_RESTARTS):
        first, units = best, problem.units(best, start)
        descent, scales = Descent(problem, best, units), best.slack_scales(units)
        for last in descent:
            report(best := min(last, best, key=rank))
        # The last is nearer to stationary than the best, if rounding decides between them.
        units, fresh = problem.units(last, start), problem.check(last.x)
        if fresh and fresh.is_feasible(units) and is_stationary(problem, fresh, units):
            unseen = unseen_by_gradient(problem, fresh)
            return Minimum(fresh, Ending.UNSEEN if unseen else Ending.CONVERGED, unseen)
        if abs((best.x - first.x) / units).max() <= _UNMOVED:
            break
    if violated := np.flatnonzero(best.violations(problem.units(best, start)) > FEASIBLE).tolist():
        return Minimum(best, Ending.INFEASIBLE, violated)
    return Minimum(best, Ending.NO_VALUE if descent.met_no_value else Ending.ROUGH, [])


def starts(own: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Iterator[np.ndarray]:
    """`own`, and then others to try if the function has no value there."""
    yield own
    reach = _REACH * np.where(own, abs(own), 1)
    lower, upper = np.maximum(lower, own - reach), np.minimum(upper, own + reach)
    random = np.random.default_rng(0).random((_RANDOM_STARTS, own.size)) ** 2
    for share in [0.5, 0.9, 0.1, 1, 0.01, 0, *random]:
        yield lower + share * (upper - lower)
