"""Locating and classifying what happens along one arc: folds, branch points and Hopf points."""

import dataclasses
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from .._roots.tolerances import ACCURACY
from .arc import Arc, Node
from .curve import Curve

# A point is closed in on until its arc is this share of the step. The cubic is then exact to
# rounding, and its ends are still far enough from a branch point to be well conditioned.
_CLOSE = 2e-3
_BRACKET = 0.03  # the half width of the next arc around an estimate, as a share of this one
_INTERPOLATION = 1e-4  # the share of its arc to which a branch point is sure to be placed
_MOST_BRACKETS = 40

Test = Callable[[Node], float]


class SpecialPoint(NamedTuple):
    kind: str
    node: Node


class Unresolved(Exception):
    """The arc is no true stretch of the curve, so a shorter step is needed."""


def _node(curve: Curve, arc: Arc, s: float, moves: bool = True) -> Node:
    node = arc.a if s <= 0 else arc.b if s >= 1 else curve.between(arc, s, moves)
    if node is None or not node.eigenvalues.size:
        raise Unresolved
    return node


def close_in(curve: Curve, arc: Arc, test: Test) -> Arc:
    """A short part of `arc` on which `test` changes sign, by false position with a bracket."""
    length, is_curved = abs(arc.move[arc.independent]), False
    for _ in range(_MOST_BRACKETS):
        if abs(arc.move[arc.independent]) <= _CLOSE * length or arc.finest > 1 / 4:
            break
        first, last, width = test(arc.a), test(arc.b), max(_BRACKET, arc.finest)
        s = 0.5 if is_curved else first / (first - last)
        # Three parts of which none is a sliver, unless the point lies in it.
        cuts = [0, 4 * width] if s <= width else [1 - 4 * width, 1]
        cuts = [s - width, s + width] if width < s < 1 - width else cuts
        nodes = [arc.a, *(_node(curve, arc, cut) for cut in cuts), arc.b]
        a, b = next((a, b) for a, b in pairwise(nodes) if (test(a) > 0) != (test(b) > 0))
        before, arc = arc, Arc(a, b, arc.independent)
        if arc.error > 1 / _BRACKET:
            raise Unresolved
        # Where false position did worse than bisection, bisection is next.
        is_curved = 2 * abs(arc.move[arc.independent]) > abs(before.move[arc.independent])
    return arc


def _fraction(test: Callable[[float], float]) -> float:
    return (
        scipy.optimize.brentq(test, 0, 1, xtol=ACCURACY, disp=False)
        if test(0) * test(1) <= 0
        else 0.5
    )


def zero_on(curve: Curve, arc: Arc, test: Test, moves: bool = True) -> Node:
    """The point of a short arc at which `test` is zero: on the curve, or else on its cubic."""
    node = cache(lambda s: _node(curve, arc, s, moves))
    return node(_fraction(lambda s: test(node(s))))


def verified(curve: Curve, kind: str, node: Node, arc: Arc) -> SpecialPoint:
    """Newton's method is singular at a branch point, which therefore stands as interpolated."""
    if kind == "branch":
        tangent = arc.a.tangent / np.abs(arc.a.tangent[arc.independent])
        tangent = tangent + arc.b.tangent / np.abs(arc.b.tangent[arc.independent])
        u = np.where(np.abs(node.u) <= ACCURACY * np.abs(arc.b.u - arc.a.u), 0.0, node.u)
        error = np.maximum(arc.a.error, _INTERPOLATION * np.abs(arc.move))
        node = dataclasses.replace(
            node, u=u, tangent=tangent, threshold=arc.a.threshold, error=error
        )
    # One that lies beyond the end of the branch is dropped by the caller.
    if not (arc.a.trouble or curve.is_verified(node) or (arc.b.trouble and kind != "branch")):
        raise Unresolved
    return SpecialPoint(kind, node)


def bifurcations(curve: Curve, arc: Arc) -> list[SpecialPoint]:
    """Each turn of the branch, and each eigenvalue that crosses the imaginary axis, in order."""
    if (arc.a.tangent[-1] > 0) == (arc.b.tangent[-1] > 0):
        return _crossings(curve, arc)

    def heading(node: Node) -> float:
        return node.tangent[-1] / abs(node.tangent[arc.independent])

    turn = close_in(curve, arc, heading)
    if (turn.a.unstable - turn.b.unstable) % 2:
        point = verified(curve, "fold", zero_on(curve, turn, heading), turn)
    else:  # the side branch of a pitchfork turns too, but there an eigenvalue only touches zero
        node = _node(curve, turn, _fraction(turn.heading), moves=False)
        here, *ends = (np.abs(n.eigenvalues).min() for n in (node, turn.a, turn.b))
        if here > max(ends):
            raise Unresolved
        point = verified(curve, "branch", node, turn)
    before, after = (
        _crossings(curve, Arc(a, b, arc.independent)) if a.unstable != b.unstable else []
        for a, b in [(arc.a, turn.a), (turn.b, arc.b)]
    )
    return [*before, point, *after]


def _crossings(curve: Curve, arc: Arc) -> list[SpecialPoint]:
    """The first crossing, and then those beyond it. A multiple one counts once."""
    if arc.a.unstable == arc.b.unstable:
        return []
    k = arc.a.unstable - (arc.b.unstable < arc.a.unstable)

    def critical(node: Node) -> complex:
        return node.eigenvalues[min(k, node.eigenvalues.size - 1)]

    def growth(node: Node) -> float:
        return np.append(node.eigenvalues.real - node.tolerance, -1)[min(k, node.eigenvalues.size)]

    short = close_in(curve, arc, growth)
    ends = critical(short.a).real, critical(short.b).real
    test = (lambda node: critical(node).real) if ends[0] * ends[1] < 0 else growth
    # Rounding may split a multiple real eigenvalue, but by far less than it moves over the arc.
    # At the stable end, a slow mode that does not cross may be the nearer to the axis.
    frequency = abs(critical(max(short.a, short.b, key=growth)).imag)
    turns = frequency > _CLOSE * max(map(abs, ends))
    node = zero_on(curve, short, test, moves=turns)
    if abs(test(node)) > _BRACKET * max(abs(test(short.a)), abs(test(short.b))):
        raise Unresolved  # it has jumped across, at a kink
    point = verified(curve, "hopf" if turns else "branch", node, short)
    if short.b.unstable == arc.b.unstable:
        return [point]
    return [point, *_crossings(curve, Arc(short.b, arc.b, arc.independent))]
