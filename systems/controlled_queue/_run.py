"""What a simulation of the controlled queue saw, and the exponent of its tail."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import meanfield as mf

from .._figures import axes
from .._stored import Stored, reduced
from .._tolerances import NEAR_ZERO

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class TailExponent(NamedTuple):
    """The density's exponent, its 95 % interval, and the number of periods that it rests on."""

    exponent: float
    low: float
    high: float
    periods: int

    def __reduce__(self) -> tuple:
        return reduced(self)


@dataclasses.dataclass(frozen=True, eq=False)
class ControlledRun(Stored):
    """The finished `busy_periods` in order, with the `loads` during them and their `replica`.

    `cut_short` has, for each replica, the length that the last period had reached when the budget
    of `events` ran out: its true length is at least that. It is 0 if the queue had just emptied.
    """

    busy_periods: np.ndarray
    loads: np.ndarray
    replica: np.ndarray
    cut_short: np.ndarray
    events: int
    _budgets: np.ndarray  # the events left when each period began
    _gap: float  # the mean time between arrivals
    _spread: float  # d, the sum of the squared coefficients of variation

    def __repr__(self) -> str:
        return (
            f"{self.busy_periods.size:,} busy periods in {self.cut_short.size} run(s) of "
            f"{self.events:,} events, at loads up to {self.loads.max(initial=0):.8g}. "
            f"The budget cut {np.count_nonzero(self.cut_short)} short, the longest after "
            f"{self.cut_short.max():.6g}."
        )

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each finished busy period."""
        import pandas as pd

        return pd.DataFrame(
            {"replica": self.replica, "length": self.busy_periods, "load": self.loads}
        )

    def tail_exponent(self, shortest: float | None = None) -> TailExponent:
        """Fit a power law to the density of the busy periods, by maximum likelihood.

        A period counts within a window: from `shortest` up to where its own load, or the budget
        that it had left, would bend the law. The default is 20 services, more for variable laws.
        """
        from scipy.optimize import brentq

        least = 20 * self._gap * max(1, self._spread / 2) if shortest is None else shortest
        if not least > 0:
            raise mf.ModelError(f"shortest is {shortest}, but must be positive.")
        # By (9), the density has fallen 2 % below the power law at this length.
        bent = 0.04 * self._spread / np.maximum(1 - self.loads, NEAR_ZERO) ** 2
        most = self._gap * np.minimum(bent, self._budgets / 2)
        inside = (self.busy_periods > least) & (self.busy_periods < most)
        logs, widths = np.log(self.busy_periods[inside] / least), np.log(most[inside] / least)
        if logs.size < 30:
            raise mf.SolverError(
                f"Only {logs.size} busy periods are long enough, at a load near enough to 1, and a "
                f"fit needs 30. Raise replicas or events, or let phi fall faster.",
                self,
            )

        # The logarithms are exponential, cut off at the widths.
        def score(rate: float) -> float:
            return np.sum(1 / rate - widths / np.expm1(rate * widths) - logs)

        with np.errstate(over="ignore"):
            rate = brentq(score, -50.0, 51.0)
            information = np.sum(1 / rate**2 - (widths / (2 * np.sinh(rate * widths / 2))) ** 2)
        margin = float(1.959964 / np.sqrt(information))
        return TailExponent(-1 - rate, -1 - rate - margin, -1 - rate + margin, logs.size)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the density of the busy periods on logarithmic axes, beside the slope −3/2."""
        ax = axes(ax, xlabel="busy period", ylabel="density")
        top = max(self.busy_periods.max(initial=0), 10 * self._gap)
        counts, edges = np.histogram(self.busy_periods, np.geomspace(0.1 * self._gap, top, 30))
        middles = np.sqrt(edges[1:] * edges[:-1])[counts > 0]
        density = (counts / np.diff(edges))[counts > 0] / self.busy_periods.size
        ax.loglog(middles, density, "o", markersize=4, label="simulated")
        tail = middles >= 3 * self._gap
        if tail.any():
            height = np.average((density * middles**1.5)[tail], weights=counts[counts > 0][tail])
            ax.loglog(middles[tail], height * middles[tail] ** -1.5, "k--", label="slope −3/2")
        ax.legend()
        return ax

    def plot_load(self, ax: "Axes | None" = None) -> "Axes":
        """Draw 1 − load against the number of the busy period, for the first few replicas."""
        ax = axes(ax, xlabel="busy period number", ylabel="1 − load", xscale="log", yscale="log")
        for replica in range(min(8, self.cut_short.size)):
            slack = 1 - self.loads[self.replica == replica]
            ax.step(np.arange(1, slack.size + 1), slack, where="post")
        return ax
