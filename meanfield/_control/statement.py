"""A problem of optimal control, as the user states it."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _limits as limits
from .._cycles.forcing import read_forcing
from .._descent.constraints import Constraint, numbers, read_constraints
from .._errors import ModelError, is_traced
from .._model.dynamics import Dynamics
from .._model.params import Named
from .._numerics.arrays import namespace, power_of_two
from .._numerics.program import Program
from .._numerics.tolerances import FAR
from .._storage.stored import Stored
from .._studies.selection import Selection
from .._trajectories.arguments import check_times, read_problem
from .._trajectories.problem import Problem
from .._trajectories.schedule import read_schedule
from .._trajectories.totals import with_totals

COST, FINAL = "The cost", "The final cost"
_ROWS = 32  # the fewest in a table of steps
_GENERIC = 0.37  # of a control's range: a value at which no rate vanishes, as one may on a bound


@dataclasses.dataclass(frozen=True, eq=False)
class Steps(Stored):
    """The function of the time that is `values[k]` from `times[k]` until `times[k + 1]`.

    Outside those times it repeats if it is `periodic`, and else keeps its first or last value.
    """

    times: np.ndarray
    values: np.ndarray
    periodic: bool

    def __call__(self, t: Any) -> Any:
        xp, (start, end), steps = namespace(t), self.times[[0, -1]], len(self.values)
        t = start + (t - start) % (end - start) if self.periodic else t
        # Only the steps that change anything are events of a run. The table is filled up with
        # steps that never come, so that most plans share their compiled code.
        changes = np.diff(self.values.reshape(steps, -1), axis=0).any(axis=1)
        kept, size = np.flatnonzero(np.append(True, changes)), max(_ROWS, power_of_two(steps))
        times = np.pad(self.times[kept[1:]], (0, size - kept.size), constant_values=FAR)
        return xp.take(self.values[np.resize(kept, size)], xp.searchsorted(times, t, "right"), 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Statement:
    """The controls are a table `u`, with a row for each step and a column for each entry."""

    selection: Selection
    ts: np.ndarray
    schedule: dict[str, Program]
    periodic: bool
    budgets: list[Constraint]
    limits: list[Constraint]
    integrands: Named  # the cost, and then the budgets' functions
    observed: Named  # the final cost, and then the limits' functions

    @property
    def span(self) -> float:
        return float(self.ts[-1] - self.ts[0])

    @cached_property
    def sizes(self) -> dict[str, int]:
        """Of all those functions, in that order."""
        return {name: program.size for name, program in (self.integrands | self.observed).items()}

    def columns(self, *names: str) -> np.ndarray:
        """The places of these functions' entries among those of them all."""
        return np.flatnonzero(
            np.repeat([name in names for name in self.sizes], [*self.sizes.values()])
        )

    @cached_property
    def names(self) -> list[str]:
        """Of the parameters that are controlled, in whole or in part."""
        return list(dict.fromkeys(varied.name for varied in self.selection.chosen))

    @cached_property
    def places(self) -> np.ndarray:
        """Of the columns of `u`, among all the entries of those parameters."""
        numbered = self._split(np.arange(self._own.size))
        return np.concatenate([numbered[v.name][v.index].ravel() for v in self.selection.chosen])

    @cached_property
    def _own(self) -> np.ndarray:
        return np.concatenate([np.ravel(self.selection.model.params[n]) for n in self.names])

    def _split(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        shapes = {name: self.selection.model.params[name].shape for name in self.names}
        parts = np.split(flat, np.cumsum([np.prod(s, dtype=int) for s in shapes.values()]), -1)
        return {n: part.reshape(flat.shape[:-1] + shapes[n]) for n, part in zip(shapes, parts)}

    def parameters(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """The whole parameters, for each row of `u`."""
        flat = np.tile(self._own, (*u.shape[:-1], 1))
        flat[..., self.places] = u
        return self._split(flat)

    def whole_schedule(self, u: np.ndarray) -> dict[str, Callable]:
        values = self.parameters(u)
        return self.schedule | {n: Steps(self.ts, values[n], self.periodic) for n in values}

    def generic(self) -> Dynamics:
        own, lower, upper = self.selection.start, self.selection.lower, self.selection.upper
        size = np.minimum(np.where(own, abs(own), 1), upper - lower)
        u = np.where(own + size <= upper, own + _GENERIC * size, own - _GENERIC * size)
        return Dynamics(self.selection.model).with_params(self.parameters(u.clip(lower, upper)))

    def initial_value_problem(self) -> Problem:
        """Over the whole time, with all the functions among its metrics, and no controls yet."""
        start = Dynamics(self.selection.model).start
        problem = read_problem(self.generic(), self.ts, start, 1.0, None, self.schedule, None, None)
        return with_totals(problem, self.integrands, self.observed)


def read_statement(
    dynamics: Dynamics,
    bounds: Any,
    ts: Any,
    costs: tuple[Any, Any],
    constraints: tuple[Any, Any],
    schedule: Any,
    periodic: bool,
) -> Statement:
    selection, programs = Selection(dynamics, bounds), read_schedule(dynamics, schedule)
    if is_traced((ts := check_times(ts), programs)):
        raise ModelError("control cannot run under jit, vmap or grad.")
    if (ts := np.array(ts)).size < 2 or not np.all(np.diff(ts) > 0):
        raise ModelError("ts must list the start and the end of each step, with no time twice.")
    unknowns = (ts.size - 1) * selection.start.size
    limits.CONTROLS.require(unknowns, "Use fewer steps or controls.")
    for name in programs.keys() & {varied.name for varied in selection.chosen}:
        raise ModelError(f"{name!r} is a control, so it cannot follow a schedule too.")
    if periodic and programs:
        read_forcing(programs, ts[-1] - ts[0])
    if all(cost is None for cost in costs):
        raise ModelError("There is nothing to minimise. Give a cost, a final cost or both.")

    def traced(name: str, function: Any) -> Program:
        if not callable(function):
            raise ModelError(f"{name} must be a function of (x, p), not {function!r:.80}.")
        return dynamics.trace(partial(numbers, function, name), name)

    def functions(name: str, cost: Any, constraints: list[Constraint]) -> Named:
        first = traced(name, _nothing if cost is None else cost)
        if first.size != 1:
            raise ModelError(f"{name} must be one number, but has {first.size} entries. Sum them.")
        return Named({name: first} | {c.name: traced(c.name, c.function) for c in constraints})

    budgets, bounded = map(read_constraints, constraints, ("budgets", "limits"))
    integrands, observed = map(functions, (COST, FINAL), costs, (budgets, bounded))
    return Statement(selection, ts, programs, periodic, budgets, bounded, integrands, observed)


def _nothing(x: Any, p: Any) -> float:
    return 0.0
