"""Deciding a small box of states: it holds exactly one root, or none, or it stays undecided."""

import numpy as np

from .._numerics.tolerances import ROUNDING
from . import intervals as iv
from .intervals import Interval
from .krawczyk import Krawczyk
from .problem import Problem
from .tape import Tape


class Roots:
    """The `enclosures` so far. Each holds exactly one root, and no two hold the same."""

    def __init__(self, problem: Problem, sizes: np.ndarray) -> None:
        self._problem, self._bounds, self._sizes = problem, problem.space, sizes
        self._equations = problem.system({}).equations
        self._krawczyk = Krawczyk(self._equations, problem.state)
        self._tape = Tape(self._equations, problem.state)
        self.enclosures: list[Interval] = []

    def is_defined(self, box: Interval) -> bool:
        return bool(self._tape(box.at(None))[1].all())

    def is_excluded(self, box: Interval) -> bool:
        zero = np.zeros(len(self._equations))
        return not self._tape.narrow(box.at(None), Interval(zero, zero))[1][0]

    def _holds_one_at_most(self, box: Interval) -> bool:
        return bool(self._krawczyk(box.at(None)).regular[0])

    def isolate(self, box: Interval) -> int | None:
        """The number of the enclosure that now holds `box`, if one can be proved."""
        box = iv.meet(iv.widened(box, ROUNDING), self._bounds)
        if not self._holds_one_at_most(box):
            return None
        if not self._met_by(box):
            if (root := self._root_near(box)) is None:
                return None
            box = iv.hull(box, root)
        met = self._met_by(box)
        box = iv.hull(box, self.enclosures[met[0]]) if met else box
        if self._met_by(box)[1:] or not self._holds_one_at_most(box):
            return None
        index = met[0] if met else len(self.enclosures)
        self.enclosures[index : index + 1] = [box]
        return index

    def _met_by(self, box: Interval) -> list[int]:
        if not self.enclosures:
            return []
        known = Interval(*np.moveaxis(self.enclosures, 1, 0))
        return np.flatnonzero(~iv.meet(known, box).is_empty.any(axis=1)).tolist()

    def _root_near(self, box: Interval) -> Interval | None:
        """A box of the state space that holds a root.

        No box around a root on the boundary lies in the space. So that root is sought on its face,
        where the equations that lead off the face must vanish identically.
        """
        guess, special = box.centre, np.zeros(box.lower.size, bool)
        for value in (0.0, *self._bounds):
            there = Interval(value, value).within(box)
            guess, special = np.where(there, value, guess), special | there
        faces = (special, np.zeros_like(special), np.ones_like(special))
        for face in dict.fromkeys(tuple(np.flatnonzero(face).tolist()) for face in faces):
            system = self._problem.system({i: guess[i] for i in face}).without_linear(self._sizes)
            if len(system.equations) != len(system.free):
                continue
            root: Interval | None = Interval(np.zeros((1, 0)), np.zeros((1, 0)))
            if system.free:
                root = Krawczyk(system.equations, system.unknowns).root_near(guess[system.free])
            if root is not None:
                state = self._narrowed(Tape(system.state, system.unknowns)(root)[0])
                if state.within(self._bounds).all():
                    return state
        return None

    def _narrowed(self, root: Interval) -> Interval:
        """An entry that is far smaller than the others gets its sign from its own equation."""
        zero = np.zeros(len(self._equations))
        narrower, kept = self._tape.narrow(root, Interval(zero, zero))
        return (narrower if kept[0] and not self._problem.sampled else root).at(0)
