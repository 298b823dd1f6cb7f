"""`hysteresis`: the response to a slow ramp of one parameter, up and down again."""

import dataclasses
from typing import Any

import numpy as np

from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries
from .._equilibria.equilibrium import equilibrium
from .._errors import ModelError
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.params import unknown
from .._model.varied import Varied, read_varied
from .._numerics.arrays import EPS
from .._trajectories.integrate import integrate
from .._trajectories.trajectory import Trajectory


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hysteresis(Shown):
    """The trajectories `up` through the values `parameter`, and `down` through them in reverse."""

    parameter: np.ndarray
    up: Trajectory
    down: Trajectory
    _varied: Varied

    def _loops(self) -> dict[str, np.ndarray]:
        """For each entry of the metrics, its values on the way up and down, at each `parameter`."""
        up, down = (dict(entries(run._summary(), leading=1)) for run in (self.up, self.down))
        return {name: np.array([up[name], down[name][::-1]]) for name in up if name in down}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each value of the parameter on each way."""
        names = ["way", *apart_from(["way"], [(str(self._varied), None)], "parameter")]
        columns = apart_from(names, ((name, v.ravel()) for name, v in self._loops().items()))
        index = pd.MultiIndex.from_product([["up", "down"], self.parameter], names=names)
        return pd.DataFrame(columns, index)

    def plot(self, ax: "Axes | None" = None, show: str | None = None) -> "Axes":
        """Draw an entry such as `"load[0]"` against the parameter; by default the widest loop."""
        loops = self._loops()
        show = show or max(loops, key=lambda name: np.abs(np.diff(loops[name], axis=0)).sum())
        if show not in loops:
            raise ModelError(unknown("entry", show, loops))
        ax = figures.axes(ax, str(self._varied), show)
        for way, values, colour in zip(("up", "down"), loops[show], ("C1", "C2")):
            ax.plot(self.parameter, values, color=colour, linewidth=1, label=f"ramp {way}")
        return figures.legend(ax)

    def _table(self) -> Table:
        rows = [(name, np.abs(v[0] - v[1]).max()) for name, v in list(self._loops().items())[:12]]
        title = f"Ramp of {self._varied}, each way in a time of {self.up.ts[-1]:.4g}"
        return Table(title, rows, ("", "greatest gap between the two ways"))


def hysteresis(
    model: Model, parameter: str, span: Any, duration: float | None = None
) -> Hysteresis:
    """Ramp a parameter up its range from an equilibrium at the low end, then down again.

    `duration` is the time for each way. The default is 2,000 relaxation times, so that the state
    jumps close to the folds. It always jumps a little late, and less so on a slower ramp.

    >>> import meanfield as mf
    >>> wells = mf.ode(lambda x, p: p.tilt + x - x**3, [0.5], {"tilt": 0})
    >>> loop = mf.hysteresis(wells, "tilt", (-1, 1))
    >>> print(loop.up.xs[-1].round(2), loop.down.xs[-1].round(2))
    [1.32] [-1.32]
    """
    varied, low, high = read_varied(model, parameter, span)
    first = equilibrium(varied.set(model, low))
    if duration is None:
        ends = first, equilibrium(varied.set(model, high), throw=False)
        times = [eq.stability.relaxation_time for eq in ends if eq._code == 0]
        duration = 2000 * max((time for time in times if time < np.inf), default=0.0)
    if not 0 < duration < np.inf:
        raise ModelError(
            "Give a positive duration; the default needs a stable equilibrium at an end."
        )
    ts, slope, x, runs = np.linspace(0, duration, 1001), (high - low) / duration, first.x, []
    for start, speed in ([low, slope], [high, -slope * (1 - 4 * EPS)]):
        ramp = {varied.name: lambda t, a=start, b=speed: varied.whole(model, a + b * t)}
        runs.append(integrate(model, ts, x, schedule=ramp))
        x = runs[-1].xs[-1]
    return Hysteresis(np.linspace(low, high, ts.size), runs[0], runs[1], varied)
