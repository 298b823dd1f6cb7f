"""A smooth, free oscillation by collocation: its solution from a run, and its derivatives."""

from typing import Any

import numpy as np

from .._model.dynamics import Dynamics
from .._model.varied import Varied
from .._trajectories.integrate import integrate
from .._trajectories.problem import MOST_FOLLOWED
from .._trajectories.trajectory import Trajectory
from .collocation import TOLERANCE, Linearised, Solution, at_fixed_parameter, solve
from .field import field_around
from .orbit import STAGES, Orbit, equidistributed, intervals_needed, shortening, stage_times
from .period_map import RTOL

SAVES = 1025  # of every run along a cycle, so that all share their compiled code
_FIRST_MESHES = 8  # each finds the fronts of a run some ten times more sharply


@np.errstate(all="ignore")
def solution_along(turn: Trajectory, anchor: Any) -> Solution | None:
    """By Newton's method from one turn of a run, which is first sampled on a mesh that fits it."""
    model, period, count = turn.model, float(np.asarray(turn.ts)[-1]), (SAVES - 1) // STAGES
    xs = np.asarray(turn.xs).reshape(len(turn.ts), -1)
    field = field_around(Dynamics(model), anchor, xs, np.full(len(xs), 1 / len(xs)))
    steps = np.full(count, period / count)
    # Each entry keeps its relative accuracy, however small it gets. A few do so by default.
    least = np.abs(xs)[:, list(field.chart.free)][:, field.chart.logs].min(initial=1e-2)
    atol = None if xs.shape[1] <= MOST_FOLLOWED else RTOL * float(least)
    for _ in range(_FIRST_MESHES):
        times = np.pad(stage_times(steps).ravel(), (SAVES - STAGES * count, 0))
        run = integrate(model, times, xs[0].reshape(turn.xs.shape[1:]), RTOL, atol)
        values = field.coordinates(np.asarray(run.xs).reshape(SAVES, -1)[-STAGES * count :])
        orbit = Orbit(steps, values.reshape(count, STAGES, -1))
        needed = intervals_needed(
            steps, shortening(orbit.errors(field.scales_at(orbit, 0.0)), TOLERANCE)
        )
        if needed.max() <= 2 * max(needed.mean(), 1):
            break
        steps = equidistributed(steps, needed, count)
    return solve(field, orbit, 0.0, at_fixed_parameter)


def collocated_slopes(solution: Solution, dynamics: Dynamics, metric: Any) -> np.ndarray:
    """For each entry of the parameters, the derivative of a mean or, for None, of the period."""
    places = ((k, i) for k, v in dict.items(dynamics.params) for i in np.ndindex(v.shape))
    return np.array([_slope(solution, dynamics, Varied(*place), metric) for place in places])


def _slope(solution: Solution, dynamics: Dynamics, varied: Varied, metric: Any) -> np.ndarray:
    orbit, p = solution.orbit, float(varied.get(dynamics.model))
    field = solution.field.varying(varied, dynamics)
    change, _ = Linearised(field, orbit, p, at_fixed_parameter(orbit, p)).tangent()
    if metric is None:
        return orbit.steps @ change.steps
    values, changes = field.measure(metric, p, orbit.points, change.points, 1.0)
    stretch = np.repeat(change.steps, STAGES)
    return orbit.mean(changes + ((values - orbit.mean(values)).T * stretch).T)
