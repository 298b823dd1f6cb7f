"""Profile-likelihood intervals: how far an unknown can move while the others make up for it."""

from typing import NamedTuple

import numpy as np

from .minima import Say, reweighted
from .misfit import Misfit

_ACCURACY = 1e-4  # of the root of the threshold
_MOST_STEPS = 40
_STRIDE = 1.0  # the longest step, in the unknown's scale: a wild value could be very dear
_FAR = 14.0  # a parameter that can move by e to this power, a millionfold, has no limit there
_LOWER = 0.01  # a deviance that is less by this much is a better minimum


class End(NamedTuple):
    u: float
    has_found_better: bool


def interval_end(
    problem: Misfit, best: np.ndarray, i: int, step: float, rise: float, say: Say
) -> End:
    """Where the least deviance with the unknown `i` held is higher by `rise`, in the direction of
    `step`, which is a guess of the distance. Its root is nearly linear, so this takes secants."""
    least, sign, u = problem.deviance(best), np.sign(step), best.copy()
    room = abs(problem.bounds[int(sign > 0)][i] - best[i])
    far = _FAR if problem.logged[i] else np.exp(_FAR) * problem.scales(best)[i]
    inner, outer, last, is_better = 0.0, np.inf, (0.0, -1.0), False
    distance = abs(step)
    for _ in range(_MOST_STEPS):
        distance = min(distance, room, inner + _STRIDE * problem.scales(u)[i])
        trial = u.copy()
        trial[i] = best[i] + sign * distance
        deviance = problem.deviance(trial)
        if deviance < np.inf and best.size > 1:
            found = reweighted(problem, trial, say, held=i)
            trial, deviance = found.minimum.u, found.deviance
        is_better |= deviance < least - _LOWER
        miss = np.sqrt(max(deviance - least, 0) / rise) - 1
        if abs(miss) < _ACCURACY or (miss < 0 and distance == room):
            break
        if miss < 0 and distance >= far:
            return End(sign * np.inf, is_better)
        inner, outer, u = (distance, outer, trial) if miss < 0 else (inner, distance, u)
        with np.errstate(all="ignore"):
            secant = distance - miss * np.divide(distance - last[0], miss - last[1])
        last = distance, miss
        distance = secant if inner < secant < outer else min((inner + outer) / 2, 4 * distance)
    return End(best[i] + sign * distance, is_better)
