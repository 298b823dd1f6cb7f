"""What the eigenvalues say about an equilibrium."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .. import _limits as limits
from .._display import figures
from .._display.tables import Shown, Table
from .._errors import SolverError
from .._jacobians.dense import Dense
from .._jacobians.forms import Form
from .._lazy import Axes, pd
from .._linalg.dense import DENSE_LIMIT
from .._numerics.arrays import AnyArray
from .._roots.equation import Equation
from .._roots.tolerances import SAFETY
from .._roots.verify import likely_error
from .._spectra.dense import DENSE_SPECTRUM
from .._spectra.spectrum import Spectrum

if TYPE_CHECKING:
    from .point import Equilibrium


@np.errstate(all="ignore")
def spectrum_at(equation: Equation, root: AnyArray, simple: bool = True) -> Spectrum:
    """Every eigenvalue or, of a large model, the rightmost few."""
    x = np.asarray(root).ravel()
    laws, jacobian = equation.laws.echelon(x), equation.linearise(x).jacobian
    most = DENSE_SPECTRUM if equation.form is Form.STRUCTURED else DENSE_LIMIT
    if x.size > most and jacobian.is_finite:
        try:
            few = jacobian.spectrum(laws, x)
            return few if simple else few.singular()
        except SolverError:
            if x.size > limits.JACOBIAN.most:
                raise
    if (dense := Dense(jacobian.dense(x.size))).has_steep_loop:
        raise SolverError(
            "The drift has no finite Jacobian at this equilibrium, so linear stability says "
            "nothing about it. Integrate from states nearby instead."
        )
    ends = equation.region.clip(x + np.outer([SAFETY, -SAFETY], likely_error(equation, x)))
    nearby = [Dense(equation.linearise(end).jacobian.dense(x.size)) for end in ends]
    return dense.spectrum(laws, x, nearby=nearby)


@np.errstate(all="ignore")
def rightmost_few(equation: Equation, root: AnyArray) -> Spectrum | None:
    """Where all the eigenvalues can be had, but a few give a clear verdict much sooner."""
    x = np.asarray(root).ravel()
    if x.size > DENSE_SPECTRUM or equation.form is not Form.STRUCTURED:
        return None
    if not (jacobian := equation.linearise(x).jacobian).is_finite:
        return None
    few = jacobian.spectrum(equation.laws.echelon(x), x)
    return None if few.kind == "non-hyperbolic" else few


class Stability(Shown):
    """The linear stability of an equilibrium, on the tangent space of the model's state space."""

    def __init__(self, verdict: Spectrum, full: "Equilibrium | None" = None) -> None:
        """`verdict` has the signs. If it is not the whole spectrum, that of `full` is."""
        self._verdict, self._full = verdict, full

    @property
    def unstable_dim(self) -> int:
        """How many eigenvalues have a positive real part."""
        return int(self._verdict.unstable_dim)

    @property
    def kind(self) -> str:
        """`"stable"`, `"saddle"`, `"unstable"` (in every direction) or `"non-hyperbolic"`."""
        return self._verdict.kind

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Complex, rightmost first. Past 1,500 states, it may have only the rightmost few."""
        return (self._verdict if self._full is None else self._full._full_spectrum()).eigenvalues

    @property
    def relaxation_time(self) -> float:
        """The time in which the slowest perturbation shrinks by e; infinite unless stable."""
        if self.kind != "stable":
            return np.inf
        return float(-1 / self.eigenvalues[0].real)

    def to_pandas(self) -> "pd.DataFrame":
        """The real and imaginary part of each eigenvalue."""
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
