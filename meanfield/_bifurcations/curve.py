"""The set of equilibria as a curve in state and parameter: how to get onto it, and its ends."""

import abc
import dataclasses
from typing import Any

import numpy as np
from jax import Array

from .._equilibria.equilibrium import equilibrium
from .._equilibria.point import Equilibrium
from .._equilibria.spectrum import balanced, ordered
from .._errors import Status
from .._model.base import Model
from .._model.conservation import Laws
from .._model.varied import Varied
from .._numerics.compiling import jit
from .corrector import Corrected, correct, result_at

RANGE_END = "end of the range"
EDGE = "edge of the state space"
GONE = "the equilibrium stops existing"
CUT_OFF = "too much mass at the cut-off"
_TROUBLES: dict[int, str] = {Status.NO_EQUILIBRIUM: GONE, Status.CUT_OFF: CUT_OFF}


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A point `u` = (unknowns, parameter) of the curve."""

    u: np.ndarray
    tangent: np.ndarray  # of length 1 in `units`
    units: np.ndarray
    eigenvalues: np.ndarray  # rightmost first, or numbers with their signs
    tolerance: float = 0.0
    trouble: str | None = None  # why it is no equilibrium of the model
    converged: bool = True

    @property
    def p(self) -> float:
        return float(self.u[-1])

    @property
    def unstable(self) -> int:
        return int(np.sum(self.eigenvalues.real > self.tolerance))

    def length(self, v: np.ndarray) -> float:
        return float(np.linalg.norm(v / self.units))

    def reversed(self) -> "Node":
        return dataclasses.replace(self, tangent=-self.tangent)


def interpolate(a: Node, b: Node, s: float) -> np.ndarray:
    """A point of the cubic that joins two nodes along their tangents."""
    chord = b.u - a.u
    first, last = (node.tangent * node.length(chord) - chord for node in (a, b))
    return a.u + s * chord + s * (1 - s) * ((1 - s) * first - s * last)


class Curve(abc.ABC):
    def __init__(self, model: Model, varied: Varied, low: float, high: float) -> None:
        self.model, self.varied, self.low, self.high = model, varied, low, high

    def parameter_unit(self, p: float, ends: tuple[float, float] | None = None) -> float:
        """The length of the range or, near the low end of one that spans decades, less."""
        low, high = ends or (self.low, self.high)
        return min(high - low, 4 * max(p, low) * np.log(high / low)) if low > 0 else high - low

    @abc.abstractmethod
    def correct(self, guess: np.ndarray, direction: np.ndarray, hold: bool = False) -> Node:
        """The node across `direction` from `guess` or, with `hold`, at the same parameter."""

    @abc.abstractmethod
    def equilibrium(self, node: Node) -> Equilibrium: ...

    def between(self, a: Node, b: Node, s: float) -> Node:
        """The node at the fraction `s` of the way from `a` to `b`."""
        return self.correct(interpolate(a, b, s), b.u - a.u)

    def last_before(self, good: Node, bad: Node) -> tuple[Node, float]:
        """The last sound node on the way to one in trouble, and the parameter where that begins."""
        low, high, node = 0.0, 1.0, good
        for _ in range(40):
            trial = self.between(good, bad, middle := (low + high) / 2)
            if trial.converged and trial.trouble is None:
                low, node = middle, trial
            else:
                high = middle
        return node, node.p


class ImplicitCurve(Curve):
    """The general case: Newton's method on the equations, bordered by the step's direction."""

    def __init__(self, model: Model, varied: Varied, low: float, high: float) -> None:
        super().__init__(model, varied, low, high)
        reduction = model.reduction()
        self._own_signs = reduction is None or reduction.stable_dimensions() is not None
        self.typical: Any = 0.0  # the size of each unknown, from the seeds
        self.laws: Laws | None = None  # where they are the same all along

    def units(self, u: np.ndarray) -> np.ndarray:
        sizes = np.maximum(np.abs(u[:-1]), self.typical)
        # A small unknown is measured against the largest, but not so coarsely as to hide its turns.
        largest = sizes.max() or 5.0
        floor = np.where(self.typical, np.clip(50 * sizes, 1e-5 * largest, None), np.inf)
        units = np.maximum(sizes, np.minimum(floor, 0.2 * largest))
        return np.append(units, self.parameter_unit(u[-1]))

    def correct(self, guess: np.ndarray, direction: np.ndarray, hold: bool = False) -> Node:
        units = self.units(guess)
        along = direction / units / np.linalg.norm(direction / units)
        frame = np.array(
            [guess, units, along, np.arange(guess.size) == guess.size - 1 if hold else along]
        )
        end = correct(self.model, self.varied, self.laws, frame)
        if not end.finite:
            return Node(end.u, along * units, units, np.zeros(0), converged=False)
        trouble = _TROUBLES.get(end.code) if end.inside else EDGE
        values = self._spectrum(end, end.converged and not trouble)
        tolerance = 1e-13 * np.abs(values).max(initial=0)
        return Node(end.u, end.tangent, units, values, tolerance, trouble, end.converged)

    def _spectrum(self, end: Corrected, sound: bool) -> np.ndarray:
        if sound and not self._own_signs:
            return result_at(self.model, self.varied, end.u).stability.eigenvalues
        matrix, free = end.jacobian, end.free
        if not free.all():
            coupling = _solve(matrix[~free][:, ~free], matrix[~free][:, free])
            matrix = matrix[free][:, free] - matrix[free][:, ~free] @ coupling
        if len(matrix) > 32:
            matrix = balanced(matrix, end.jacobian * free[:, None], end.u[:-1], free)
        return ordered(np.linalg.eigvals(matrix))

    def equilibrium(self, node: Node) -> Equilibrium:
        return result_at(self.model, self.varied, node.u)


def _solve(matrix: np.ndarray, b: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, b)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, b)[0]


@jit
def _can_exist(model: Model, varied: Varied, p: Any) -> Array:
    reduction: Any = varied.set(model, p).reduction()
    return reduction.is_equilibrium(reduction._start())


class GraphCurve(Curve):
    """A model with at most one equilibrium: the curve is a graph over the parameter alone."""

    def __init__(self, model: Model, varied: Varied, low: float, high: float, closed: bool) -> None:
        super().__init__(model, varied, low, high)
        self._closed = closed  # the reduction has its own solution, and knows overload without it
        self._found: dict[float, Equilibrium] = {}

    def _solve(self, p: float) -> Equilibrium:
        if p not in self._found:
            self._found[p] = equilibrium(self.varied.set(self.model, p), throw=False)
        return self._found[p]

    def exists(self, p: float) -> bool:
        if self._closed:
            return bool(_can_exist(self.model, self.varied, np.asarray(p)))
        return self._solve(p).status is not Status.NO_EQUILIBRIUM

    def correct(self, guess: np.ndarray, direction: np.ndarray, hold: bool = False) -> Node:
        units = np.array([self.parameter_unit(guess[-1])])
        eq, node = (
            self._solve(float(guess[-1])),
            Node(guess, np.sign(direction) * units, units, np.zeros(0)),
        )
        if eq.status is Status.OK:
            signs = eq.stability._verdict
            return dataclasses.replace(
                node, eigenvalues=signs.eigenvalues, tolerance=np.max(signs.tolerance)
            )
        trouble = _TROUBLES.get(int(eq._code))
        return dataclasses.replace(node, trouble=trouble, converged=trouble is not None)

    def equilibrium(self, node: Node) -> Equilibrium:
        return self._solve(node.p)

    def last_before(self, good: Node, bad: Node) -> tuple[Node, float]:
        # Queues are endless at the limit, so the branch stops a step short, and names the limit.
        inner, outer = good.p, bad.p
        for _ in range(42 if bad.trouble == GONE else 0):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if self.exists(middle) else (inner, middle)
        return good, outer
