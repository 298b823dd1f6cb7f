"""Branches of cycles, and the bifurcation points on them."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from .._cycles.collocation import Solution
from .._cycles.cycle import Cycle, cycle_of
from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries
from .._lazy import Axes, pd
from .._model.params import Named
from .._model.varied import Varied
from .._numerics.arrays import stacked
from .corrector import at
from .results import chosen_entry


def _cycle(solution: Solution, varied: Varied) -> Cycle:
    return cycle_of(solution, at(solution.field.chart.dynamics, varied, solution.p).model)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CycleBifurcation(Shown):
    """A point of `kind` `"cycle fold"`, `"period doubling"`, `"torus"` or `"cycle branch"`."""

    kind: str
    parameter: float
    period: float
    _solution: Solution
    _varied: Varied

    @cached_property
    def cycle(self) -> Cycle:
        return _cycle(self._solution, self._varied)

    @property
    def x(self) -> Array:
        """A state on the cycle."""
        return self.cycle.orbit.xs[0]

    @property
    def metrics(self) -> dict[str, np.ndarray]:
        """The averages over time."""
        return self.cycle.metrics

    def _height(self, show: str) -> float:
        orbit = self.cycle.orbit
        return float(chosen_entry(orbit.metrics, orbit, show)[1].max())

    def _note(self) -> str:
        return f"period {self.period:.8g}"

    def _table(self) -> Table:
        title = f"{self.kind} at {self._varied} = {self.parameter:.10g}"
        return Table(title, [("period", self.period), ("multipliers", self.cycle.multipliers)])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CycleBranch(Shown, Sequence[Cycle]):
    """A sequence of cycles along one curve, at the values `parameter`.

    `ends` says why it stops, at its first cycle and at its last.
    """

    parameter: np.ndarray
    unstable_dim: np.ndarray
    ends: tuple[str, str]
    _solutions: tuple[Solution, ...]
    _special: np.ndarray  # which are bifurcations
    _varied: Varied

    @cached_property
    def _items(self) -> tuple[Cycle, ...]:
        return tuple(_cycle(solution, self._varied) for solution in self._solutions)

    def __len__(self) -> int:
        return len(self.parameter)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    @property
    def period(self) -> np.ndarray:
        return np.array([solution.orbit.period for solution in self._solutions])

    @property
    def stable(self) -> np.ndarray:
        """False at a bifurcation itself."""
        return (self.unstable_dim == 0) & ~self._special

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The averages over time."""
        return Named({name: stacked([c.metrics[name] for c in self]) for name in self[0].metrics})

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each cycle: the parameter, its period, its stability and its mean metrics."""
        ours = {"period": self.period, "stable": self.stable, "unstable_dim": self.unstable_dim}
        columns = apart_from(ours, [(str(self._varied), self.parameter)], "parameter") | ours
        return pd.DataFrame(columns | apart_from(columns, entries(self.metrics, leading=1)))

    def _shown(self, show: str | None) -> tuple[str, np.ndarray]:
        """The name of an entry, and its least and greatest value on each cycle."""
        middle = self[len(self) // 2].orbit
        name = chosen_entry(middle.metrics, middle, show)[0]
        values = [chosen_entry(c.orbit.metrics, c.orbit, name)[1] for c in self]
        return name, np.array([(v.min(), v.max()) for v in values])

    def plot(self, ax: "Axes | None" = None, show: str | None = None) -> "Axes":
        """Draw the least and the greatest value of an entry: solid where stable, else dashed."""
        name, extremes = self._shown(show)
        ax = figures.axes(ax, str(self._varied), name)
        return figures.by_stability(ax, self.parameter, extremes, self.stable, "C2", " cycle")

    def _table(self) -> Table:
        rows = [(self.parameter[i], self.period[i], end) for i, end in zip((0, -1), self.ends)]
        header = str(self._varied), "period", "ends because"
        return Table(f"Branch of {len(self)} cycles", rows, header)
