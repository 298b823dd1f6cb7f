"""SciPy's SLSQP on a function that has no value in places, with a check of where it ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

_RESTARTS = 30
_ACTIVE = 1e-7  # how near to a constraint counts as on it, in the variables' own sizes
_FEASIBLE = 1e-9  # and how far past one still counts as meeting it
_LEAST_UNIT = 1e-3  # of a variable's start or range: its size as it nears zero
_LEAST_RADIUS = 1e-5  # of the trust region, in those sizes: a smaller one ends the search
_PENALTY = 1e6  # the scaled objective where it has no value
_FTOL = 1e-15  # SLSQP runs until rounding stops it, for `_is_stationary` is the judge
_SUM_WEIGHT = 1e3  # makes a row of a least-squares problem nearly an equation
_STATIONARY = 1e-6  # of the gradient: what the constraints may leave unbalanced
_LOOKS = 9  # across the range of a variable that has no slope
_PROBES = 1e-5, 1e-3  # a near and a far step, over which a smooth gradient turns in proportion


class Point(NamedTuple):
    """Each row holds a value, and then its gradient."""

    x: np.ndarray
    pieces: np.ndarray  # the objective is the largest of these
    above: np.ndarray  # to be at least 0
    equal: np.ndarray  # to be 0
    result: Any

    @property
    def value(self) -> float:
        return float(self.pieces[:, 0].max())


Evaluate = Callable[[np.ndarray], Point | None]


def _lengths(rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """How much each row changes as the variables change by their own size."""
    lengths = np.linalg.norm(rows[:, 1:] * units, axis=1)
    return np.where(lengths > 0, lengths, 1.0)


def _violation(point: Point, units: np.ndarray, reference: Point | None = None) -> float:
    _, _, above, equal, _ = reference or point
    gaps = [
        -point.above[:, 0] / _lengths(above, units),
        np.abs(point.equal[:, 0]) / _lengths(equal, units),
    ]
    return float(np.concatenate(gaps).max(initial=0))


def _units(point: Point, lower: np.ndarray, upper: np.ndarray, start: Point) -> np.ndarray:
    """Each variable's own size."""
    width = np.where(upper > lower, upper - lower, 1.0)
    floor = np.minimum(np.where(start.x, _LEAST_UNIT * np.abs(start.x), 1.0), _LEAST_UNIT * width)
    return np.minimum(np.maximum(np.abs(point.x), floor), width)


def is_feasible(point: Point, lower: np.ndarray, upper: np.ndarray, start: Point) -> bool:
    return _violation(point, _units(point, lower, upper, start)) <= _FEASIBLE


def minimise(
    evaluate: Evaluate, start: Point, lower: np.ndarray, upper: np.ndarray
) -> tuple[Point, bool, str]:
    """Each round is scaled anew, and kept nearer if the last one ended among missing values."""
    best, radius, missed = start, np.inf, False
    for _ in range(_RESTARTS):
        units = _units(best, lower, upper, start)
        box = np.maximum(lower, best.x - radius * units), np.minimum(upper, best.x + radius * units)
        new, missed = _round(evaluate, best, units, *box)
        moved, best = np.abs((new.x - best.x) / units).max(), new
        units = _units(best, lower, upper, start)
        if _violation(best, units) <= _FEASIBLE and _is_stationary(
            evaluate, best, units, lower, upper
        ):
            return best, True, "Converged: no direction within the constraints leads down."
        if moved < 0.9 * radius:
            radius = min(radius, 2.0) / 4
        if radius < _LEAST_RADIUS:
            break
    if _violation(best, units) > _FEASIBLE:
        why = "no point was found that meets the constraints. They may contradict each other"
    elif missed:
        why = (
            "the objective keeps falling up to parameters with no valid equilibrium. Add a "
            "constraint that keeps away from them"
        )
    else:
        why = (
            "the objective may have a kink or a jump here, or fall without end. Return the "
            "pieces of a maximum as an array, or tighten the bounds"
        )
    return best, False, f"Not converged: {why}."


def unseen_by_gradient(
    evaluate: Evaluate, point: Point, lower: np.ndarray, upper: np.ndarray
) -> list[int]:
    """The variables with no slope at `point` that matter all the same, as thresholds do.

    Elsewhere in its range, such a one gives a better point, or another value and still no slope.
    """

    def slopes(point: Point, k: int) -> bool:
        return bool(np.vstack(point[1:4])[:, k + 1].any())

    def matters(k: int) -> bool:
        size = abs(point.x[k]) or 1.0
        low, high = (
            max(lower[k], point.x[k] - size / _LEAST_UNIT),
            min(upper[k], point.x[k] + size / _LEAST_UNIT),
        )
        values = np.r_[np.linspace(low, high, _LOOKS), point.x[k] + size * np.array([-0.5, 1])]
        for value in values.clip(low, high):
            if other := evaluate(np.where(np.arange(lower.size) == k, value, point.x)):
                here, there = (np.vstack(p[1:4])[:, 0] for p in (point, other))
                differs = not np.allclose(here, there, _FEASIBLE, 0)
                is_better = other.value < point.value and np.all(other.above[:, 0] >= 0)
                if differs and (is_better or not slopes(other, k)):
                    return True
        return False

    return [
        k for k in range(lower.size) if lower[k] < upper[k] and not slopes(point, k) and matters(k)
    ]


