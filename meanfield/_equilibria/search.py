"""The search for every root: many starts, and then more around each root that they find."""

import itertools
from collections.abc import Sequence

import numpy as np

from .deflation import MOST_DEFLATED
from .equation import Equation
from .roots import BATCH, Goal, Method, batch_size, find_roots, starts
from .scatter import Scatter, Start
from .tolerances import MULTIPLE_ROOT, SAFETY
from .verify import Root

MOST_ROOTS = 1000


def roots_from(
    equation: Equation, chosen: Sequence[Start], known: Sequence[np.ndarray] = ()
) -> list[Root]:
    """The verified root of each start that has one. `known` are the roots to deflate."""
    found: dict[bytes, Root] = {}  # most starts end at the very same numbers
    for first in range(0, len(chosen), size := batch_size(equation.anchor.size)):
        states, methods = zip(*chosen[first : first + size])
        batch = starts(np.array(states), methods, Goal.EVERY_ROOT, known[:MOST_DEFLATED])
        roots = Root(*map(np.asarray, find_roots(equation, batch)[0]))
        for i in np.flatnonzero(roots.verified):
            if (key := roots.x[i].tobytes()) not in found:
                found[key] = Root(*(field[i] for field in roots))
    return list(found.values())


class Search:
    """The distinct roots of an equation, as far as the search has gone.

    Of the starts that it would try, it takes one in `stride`.
    """

    def __init__(self, equation: Equation, seed: int = 0, stride: int = 1) -> None:
        self.equation, self.scatter, self.stride = equation, Scatter(equation, seed), stride
        self.roots: list[Root] = []
        self.continuum, self.starts = False, 0
        self._explored = 0
        self._table = np.zeros((3, 0, equation.anchor.size))  # each root, its error, and if simple

    @property
    def full(self) -> bool:
        return len(self.roots) >= MOST_ROOTS

    @property
    def is_simple(self) -> bool:
        """Whether every root is."""
        return all(root.simple for root in self.roots)

    @property
    def _states(self) -> list[np.ndarray]:
        return list(self._table[0])

    def begin(self) -> None:
        """Try the start of the model, and a batch of others."""
        self.attempt(self.scatter.own() + self.scatter.everywhere(BATCH // self.stride, ()))

    def exhaust(self, patience: int) -> None:
        """Try new starts until `patience` batches in a row lead to no new root."""
        idle = 0
        while idle < patience and not self.full:
            known, states = len(self.roots), self._states
            if self.starts:
                faces = self.scatter.every_face(states) if idle == 1 else []
                self.attempt(self.scatter.everywhere(BATCH // self.stride, states) + faces, states)
            else:
                self.begin()
            self.explore()
            idle = idle + 1 if len(self.roots) == known else 0

    def explore(self) -> None:
        """Look around each root that is new, with it and its nearest neighbours deflated."""
        while self._explored < len(self.roots) and not self.full:
            x, states = self.roots[self._explored].x, self._table[0]
            self._explored += 1
            distances = np.abs(states - x) / (np.abs(states) + self.scatter.sizes(x))
            nearest = list(states[np.argsort(distances.sum(axis=1))])
            self.attempt(self.scatter.around(x, nearest[1:])[:: self.stride], nearest)

    def attempt(self, chosen: list[Start], known: Sequence[np.ndarray] = ()) -> None:
        for root in self._new(self._solve(chosen, known)):
            if self.full or (self.continuum and not root.simple) or not self._new([root]):
                continue
            if not root.simple and self._is_on_continuum(root):
                self.continuum = True
            else:
                self.roots.append(root)
                row = np.array([root.x, root.error, np.full(root.x.size, root.simple)])
                self._table = np.concatenate([self._table, row[:, None]], axis=1)

    def _solve(self, chosen: list[Start], known: Sequence[np.ndarray] = ()) -> list[Root]:
        self.starts += len(chosen)
        return roots_from(self.equation, chosen, known)

    def _new(self, roots: list[Root]) -> list[Root]:
        """Those whose error box meets no known root's. That of a simple root holds no other."""
        if not (roots and self.roots):
            return roots
        states, errors, simple = self._table
        x, error = (np.array(rows)[:, None] for rows in zip(*((r.x, r.error) for r in roots)))
        own = np.array([root.simple for root in roots])[:, None, None]
        reach = np.where(simple == own, errors + error, 2 * np.where(own, error, errors))
        known = np.all(np.abs(states - x) <= SAFETY * reach, axis=2).any(axis=1)
        return list(itertools.compress(roots, ~known))

    def _is_on_continuum(self, root: Root) -> bool:
        """Whether starts next to a singular root end at singular roots about as far from it."""
        steps = [mode.step for mode in self.scatter.modes(root.x)]
        if not steps:
            return True  # nothing moves at all
        sizes = np.maximum(self.scatter.sizes(root.x), root.error / MULTIPLE_ROOT)
        steps = [*steps, *(-step for step in steps), self.scatter.inside(1)[0] - root.x]
        offset = 2 * SAFETY * MULTIPLE_ROOT  # beyond where rounding can put a multiple root
        beside = [root.x + offset * step / np.abs(step / sizes).max() for step in steps]
        return any(
            not other.simple
            and 0.1 * offset < np.abs((other.x - root.x) / sizes).max() < 10 * offset
            for other in self._solve([(x, Method.NEWTON) for x in beside])
        )
