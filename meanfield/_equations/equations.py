"""`equations`: a model's ODE as formulas."""

import dataclasses
import importlib.util
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _limits as limits
from .._conservation.sampling import motions_at, sample_states
from .._errors import ModelError, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels
from .._numerics.tolerances import NEGLIGIBLE
from .._proof.reading import Unreadable
from .._storage.stored import Stored
from .names import name_in_latex, name_in_text

if TYPE_CHECKING:
    from .symbolic import Formulas

_SAMPLES = 16  # states at which the formulas are held against the drift


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equations(Stored):
    """The rate of change of each entry of a model's state. A notebook shows them typeset."""

    _formulas: "Formulas"

    def to_sympy(self) -> dict[Any, Any]:
        """Each entry's symbol, with its rate of change.

        The symbols have the names of `model.state_names()`, and those of the parameters' entries,
        such as `beta` or `arrival[0]`. A parameter with the name of a state gets a prime.
        """
        return dict(zip(self._formulas.states, self._formulas.written_out()))

    def latex(self) -> str:
        """An `aligned` environment, to be put between `$$` or in an `equation`."""
        import sympy

        states, parameters, parts, results = self._formulas
        symbols = [*states, *parameters, *(name for name, _ in parts)]
        names = {symbol: name_in_latex(symbol.name) for symbol in symbols}
        sides = [(rf"\frac{{d\,{names[x]}}}{{dt}}", rate) for x, rate in zip(states, results)]
        lines = (
            f"{left} &= " + sympy.latex(right, symbol_names=names, mul_symbol=r"\,")
            for left, right in [*sides, *((names[name], part) for name, part in parts)]
        )
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def __repr__(self) -> str:
        states, _, parts, results = self._formulas
        sides = [(f"d{as_text(x)}/dt", rate) for x, rate in zip(states, results)]
        return "\n".join(f"{left} = {as_text(right)}" for left, right in [*sides, *parts])

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


def as_text(formula: Any) -> str:
    import sympy

    names = {symbol: sympy.Symbol(name_in_text(symbol.name)) for symbol in formula.free_symbols}
    return sympy.sstr(formula.xreplace(names), full_prec=False)


def has_sympy() -> bool:
    return importlib.util.find_spec("sympy") is not None


def equations(model: Model) -> Equations:
    """The model's ODE, to proofread or to paste into a paper. It needs SymPy.

    The formulas are read from the drift's own code, and are checked against its values. The result
    has `latex()` and `to_sympy()`. A long part that recurs is shown once, under a name.

    >>> import meanfield as mf
    >>> mf.equations(mf.reactions({"S + I -> 2 I": lambda x, p: p.beta * x.S * x.I,
    ...                            "I -> S": lambda x, p: x.I}, {"S": 0.9, "I": 0.1}, {"beta": 2}))
    dS/dt = -I*S*beta + I
    dI/dt = I*S*beta - I
    """
    dynamics = Dynamics(model)
    if is_traced(model):
        raise ModelError("equations cannot run under jit, vmap or grad.")
    remedy = "Use fewer levels, as in model.replace(levels=4)." if dynamics.cutoff else ""
    limits.EQUATIONS.require(dynamics.size, remedy or "Build a smaller model of the same kind.")
    if not has_sympy():
        raise ModelError("equations needs SymPy. Run: pip install sympy")
    from .symbolic import formulas_of

    try:
        formulas = formulas_of(dynamics, Dynamics.written_drift)
    except Unreadable as what:
        raise ModelError(
            f"The drift of {model} has {what}, for which there is no formula here. Write it with "
            f"elementary functions, comparisons and fixed indices."
        ) from None
    _verify(dynamics, formulas)
    return Equations(formulas)


@np.errstate(all="ignore")
def _verify(dynamics: Dynamics, formulas: "Formulas") -> None:
    region = dynamics.region
    states = sample_states(region, np.ravel(dynamics.start), _SAMPLES)
    drifts, terms = motions_at(Kernels(dynamics), region, states)
    if np.any((abs(formulas.at(states) - drifts) > NEGLIGIBLE * terms) & (terms > 0)):
        raise ModelError(
            f"The formulas that were read from {dynamics.model} do not give its drift. It may have "
            f"a constant below 1e-60, which is taken as 0: make that a parameter."
        )
