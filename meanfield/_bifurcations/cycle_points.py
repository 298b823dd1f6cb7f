"""Locating and classifying the multipliers that cross the unit circle along one arc.

Two crossings may cancel in the count of unstable multipliers. So those through 1 and through −1
each have a test function of their own, the determinant of the monodromy matrix less that number.
"""

import dataclasses
from functools import partial

import numpy as np

from .._cycles.cycle import NEUTRAL
from .._spectra.scaling import MOST_LOG_SCALE
from .arc import Arc, Node
from .curve import Curve
from .points import SpecialPoint, Test, Unresolved, close_in, verified, zero_on

_TURNING = 1e-6  # a parameter that moves slower than this share of the rest may be at a fold
_CONTINUOUS = 0.1  # of its values at the ends: what is left of a test function at its zero


def _determinant(target: float, node: Node, margin: float = NEUTRAL / 10) -> float:
    """A multiplier within `margin` of the unit circle counts as inside it."""
    logs = node.eigenvalues - margin
    sizes = np.maximum(logs.real, 0)
    scaled = np.prod(np.exp(-sizes) - target * np.exp(logs - sizes)).real
    return float(scaled * np.exp(min(sizes.sum(), MOST_LOG_SCALE)))


def _changes(test: Test, arc: Arc) -> bool:
    return (test(arc.a) > 0) != (test(arc.b) > 0)


def cycle_bifurcations(curve: Curve, arc: Arc) -> list[SpecialPoint]:
    """Each multiplier that crosses the unit circle, in order."""
    tests = {target: partial(_determinant, target) for target in (1, -1)}
    if crossed := [test for test in tests.values() if _changes(test, arc)]:
        short = close_in(curve, arc, crossed[0])
        found = [_through(curve, short, t) for t, test in tests.items() if _changes(test, short)]
        points = sorted(filter(None, found), key=lambda point: short.nearest(point.node.u)[0])
        if not points and short.a.unstable != short.b.unstable:
            raise Unresolved
    elif arc.a.unstable != arc.b.unstable:
        k = arc.a.unstable - (arc.b.unstable < arc.a.unstable)
        short = close_in(curve, arc, lambda node: node.eigenvalues[k].real - NEUTRAL / 10)
        if any(_changes(test, short) for test in tests.values()):
            points = cycle_bifurcations(curve, short)
        else:
            points = [_in_pair(curve, short, k)]
    else:
        return []
    before, after = (
        cycle_bifurcations(curve, Arc(a, b, arc.independent)) if a is not b else []
        for a, b in [(arc.a, short.a), (short.b, arc.b)]
    )
    return [*before, *points, *after]


def _through(curve: Curve, short: Arc, target: int) -> SpecialPoint | None:
    """None if the sign only jumps, as that of a multiplier with no digits left may."""
    test = partial(_determinant, target, margin=0.0)
    if (kind := "period doubling" if target < 0 else _real_crossing(short)) == "cycle branch":
        return SpecialPoint(kind, _interpolated(short, test))
    node = zero_on(curve, short, test)
    if _changes(test, short) and abs(test(node)) > _CONTINUOUS * abs(test(short.a) - test(short.b)):
        return None
    return verified(curve, kind, node, short)


def _in_pair(curve: Curve, short: Arc, k: int) -> SpecialPoint:
    """Two that cross at once: complex ones, or a double one of a symmetric model."""
    angle = abs(max(short.a, short.b, key=lambda node: node.unstable).eigenvalues[k].imag)

    def test(node: Node) -> float:
        return node.eigenvalues[k].real

    kind = "period doubling" if angle == np.pi else "torus" if angle else _real_crossing(short)
    if kind == "cycle branch":
        return SpecialPoint(kind, _interpolated(short, test))
    return verified(curve, kind, zero_on(curve, short, test), short)


def _real_crossing(arc: Arc) -> str:
    """At a fold the parameter turns. In a canard it stands too still to show that."""
    first, last = (
        n.tangent[-1] / n.units[-1] / np.abs(n.tangent / n.units).max() for n in (arc.a, arc.b)
    )
    return "cycle branch" if first * last > _TURNING**2 else "cycle fold"


def _interpolated(arc: Arc, test: Test) -> Node:
    """For a point at which Newton's method is singular."""
    if (first := test(arc.a)) == (last := test(arc.b)):
        raise Unresolved
    return dataclasses.replace(arc.a, u=arc.at(float(np.clip(first / (first - last), 0, 1))))
