"""The result of `integrate`."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries, format_value
from .._errors import ModelError, Status, as_status, is_traced
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.cutoff import edge_note
from .._model.dynamics import Dynamics
from .._model.params import unknown

_LONGEST_LABEL = 30  # characters
_MOST_INPUTS = 4  # curves of scheduled parameters, in a plot


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Shown):
    """The states `xs[i]` and the `metrics[name][i]` at the times `ts[i]`, after `steps` steps.

    `edge_mass` is the most that lay at the cut-off at any time, or 0 for a model without one.
    """

    model: Model
    ts: Array
    xs: Array
    metrics: dict[str, Array]
    steps: Array
    edge_mass: Array
    _code: Array
    _jumped: Any = False  # whether it met a jump of the drift in the state
    _scheduled: Any = None  # the values of the parameters that follow a schedule, by name

    @property
    def status(self) -> Status | Array:
        """`Status.OK`, or why the states are NaN from some time on."""
        return as_status(self._code)

    def _require_one(self) -> None:
        if self._code.ndim:
            raise ModelError(
                "This is a batch. Take one run with jax.tree.map(lambda a: a[i], run)."
            )

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time, with the state, the metrics and the scheduled parameters."""
        self._require_one()
        states, metrics = _states(self.model, self.xs, 1), dict(entries(self.metrics, leading=1))
        # A named state is a metric too, unless the user gave another metric that name.
        hidden = [
            name
            for name in states.keys() & metrics
            if not np.array_equal(states[name], metrics[name], equal_nan=True)
        ]
        columns = apart_from(hidden, states.items(), "state") | metrics
        columns = apart_from(["t"], columns.items())
        columns |= apart_from([*columns, "t"], entries(self._scheduled or {}, 1), "parameter")
        return pd.DataFrame(columns, index=pd.Index(np.asarray(self.ts), name="t"))

    def plot(self, ax: "Axes | None" = None, show: str | Sequence[str] | None = None) -> "Axes":
        """Draw against time the metrics named in `show`, where `"x"` is the state.

        The default is every metric, the smallest if they have many entries, or else the state.
        Scheduled parameters are drawn with that, dotted, and `show` may name them too.
        """
        self._require_one()
        scheduled = self._scheduled or {}
        named = self.metrics if show is None else {**scheduled, **self.metrics}
        label, series = chosen_series(self.model, named, self.xs, show)
        inputs = dict(itertools.islice(entries(scheduled, 1), _MOST_INPUTS * (show is None)))
        ax = figures.curves(figures.axes(ax, "time", label), self.ts, series)
        return figures.inputs(ax, self.ts, inputs) if inputs else ax

    def _summary(self) -> dict[str, Array]:
        return self.metrics or {"x": self.xs}

    def _table(self) -> Table:
        if is_traced(self) or self._code.ndim:
            return Table(f"Trajectories with xs of shape {self.xs.shape}", [])
        span = f"from {format_value(self.ts[0])} to {format_value(self.ts[-1])}"
        title = f"Trajectory of {self.model} at {self.ts.size} times {span}: {self.status}"
        rows = [(name, v[0], v[-1]) for name, v in self._summary().items()]
        rows += [(f"{k}, scheduled", v[0], v[-1]) for k, v in (self._scheduled or {}).items()]
        note = edge_note(Dynamics(self.model).cutoff, self.edge_mass)
        return Table(title, rows, ("", "first", "last"), note)


def _states(model: Model, xs: Any, leading: int) -> dict[str, np.ndarray]:
    return dict(
        zip(model.state_names(), np.moveaxis(np.reshape(xs, (*xs.shape[:leading], -1)), -1, 0))
    )


def chosen_series(
    model: Model, metrics: dict, xs: Any, show: Any, leading: int = 1
) -> tuple[str, dict[str, np.ndarray]]:
    """An axis label and the curves to draw, for names such as `"x"`, `"load"` or `"load[0]"`."""
    sizes = {name: math.prod(values.shape[leading:]) for name, values in metrics.items()}
    default = (
        [min(sizes, key=sizes.__getitem__)]
        if sum(sizes.values()) > max(8, len(sizes))
        else sizes or ["x"]
    )
    names = [show] if isinstance(show, str) else list(show or default)
    series: dict[str, np.ndarray] = {}
    for name in names:
        if name in metrics:
            series.update(entries({name: metrics[name]}, leading))
        elif name == "x":
            series.update(_states(model, xs, leading))
        elif name in (every := _states(model, xs, leading) | dict(entries(metrics, leading))):
            series[name] = every[name]
        else:
            raise ModelError(unknown("metric", name, [*metrics, "x"]))
    label = ", ".join(names)
    return label if len(names) == 1 or len(label) <= _LONGEST_LABEL else "value", series
