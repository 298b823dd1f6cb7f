"""What the eigenvalues say about an equilibrium."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._display import figures
from .._display.tables import Shown, Table
from .spectrum import Spectrum

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from .point import Equilibrium


class Stability(Shown):
    """The linear stability of an equilibrium, on the tangent space of the model's state space."""

    def __init__(self, verdict: Spectrum, full: "Equilibrium | None" = None) -> None:
        """`verdict` has the signs. If it is not the whole spectrum, that of `full` is."""
        self._verdict, self._full = verdict, full

    @property
    def unstable_dim(self) -> int:
        """How many eigenvalues have a positive real part."""
        return int(np.sum(self._verdict.eigenvalues.real > self._verdict.tolerance))

    @property
    def kind(self) -> str:
        """`"stable"`, `"saddle"`, `"unstable"` (in every direction) or `"non-hyperbolic"`."""
        on_axis = np.abs(self._verdict.eigenvalues.real) <= self._verdict.tolerance
        if on_axis.any() or self._verdict.singular:
            return "non-hyperbolic"
        if self.unstable_dim == 0:
            return "stable"
        return "unstable" if self.unstable_dim == self._verdict.dimension else "saddle"

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Complex, rightmost first. Past 1,500 states, only the rightmost few."""
        return (self._verdict if self._full is None else self._full._full_spectrum()).eigenvalues

    @property
    def relaxation_time(self) -> float:
        """The time in which the slowest perturbation shrinks by e; infinite unless stable."""
        if self.kind != "stable":
            return np.inf
        return float(-1 / self.eigenvalues[0].real)

    def to_pandas(self) -> "pd.DataFrame":
        """The real and imaginary part of each eigenvalue."""
        import pandas as pd

        return pd.DataFrame({"real": self.eigenvalues.real, "imag": self.eigenvalues.imag})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the eigenvalues in the complex plane, the unstable ones in red."""
        ax = figures.spectrum(ax, self.eigenvalues, self.unstable_dim)
        ax.set_title(self.kind)
        return ax

    def _table(self) -> Table:
        rows: list[tuple] = [("unstable_dim", self.unstable_dim)]
        if self._full is None or self._verdict.dimension <= 500:
            rows += [("relaxation_time", self.relaxation_time), ("eigenvalues", self.eigenvalues)]
        return Table(f"Stability: {self.kind}", rows)
