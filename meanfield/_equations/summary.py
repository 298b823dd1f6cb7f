"""What `print(model)` and a notebook show: its rules, its parameters and what it conserves."""

import contextlib
from collections.abc import Callable

import numpy as np

from .. import _limits as limits
from .._display.tables import Table, format_value
from .._errors import ModelError, SolverError, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.spaces import Simplex
from .._numerics.tolerances import NEGLIGIBLE
from .._proof.reading import Unreadable
from .._roots.equation import equation_of
from .equations import as_text, has_sympy
from .names import name_in_text

_MOST_ROWS = 24  # of one kind
_MOST_LISTED = 1000  # entries of a population whose jumps are listed
_MOST_TERMS = 8  # in a conserved sum


def summary_of(model: Model) -> Table:
    """A model that cannot be evaluated, such as a batch of them, has its title alone."""
    rows, note = [], ""
    with contextlib.suppress(ModelError, SolverError, TypeError):
        if not is_traced(model):
            dynamics = Dynamics(model)
            note = (
                "The state has 1 entry."
                if dynamics.size == 1
                else f"The state has {dynamics.size:,} entries."
            )
            note += " Its cut-off grows as needed." * bool(dynamics.cutoff and dynamics.cutoff.free)
            rows += _some(_rules(dynamics))
            rows += _some([("conserved:", law) for law in _laws(dynamics)])
    return Table(repr(model), rows, note=note)


def _some(rows: list[tuple[str, str]]) -> list[tuple[str, str]]:
    more = len(rows) - _MOST_ROWS
    return rows[:_MOST_ROWS] + [("...", f"and {more:,} more")] * (more > 0)


def _rules(dynamics: Dynamics) -> list[tuple[str, str]]:
    """Each with its rate, where that is one short formula. A plain ODE has its equations."""
    if dynamics.has_rate_by_rule and dynamics.size > _MOST_LISTED:
        return []
    if not (rules := dynamics.rules):
        names = _names(dynamics) if dynamics.size <= _MOST_ROWS else []
        rates = _as_texts(dynamics, Dynamics.written_drift) if names else []
        return [(f"d{name}/dt", f"= {rate}") for name, rate in zip(names, rates)]
    rates = _as_texts(dynamics, Dynamics.rates) if dynamics.has_rate_by_rule else []
    rates = [f"at the rate {rate}" for rate in rates] or [""] * len(rules)
    return list(zip(rules, rates))


def _as_texts(dynamics: Dynamics, function: Callable) -> list[str]:
    if not has_sympy() or dynamics.size > limits.EQUATIONS.most:
        return []
    from .symbolic import formulas_of

    try:
        formulas = formulas_of(dynamics, function)
    except Unreadable:
        return []
    return [] if formulas.parts else [*map(as_text, formulas.results)]


def _laws(dynamics: Dynamics) -> list[str]:
    if dynamics.size > limits.EQUATIONS.most:  # a search for them would keep the reader waiting
        rows = "each row of the state" if len(dynamics.shape) > 1 else "the state"
        return [f"the sum of {rows} is 1"] * isinstance(dynamics.space, Simplex)
    equation, names = equation_of(dynamics), _names(dynamics)
    laws = equation.laws.echelon(abs(equation.anchor) + NEGLIGIBLE * equation.scale).coefficients
    totals = (laws := 1.0 * laws) @ equation.anchor
    totals *= abs(totals) > NEGLIGIBLE * abs(laws) @ abs(equation.anchor)
    return [f"{_sum(law, names)} = {format_value(total)}" for law, total in zip(laws, totals)]


def _names(dynamics: Dynamics) -> list[str]:
    return [*map(name_in_text, dynamics.model.state_names())]


def _sum(coefficients: np.ndarray, names: list[str]) -> str:
    terms = []
    for k in np.flatnonzero(coefficients):
        size = format_value(abs(coefficients[k]))
        terms.append("+-"[int(coefficients[k] < 0)] + f" {size}" * (size != "1") + f" {names[k]}")
    if len(terms) > _MOST_TERMS and np.ptp(coefficients[coefficients != 0]) <= NEGLIGIBLE:
        terms[2:-1] = ["+ ..."]
    return " ".join(terms).removeprefix("+ ")