def _round(
    evaluate: Evaluate, start: Point, units: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[Point, bool]:
    """The best point of one run of SLSQP, and whether the run met one with no value.

    The unknowns are the scaled step and a last one, which bounds every piece of the objective.
    """
    scale = _lengths(start.pieces, units)[np.argmax(start.pieces[:, 0])]
    seen: dict[bytes, Point | None] = {np.zeros(units.size).tobytes(): start}
    best, several = start, len(start.pieces) > 1

    def rank(point: Point) -> tuple[float, float]:
        return max(_violation(point, units, start), _FEASIBLE / 10), point.value

    def rows(u: np.ndarray, part: str) -> np.ndarray:
        nonlocal best
        if (key := u[:-1].tobytes()) not in seen:
            seen[key] = point = evaluate(np.clip(start.x + units * u[:-1], lower, upper))
            best = min(best, point, key=rank) if point else best
        point = seen[key]
        table = getattr(point or start, part) * np.r_[1, units]
        table = np.column_stack([table, np.zeros(len(table))])
        if part != "pieces":
            return table / _lengths(getattr(start, part), units)[:, None]
        # A wall, from which the line search backs away.
        table[:, 0] += -start.value + (_PENALTY * scale if point is None else 0)
        return table / scale

    def objective(u: np.ndarray) -> np.ndarray:
        if not several:
            return rows(u, "pieces")[0]
        rows(u, "pieces")
        return np.r_[u[-1] + _PENALTY * (seen[u[:-1].tobytes()] is None), np.zeros(units.size), 1]

    def inequalities(u: np.ndarray) -> np.ndarray:
        bounded = (np.r_[u[-1], np.zeros(units.size), 1] - rows(u, "pieces"))[
            : len(start.pieces) * several
        ]
        return np.vstack([rows(u, "above"), bounded, np.column_stack([room + walls @ u, walls])])

    # The bounds are inequalities too: SciPy warns whenever rounding passes one of its own.
    eye, room = np.eye(units.size, units.size + 1), np.r_[start.x - lower, upper - start.x]
    finite = np.isfinite(room)
    walls, room = np.vstack([eye, -eye])[finite], (room / np.tile(units, 2))[finite]

    parts = {"ineq": inequalities, "eq": lambda u: rows(u, "equal")}
    with np.errstate(all="ignore"):
        scipy.optimize.minimize(
            lambda u: objective(u)[0],
            np.zeros(units.size + 1),
            jac=lambda u: objective(u)[1:].copy(),
            method="SLSQP",
            constraints=[
                {
                    "type": kind,
                    "fun": lambda u, f=f: f(u)[:, 0].copy(),
                    "jac": lambda u, f=f: f(u)[:, 1:].copy(),
                }
                for kind, f in parts.items()
            ],
            options={"ftol": _FTOL, "maxiter": 100 + 3 * units.size},
        )
    return best, None in seen.values()


def _is_stationary(
    evaluate: Evaluate, point: Point, units: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Whether the objective's gradient is a mix of those of the constraints that hold it back."""
    slopes = _lengths(point.pieces, units)
    top = point.value - point.pieces[:, 0] <= _ACTIVE * slopes
    tight = point.above[:, 0] <= _ACTIVE * _lengths(point.above, units)
    scale, eye = slopes[top].max(), np.eye(units.size)
    walls = [eye[point.x - lower <= _ACTIVE * units], -eye[upper - point.x <= _ACTIVE * units]]

    def forces(other: Point) -> np.ndarray:
        above = (other.above[:, 1:] * units / _lengths(point.above, units)[:, None])[tight]
        equal = other.equal[:, 1:] * units / _lengths(point.equal, units)[:, None]
        return np.vstack([-other.pieces[top, 1:] * units / scale, above, equal, -equal, *walls]).T

    matrix = forces(point)
    shares = np.arange(matrix.shape[1]) < top.sum()  # those of the pieces sum to 1
    target = np.r_[np.zeros(units.size), _SUM_WEIGHT]
    weights = scipy.optimize.nnls(np.vstack([matrix, _SUM_WEIGHT * shares]), target)[0]
    down = matrix @ weights
    if (left := np.linalg.norm(down)) <= _STATIONARY:
        return True
    # At a smooth minimum the gradient itself vanishes, and turns round within a tiny step.
    near, far = (
        evaluate(np.clip(point.x + step * units * down / left, lower, upper)) for step in _PROBES
    )
    if near is None or far is None:
        return False
    turns = [(down - forces(other) @ weights) @ down / left for other in (near, far)]
    return bool(turns[0] >= left and turns[1] > 10 * turns[0])
