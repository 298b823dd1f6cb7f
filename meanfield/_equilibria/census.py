"""The search for every root: many starts, and then more around each root that they find."""

import dataclasses
import itertools
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.spaces import Simplex
from .._numerics.compiling import jit
from .equation import Equation
from .newton import FLOW, INTERIOR, NEWTON, Root, find_root
from .spectrum import Local

MOST_ROOTS = 1000
_BATCH = 32

Start = tuple[np.ndarray, int]  # a state, and the way to go from it


@jit
def _find_roots(equation: Equation, starts: Any, ways: Any, count: Any) -> Root:
    """A root from each of the first `count` starts, one after another so that none waits."""

    def find(i: Array, roots: Root) -> Root:
        root = find_root(equation, equation.restore(starts[i]), ways[i])
        return jax.tree.map(lambda roots, root: roots.at[i].set(root), roots, root)

    return lax.fori_loop(0, count, find, Root(starts, ways < 0, ways < 0, ways * 1.0))


@jit
def _samples(equation: Equation, seed: Any) -> Array:
    return equation.starts(_BATCH, seed)


@jit
def _restored(equation: Equation, states: Any, pinned: Any) -> Array:
    """`states` with the right totals, and their pinned entries unmoved."""

    def restore(x: Array, pinned: Array) -> Array:
        bounds = tuple(jnp.where(pinned, x, bound) for bound in (equation.lower, equation.upper))
        return eqx.tree_at(lambda e: (e.lower, e.upper), equation, bounds).restore(x)

    return jax.vmap(restore)(states, pinned)


@jit
def _drifts(equation: Equation, states: Any) -> tuple[Array, Array]:
    return jax.vmap(lambda x: (equation.drift(x), equation.model._valid(x)))(states)


class Found(Local):
    """A root that the search has met."""

    @cached_property
    def singular(self) -> bool:
        return self.smooth and self.spectrum.singular

    @cached_property
    def reach(self) -> np.ndarray:
        """How near, entry by entry, another result must be to count as this root again."""
        return 16 * np.abs(self.error) + 1e-10 * np.abs(self.x) + 1e-13 * self.scale

    def directions(self) -> list[tuple[np.ndarray, bool]]:
        """The slowest eigenvectors, along which a twin would lie, and whether each is unstable."""
        values, vectors = np.linalg.eig(self.matrix)
        order = [i for i in np.argsort(np.abs(values)) if values[i].imag >= 0]
        chosen = dict.fromkeys([*order[:2], *[i for i in order if values[i].real > 0][:3]])
        full = (self.basis @ vectors).real
        return [(full[:, i] / (np.abs(full[:, i]).max() or 1), values[i].real > 0) for i in chosen]


