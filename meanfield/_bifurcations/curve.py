"""The set of equilibria as a curve in state and parameter: how to get onto it, and its ends."""

import abc
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import Array

from .._conservation.laws import Laws
from .._equilibria.equilibrium import equilibrium
from .._equilibria.point import Equilibrium
from .._errors import Status
from .._model.dynamics import Dynamics
from .._model.varied import Varied
from .._numerics.arrays import EPS
from .._numerics.compiling import jit
from .._numerics.tolerances import NEGLIGIBLE, ROUNDING, TINY
from .._roots.tolerances import ACCURACY
from .._spectra.spectrum import Spectrum
from .arc import Arc, Node
from .corrector import Corrected, Corrector, at, result_at

RANGE_END = "end of the range"
EDGE = "edge of the state space"
GONE = "the equilibrium stops existing"
CUT_OFF = "too much mass at the cut-off"
_TROUBLES: dict[int, str] = {Status.NO_EQUILIBRIUM: GONE, Status.CUT_OFF: CUT_OFF}

# An unknown passes linearly through zero where it is under the first share of the terms that it
# meets, or where the parameter need only change by the second share to take it there.
_SHARE_OF_TERMS, _SHARE_OF_PARAMETER = 1 / 32, 1e-5
# Where those vanish with it, it is followed down to this share of its greatest size. The parameter
# always is, for it may act on the eigenvalues alone; and to the last digit of its range.
_DEEPEST, _DEEPEST_PARAMETER = 1e-24, 4 * EPS
_HALF_THE_DIGITS = EPS**0.5
# Two points are one if they are this near in the chart, or within this many times their errors.
_SAME_POINT, _ERROR_MARGIN = 1e3 * ACCURACY, 100
# As shares of an arc: a root so near its cubic lies on it, and one so far does not.
_ON_CUBIC, _OFF_CUBIC = 1e-4, 0.3
_OFF_CENTRE = 0.382  # a share of the range at which the model is unlikely to be degenerate
_BISECTIONS = 42  # towards where a branch ends, for its ten digits


class Curve(abc.ABC):
    longest = 1.0  # the parameter's greatest step in the chart
    shortest = ROUNDING  # and the least of any coordinate
    resolution = 0.0  # of the parameter

    def __init__(self, dynamics: Dynamics, varied: Varied, low: float, high: float) -> None:
        self.dynamics, self.varied, self.low, self.high = dynamics, varied, low, high

    @abc.abstractmethod
    def correct(self, guess: np.ndarray, held: int, near: Node, moves: bool = True) -> Node | None:
        """The node that shares the coordinate `held` with `guess`, headed like the node `near`.

        Unless it `moves`, the node is the guess itself.
        """

    @abc.abstractmethod
    def is_verified(self, node: Node) -> bool:
        """Whether it passes the verifier of all roots."""

    def sizes(self, seed: Node) -> np.ndarray:
        """What is a large value for each coordinate, on the branch through `seed`."""
        return seed.units

    def between(self, arc: Arc, s: float, moves: bool = True) -> Node | None:
        return self.correct(arc.at(s), arc.independent, arc.a, moves)

    def passes(self, arc: Arc, u: np.ndarray) -> bool:
        """Whether this stretch of the curve holds the point `u`."""
        s, miss = arc.nearest(u)
        if not _ON_CUBIC < miss < _OFF_CUBIC:
            return miss < _OFF_CUBIC
        return (node := self.between(arc, s)) is not None and is_at(node, u)

    def last_before(self, arc: Arc) -> tuple[Node, float, float]:
        """The last sound node on an arc that ends in trouble, its fraction, and the parameter at
        which the trouble begins."""
        low, high, node = 0.0, 1.0, arc.a
        for _ in range(_BISECTIONS):
            trial = self.between(arc, middle := (low + high) / 2)
            if trial is not None and trial.trouble is None:
                low, node = middle, trial
            else:
                high = middle
        return node, low, node.p


class EquilibriumCurve(Curve):
    @abc.abstractmethod
    def equilibria(self, nodes: Sequence[Node], simple: Sequence[bool]) -> Iterable[Equilibrium]:
        """The results at these nodes, which may be made only when they are wanted."""


def is_at(node: Node, u: np.ndarray) -> bool:
    return bool(
        np.all(np.abs(u - node.u) <= (_SAME_POINT + _ERROR_MARGIN * node.error.max()) * node.units)
    )


