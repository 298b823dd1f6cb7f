"""`optimize`: the parameters whose equilibrium is best."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compat.jaxprs import with_each_candidate
from .._conservation.laws import Laws
from .._descent.constraints import Constraint, complaints, numbers, read_constraints
from .._descent.minimise import Ending, Minimum, minimise, starts
from .._descent.problem import Evaluate, Minimisation, Point
from .._display import figures
from .._display.tables import Shown, Table, entries
from .._equilibria.equilibrium import equilibrium
from .._equilibria.point import Equilibrium, assemble, kind_of, moved_root
from .._errors import ModelError, NoEquilibriumError, Status
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import Params
from .._model.varied import Varied
from .._numerics.closures import closed
from .._numerics.compiling import jit
from .._numerics.tasks import progress_line
from .._numerics.tolerances import NEGLIGIBLE
from .choices import split_choices, with_choice
from .selection import Selection, with_vector

Function = Callable[[Equilibrium], Any]

_SAME_VALUE = 1e-12  # the largest piece must give back the objective, but for rounding
_ACCURACY = 1e-13  # of a root and its derivatives


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Optimum(Shown):
    """The `model` at the best `params` found, with its `equilibrium` and the objective's `value`.

    `converged` is True if that is verified to be a stationary point; `message` says more.
    """

    equilibrium: Equilibrium
    params: Params
    value: float
    converged: bool
    message: str

    @property
    def model(self) -> Model:
        return self.equilibrium.model

    def to_pandas(self) -> "pd.Series":
        """Each entry of the parameters."""
        return pd.Series({name: float(value) for name, value in entries(self.params)})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a bar for each entry of the parameters."""
        return figures.bars(ax, dict(entries(self.params)), "optimal value")

    def _table(self) -> Table:
        return Table(
            f"Objective {self.value:.10g}", list(dict.items(self.params)), note=self.message
        )


def optimize(
    model: Model,
    objective: Function,
    bounds: Mapping[str, Any],
    constraints: Any = (),
    *,
    guess: Any = None,
) -> Optimum:
    """Find a local minimum of `objective(eq)`, with exact gradients, from the model's own values.

    It backs away from parameters that have no equilibrium, and warns if it does not converge.

    Args:
        model: the model.
        objective: a function of an equilibrium, written with `jax.numpy`; the parameters are
            `eq.model.params`. Of an array, the largest entry is minimised.
        bounds: `(low, high)` for each parameter to choose, or for an entry such as `"gates[0]"`.
            A range, or a list of other than two, gives whole values to try, also for a size such as
            a capacity. The other parameters are then optimised for each.
        constraints: each is `(function, low, high)` with a function like the objective, where None
            is no bound and equal bounds are an equation; or a function alone, to keep at least 0.
        guess: as in `equilibrium`, for every step.

    >>> import meanfield as mf
    >>> from systems import ASIP
    >>> budget = (lambda eq: eq.model.gates.sum(), None, 6)
    >>> best = mf.optimize(ASIP(1, [1, 4]), lambda eq: eq.metrics["mean_load"],
    ...                    {"gates": (0.1, 10)}, [budget])
    >>> print(best.model.gates.round(5))
    [3. 3.]
    """
    limits = read_constraints(constraints, "constraints")
    if not callable(objective):
        raise ModelError(
            "objective must be a function such as lambda eq: eq.metrics['mean_queue']."
        )
    functions = tuple(map(closed, [objective, *(limit.function for limit in limits)]))
    choices, bounds = split_choices(model, bounds)
    with progress_line("optimize") as say:
        search = partial(
            _search, bounds=bounds, functions=functions, limits=limits, guess=guess, say=say
        )
        best = _best_choice(search, model, choices) if choices else search(model)[0]
    eq = best.equilibrium
    if unstable := eq._root.size <= 500 and kind_of(eq) in ("saddle", "unstable"):
        note = "The equilibrium there is not stable, so the system will not stay at it."
        best = dataclasses.replace(best, message=f"{best.message} {note}")
    if unstable or not best.converged:
        warnings.warn(best.message, stacklevel=2)
    eq.model.replace()  # the model's own checks
    return best


def _best_choice(search: Callable, model: Model, choices: Mapping[str, list]) -> Optimum:
    """Of those that meet the constraints, if any does."""
    found, count = [], math.prod(map(len, choices.values()))
    for values in itertools.product(*choices.values()):
        with contextlib.suppress(NoEquilibriumError):
            best, is_met = search(with_choice(model, chosen := dict(zip(choices, values))))
            params = Params([*chosen.items(), *dict.items(best.params)])
            found.append((dataclasses.replace(best, params=params), is_met))
    if not found:
        raise NoEquilibriumError(
            f"None of the {count} choices of {', '.join(choices)} has an equilibrium."
        )
    feasible = [best for best, is_met in found if is_met]
    best = min(feasible or [best for best, _ in found], key=lambda best: best.value)
    doubtful = sum(not other.converged for other in feasible if other is not best)
    counts = {
        "have no equilibrium": count - len(found),
        "do not meet the constraints": len(found) - len(feasible),
        "did not converge, and might be better": doubtful,
    }
    notes = "".join(f"; {number} {text}" for text, number in counts.items() if number)
    message = f"{best.message} It is the best of {count} choices of {', '.join(choices)}{notes}."
    return dataclasses.replace(best, message=message, converged=best.converged and not doubtful)