@dataclasses.dataclass
class Census:
    """The distinct roots of an equation, as far as the search has gone."""

    equation: Equation
    seed: int = 0
    share: int = 1  # of the starts, one in this many is tried
    roots: list[Found] = dataclasses.field(default_factory=list)
    continuum: bool = False
    starts: int = 0
    _batches: int = 0
    _explored: int = 0

    def __post_init__(self) -> None:
        equation = self.equation
        self.lower, self.upper, self.anchor = jax.device_get(
            (equation.lower, equation.upper, equation.anchor)
        )
        self.random = np.random.default_rng(self.seed)

    @property
    def full(self) -> bool:
        return len(self.roots) >= MOST_ROOTS

    def begin(self) -> list[tuple[np.ndarray, bool]]:
        """What the start of the model, and a batch of others, lead to."""
        starts = [(0 * self.anchor, NEWTON)] * bool(self.anchor.any())
        starts += [(self.anchor, FLOW), (self.anchor, NEWTON)]
        return self._solve(starts + self._scattered()[: _BATCH // self.share])

    def assume(self, roots: list[np.ndarray], explore: bool) -> None:
        """Count these roots as known, and look around them only if `explore`."""
        self.roots = [Found(self.equation, x) for x in roots]
        self._explored = 0 if explore else len(roots)

    def search(self, batches: int, first: list[tuple[np.ndarray, bool]] | None = None) -> None:
        """Try new starts until `batches` in a row, and all that they lead to, add no root.

        `first` is the result of `begin`, if that has been called.
        """
        idle = 0
        while idle < batches and not self.full:
            known = len(self.roots)
            if first is None and self.starts:
                first = self._solve(self._scattered() + (self._every_face() if idle == 1 else []))
            self._admit(self.begin() if first is None else first)
            while self._explored < len(self.roots) and not self.full:
                self._explored += 1
                self._admit(self._solve(self._around(self._explored - 1)[:: self.share]))
            idle, first = idle + 1 if len(self.roots) == known else 0, None

    def sample(self) -> np.ndarray:
        self._batches += 1
        return np.array(_samples(self.equation, np.asarray(self._batches + 1000 * self.seed)))

    def _to_faces(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """`x` with the chosen entries at a bound, or at zero where they have none."""
        high = np.isfinite(self.upper) & (
            (self.random.random(x.shape) < 0.5) | np.isinf(self.lower)
        )
        face = np.where(high, self.upper, np.where(np.isfinite(self.lower), self.lower, 0.0))
        return np.where(chosen, face, x)

    def _scattered(self) -> list[Start]:
        """Starts inside the space and on faces of every dimension."""
        states = self.sample()
        share = np.where(np.arange(_BATCH) % 8 < 5, 0, self.random.random(_BATCH) ** 0.5)
        states = self._to_faces(states, self.random.random(states.shape) < share[:, None])
        return [(x, (FLOW, NEWTON, INTERIOR)[i % 3]) for i, x in enumerate(states)]

    def _every_face(self) -> list[Start]:
        """Once a root has been seen on the boundary, a start in each face of a small space."""
        if self.anchor.size > 10 or not any(np.any(r.x == self.lower) for r in self.roots):
            return []
        faces = itertools.product([False, True], repeat=self.anchor.size)
        inside = itertools.cycle(self.sample())
        return [(self._to_faces(x, np.array(face)), INTERIOR) for face, x in zip(faces, inside)]

    def _around(self, index: int) -> list[Start]:
        """Starts that lead from one root to its neighbours."""
        root, starts = self.roots[index], []
        size = np.abs(root.x).max() or root.scale
        for (direction, unstable), sign in itertools.product(root.directions(), (-1, 1)):
            step = sign * size * direction
            distances = [
                1e-4,
                1e-2,
                0.1,
                0.4,
                1.5,
                *(root.scale / size * np.geomspace(2, 20, 8)),
            ]
            starts += [(root.x + distance * step, NEWTON) for distance in distances]
            starts += [(root.x + 1e-2 * step, FLOW)] * bool(unstable)
        # Between two roots there is often a third.
        for other in sorted(self.roots[:index], key=lambda r: np.abs(r.x - root.x).sum())[:4]:
            starts += [(root.x + s * (other.x - root.x), NEWTON) for s in (0.25, 0.5, 0.75)]
        # Where faces are invariant, a neighbour may differ by one species, added or lost.
        if np.any(np.isfinite(self.lower) | np.isfinite(self.upper)):
            inside = self.sample()[0]
            for i in self.random.permutation(root.x.size)[: 64 if root.x.size <= 64 else 8]:
                one = np.arange(root.x.size) == i
                at_face = root.x[i] in (self.lower[i], self.upper[i])
                x = np.where(one, inside, root.x) if at_face else self._to_faces(root.x, one)
                starts.append((x, INTERIOR))
        return starts

    def _solve(self, starts: list[Start]) -> list[tuple[np.ndarray, bool]]:
        """The verified root of each start that has one, and whether it looked singular."""
        self.starts += len(starts)
        results: list[tuple[np.ndarray, bool]] = []
        for first in range(0, len(starts), _BATCH):
            batch = starts[first : first + _BATCH]
            states, ways = map(np.array, zip(*(batch * _BATCH)[:_BATCH]))
            states = np.clip(states, self.lower, self.upper)
            roots = jax.device_get(_find_roots(self.equation, states, ways, np.asarray(len(batch))))
            results += zip(roots.x[roots.verified], roots.singular[roots.verified])
        return results

    def _admit(self, results: list[tuple[np.ndarray, bool]]) -> None:
        for x, singular in results:
            if self.full or (singular and self.continuum) or self._is_known(x, 0.0):
                continue
            root = Found(self.equation, x)
            if self._is_known(x, root.reach):
                continue
            if root.singular and (self.continuum or self._has_company(root)):
                self.continuum = True
            else:
                self.roots.append(root)

    def _is_known(self, x: np.ndarray, reach: np.ndarray | float) -> bool:
        if not self.roots:
            return False
        known, reaches = map(np.array, zip(*((root.x, root.reach) for root in self.roots)))
        return bool(np.all(np.abs(known - x) <= reaches + reach, axis=1).any())

    def _has_company(self, root: Found) -> bool:
        """Whether starts next to a singular root end at roots about as far from it."""
        if not root.free.any():
            return True  # nothing moves at all
        offset = 1e-3 * root.scale
        inward = self.sample()[0] - root.x
        directions = [sign * d for d, _ in root.directions() for sign in (-1, 1)]
        directions.append(inward / (np.abs(inward).max() or 1))
        for x, _ in self._solve([(root.x + offset * d, NEWTON) for d in directions]):
            apart = 0.1 * offset < np.abs(x - root.x).max() < 10 * offset
            if apart and Found(self.equation, x).singular:
                return True
        return False

    def index_sum(self) -> int | None:
        """The sum of the roots' indices, which is 1 if none is missing; None where no such
        theorem holds. It needs a bounded space that the flow does not leave, and simple roots."""
        if any(root.singular or not root.smooth for root in self.roots) or not self._is_trapping():
            return None
        centre, total = self.sample().mean(axis=0), 0
        for root in self.roots:
            # Push the flow slightly inward: a root on the boundary counts if that moves it inside.
            moved = root.solve(root.x - centre)
            fixed = ~root.basis.any(axis=1)
            out = ((root.x <= self.lower) & (moved < 0)) | ((root.x >= self.upper) & (moved > 0))
            if not np.any(out & ~fixed):
                total += int(np.linalg.slogdet(-root.matrix)[0])
        return total

    def _is_trapping(self) -> bool:
        from scipy.optimize import linprog

        n, equation = self.anchor.size, self.equation
        if not np.isfinite(self.lower).all():
            return False
        if not isinstance(equation.model.space, Simplex) and np.isinf(self.upper).any():
            # Bounded only if no direction within the laws leads off to infinity.
            normal = Found(equation, self.anchor).normal
            normal = normal / np.maximum(np.abs(normal).max(axis=1, keepdims=True), 1e-300)
            ranges = [(0, float(unbounded)) for unbounded in np.isinf(self.upper)]
            if linprog(-np.ones(n), A_eq=normal, b_eq=np.zeros(n), bounds=ranges).fun < -1e-6:
                return False
        for first in range(0, max(4 * n, 2 * _BATCH), _BATCH):
            inside = self.sample()
            chosen = (first + np.arange(_BATCH))[:, None] % n == np.arange(n)
            states = np.asarray(_restored(equation, self._to_faces(inside, chosen), chosen))
            drifts, valid = jax.device_get(_drifts(equation, states))
            slack = 1e-9 * np.abs(drifts).max(axis=1, keepdims=True)
            low, high = states <= self.lower, states >= self.upper
            if not valid.all() or np.any((low & (drifts < -slack)) | (high & (drifts > slack))):
                return False
        return True
