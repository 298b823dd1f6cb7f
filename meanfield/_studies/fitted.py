"""The result of `fit`."""

import dataclasses

import numpy as np

from .._display import figures
from .._display.tables import Shown, Table, entries
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.params import Params
from .._trajectories.trajectory import Trajectory
from .observations import Series, columns, layout_of, predicted


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """The `model` with the estimated `params`, their `stderr` by name, and its `trajectory`.

    `covariance` is over the entries in order. Both rest on the `assumptions`, and on the trajectory
    being nearly linear in the parameters within their errors.
    """

    trajectory: Trajectory
    params: Params
    stderr: Params
    covariance: np.ndarray
    converged: bool
    assumptions: str
    _series: list[Series]
    _doubts: tuple[str, ...]
    _clock: str = ""  # what the times count, if they were dates or durations

    @property
    def model(self) -> Model:
        return self.trajectory.model

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each entry of the parameters."""
        parts = {"estimate": self.params, "stderr": self.stderr}
        return pd.DataFrame(
            {k: {name: float(v) for name, v in entries(p)} for k, p in parts.items()}
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the data as points, and the fitted trajectory through them."""
        run, series = self.trajectory, self._series
        fitted = columns(series, predicted(layout_of(series), run.xs, run.metrics), 1)
        ax = figures.axes(ax, self._clock or "time")
        for i, (name, seen) in enumerate(
            columns(series, [one.values for one in series], 2).items()
        ):
            ax.plot(run.ts, seen.T, ".", color=f"C{i}", markersize=4, alpha=0.6)
            ax.plot(run.ts, fitted[name], color=f"C{i}", label=figures.plain(name))
        return figures.legend(ax)

    def _table(self) -> Table:
        rows = [(name, self.params[name], self.stderr[name]) for name in self.params]
        notes = [f"Time is in {self._clock}."] * bool(self._clock)
        note = " ".join([*notes, f"The standard errors assume {self.assumptions}.", *self._doubts])
        return Table(f"Fit of {self.model}", rows, ("", "estimate", "stderr"), note)
