"""Whether a point is a minimum, judged from values and gradients alone."""

import numpy as np
import scipy

from .problem import FEASIBLE, LEAST_UNIT, Minimisation, Point, lengths

_ACTIVE = 1e-7  # how near to a constraint counts as on it, in the variables' units
_SUM_WEIGHT = 1e3  # makes a row of a least-squares problem nearly an equation
_STATIONARY = 1e-6  # of the gradient: what the constraints may leave unbalanced
_PROBES = 1e-5, 1e-3  # a near and a far step, over which a smooth gradient turns in proportion
_LOOKS = 9  # across the range of a variable that has no slope


def is_stationary(problem: Minimisation, point: Point, units: np.ndarray) -> bool:
    """The Karush–Kuhn–Tucker conditions: the objective's gradient is a mix of those of the
    constraints that hold it back."""
    slopes, scales = lengths(point.pieces, units), point.slack_scales(units)
    top = point.value - point.pieces[:, 0] <= _ACTIVE * slopes
    tight, scale = point.slacks[:, 0] <= _ACTIVE * scales, slopes[top].max() or 1.0
    gaps = np.append(point.x - problem.lower, problem.upper - point.x) / np.tile(units, 2)
    walls = np.vstack([eye := np.eye(units.size), -eye])[gaps <= _ACTIVE]

    def forces(other: Point) -> np.ndarray:
        pushes = other.slacks[tight, 1:] * units / scales[tight, None]
        return np.vstack([-other.pieces[top, 1:] * units / scale, pushes, walls]).T

    matrix = forces(point)
    shares = np.arange(matrix.shape[1]) < top.sum()  # those of the pieces sum to 1
    target = np.r_[np.zeros(units.size), _SUM_WEIGHT]
    weights = scipy.optimize.nnls(np.vstack([matrix, _SUM_WEIGHT * shares]), target)[0]
    down = matrix @ weights
    if (left := np.linalg.norm(down)) <= _STATIONARY:
        return True
    # At a smooth minimum the gradient itself vanishes, and turns round within a tiny step.
    near, far = (
        problem.check(np.clip(point.x + step * units * down / left, problem.lower, problem.upper))
        for step in _PROBES
    )
    if near is None or far is None:
        return False
    turns = [(down - forces(other) @ weights) @ down / left for other in (near, far)]
    return bool(turns[0] >= left and turns[1] > 10 * turns[0])


def unseen_by_gradient(problem: Minimisation, point: Point) -> list[int]:
    """The groups of variables with no slope at `point` that matter all the same, as thresholds do.

    Elsewhere in its range, such a one gives a better point, or another value and still no slope.
    """

    def rows(point: Point) -> np.ndarray:
        return np.vstack([point.pieces, point.slacks])

    def slopes(point: Point, members: np.ndarray) -> bool:
        return bool(rows(point)[:, 1:][:, members].any())

    def matters(members: np.ndarray) -> bool:
        k = np.argmax(members)
        now, size = point.x[k], abs(point.x[k]) or 1.0
        low = max(problem.lower[k], now - size / LEAST_UNIT)
        high = min(problem.upper[k], now + size / LEAST_UNIT)
        values = np.r_[np.linspace(low, high, _LOOKS), now + size * np.array([-0.5, 1])]
        for value in values.clip(low, high) if low < high else ():
            if other := problem.evaluate(np.where(members, value, point.x)):
                tolerance = max(FEASIBLE, 10 * problem.accuracy)
                differs = not np.allclose(rows(point)[:, 0], rows(other)[:, 0], tolerance, 0)
                is_better = other.value < point.value and np.all(other.slacks[:, 0] >= 0)
                if differs and (is_better or not slopes(other, members)):
                    return True
        return False

    members = {int(group): problem.groups == group for group in np.unique(problem.groups)}
    return [k for k, own in members.items() if not slopes(point, own) and matters(own)]
