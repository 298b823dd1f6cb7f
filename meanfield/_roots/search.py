"""The search for every root: many starts, and then more around each root that they find."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._numerics.arrays import rows_of
from .._numerics.tolerances import TINY
from .attempt import Method
from .deflation import MOST_DEFLATED, Deflation
from .eager import Waits, find_roots
from .equation import Equation
from .pseudo_transient import ROUGH
from .starts import BATCH, Scatter, Start
from .tolerances import MULTIPLE_ROOT, SAFETY
from .verify import Root

MOST_ROOTS = 1000
_EXPLORED_AT_ONCE = 16  # roots


def roots_from(
    equation: Equation,
    chosen: Sequence[Start],
    known: np.ndarray | None = None,
    waits: Waits = Waits.NEWTON,
) -> Root:
    """The verdict on where each start leads. It may hide the `known` roots that are nearest."""
    states, methods = map(np.array, zip(*chosen))
    states, deflation = equation.region.clip(states), None
    hides_faces, hides_roots = methods == Method.INTERIOR, methods == Method.DEFLATED
    if hides_faces.any() or hides_roots.any():
        known = states[:0] if known is None else known
        order = np.array([_by_distance(known, x)[:MOST_DEFLATED] for x in states])
        hidden = np.broadcast_to(hides_roots[:, None], order.shape)
        deflation = Deflation.of(equation, states, known[order], hidden, hides_faces)
    return find_roots(equation, states, methods == Method.FLOW, ROUGH, deflation, waits)


def _by_distance(states: np.ndarray, x: np.ndarray) -> np.ndarray:
    if len(states) <= MOST_DEFLATED:
        return np.arange(len(states))
    return np.argsort((np.abs(states - x) / (np.abs(states) + np.abs(x) + TINY)).sum(axis=1))


def _verified(roots: Root) -> list[Root]:
    """Most starts end at the very same numbers, which are listed once."""
    places = {roots.x[i].tobytes(): i for i in np.flatnonzero(roots.verified)}
    return [Root(*(field[i] for field in roots)) for i in places.values()]


@np.errstate(all="ignore")
def begin_searches(batch: Equation, seeds: Sequence[int], stride: int) -> list["Search"]:
    """A search for each member of a batch of equations. Their first starts run side by side."""
    searches = [Search(batch[i], seed, stride) for i, seed in enumerate(seeds)]
    starts = [search.first_starts() for search in searches]
    members = np.repeat(np.arange(len(starts)), [len(own) for own in starts])
    roots = roots_from(batch[members], list(itertools.chain(*starts)), waits=Waits.NONE)
    for i, search in enumerate(searches):
        search.record(rows_of(roots, members == i))
    return searches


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

    def first_starts(self) -> list[Start]:
        """The model's own, and a batch of others."""
        return self.scatter.own() + self.scatter.everywhere(BATCH // self.stride, ())

    @np.errstate(all="ignore")
    def exhaust(self, batches: int) -> None:
        """Look around each root and all over the space, until so many batches find no new root."""
        if not self.starts:
            self.attempt(self.first_starts(), Waits.NONE)
        while not self.full:
            known, starts = list(self._table[0]), self._around_new_roots()
            if self._explored == len(known):
                starts += self.scatter.everywhere(batches * BATCH // self.stride, known)
                starts += self.scatter.every_face(known)
            self.attempt(starts)
            if self._explored == len(self.roots):
                return

    @np.errstate(all="ignore")
    def explore(self, starts: Sequence[Start] = ()) -> None:
        """Try these starts, and look around each root that is new."""
        while not self.full and (starts := [*starts, *self._around_new_roots()]):
            self.attempt(starts, Waits.NONE)
            starts = ()

    def _around_new_roots(self) -> list[Start]:
        states, starts = self._table[0], []
        for x in states[self._explored :][:_EXPLORED_AT_ONCE]:
            distances = np.abs(states - x) / (np.abs(states) + self.scatter.sizes(x))
            others = list(states[np.argsort(distances.sum(axis=1))[1:]])
            starts += self.scatter.around(x, others)[:: self.stride]
            self._explored += 1
        return starts

    def attempt(self, starts: Sequence[Start], waits: Waits = Waits.NEWTON) -> None:
        self.record(roots_from(self.equation, starts, self._table[0], waits))

    def record(self, found: Root) -> None:
        """Keep those that are verified and new."""
        self.starts += len(found.x)
        roots = self._new(_verified(found))
        while roots and not self.full:
            root, *roots = roots
            if root.simple or not (self.continuum or self._is_on_continuum(root)):
                self.roots.append(root)
                row = np.array([root.x, root.error, np.full(root.x.size, root.simple)])
                self._table = np.concatenate([self._table, row[:, None]], axis=1)
                roots = self._new(roots)
            else:
                self.continuum = True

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
        steps = [direction.step for direction in self.scatter.directions(root.x)]
        if not steps:
            return True  # nothing moves at all
        sizes = np.maximum(self.scatter.sizes(root.x), root.error / MULTIPLE_ROOT)
        steps = [*steps, *(-step for step in steps), self.scatter.inside(1)[0] - root.x]
        offset = 2 * SAFETY * MULTIPLE_ROOT  # beyond where rounding can put a multiple root
        beside = [root.x + offset * step / np.abs(step / sizes).max() for step in steps]
        return any(
            not other.simple
            and 0.1 * offset < np.abs((other.x - root.x) / sizes).max() < 10 * offset
            for other in _verified(roots_from(self.equation, [(x, Method.NEWTON) for x in beside]))
        )
