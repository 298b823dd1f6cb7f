"""`Cycle`: a periodic orbit, with its multipliers, its means and their derivatives."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._display.tables import Shown, Table, entries, format_value
from .._equilibria.sensitivity import Differentiable, Sensitivity, by_parameter, if_finite
from .._errors import ModelError, SolverError, Status
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.first_order import with_slopes
from .._model.params import Named, unknown
from .._model.varied import Varied
from .._numerics.compiling import in_chunks, jit_briefly
from .._trajectories.integrate import integrate
from .._trajectories.problem import MOST_FOLLOWED
from .._trajectories.trajectory import Trajectory
from .collocation import TOLERANCE, Linearised, Solution, at_fixed_parameter, solve
from .field import field_around
from .floquet import multipliers
from .orbit import STAGES, Orbit, equidistributed, intervals_needed, shortening, stage_times

RTOL = 1e-10  # of the runs along a cycle
SAVES = 1025
_FIRST_MESHES = 8  # each finds the fronts of a run some ten times more sharply
_QUICK = 16  # states; up to here collocation is worth its time for a mean or a picture
NEUTRAL = 1e-7  # a multiplier whose logarithm is within this of 0 may lie on the unit circle


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cycle(Shown, Differentiable):
    """A periodic orbit: its `period`, and one turn of it as the trajectory `orbit`.

    `mf.sensitivity(cycle, "period")` has the derivatives of the period, and a metric's name in
    its place gives those of that mean.
    """

    period: float
    orbit: Trajectory
    _anchor: Any = None  # the state that set the conserved totals, if not the model's own
    _given: Solution | None = None
    _varying: Any = None  # the model's parameters, if a derivative is being taken in them

    @property
    def model(self) -> Model:
        return self.orbit.model

    @cached_property
    def _solution(self) -> Solution | None:
        return self._given or _solution_along(self.orbit, self._anchor)

    @property
    def _solved(self) -> Solution:
        if self._solution is None:
            raise SolverError(
                "Collocation did not converge on this cycle, so it has no multipliers or "
                "derivatives. It may be one of a continuum, or the drift may jump along it.",
                self,
            )
        return self._solution

    @property
    def _if_quick(self) -> Solution | None:
        """Its mesh resolves sharp fronts, which the even times of a run may miss."""
        return self._solution if self._given or Dynamics(self.model).size <= _QUICK else None

    @cached_property
    def _resolved(self) -> Trajectory:
        """The orbit, at times that show its fronts."""
        solution = None if self._given else self._if_quick
        return cycle_of(solution, self.model).orbit if solution else self.orbit

    @property
    def multipliers(self) -> np.ndarray:
        """Floquet's, largest first: the factors by which perturbations grow in one turn.

        The trivial one along the flow is left out, and so are those of conservation laws.
        """
        return multipliers(self._solved.exponents)

    @property
    def stable(self) -> bool:
        """Whether every multiplier lies inside the unit circle."""
        return bool(self._solved.exponents[0].real < -NEUTRAL)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The averages over time."""
        means = {name: np.mean(values[:-1], axis=0) for name, values in self.orbit.metrics.items()}
        if means and (solution := self._if_quick):
            values = _metrics_at(Dynamics(self.model), solution.states)
            means = {name: solution.orbit.mean(values[name]) for name in means}
        return Named(
            {
                name: with_slopes(mean, lambda name=name: self._sensitivity(name), self._varying)  # type: ignore[misc]
                for name, mean in means.items()
            }
        )

    def _sensitivity(self, metric: Any) -> Sensitivity:
        dynamics, known = Dynamics(self.model), [*self.orbit.metrics, "period", "x"]
        if not callable(metric) and metric not in known:
            raise ModelError(unknown("metric", metric, known))
        if np.any(np.abs(self._solved.exponents) <= NEUTRAL):
            raise SolverError(
                "This cycle has a multiplier of 1: it is at a bifurcation or one of a continuum, "
                "and has no derivative. Move the parameters a little."
            )
        name = "metric" if callable(metric) else metric
        measure = dynamics.trace(metric, "The metric") if callable(metric) else metric
        measure = None if metric == "period" and metric not in self.orbit.metrics else measure
        values, shape = [], ()
        for key, value in dynamics.params.items():
            slopes = [self._slope(Varied(key, i), measure) for i in np.ndindex(value.shape)]
            shape = np.shape(slopes)[1:]
            values.append(np.moveaxis(np.array(slopes), 0, -1).reshape(shape + value.shape))
        why = "the drift or the metric is not differentiable along this cycle"
        return if_finite(by_parameter(dynamics.params, values, name, len(shape)), why)

    def _slope(self, varied: Varied, metric: Any) -> np.ndarray:
        """Of a mean or, for None, of the period."""
        orbit, p = self._solved.orbit, float(varied.get(self.model))
        field = self._solved.field.varying(varied, Dynamics(self.model))
        change, _ = Linearised(field, orbit, p, at_fixed_parameter(orbit, p)).tangent()
        if metric is None:
            return orbit.steps @ change.steps
        values, changes = field.measure(metric, p, orbit.points, change.points, 1.0)
        stretch = np.repeat(change.steps, STAGES)
        return orbit.mean(changes + ((values - orbit.mean(values)).T * stretch).T)

    def to_pandas(self) -> "pd.DataFrame":
        return self.orbit.to_pandas()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw one turn against time."""
        return self._resolved.plot(ax)

    def _table(self) -> Table:
        turn = self._resolved
        values, times = list(entries(turn._summary(), leading=1))[:12], np.asarray(turn.ts)
        weights = (
            np.r_[0, self._solved.orbit.weights.ravel()]
            if self._if_quick
            else np.gradient(times) * (times > 0)
        )
        rows = [(name, v.min(), np.average(v, weights=weights), v.max()) for name, v in values]
        note = "The flow does not come to rest, so no equilibrium describes its long run."
        note = f"Multipliers: {format_value(self.multipliers)}" if self._given else note
        title = f"Cycle of period {format_value(self.period, 8)}"
        return Table(title, rows, ("", "least", "mean", "most"), note)


@jit_briefly
def _metrics(dynamics: Dynamics, xs: Any) -> list:
    return list(jax.vmap(dynamics.metrics)(xs.reshape(-1, *dynamics.shape)).values())


def _metrics_at(dynamics: Dynamics, xs: np.ndarray) -> Any:
    values: list = in_chunks(lambda xs: _metrics(dynamics, xs), SAVES, xs)
    return Named(dict(zip(dynamics.metric_shapes, values)))


def cycle_of(solution: Solution, model: Model) -> Cycle:
    """The result for a solution, whose orbit is shown at the times of its own mesh."""
    dynamics, orbit = Dynamics(model), solution.orbit
    xs = np.vstack([solution.states[-1], solution.states]).reshape(-1, *dynamics.shape)
    times, metrics = np.r_[0, stage_times(orbit.steps).ravel()], _metrics_at(dynamics, xs)
    rest = np.asarray(orbit.steps.size), np.zeros(()), np.asarray(int(Status.OK))
    arrays = jax.tree.map(jnp.asarray, (times, xs, metrics, *rest))
    return Cycle(orbit.period, Trajectory(model, *arrays), solution.field.chart.anchor, solution)


@np.errstate(all="ignore")
def _solution_along(turn: Trajectory, anchor: Any) -> Solution | None:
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
