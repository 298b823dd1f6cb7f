"""A model's equilibria as the solutions of exact equations: its drift, and its conserved totals."""

import dataclasses
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from .._errors import ModelError
from .._model.dynamics import Dynamics
from .._model.spaces import Simplex
from .._numerics.tolerances import NEGLIGIBLE
from .algebra import System, dependences, pivots
from .expressions import ZERO, Expression, combination, number, substituted, variable
from .intervals import Interval

_MOST_DENOMINATOR = 1000  # of the coefficients of a law that is known from samples only


@dataclasses.dataclass(frozen=True)
class Problem:
    drift: list[Expression]
    space: Interval
    laws: list[list[Fraction]]
    totals: list[Fraction]
    sampled: bool  # whether some law is neither declared nor seen in the drift's terms

    @property
    def state(self) -> list[Expression]:
        return [variable(i) for i in range(len(self.drift))]

    def system(self, face: Mapping[int, float]) -> System:
        """The equations among states whose entries in `face` have the given values.

        Each law takes the place of an equation, which follows from the others by that law.
        """
        values = {variable(i): number(value) for i, value in face.items()}
        drift, state = (substituted(part, values) for part in (self.drift, self.state))
        moving = [i for i, entry in enumerate(drift) if entry is not ZERO]
        implied = pivots(self.laws, moving).values()
        laws = [combination(zip(law, state)) - total for law, total in zip(self.laws, self.totals)]
        return System([*laws, *(drift[i] for i in moving if i not in implied)], state)


def problem_of(
    dynamics: Dynamics, drift: list[Expression], anchor: np.ndarray, sampled: np.ndarray
) -> Problem:
    """`sampled` has a row for each law that the search found, and `anchor` sets their totals."""
    size, space = dynamics.size, Interval(*map(np.array, dynamics.bounds))
    declared: list[list[Fraction]] = []
    if isinstance(dynamics.space, Simplex):
        width = dynamics.shape[-1]
        declared = [[Fraction(i // width == k) for i in range(size)] for k in range(size // width)]
    laws = _independent(declared + dependences(drift))
    if doubtful := len(laws) != len(sampled):
        laws = _independent(declared + [[_simple(c) for c in row] for row in sampled])
    start = [Fraction(x) for x in anchor]
    totals = [Fraction(float(sum(c * x for c, x in zip(law, start)))) for law in laws]
    totals[: len(declared)] = [Fraction(1)] * len(declared)
    return Problem(drift, space, laws, totals, doubtful and len(laws) > len(declared))


def _independent(rows: Sequence[list[Fraction]]) -> list[list[Fraction]]:
    return [rows[k] for k in pivots(rows, range(len(rows[0])))] if rows else []


def _simple(coefficient: float) -> Fraction:
    near = Fraction(coefficient).limit_denominator(_MOST_DENOMINATOR)
    if abs(near - coefficient) > NEGLIGIBLE * abs(coefficient):
        raise ModelError(
            "This drift keeps a total, but its terms do not cancel exactly, so there is no proof. "
            "Write it with mf.population or mf.reactions, or leave out one entry of the state."
        )
    return near
