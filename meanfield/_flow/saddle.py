"""`saddle_paths`: the two ways down from a saddle."""

import dataclasses
from typing import Any

import numpy as np

from .. import _limits as limits
from .._cycles.cycle import Cycle
from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries, format_value
from .._equilibria.point import Equilibrium, kind_of
from .._errors import ModelError
from .._lazy import Axes, pd
from .._model.dynamics import Dynamics
from .._trajectories.integrate import integrate
from .._trajectories.trajectory import Trajectory
from .attractors import attractor
from .unsettled import departures


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SaddlePaths(Shown):
    """The `paths` from a `saddle` along its unstable direction, and the attractors at their `ends`.

    `barriers[i]` is how far the Lyapunov function rises from `ends[i]` to the saddle; it is None
    for a model without one.
    """

    saddle: Equilibrium
    paths: tuple[Trajectory, ...]
    ends: tuple[Equilibrium | Cycle, ...]
    barriers: np.ndarray | None

    def to_pandas(self) -> "pd.DataFrame":
        """The rows of both paths."""
        tables = [pd.DataFrame(apart_from(["path"], p.to_pandas().items())) for p in self.paths]
        return pd.concat(tables, keys=range(len(tables)), names=["path"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the paths in the plane of the first two entries of the metrics, or against time."""
        for path, end in zip(self.paths, self.ends):
            columns: Any = list(entries(path._summary(), leading=1))[:2]
            (across, x), (up, y) = columns if len(columns) == 2 else [("time", path.ts), *columns]
            ax = figures.axes(ax, across, up)
            ax.plot(x, y, color="C3")
            figures.mark_equilibria(ax, [(x[0], y[0])], ["saddle"])
            if isinstance(end, Equilibrium) and (kind := kind_of(end)) in figures.MARKERS:
                figures.mark_equilibria(ax, [(x[-1], y[-1])], [kind])
        assert ax is not None
        return ax

    def _table(self) -> Table:
        rows = []
        for i, end in enumerate(self.ends):
            name, value = (
                ("period", end.period)
                if isinstance(end, Cycle)
                else next(iter(end._summary().items()))
            )
            barrier = "no Lyapunov function" if self.barriers is None else self.barriers[i]
            rows.append((i, f"{name} = {format_value(value)}", barrier))
        return Table("Paths down from a saddle", rows, ("", "ends at", "barrier"))


def saddle_paths(saddle: Equilibrium, function: Any = None) -> SaddlePaths:
    """Follow the flow from an equilibrium with one unstable direction, both ways.

    On the boundary, only the way into the state space is followed. The barriers are those of
    `function(x, p)`, or of the model's own Lyapunov function.

    >>> import meanfield as mf
    >>> wells = mf.ode(lambda x, p: p.tilt + x - x**3, [0.5], {"tilt": 0})
    >>> energy = lambda x, p: x**4 / 4 - x**2 / 2
    >>> print(mf.saddle_paths(mf.equilibrium(wells, [0]), energy).barriers.round(6))
    [0.25 0.25]
    """
    if not isinstance(saddle, Equilibrium) or saddle.stability.unstable_dim != 1:
        raise ModelError(
            "saddle_paths needs an equilibrium with exactly one unstable direction. "
            "mf.equilibria(model) shows whether there is one."
        )
    model, x = saddle.model, np.asarray(saddle.x)
    limits.SADDLE.require(x.size, "Use a smaller model.")
    dynamics = Dynamics(model)
    starts, growth = departures(saddle)
    ends = tuple(attractor(model, start) for start in starts)
    paths = []
    for start, end in zip(starts, ends):
        arrival = 3 * end.period if isinstance(end, Cycle) else 12 * end.stability.relaxation_time
        leaving = 16 / growth
        paths.append(
            integrate(model, np.linspace(0, leaving + min(arrival, 100 * leaving), 1025), start)
        )
    barriers = None
    if function is not None or dynamics.has_lyapunov:
        function = dynamics.trace_lyapunov(function)
        floors = [end.orbit.xs[0] if isinstance(end, Cycle) else end.x for end in ends]
        barriers = np.array(
            [
                dynamics.lyapunov(saddle.x, function) - dynamics.lyapunov(floor, function)
                for floor in floors
            ]
        )
    return SaddlePaths(saddle, tuple(paths), ends, barriers)
