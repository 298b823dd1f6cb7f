"""Constraints as users give them, and as the optimiser takes them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError
from .._model.params import as_floats
from .._model.tracing import call, call_for_array


class Sides(NamedTuple):
    """Inequalities sign·(values[entry] − end) ≥ 0."""

    entries: np.ndarray
    signs: np.ndarray
    ends: np.ndarray

    def slacks(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each entry, which holds its value and then its gradient."""
        slacks = rows[..., self.entries, :]
        slacks[..., 0] -= self.ends
        return slacks * self.signs[:, None]


class Constraint(NamedTuple):
    name: str  # by which the user can find it, such as "budgets[1]"
    function: Callable
    low: np.ndarray
    high: np.ndarray

    def sides(self, size: int) -> Sides:
        if any(len(end) not in (1, size) for end in (self.low, self.high)):
            raise ModelError(f"{self.name} has {size} entries, and limits of another length.")
        ends = np.stack([np.broadcast_to(end, size) for end in (self.low, self.high)])
        side, entries = np.nonzero(np.isfinite(ends))
        return Sides(entries, 1.0 - 2 * side, ends[side, entries])


def complaints(
    constraints: Sequence[Constraint],
    sizes: Mapping[str, int],
    slacks: np.ndarray,
    before: str = "",
    after: Sequence[str] = (),
) -> list[str]:
    """How each fails at its worst. `slacks` and `after` have an entry for each side of them all."""
    found, first = [], 0
    for constraint in constraints:
        sides = constraint.sides(size := sizes[constraint.name])
        own = np.arange(first, first := first + sides.ends.size)
        if np.any(slacks[own] < 0):
            k = np.argmin(slacks[own])
            entry, sign, end = (values[k] for values in sides)
            name = before + f"entry {entry} of " * (size > 1) + constraint.name
            value = f"{end + sign * slacks[own[k]]:.7g}{after[own[k]] if after else ''}"
            where = "below" if sign > 0 else "above"
            found.append(f"{name} is {value}, {where} its limit of {end:.7g}")
    return found


def read_constraints(constraints: Any, argument: str) -> list[Constraint]:
    """A list of them, or a single one."""
    constraints = () if constraints is None else constraints
    is_list = isinstance(constraints, Sequence) and all(
        callable(c) or isinstance(c, (tuple, list, dict)) for c in constraints
    )
    return [
        _read(f"{argument}[{k}]", given)
        for k, given in enumerate(constraints if is_list else [constraints])
    ]


def _read(name: str, given: Any) -> Constraint:
    given = (given, 0, None) if callable(given) else given
    if not isinstance(given, Sequence) or len(given) != 3 or not callable(given[0]):
        raise ModelError(
            f"A constraint must be (function, low, high), or a function to keep at least 0, "
            f"not {given!r:.80}."
        )
    ends = zip(given[1:], (-np.inf, np.inf))
    low, high = (np.ravel(as_floats(none if end is None else end, "A limit")) for end, none in ends)
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ModelError(f"The limits of {name}, {given[1]} and {given[2]}, are crossed.")
    own = getattr(given[0], "__name__", "")
    return Constraint(f"{name} ({own})" if own.isidentifier() else name, given[0], low, high)


def numbers(function: Callable, name: str, *args: Any) -> Array:
    """The value of an objective or a constraint."""
    value = call(function, name, *args)
    if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(value)):
        raise ModelError(
            f"{name} returned True or False, which has no gradient. Return the number, and give "
            f"its limit beside it: (function, None, 0.01) keeps the function at most 0.01."
        )
    return call_for_array(lambda: value, name)
