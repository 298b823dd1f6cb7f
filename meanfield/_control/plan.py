"""The result of `control`."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries, format_value
from .._lazy import Axes, pd
from .._model.params import Params
from .._trajectories.trajectory import Trajectory, chosen_series


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Shown):
    """`controls[name][k]` holds from `ts[k]` until `ts[k + 1]`, at a total cost of `value`.

    `schedule` has them as functions of the time, beside any schedule that was given: pass it to
    `integrate`, `simulate` or `refine`. `trajectory` is the run under it, at the times `ts`.
    `converged` is True if the plan is verified to be feasible and stationary; `message` says more.
    """

    value: float
    controls: Params
    schedule: dict[str, Callable]
    trajectory: Trajectory
    converged: bool
    message: str
    _between: Trajectory  # at more times

    @property
    def ts(self) -> np.ndarray:
        return np.asarray(self.trajectory.ts)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each step: its start, its end and its controls."""
        columns = {"until": self.ts[1:]}
        columns |= apart_from(["t", *columns], entries(self.controls, 1), "control")
        return pd.DataFrame(columns, index=pd.Index(self.ts[:-1], name="t"))

    def plot(self, ax: "Axes | None" = None, show: str | Sequence[str] | None = None) -> "Axes":
        """Draw the controls as black steps, over what `show` names, as in a trajectory's plot.

        By default, other scheduled parameters are drawn too, dotted.
        """
        run = self._between
        named = run.metrics if show is None else {**run._scheduled, **run.metrics}
        label, series = chosen_series(run.model, named, run.xs, show)
        ax = figures.curves(figures.axes(ax, "time", label), run.ts, series)
        steps = {name: np.append(u, u[-1]) for name, u in entries(self.controls, 1)}
        controlled = {name.partition("[")[0] for name in self.controls}
        given = {k: v for k, v in run._scheduled.items() if k not in controlled and v.ndim == 1}
        figures.curves(ax, run.ts, given if show is None else {}, linestyle=":")
        return figures.inputs(ax, self.ts, steps, stepped=True)

    def _table(self) -> Table:
        rows = [
            (name, u.min(), np.average(u, weights=np.diff(self.ts)), u.max())
            for name, u in entries(self.controls, 1)
        ]
        span = f"from {format_value(self.ts[0])} to {format_value(self.ts[-1])}"
        title = f"Plan of {self.ts.size - 1} steps {span}, with the cost {self.value:.8g}"
        return Table(title, rows, ("", "least", "mean", "most"), self.message)
