"""The result of `integrate`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from .._display import figures
from .._display.tables import Shown, Table, entries, format_value
from .._errors import ModelError, Status, as_status, is_traced
from .._model.base import Model
from .._model.cutoff import edge_note
from .._model.params import unknown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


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

    @property
    def status(self) -> Status | Array:
        """`Status.OK`, or why the states are NaN from some time on."""
        return as_status(self._code)

    def _require_one(self) -> None:
        if self._code.ndim:
            raise ModelError(
                "This is a batch. Take one run with jax.tree.map(lambda a: a[i], run)."
            )

    def _states(self) -> dict[str, np.ndarray]:
        return dict(zip(self.model.state_names(), np.reshape(self.xs, (self.ts.size, -1)).T))

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each time, and a column for each entry of the state and of the metrics."""
        import pandas as pd

        self._require_one()
        columns = self._states() | dict(entries(self.metrics, leading=1))
        return pd.DataFrame(columns, index=pd.Index(np.asarray(self.ts), name="t"))

    def plot(self, ax: "Axes | None" = None, show: str | Sequence[str] | None = None) -> "Axes":
        """Draw against time the metrics named in `show`, where `"x"` is the state.

        The default is every metric, or the state of a model that has none.
        """
        self._require_one()
        names = [show] if isinstance(show, str) else list(show or self.metrics or ["x"])
        series: dict[str, np.ndarray] = {}
        for name in names:
            if name in self.metrics:
                series.update(entries({name: self.metrics[name]}, leading=1))
            elif name == "x":
                series.update(self._states())
            else:
                raise ModelError(unknown("metric", name, [*self.metrics, "x"]))
        ax = figures.axes(ax, "time", names[0] if len(names) == 1 else "")
        return figures.curves(ax, self.ts, series)

    def _summary(self) -> dict[str, Array]:
        return self.metrics or {"x": self.xs}

    def _table(self) -> Table:
        if is_traced(self) or self._code.ndim:
            return Table(f"Trajectories with xs of shape {self.xs.shape}", [])
        span = f"from {format_value(self.ts[0])} to {format_value(self.ts[-1])}"
        title = f"Trajectory of {self.model} at {self.ts.size} times {span}: {self.status}"
        rows = [(name, v[0], v[-1]) for name, v in self._summary().items()]
        return Table(
            title, rows, ("", "first", "last"), edge_note(self.model._cutoff(), self.edge_mass)
        )
