"""Deciding small boxes of states: each holds exactly one root, or none, or it stays undecided."""

import numpy as np
import scipy

from .._numerics.tolerances import ROUNDING
from . import intervals as iv
from .intervals import Interval
from .krawczyk import Krawczyk
from .problem import Problem
from .tape import Tape


class Judge:
    """It works on the problem as it was stated, and so shares no case or split with the cover."""

    def __init__(self, problem: Problem, sizes: np.ndarray) -> None:
        self._problem, self._sizes = problem, sizes
        equations = problem.system({}).equations
        self._krawczyk = Krawczyk(equations, problem.state)
        self._tape = Tape(equations, problem.state)
        self._zero = Interval(*np.zeros((2, len(equations))))

    def is_defined(self, boxes: Interval) -> np.ndarray:
        return np.all(self._tape(boxes)[1], axis=1)

    def is_excluded(self, boxes: Interval) -> np.ndarray:
        return ~self._tape.narrow(boxes, self._zero)[1]

    def isolate(self, boxes: Interval) -> tuple[Interval, np.ndarray]:
        """Disjoint enclosures with exactly one root each; and which holds each box, or −1."""
        boxes = iv.meet(iv.widened(boxes, ROUNDING), self._problem.space)
        tried, owners = self._krawczyk(boxes).regular, np.full(len(boxes.lower), -1)
        grown, exists = self._roots_near(boxes.at(tried))
        count, groups = scipy.sparse.csgraph.connected_components(_overlaps(grown))
        hulls = Interval(*np.full((2, count, self._sizes.size), [[[np.inf]], [[-np.inf]]]))
        np.minimum.at(hulls.lower, groups, grown.lower)
        np.maximum.at(hulls.upper, groups, grown.upper)
        proved = np.isin(np.arange(count), groups[exists]) & self._krawczyk(hulls).regular
        proved &= _overlaps(hulls).sum(axis=1) == 1
        owners[tried] = np.where(proved, np.cumsum(proved) - 1, -1)[groups]
        return hulls.at(proved), owners

    def _roots_near(self, boxes: Interval) -> tuple[Interval, np.ndarray]:
        """The boxes, grown within the state space so that each holds a root; and which do.

        No box around a root on the boundary lies in the space. So that root is sought on its face,
        where the equations that lead off the face must vanish identically. Last, a root at a kink
        may be the very centre.
        """
        guesses, special = boxes.centre, np.zeros(boxes.lower.shape, bool)
        for value in (0.0, *self._problem.space):
            there = Interval(value, value).within(boxes)
            guesses, special = np.where(there, value, guesses), special | there
        grown, exists = Interval(*map(np.copy, boxes)), np.zeros(len(guesses), bool)
        for fixed in (special, np.zeros_like(special), np.ones_like(special)):
            faces: dict[tuple, list[int]] = {}
            for k in np.flatnonzero(~exists):
                face = tuple((int(i), guesses[k, i]) for i in np.flatnonzero(fixed[k]))
                faces.setdefault(face, []).append(int(k))
            for face, members in faces.items():
                roots, exists[members] = self._roots_on(dict(face), guesses[members])
                both = iv.where(
                    exists[members, None], iv.hull(boxes.at(members), roots), boxes.at(members)
                )
                grown.lower[members], grown.upper[members] = both
        return grown, exists

    def _roots_on(self, face: dict[int, float], guesses: np.ndarray) -> tuple[Interval, np.ndarray]:
        system = self._problem.system(face).without_linear(self._sizes)
        if len(system.equations) != len(system.free):
            return Interval(guesses, guesses), np.zeros(len(guesses), bool)
        roots, exists = Interval(guesses[:, :0], guesses[:, :0]), np.ones(len(guesses), bool)
        if system.free:
            roots, exists = Krawczyk(system.equations, system.unknowns).roots_near(
                guesses[:, system.free]
            )
        states = Tape(system.state, system.unknowns)(roots)[0]
        if not (self._problem.sampled or states.within(self._problem.space).all()):
            # An entry that is far smaller than the others gets its sign from its own equation.
            states, possible = self._tape.narrow(states, self._zero)
            exists &= possible
        return states, exists & states.within(self._problem.space).all(axis=1)


def _overlaps(boxes: Interval) -> np.ndarray:
    meet = np.ones((len(boxes.lower),) * 2, bool)
    for lower, upper in zip(boxes.lower.T, boxes.upper.T):
        meet &= (lower[:, None] <= upper) & (lower <= upper[:, None])
    return meet