class ImplicitCurve(EquilibriumCurve):
    """The general case: the solutions of n equations in n + 1 coordinates."""

    def __init__(
        self, dynamics: Dynamics, varied: Varied, low: float, high: float, laws: Laws | None = None
    ) -> None:
        super().__init__(dynamics, varied, low, high)
        self._own_signs = (
            not dynamics.reduction or dynamics.reduction.stable_dimensions() is not None
        )
        self.corrector = Corrector(dynamics, varied, low + _OFF_CENTRE * (high - low), laws)
        self.resolution = _DEEPEST_PARAMETER * (min if low * high > 0 else max)(abs(low), abs(high))
        self._floor = np.zeros(0)

    def seed(self, x: np.ndarray, p: float, scale: np.ndarray) -> Node | None:
        """The first node of a branch, at a root whose entries have about this `scale`."""
        u = np.append(x, p)
        self._floor = np.append(_DEEPEST * np.maximum(np.abs(x), scale), self.resolution)
        threshold = np.maximum(np.append(_SHARE_OF_TERMS * scale, 0), self._floor)
        rough = Node(u, np.ones(u.size), threshold, 0 * u, np.zeros(0))
        node = self.correct(u, u.size - 1, rough, moves=False)
        return node and self.correct(u, u.size - 1, node)

    def correct(self, guess: np.ndarray, held: int, near: Node, moves: bool = True) -> Node | None:
        end = self.corrector(guess, np.hypot(guess, near.threshold), held, moves)
        if end is None:
            return None
        trouble = _TROUBLES.get(self.corrector.status(end.u)) if end.is_inside else EDGE
        values, tolerance, _ = self._spectrum(end, not trouble)
        tangent = end.tangent if near.tangent[held] > 0 else -end.tangent
        threshold = self._thresholds(end, near)
        floor_error = np.append((self._floor / np.hypot(end.u, threshold))[:-1], 0)
        return Node(end.u, tangent, threshold, end.error, values, tolerance, trouble, floor_error)

    def _thresholds(self, end: Corrected, near: Node) -> np.ndarray:
        """The terms say nothing at a fold, so no threshold is above the last node's size."""
        sizes = np.abs(end.u)
        self._floor[:-1] = np.maximum(self._floor[:-1], _DEEPEST * sizes[:-1])
        # The parameter has one only where the curve loses its digits on the way to zero.
        span, unseen = self.high - self.low, end.reach[-1] / _SHARE_OF_PARAMETER
        own = min(sizes[-1] * end.error.max() / _HALF_THE_DIGITS, span)
        own = max(own, min(unseen, NEGLIGIBLE * span) if unseen < np.inf else 0)
        slopes = np.abs(end.tangent) / max(abs(end.tangent[-1]), TINY**0.5)
        threshold = np.maximum(
            _SHARE_OF_TERMS * end.reach - sizes,
            _SHARE_OF_PARAMETER * max(sizes[-1], own) * slopes - sizes,
        )
        threshold = np.minimum(threshold, np.maximum(np.abs(near.u), near.threshold))
        threshold[-1] = own
        return np.maximum(threshold, self._floor)

    def _spectrum(self, end: Corrected, is_sound: bool) -> Spectrum:
        if is_sound and not self._own_signs:
            stability = result_at(self.dynamics, self.varied, end.u, True).stability
            return Spectrum.of(stability.eigenvalues)
        return end.jacobian.spectrum(end.laws, end.u[:-1], rough=True)

    def is_verified(self, node: Node) -> bool:
        return self.corrector.is_verified(node.u, ACCURACY * node.units)

    def equilibria(self, nodes: Sequence[Node], simple: Sequence[bool]) -> Iterable[Equilibrium]:
        return BranchPoints(self.dynamics, self.varied, [node.u for node in nodes], simple)


@dataclasses.dataclass(frozen=True, eq=False)
class BranchPoints:
    """Each of the `points` is a root and then the parameter."""

    dynamics: Dynamics
    varied: Varied
    points: list[np.ndarray]
    simple: Sequence[bool]

    def __iter__(self) -> Iterator[Equilibrium]:
        for u, simple in zip(self.points, self.simple):
            yield result_at(self.dynamics, self.varied, u, simple)


@jit
def _can_exist(dynamics: Dynamics, varied: Varied, p: Any) -> Array:
    reduction = at(dynamics, varied, p).reduction
    return reduction.is_equilibrium(Dynamics(reduction).start)


class GraphCurve(EquilibriumCurve):
    """A model with at most one equilibrium: the curve is a graph over the parameter alone."""

    shortest = 1e-3  # each node costs a whole solve, and the curve has no turns to resolve

    def __init__(
        self, dynamics: Dynamics, varied: Varied, low: float, high: float, closed: bool
    ) -> None:
        super().__init__(dynamics, varied, low, high)
        self._closed = closed  # the reduction has its own solution, and knows overload without it
        self._found: dict[float, Equilibrium] = {}
        self._threshold = np.array([low if low > 0 else high - low])
        self.longest = max(0.1 * np.log(high / low), 0.025) if low > 0 else 1.0

    def _solve(self, p: float) -> Equilibrium:
        if p not in self._found:
            self._found[p] = self._equilibrium(p)
        return self._found[p]

    def _equilibrium(self, p: float) -> Equilibrium:
        return equilibrium(self.varied.set(self.dynamics.model, p), throw=False)

    def exists(self, p: float) -> bool:
        if self._closed:
            return bool(_can_exist(self.dynamics, self.varied, np.asarray(p)))
        return self._solve(p).status is not Status.NO_EQUILIBRIUM

    def seed(self, p: float) -> Node | None:
        u = np.array([p])
        return self.correct(
            u, 0, Node(u, np.ones(1), self._threshold, np.full(1, EPS), np.zeros(0))
        )

    def correct(self, guess: np.ndarray, held: int, near: Node, moves: bool = True) -> Node | None:
        eq = self._solve(float(guess[-1]))
        node = Node(guess, near.tangent, near.threshold, near.error, np.zeros(0))
        if eq.status is Status.OK:
            signs = eq.stability._verdict
            return dataclasses.replace(
                node, eigenvalues=signs.eigenvalues, tolerance=signs.tolerance
            )
        trouble = _TROUBLES.get(int(eq._code))
        return dataclasses.replace(node, trouble=trouble) if trouble else None

    def is_verified(self, node: Node) -> bool:
        return self._solve(node.p).status is Status.OK

    def equilibria(self, nodes: Sequence[Node], simple: Sequence[bool]) -> Iterable[Equilibrium]:
        return [self._solve(node.p) for node in nodes]

    def last_before(self, arc: Arc) -> tuple[Node, float, float]:
        # Queues are endless at the limit, so the branch stops a step short, and names the limit.
        inner, outer = arc.a.p, arc.b.p
        for _ in range(_BISECTIONS if arc.b.trouble == GONE else 0):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if self.exists(middle) else (inner, middle)
        return arc.a, 0.0, outer