def _at_values(model: Model, functions: tuple, limits: list, guess: Any) -> tuple[Optimum, bool]:
    """Where nothing is left to vary."""
    values = jax.device_get(_values(eq := equilibrium(model, guess), functions))
    if not all(np.isfinite(value).all() for value in values):
        raise ModelError(f"The objective or a constraint is not finite in {model}.")
    is_met = all(
        np.all(abs(value.clip(limit.low, limit.high) - value) <= NEGLIGIBLE * abs(value))
        for value, limit in zip(values[1:], limits)
    )
    message = (
        "Converged: every choice was tried."
        if is_met
        else "Not converged: no choice meets the constraints."
    )
    return Optimum(eq, Params(), float(values[0].max()), is_met, message), is_met


@jit
def _values(eq: Equilibrium, functions: tuple) -> list[Array]:
    names = ["The objective", *["A constraint"] * (len(functions) - 1)]
    return [numbers(function, name, eq).ravel() for function, name in zip(functions, names)]


def _search(
    model: Model, bounds: Any, functions: tuple, limits: list[Constraint], guess: Any, say: Callable
) -> tuple[Optimum, bool]:
    """A local minimum in the parameters that vary smoothly, and whether it is feasible."""
    if bounds is None:
        return _at_values(model, functions, limits, guess)
    selection = Selection(Dynamics(model), bounds)

    def evaluate(vector: np.ndarray) -> Point | None:
        say(selection.describe(vector))
        eq = equilibrium(selection.at(vector), guess, throw=False)
        if eq.status is not Status.OK:
            return None
        laws = None if Dynamics(eq.model).has_solution else eq._equation().laws
        slopes, values = jax.device_get(
            _with_slopes(eq._smooth, laws, selection.chosen, functions, vector)
        )
        pieces, *rest = rows = [np.column_stack(pair) for pair in zip(values, slopes)]
        if not all(np.isfinite(row).all() for row in rows):
            return None
        sizes = {limit.name: len(own) for limit, own in zip(limits, rest)}
        slacks = [limit.sides(len(own)).slacks(own) for limit, own in zip(limits, rest)]
        return Point(vector, pieces, np.vstack([pieces[:0], *slacks]), (eq, sizes))

    groups = np.arange(selection.start.size)
    problem = Minimisation(evaluate, evaluate, selection.lower, selection.upper, groups, _ACCURACY)
    minimum = minimise(problem, _first_point(evaluate, selection, guess))
    best, ending, _ = minimum
    params, message = selection.named(best.x), _message(minimum, selection, limits)
    found = Optimum(best.result[0], params, best.value, ending is Ending.CONVERGED, message)
    return found, ending is not Ending.INFEASIBLE


def _message(minimum: Minimum, selection: Selection, limits: list[Constraint]) -> str:
    best, ending, culprits = minimum
    if ending is Ending.INFEASIBLE:
        slacks = best.slacks[:, 0] * np.isin(np.arange(len(best.slacks)), culprits)
        return ending.value.format(" and ".join(complaints(limits, best.result[1], slacks)))
    if ending is Ending.UNSEEN:
        names = ", ".join(selection.labels[k] for k in culprits)
        return f"{ending.value.format(names)} Give it a range of values to try."
    if ending is Ending.NO_VALUE:
        return ending.value.format("parameters with no valid equilibrium")
    return ending.value.format("Return the pieces of a maximum as an array")


def _first_point(evaluate: Evaluate, selection: Selection, guess: Any) -> Point:
    """The model's own values or, if they have no equilibrium, the first others that have one."""
    vectors = list(starts(selection.start, selection.lower, selection.upper))
    if point := next(filter(None, map(evaluate, vectors)), None):
        return point
    if equilibrium(selection.at(selection.start), guess, throw=False).status is Status.OK:
        raise ModelError("The objective or a constraint, or a derivative of one, is not finite.")
    raise NoEquilibriumError(
        f"Neither the model's own values nor {len(vectors) - 1} others within the bounds have an "
        f"equilibrium. Start from a model that has one."
    )


def _pieces(function: Callable[[], Array]) -> Array:
    """Smooth values of which `function()` is the largest.

    If it takes the maximum or minimum of an array, each entry in that place gives one.
    """
    value = function()
    if value.size > 1 or (pieces := with_each_candidate(function)) is None:
        return value
    return jnp.where(jnp.isclose(pieces.max(), value, rtol=_SAME_VALUE, atol=0), pieces, value)


@jit
def _with_slopes(
    eq: Equilibrium, laws: Laws | None, chosen: tuple[Varied, ...], functions: tuple, vector: Any
) -> Any:
    def moved(vector: Array) -> Equilibrium:
        dynamics = Dynamics(with_vector(eq.model, chosen, vector))
        root = moved_root(eq, dynamics, laws)
        return assemble(dynamics, root, eq._anchor, eq.residual, eq._code, eq._simple)

    def values(vector: Array) -> tuple[list[Array], list[Array]]:
        here = moved(vector)
        first = _pieces(lambda: numbers(functions[0], "The objective", here))
        rest = [numbers(function, "A constraint", here) for function in functions[1:]]
        return (flat := [value.ravel() for value in (first, *rest)]), flat

    outputs = sum(value.size for value in jax.eval_shape(values, vector)[0])
    return (jax.jacfwd if vector.size <= max(outputs, 16) else jax.jacrev)(values, has_aux=True)(
        vector
    )
