"""The result of `simulate`."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries, format_value
from .._errors import ModelError
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import unknown
from .._trajectories.integrate import integrate
from .._trajectories.trajectory import chosen_series
from .estimate import Estimate, estimate
from .tally import Tally

_MOST_RUNS, _MOST_TIMES = 4, 500  # that are drawn as they are
_MOST_BANDS = 3  # more would hide each other
_WINDOWS = 50  # of time, over which more are averaged
_BAND = 5, 95  # percentiles
_LINES = "dashed", "dotted", "solid", "dashdot"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Shown):
    """The states `xs[replica, i]` and `metrics[name][replica, i]` at `ts[i]`, at the size `n`.

    For each replica, `events` counts the jumps, and `absorbed` is the time from which no more
    were possible, or infinity.
    """

    model: Model
    n: int
    ts: np.ndarray
    xs: np.ndarray
    metrics: dict[str, Any]
    events: np.ndarray
    absorbed: np.ndarray
    _schedule: Any = None
    _blocked: int = 0
    _impulses: Sequence = ()
    _measured: Sequence[str] = ()  # the metrics that came from the process, not from the state
    _tally: Tally | None = None

    def estimate(self, metric: str = "x", warmup: float | None = None) -> Estimate:
        """The steady-state `mean` of a metric, or of the state, and a 95 % `half_width`.

        The first fifth of the run is dropped, or up to half if the start still shows. `warmup` is
        a length of time to drop instead. It warns if the run is too short to tell.
        """
        if metric not in self.metrics and metric != "x":
            raise ModelError(unknown("metric", metric, [*self.metrics, "x"]))
        done = self._done()
        begun = done > 0  # after Ctrl-C, some replicas are behind
        count = done[begun].min(initial=self.ts.size) * begun.any()
        values = self.metrics.get(metric, self.xs)[begun, :count]
        result = estimate(metric, self.ts[:count], values, warmup)
        doubts = [result._doubt] * bool(result._doubt)
        if ended := np.isfinite(self.absorbed).sum():
            doubts = [
                f"{ended} of {len(self.xs)} runs were absorbed, and count at their last state."
            ]
        if self._schedule or self._impulses:
            cause = "Under a schedule" if self._schedule else "With impulses"
            doubts.append(f"{cause} this is an average over time, not a steady state.")
        if doubts:
            warnings.warn(" ".join(doubts), stacklevel=2)
        return dataclasses.replace(result, _doubt=" ".join(doubts))

    def _done(self) -> np.ndarray:
        """How many times each replica has reached."""
        return np.sum(~np.isnan(self.xs.reshape(*self.xs.shape[:2], -1)[..., 0]), axis=1)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time of each replica, with the metrics or else the state."""
        index = pd.MultiIndex.from_product([range(len(self.xs)), self.ts], names=["replica", "t"])
        columns = apart_from(index.names, entries(self.metrics or {"x": self.xs}, leading=2))
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def plot(self, ax: "Axes | None" = None, show: str | Sequence[str] | None = None) -> "Axes":
        """Draw the runs over the limit, which is dashed, or over each closure of a `network`.

        `show` names metrics. Many replicas, or very many times, become a mean in a band.
        """
        start = np.nan_to_num(self.xs[0, 0]) if self._done()[0] else None
        later = [pair for pair in self._impulses if start is None or pair[0] > self.ts[0]]
        inputs: dict = {"schedule": self._schedule, "impulses": later}
        label, series = chosen_series(self.model, self._drawn(show), self.xs, show, leading=2)
        ax = figures.axes(ax, "time", label)
        for i, (name, values) in enumerate(series.items()):
            _draw_runs(ax, self.ts, values, f"C{i}", name, len(series) <= _MOST_BANDS)
        for (title, model, first), dashes in zip(self._limits(start), _LINES):
            limit = integrate(model, self.ts, first, **inputs, throw=False)
            if not series.keys() <= (limits := dict(entries(limit.metrics, 1))).keys():
                limits = chosen_series(limit.model, {}, limit.xs, "x")[1] | limits
            for i, name in enumerate(series):
                if name in limits:
                    figures.limit(ax, self.ts, limits[name], f"C{i}", title, dashes)
        return figures.legend(ax, f"n = {self.n:,}")

    def _drawn(self, show: Any) -> dict[str, Any]:
        """By default not the measures of a fast process, whose flicker would hide the others."""
        hidden = self._measured if show is None and self.model.fast_process() else ()
        return {name: values for name, values in self.metrics.items() if name not in hidden}

    def _limits(self, start: Any) -> list[tuple[str, Model, Any]]:
        """The name, the model and the start of each ODE to compare with."""
        if not (models := Dynamics(self.model).approximations) or start is None:
            return [("mean field", self.model, start)]
        shares = {name: np.nanmean(values[:, 0]) for name, values in self.metrics.items()}
        return [
            (name, model, np.nanmean(self.xs[:, 0], axis=0) if model is self.model else shares)
            for name, model in models.items()
        ]

    def _table(self) -> Table:
        span = f"from {format_value(self.ts[0])} to {format_value(self.ts[-1])}"
        runs = "1 run" if len(self.xs) == 1 else f"{len(self.xs)} runs"
        title = f"{runs} of {self.model} at n = {self.n}, {span}: {self.events.sum():,} events"
        arrays = self.metrics or {"x": self.xs}
        rows = [(name, v[:, 0].mean(axis=0), v[:, -1].mean(axis=0)) for name, v in arrays.items()]
        notes = {
            "{} absorbed.": np.isfinite(self.absorbed).sum(),
            "{} unfinished.": np.sum(self._done() < self.ts.size),
            "{:,} jumps would have left the state space, and were not made.": self._blocked,
        }
        note = " ".join(text.format(count) for text, count in notes.items() if count)
        return Table(title, rows, ("mean over runs", "first", "last"), note)


def _draw_runs(
    ax: "Axes", ts: np.ndarray, runs: np.ndarray, colour: str, label: str, has_band: bool
) -> None:
    if len(runs) <= _MOST_RUNS and ts.size <= _MOST_TIMES:
        lines = ax.plot(ts, runs.T, color=colour, linewidth=1.8 if len(runs) == 1 else 0.9)
        return lines[0].set_label(figures.plain(label))
    windows = np.array_split(np.arange(ts.size), ts.size if ts.size <= _MOST_TIMES else _WINDOWS)
    # After Ctrl-C the later values are NaN.
    known = [(ts[k].mean(), own[~np.isnan(own)]) for k in windows for own in [runs[:, k]]]
    rows = [(t, own.mean(), *np.percentile(own, _BAND)) for t, own in known if own.size]
    times, means, low, high = np.reshape(rows, (-1, 4)).T
    ax.plot(times, means, color=colour, linewidth=1.8, label=figures.plain(f"{label}, mean"))
    if has_band:
        figures.band(ax, times, low, high, colour, "{} to {} %".format(*_BAND))
