"""`Cycle`: a periodic orbit, with its multipliers, its means and their derivatives."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _limits as limits
from .._display.tables import Shown, Table, entries, format_value
from .._equilibria.sensitivity import Differentiable, Sensitivity, from_table, if_finite
from .._errors import ModelError, SolverError, Status, is_traced
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.first_order import with_slopes
from .._model.params import Named, unknown
from .._numerics.compiling import in_chunks, jit_briefly, untransformed
from .._trajectories.totals import Metric
from .._trajectories.trajectory import Trajectory
from .collocated import SAVES, collocated_slopes, solution_along
from .collocation import Solution
from .floquet import multipliers
from .forcing import Forcing
from .orbit import stage_times
from .period_map import PeriodMap
from .shooting import means, meets_switch, slopes, slopes_in_parameters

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
    _forcing: Forcing | None = None

    @property
    def model(self) -> Model:
        return self.orbit.model

    @cached_property
    def _map(self) -> PeriodMap:
        return PeriodMap(self.orbit, self._forcing, self._anchor)

    def _knowing(self, period_map: PeriodMap) -> "Cycle":
        vars(self)["_map"] = period_map
        return self

    @property
    def _integrands(self) -> Named:
        """The metrics that have a mean."""
        metrics = self.orbit.metrics
        return Named({k: Metric(k) for k in metrics if np.isfinite(metrics[k]).all()})

    def _needs_runs(self, integrands: Named) -> bool:
        """Collocation serves a free oscillation that is smooth."""
        if self._forcing or self._given:
            return bool(self._forcing)
        return meets_switch(Dynamics(self.model), integrands, np.asarray(self.orbit.xs))

    @cached_property
    def _is_shot(self) -> bool:
        return self._needs_runs(self._integrands)

    @property
    def _exponents(self) -> np.ndarray:
        if not self._is_shot:
            return self._solved.exponents
        if not self._forcing:
            limits.CYCLE.require(Dynamics(self.model).size, "Follow it with mf.integrate.")
        return self._map.exponents

    @cached_property
    def _solution(self) -> Solution | None:
        return self._given or solution_along(self.orbit, self._anchor)

    @property
    def _solved(self) -> Solution:
        if self._solution is None:
            raise SolverError(
                "Collocation did not converge on this cycle, so it has no multipliers or "
                "derivatives. It may be one of a continuum, or the drift may jump in a long loop.",
                self,
            )
        return self._solution

    @property
    def _if_quick(self) -> Solution | None:
        """Its mesh resolves sharp fronts, which the even times of a run may miss."""
        is_quick = self._given or (Dynamics(self.model).size <= _QUICK and not self._is_shot)
        return self._solution if is_quick else None

    @cached_property
    def _resolved(self) -> Trajectory:
        """The orbit, at times that show its fronts."""
        solution = None if self._given else self._if_quick
        return cycle_of(solution, self.model).orbit if solution else self.orbit

    @property
    def multipliers(self) -> np.ndarray:
        """Floquet's, largest first: the factors by which perturbations grow in one turn.

        The trivial one along the flow is left out, and so are those of conservation laws. A
        periodic steady state of over 128 states has only its greatest few.
        """
        return multipliers(self._exponents)

    @property
    def stable(self) -> bool:
        """Whether every multiplier lies inside the unit circle."""
        return bool(np.all(self._exponents.real < -NEUTRAL))

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The averages over time."""
        found = {name: np.mean(values[:-1], axis=0) for name, values in self.orbit.metrics.items()}
        if found and self._is_shot:
            found |= means(self._map, self._integrands)
        elif found and (solution := self._if_quick):
            values = _metrics_at(Dynamics(self.model), solution.states)
            found = {name: solution.orbit.mean(values[name]) for name in found}
        return Named(
            {
                name: with_slopes(mean, lambda name=name: self._sensitivity(name), self._varying)  # type: ignore[misc]
                for name, mean in found.items()
            }
        )

    def _require_isolated(self) -> None:
        if np.any(np.abs(self._exponents) <= NEUTRAL):
            raise SolverError(
                "This cycle has a multiplier of 1: it is at a bifurcation or one of a continuum, "
                "and has no derivative. Move the parameters a little."
            )

    def _moving_with(self, dynamics: Dynamics, schedule: dict) -> "Cycle":
        """With its first derivatives in what is traced in these, which have its own values."""
        with untransformed():
            is_shot = self._is_shot
        if not is_shot:
            period = with_slopes(self.period, lambda: self._sensitivity("period"), dynamics.params)
            return dataclasses.replace(
                self, period=period, _given=self._solution, _varying=dynamics.params
            )
        leaves = jax.tree.leaves((dynamics, schedule))
        inputs = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
        with untransformed():
            self._require_isolated()
            found, averages = slopes(self._map, self._integrands, inputs), self.metrics
        flat = jnp.concatenate([jnp.ravel(leaves[i]) for i in inputs])

        def moving(value: Any, rows: np.ndarray) -> Any:
            return with_slopes(value, lambda: np.moveaxis(rows, 0, -1), flat)

        metrics = Named({k: moving(v, found.metrics[k]) for k, v in self.orbit.metrics.items()})
        orbit = dataclasses.replace(self.orbit, xs=moving(self.orbit.xs, found.xs), metrics=metrics)
        period = moving(self.period, found.period)
        new = dataclasses.replace(self, period=period, orbit=orbit if self._forcing else self.orbit)
        averages = Named(averages | {k: moving(averages[k], found.means[k]) for k in found.means})
        vars(new).update(metrics=averages, _map=self._map, _is_shot=True)
        return new

    def _sensitivity(self, metric: Any) -> Sensitivity:
        dynamics, known = Dynamics(self.model), [*self.orbit.metrics, "period", "x"]
        if not callable(metric) and metric not in known:
            raise ModelError(unknown("metric", metric, known))
        self._require_isolated()
        name = "metric" if callable(metric) else metric
        measure = dynamics.trace(metric, "The metric") if callable(metric) else metric
        measure = None if metric == "period" and metric not in self.orbit.metrics else measure
        integrand = Metric(measure) if isinstance(measure, str) else measure
        integrands = Named({} if measure is None else {name: integrand})
        if self._is_shot or (callable(metric) and self._needs_runs(integrands)):
            rows = slopes_in_parameters(self._map, integrands)
        else:
            rows = collocated_slopes(self._solved, dynamics, measure)
        why = "the drift or the metric is not differentiable along this cycle"
        return if_finite(from_table(dynamics.params, np.moveaxis(rows, 0, -1), name), why)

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
        exact = dict(entries(self.metrics)) if self._is_shot else {}
        rows = [
            (name, v.min(), exact.get(name, np.average(v, weights=weights)), v.max())
            for name, v in values
        ]
        note = "The flow does not come to rest, so no equilibrium describes its long run."
        if self._given or self._forcing:
            note = f"Multipliers: {format_value(self.multipliers)}"
        title = f"Cycle of period {format_value(self.period, 8)}"
        if self._forcing and (turns := round(times[-1] / self._forcing.period)) > 1:
            title += (
                f": a subharmonic, of {'twice' if turns == 2 else f'{turns} times'} the schedule's"
            )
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
