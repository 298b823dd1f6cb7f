"""Sequential quadratic programming, with BFGS and a line search on an exact penalty function.

The penalty is on the greatest violation, so every subproblem has a solution, and an infeasible
problem ends at its least violation. SciPy's SLSQP has neither that nor a warm start.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .problem import FEASIBLE, LEAST_UNIT, Minimisation, Point
from .quadratic import Quadratic

_RESIDUAL = 100  # times the accuracy of the gradient: it cannot be balanced any better
_PATIENCE = 8  # steps that gain less than the error of the values, and no lower residual either
# The first is times the length of the gradient. Beyond the last, a constraint is out of reach.
_FIRST_PENALTY, _MOST_PENALTY = 10.0, 1e7
_FIRST_RADIUS, _GROWTH = 4.0, 4.0  # of the box that holds a step, in units
_ARMIJO = 1e-4  # the share of the predicted gain that a step must reach
_MEMORY = 3  # it must beat the worst of so many last points, which avoids the Maratos effect
_SHORTENING = 0.1, 0.5  # the range of the factor by which a step that fails is shortened
_DAMPING = 0.2  # Powell's: an update leaves at least this share of the curvature along its step


class _Scaled(NamedTuple):
    """A point in which the variables, the gradients and the slacks have a size of about 1."""

    point: Point
    rows: np.ndarray  # the pieces with their sign turned, and then the slacks
    pieces: int  # how many of the rows

    @property
    def value(self) -> float:
        return -self.rows[: self.pieces, 0].min()

    @property
    def violation(self) -> float:
        return -self.rows[self.pieces :, 0].min(initial=0)

    def merit(self, penalty: float) -> float:
        return self.value + penalty * self.violation


class _Step(NamedTuple):
    move: np.ndarray
    multipliers: np.ndarray  # of the rows
    violation: float  # that the linear model predicts after it
    gain: float  # and the fall of the merit


class Descent:
    """One run from `start`, in fixed `units`. It yields each point that it accepts."""

    def __init__(self, problem: Minimisation, start: Point, units: np.ndarray) -> None:
        self.problem, self.start, self.units = problem, start, units
        self.met_no_value = False
        self._free = problem.lower < problem.upper
        slope = abs(start.pieces[np.argmax(start.pieces[:, 0]), 1:] * units)[self._free]
        scale = slope.max(initial=0) or abs(start.value) or 1.0
        self._scales = np.append(np.full(len(start.pieces), -scale), start.slack_scales(units))
        self._hessian, self._held = np.eye(slope.size), np.zeros(slope.size, bool)
        self._penalty = self._first_penalty = _FIRST_PENALTY * max(np.linalg.norm(slope) / scale, 1)
        self._radius = _FIRST_RADIUS

    def __iter__(self) -> Iterator[Point]:
        recent, least, idle = [self._scaled(self.start)], np.inf, 0
        for _ in range(100 + 5 * self._held.size if self._held.size else 0):
            step = self._steered(here := recent[-1])
            residual = max(abs(self._hessian @ step.move).max(), here.violation - step.violation)
            is_solved = residual <= _RESIDUAL * self.problem.accuracy
            idle = 0 if residual < least or step.gain > self._error(here) else idle + 1
            if is_solved or idle > _PATIENCE or not (new := self._line_search(recent, step)):
                return
            yield new.point
            if abs((new.point.x - self.start.x) / self.units).max() * LEAST_UNIT > 1:
                return  # it needs other units
            self._update(here, new, step.multipliers)
            recent, least = [*recent, new][-_MEMORY:], min(least, residual)

    def _scaled(self, point: Point) -> _Scaled:
        rows = np.vstack([point.pieces, point.slacks]) * np.append(1, self.units)
        rows = rows[:, np.append(True, self._free)] / self._scales[:, None]
        return _Scaled(point, rows, len(point.pieces))

    def _error(self, here: _Scaled) -> float:
        """Of the merit."""
        slacks = self._penalty * (here.violation > 0)
        return self.problem.accuracy * (abs(here.value) + slacks)

    def _steered(self, here: _Scaled) -> _Step:
        """The step, with a penalty high enough for it to remove most of any violation."""
        while True:
            step = self._step(here)
            is_boxed = abs(step.move).max() >= self._radius and step.violation < here.violation
            wanted = max(_SHORTENING[0] * here.violation, _SHORTENING[0] * FEASIBLE)
            if step.violation <= wanted or is_boxed or self._penalty >= _MOST_PENALTY:
                return step
            self._penalty *= 10

    def _step(self, here: _Scaled) -> _Step:
        """Two more unknowns bound the change of the objective, and the violation."""
        problem, x, n = self.problem, here.point.x, self._held.size
        lower, upper = (((end - x) / self.units)[self._free] for end in problem[2:4])
        lower, upper = np.maximum(lower, -self._radius), np.minimum(upper, self._radius)
        is_slack, slopes = np.arange(len(here.rows)) >= here.pieces, here.rows[:, 1:]
        offsets = here.rows[:, 0] + here.value * ~is_slack
        reach = abs(slopes) @ np.maximum(-lower, upper)
        near = ~is_slack | (offsets <= reach)  # no step reaches the other constraints
        most = 2 * reach[~is_slack].max() + 1
        subproblem = Quadratic(
            np.pad(self._hessian, (0, 2)),
            np.append(np.zeros(n), [1, self._penalty]),
            np.column_stack([slopes, ~is_slack, is_slack])[near],
            offsets[near],
            np.append(lower, [-most, 0]),
            np.append(upper, [most, here.violation + most]),
        )
        held = np.append(self._held & (lower * upper == 0), [False, False])
        solution, found = subproblem.solve(held)
        self._held = subproblem.presses(solution, found)[:n]
        multipliers, move = np.zeros(near.size), solution[:n]
        multipliers[near] = found
        linear = here._replace(rows=(here.rows[:, 0] + slopes @ move)[:, None])
        gain = here.merit(self._penalty) - linear.merit(self._penalty)
        return _Step(move, multipliers, linear.violation, gain)

    def _line_search(self, recent: list[_Scaled], step: _Step) -> _Scaled | None:
        problem, here, penalty = self.problem, recent[-1], self._penalty
        worst = max(old.merit(penalty) for old in recent) + self._error(here)
        share, length, move = 1.0, abs(step.move).max(), np.zeros(self.units.size)
        move[self._free] = step.move
        while share * length > problem.accuracy:
            x = _within(here.point.x + share * move * self.units, problem, self.units)
            if (point := problem.evaluate(x)) is None:
                self.met_no_value, share = True, share * _SHORTENING[1] ** 2
                continue
            merit = (new := self._scaled(point)).merit(penalty)
            if merit <= worst - _ARMIJO * share * step.gain:
                longer = _GROWTH * share * length
                self._radius = longer if share < 1 else max(self._radius, longer)
                return new
            self._penalty = self._first_penalty  # too high a one forces short steps
            excess = merit - here.merit(penalty) + share * step.gain  # over the linear model
            share *= np.clip(share * step.gain / (2 * excess), *_SHORTENING)
        return None

    def _update(self, old: _Scaled, new: _Scaled, multipliers: np.ndarray) -> None:
        """Damped BFGS. The matrix is first scaled down if it is too large (Oren and Luenberger):
        an update mends too small an eigenvalue at once, and too large a one only slowly."""
        s = ((new.point.x - old.point.x) / self.units)[self._free]
        y = multipliers @ (old.rows - new.rows)[:, 1:]
        if not (assumed := s @ self._hessian @ s) > 0:
            return
        self._hessian *= (scale := np.clip(abs(s @ y) / assumed, _DAMPING, 1))
        image, assumed = self._hessian @ s, scale * assumed
        if s @ y < _DAMPING * assumed:
            y = image + (y - image) * (1 - _DAMPING) * assumed / (assumed - s @ y)
        self._hessian += np.outer(y, y / (s @ y)) - np.outer(image, image / assumed)


def _within(x: np.ndarray, problem: Minimisation, units: np.ndarray) -> np.ndarray:
    """A variable that is on a bound but for rounding is put exactly there."""
    margin = 4 * np.spacing(np.maximum(abs(x), units))
    x = np.where(x <= problem.lower + margin, problem.lower, x)
    return np.where(x >= problem.upper - margin, problem.upper, x)
