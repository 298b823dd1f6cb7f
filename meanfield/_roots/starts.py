"""Where a search for all roots starts: all over the space, and around each root that it knows."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.sparsity import DENSE_UP_TO
from .attempt import Method
from .equation import Equation
from .tolerances import MARGIN

Start = tuple[np.ndarray, Method]

BATCH = 32  # starts that are spread over the space at a time

_NEAR_DECADES = 3  # most starts lie within so many of an entry's scale,
_FAR_DECADES = 14  # and the rest within these, for the scale may be that of other units
_FEW_FACES = 10  # entries; up to here each face gets a start
_MOST_SPECIES = 64  # that are added to a root, or taken from it, one by one
_NEIGHBOURS = 4  # roots that are joined to a new one
# Distances from a root along an eigenvector, as a share of its size.
_DEFLATED_DISTANCES = (1e-6, 1e-2, 0.3)
_PLAIN_DISTANCES = (0.4, 1.5, 10)
_SCANNED = np.geomspace(1e-7, 10.0**_FAR_DECADES, 256)  # for a change of sign in the drift
_MOST_CHANGES = 4


class Direction(NamedTuple):
    """An eigenvector at a root."""

    step: np.ndarray  # as long as the root is large
    left: np.ndarray  # the left eigenvector, which gives this direction's share of a drift
    unstable: bool


class Scatter:
    """Draws the starts for one equation."""

    def __init__(self, equation: Equation, seed: int) -> None:
        self.equation, self.random = equation, np.random.default_rng(seed)
        self.lower, self.upper = equation.region.lower, equation.region.upper
        self.anchor, self.scale = equation.anchor, equation.scale
        self.origin = equation.region.clip(np.zeros(self.anchor.size))

    def inside(self, count: int, roots: Sequence[np.ndarray] = ()) -> np.ndarray:
        """States on the scale of the model's start or, entry by entry, of some of the `roots`."""
        n, random = self.anchor.size, self.random
        sizes = np.abs([self.scale, *(root - self.origin for root in roots)])
        sizes = sizes[random.integers(len(sizes), size=(count, n)), np.arange(n)]
        u, spread = random.random((count, n)), random.uniform(-1, 1, (count, 1))
        sizes = np.where(sizes > 0, sizes, self.scale) * 10.0 ** (_NEAR_DECADES * spread**3)
        # Odds to a high power reach the corners of a simplex in many dimensions too.
        odds = (u / (1 - u)) ** (1 + 2 * np.abs(spread) ** 3)
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        bound = np.where(low, self.lower, np.where(high, self.upper, self.anchor))
        width = np.where(low & high, self.upper, bound) - bound
        outward = np.where(low | high, np.where(low, odds, -odds), np.log(odds))
        return bound + np.where(low & high, u * width, sizes * outward)

    def remote(self, count: int) -> np.ndarray:
        """States many decades from the scale: all their entries alike, or each on its own."""
        shape, random = (count, self.anchor.size), self.random
        alike = (random.permutation(count)[:, None] + random.random((count, 1))) / count
        decades = np.where(random.random((count, 1)) < 0.5, alike, random.random(shape))
        sizes = (
            self.scale * 10.0 ** (_FAR_DECADES * (2 * decades - 1)) * random.uniform(0.3, 3, shape)
        )
        down = (self.origin == self.upper) | (
            (self.origin > self.lower) & (random.random(shape) < 0.5)
        )
        x = self.origin + np.where(down, -sizes, sizes)
        within = (self.lower < x) & (x < self.upper)
        return x if within.all() else np.where(within, x, self.inside(count))

    def on_faces(self, x: np.ndarray, chosen: np.ndarray, roots: Sequence = ()) -> np.ndarray:
        """`x` with the chosen entries at a bound, or at zero where they have none.

        Given `roots`, an upper bound is taken only where one of them lies on it.
        """
        wanted = np.any(np.equal(roots, self.upper), axis=0) if len(roots) else True
        high = (wanted & (self.random.random(x.shape) < 0.5)) | np.isinf(self.lower)
        high &= np.isfinite(self.upper)
        face = np.where(high, self.upper, np.where(np.isfinite(self.lower), self.lower, 0.0))
        return np.where(chosen, face, x)

    def own(self) -> list[Start]:
        """From the model's own start, from zero, and from the two ends of a large space."""
        zero = [(self.origin, Method.NEWTON)] * bool(np.any(self.anchor != self.origin))
        own = [*zero, (self.anchor, Method.FLOW), (self.anchor, Method.NEWTON)]
        return own + [(x, Method.FLOW) for x in self._extremes()]

    def _extremes(self) -> list[np.ndarray]:
        """States with each total in its first entry, and in its last. Random states of many entries
        are all far from these, from which a monotone flow reaches its least and greatest root."""
        laws = self.equation.laws
        if laws.groups is None or self.anchor.size <= DENSE_UP_TO:
            return []
        labels, held = laws.groups.value, laws.summed
        totals, index = np.bincount(labels, self.anchor)[labels], np.arange(labels.size)
        ends = [
            order[np.unique(labels[order], return_index=True)[1]] for order in (index, index[::-1])
        ]
        far = (
            self.origin,
            np.where(np.isfinite(self.upper), self.upper, self.scale * 10**_NEAR_DECADES),
        )
        return [np.where(held, totals * np.isin(index, end), x) for end, x in zip(ends, far)]

    def everywhere(self, count: int, roots: Sequence[np.ndarray]) -> list[Start]:
        """Starts inside the space and on faces of every dimension. A quarter are remote."""
        states = np.vstack([self.inside(count - count // 4, roots), self.remote(count // 4)])
        share = (np.arange(count) % 8 >= 5) * self.random.random(count) ** 0.5
        states = self.on_faces(states, self.random.random(states.shape) < share[:, None])
        third = Method.INTERIOR if self._has_faces(roots) else Method.NEWTON
        return list(zip(states, itertools.cycle([Method.NEWTON, third, Method.FLOW])))

    def _has_faces(self, roots: Sequence[np.ndarray]) -> bool:
        """Whether the space has any, or a root with an entry at zero shows that the flow has."""
        return bool(np.isfinite([self.lower, self.upper]).any() or np.any(np.equal(roots, 0)))

    def every_face(self, roots: Sequence[np.ndarray]) -> list[Start]:
        """Once a root has been seen on the boundary, a start in each face of a small space."""
        if self.anchor.size > _FEW_FACES or not any(np.any(x == self.origin) for x in roots):
            return []
        faces = np.array(list(itertools.product([False, True], repeat=self.anchor.size)))
        states = self.on_faces(self.inside(len(faces), roots), faces, roots)
        return [(x, Method.INTERIOR) for x in states]

    def around(self, x: np.ndarray, others: Sequence[np.ndarray]) -> list[Start]:
        """Starts that lead from the root `x` to its neighbours. `others` has the nearest first."""
        starts: list[Start] = []
        for direction in self.directions(x):
            steps = np.outer([-1, 1], direction.step)
            rays = self.equation.region.clip(x + _SCANNED[:, None] * steps[:, None])
            for step, signs in zip(steps, np.sign(self.equation.drift(rays) @ direction.left)):
                # The ray is only a rough guide, so the starts bracket each change widely.
                places = np.flatnonzero(signs[1:] * signs[:-1] < 0)[:_MOST_CHANGES]
                changes = _SCANNED.take(np.add.outer(places, [-1, 0, 1]).ravel(), mode="clip")
                starts += [(x + d * step, Method.NEWTON) for d in (*changes, *_PLAIN_DISTANCES)]
                starts += [(x + d * step, Method.DEFLATED) for d in _DEFLATED_DISTANCES]
                starts += [(x + MARGIN * step, Method.FLOW)] * direction.unstable
        # Between two roots there is often a third: half way in size, or in order of magnitude.
        for other in others[:_NEIGHBOURS]:
            starts += [(x + s * (other - x), Method.NEWTON) for s in (0.25, 0.5, 0.75)]
            middle = np.sign(x) * np.sqrt(np.abs(x * other))
            starts.append((np.where(x * other > 0, middle, MARGIN * (x + other)), Method.DEFLATED))
        return starts + self._other_species(x, others)

    def _other_species(self, x: np.ndarray, others: Sequence[np.ndarray]) -> list[Start]:
        """Where faces are invariant, a neighbour may differ by one species, added or lost."""
        absent = (x == self.origin) | (x == self.lower) | (x == self.upper)
        if not self._has_faces([x]):
            return []
        order, count = self.random.permutation(x.size), x.size
        if x.size > _MOST_SPECIES:  # those that some root lacks come first
            species = absent | np.any(np.equal([x, *others], self.origin), axis=0)
            order = order[np.argsort(~species[order], kind="stable")]
            count = max(species.sum() if species.sum() <= _MOST_SPECIES else 0, BATCH // 4)
        one = order[:count, None] == np.arange(x.size)
        states = np.where(one & absent, self.inside(count, [x, *others]), x)
        states = self.on_faces(states, one & ~absent, [x, *others])
        return [(state, Method.INTERIOR) for state in states]

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Of each entry of a root. One that is zero, or part of a total, has its scale."""
        return np.where(
            (x == 0) | self.equation.shared, np.maximum(np.abs(x), self.scale), np.abs(x)
        )

    def directions(self, x: np.ndarray) -> list[Direction]:
        """The slowest, along which a second root would lie, and a few that are unstable."""
        (values, right, left), sizes = self.equation.modes(x), self.sizes(x)
        order = [i for i in np.argsort(np.abs(values)) if values[i].imag >= 0]
        chosen = dict.fromkeys([*order[:2], *[i for i in order if values[i].real > 0][:3]])
        steps = {i: right[:, i].real / np.abs(right[:, i].real / sizes).max() for i in chosen}
        return [Direction(steps[i], left[:, i].real, bool(values[i].real > 0)) for i in chosen]
