"""`switching_times`: how long the finite system takes from one stable state to another."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .. import _limits as limits
from .._display import figures
from .._display.tables import Shown, Table
from .._equilibria.point import Equilibrium
from .._errors import ModelError, SolverError
from .._lazy import Axes, pd
from .._model.dynamics import Dynamics
from .._model.params import unknown
from .._model.process import whole
from .._numerics.arrays import padded
from .._numerics.tasks import read_executor, report_stop
from .._numerics.tolerances import NEGLIGIBLE
from .gillespie import ARRIVED
from .replica import Runner
from .simulate import explain_halt, run_replicas
from .timetable import timetable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SwitchingTimes(Shown):
    """At the size `n[i]`, replica r was watched for `times[i, r]`, and had `switched` then or not.

    `mean` is the time watched for each switch, with the 95 % interval `low` to `high`. These take
    the time to be exponential, as a rare event's is; for a quick passage the interval is too wide.
    """

    n: np.ndarray
    times: np.ndarray
    switched: np.ndarray

    def _per_switch(self, switches: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.times.sum(axis=1) / switches

    @property
    def mean(self) -> np.ndarray:
        return self._per_switch(self.switched.sum(axis=1))

    @property
    def low(self) -> np.ndarray:
        # Where time ran out, the next switch might have been about to come.
        counts = self.switched.sum(axis=1) + ~self.switched.all(axis=1)
        return self._per_switch(scipy.special.gammaincinv(counts, 0.975))

    @property
    def high(self) -> np.ndarray:
        return self._per_switch(
            np.nan_to_num(scipy.special.gammaincinv(self.switched.sum(axis=1), 0.025))
        )

    def _columns(self) -> dict[str, np.ndarray]:
        counts = {"switched": self.switched.sum(axis=1), "never": (~self.switched).sum(axis=1)}
        return {"n": self.n, "mean": self.mean, "low": self.low, "high": self.high, **counts}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each size."""
        return pd.DataFrame(self._columns()).set_index("n")

    def plot(self, ax: "Axes | None" = None, label: str = "mean, 95 %") -> "Axes":
        """Draw the mean against the size on a logarithmic axis, and an arrow for a lower bound."""
        ax, seen = figures.axes(ax, "n", "switching time"), np.isfinite(self.mean)
        mean = self.mean[seen]
        errors = mean - self.low[seen], self.high[seen] - mean
        bars = ax.errorbar(
            self.n[seen], mean, errors, fmt="o-", capsize=3, label=figures.plain(label)
        )
        if not seen.all():
            ax.plot(
                self.n[~seen],
                self.low[~seen],
                "^",
                color=bars[0].get_color(),
                label="no switch: at least",
            )
        ax.set_yscale("log")
        return figures.legend(ax)

    def _table(self) -> Table:
        columns = self._columns()
        return Table(
            "Switching times, with 95 % intervals", list(zip(*columns.values())), list(columns)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Past:
    """Whether a state is as far as the target, along the line from the start."""

    dynamics: Dynamics
    direction: Any
    goal: Any
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def coordinates(self, x: Array) -> Array:
        x = x[tuple(map(slice, self.dynamics.shape))]  # the cut-off may have grown
        values = {"x": x, **self.dynamics.metrics(x)}
        return jnp.concatenate([values[name].ravel() for name in self.names])

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.coordinates(x) * self.direction) >= self.goal


def switching_times(
    start: Equilibrium,
    target: Equilibrium,
    n: Any,
    horizon: float,
    seed: int = 0,
    replicas: int = 100,
    *,
    metric: str | None = None,
    executor: Any = None,
) -> SwitchingTimes:
    """Simulate from one equilibrium until the system has come as far as another.

    Args:
        start, target: two equilibria of one model.
        n: a size, or several.
        horizon: how long to wait. A run that has not switched by then is counted as such.
        metric: in which "as far" is measured, along the line between the two; by default in all
            the metrics together, or in the state.

    The other arguments are those of `simulate`.

    >>> import meanfield as mf
    >>> sis = mf.population([1, -1], lambda x, p: [2 * x[0] * (1 - x[0]), x[0]], [0.4])
    >>> endemic, extinct = mf.equilibrium(sis), mf.equilibrium(sis, [0])
    >>> print(mf.switching_times(endemic, extinct, n=10, horizon=1000).switched.all())
    True
    """
    if not isinstance(start, Equilibrium) or not isinstance(target, Equilibrium):
        raise ModelError("start and target must each be an equilibrium, as from mf.equilibria.")
    for eq in (start, target):
        eq._require_one("A switching time")
    dynamics = max(Dynamics(start.model), Dynamics(target.model), key=lambda one: one.size)
    if repr(start.model) != repr(target.model):
        raise ModelError(f"The equilibria belong to two models: {start.model} and {target.model}.")
    if metric not in (None, "x", *start.metrics):
        raise ModelError(unknown("metric", metric, [*start.metrics, "x"]))
    if not (isinstance(horizon, (int, float, np.number)) and 0 < horizon < np.inf):
        raise ModelError(f"horizon is {horizon!r}, but must be a positive, finite time.")
    sizes = [whole(size, "n") for size in (n if np.ndim(n) and len(n) else [n])]
    seed, replicas, executor = (
        whole(seed, "seed", 0),
        whole(replicas, "replicas"),
        read_executor(executor),
    )
    limits.REPLICAS.require(replicas * len(sizes), "A thousand give a mean to about 3 %.")
    past = _Past(dynamics, None, None, (metric,) if metric else tuple(start.metrics) or ("x",))
    x0, x1 = (padded(eq.x, dynamics.shape) for eq in (start, target))
    here, there = (np.asarray(past.coordinates(jnp.asarray(x))) for x in (x0, x1))
    if not np.abs(there - here).max() > NEGLIGIBLE * np.abs([here, there]).max():
        raise ModelError(
            "The two equilibria do not differ in this metric. Name another metric, or take two "
            "that differ from mf.equilibria(model). With only one, there is nothing to switch to."
        )
    past = dataclasses.replace(
        past, direction=there - here, goal=(there - NEGLIGIBLE * (there - here)) @ (there - here)
    )

    table = timetable(dynamics, {}, np.array([0.0, horizon]), [])
    processes = [dynamics.model.process(size) for size in sizes]
    result = SwitchingTimes(
        np.array(sizes), np.zeros((len(sizes), replicas)), np.zeros((len(sizes), replicas), bool)
    )
    for i, process in enumerate(processes):
        runner = Runner(process, x0, table, (seed, sizes[i]), arrived=past)
        runs, cause = run_replicas(runner, replicas, executor)
        result.times[i] = [run.reached if run else 0 for run in runs]
        result.switched[i] = [bool(run and run.halt == ARRIVED) for run in runs]
        for run in runs:
            if run and (problem := explain_halt(runner, run)):
                raise SolverError(problem, result)
        report_stop(cause, result)
        if cause:
            break
    return result
