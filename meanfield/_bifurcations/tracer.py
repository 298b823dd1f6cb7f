"""Following a curve by predictor and corrector (Allgower and Georg, 1990), and why it ends."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arc import Arc, Node
from .curve import EDGE, RANGE_END, Curve, is_at
from .points import SpecialPoint, Unresolved

CLOSED = "closed loop"
UNBOUNDED = "the state grows without bound"
STALLED = "stalled"

_FIRST, _LONGEST = 0.05, 4.0  # steps in the chart, where 1 is a factor of e
_LEAST_STEPS = 40  # across the range, however little the state changes
_MOST_STEPS = 5000
_OVERSHOOT = 1.2  # of the way to the axis: an eigenvalue that is bound there should cross it
_OFF_AXIS = 100  # tolerances; the real part of one that is nearer only moves by rounding
# A branch runs off to infinity once an unknown has grown by the first factor, and the parameter has
# all but stopped: it moves by the second share of that unknown, or by the third if digits run out.
_GROWN, _STOPPED, _NEARLY_STOPPED = 1e4, 1e-9, 1e-3
_MOST_ERROR = 3e-3  # of a node, by a bound that may be far too large
_SPENT = 1e-6  # an error that shows the digits running out; and a share of the range near its end
_SLIVER = 1e-4  # of a step: two places on an arc that are nearer than this are one

Detector = Callable[[Curve, Arc], list[SpecialPoint]]


@dataclasses.dataclass(frozen=True, eq=False)
class Track:
    seed: Node
    nodes: list[Node]
    arcs: list[tuple[Arc, float, float]]  # each with the least and the greatest parameter on it
    points: list[SpecialPoint]
    ends: tuple[str, str]


class _Half(NamedTuple):
    """The part of a branch on one side of its seed."""

    nodes: list[Node]
    arcs: list[tuple[Arc, float, float]]
    points: list[SpecialPoint]

    def add(self, arc: Arc, points: list[SpecialPoint], last: Node) -> None:
        values = [arc.a.p, last.p, *(point.node.p for point in points)]
        self.arcs.append((arc, min(values), max(values)))
        self.points.extend(points)
        nodes = [*(point.node for point in points), last]
        self.nodes.extend(node for node in dict.fromkeys(nodes) if node is not arc.a)


def trace(curve: Curve, seed: Node, detect: Detector, start: str | None = None) -> Track:
    """The whole branch through `seed`: both ways, unless it has a reason to `start` there."""
    ahead, behind = _Half([seed], [], []), _Half([seed.reversed()], [], [])
    end = _follow(curve, ahead, detect)
    start = start or (end if end == CLOSED else _follow(curve, behind, detect))
    nodes = behind.nodes[:0:-1] + ahead.nodes
    return Track(seed, nodes, behind.arcs + ahead.arcs, behind.points + ahead.points, (start, end))


def _follow(curve: Curve, half: _Half, detect: Detector) -> str:
    """Extend `half` from its seed, and say why it ends."""
    a = seed = half.nodes[0]
    independent, step = int(np.argmax(np.abs(a.tangent / a.units))), _FIRST
    for _ in range(_MOST_STEPS):
        closing = seed if len(half.arcs) > 3 else None  # no loop is shorter
        if (found := _advance(curve, a, independent, step, detect, closing)) is None:
            return _why_stalled(curve, seed, a)
        arc, points = found
        if arc.b.trouble:
            return _end_in_trouble(curve, half, arc, points)
        half.add(arc, points, arc.b)
        if end := _why_ended(curve, seed, arc):
            return end
        a, independent = arc.b, arc.independent
        step = _growth(arc) * abs(arc.b.move_to(arc.a.u)[independent])
    return f"{STALLED} at {a.p:.10g}: over {_MOST_STEPS} steps"


def _advance(
    curve: Curve, a: Node, independent: int, step: float, detect: Detector, seed: Node | None
) -> tuple[Arc, list[SpecialPoint]] | None:
    """The next arc and its points. The step shrinks until they are sound.

    At a kink the independent coordinate may turn back at once, so the fastest others get a try too.
    """
    speeds = np.abs(a.tangent / a.units)
    longest = min(curve.longest, (curve.high - curve.low) / _LEAST_STEPS / a.units[-1])
    length = 1 / max(speeds[independent] / step, speeds.max() / _LONGEST, speeds[-1] / longest)
    others = (k for k in np.argsort(-speeds)[:2] if k != independent and speeds[k] > 0)
    for held in itertools.chain([independent], others):
        h = length
        while h * speeds.max() > curve.shortest:
            arc = _step(curve, a, held, h)
            if arc and seed and curve.passes(arc, seed.u):
                arc = Arc(a, seed, arc.independent)
            # Past overload the equations may have a kink, which a branch never needs to turn.
            if arc and (arc.error <= 1 or arc.b.trouble not in (None, EDGE)):
                try:
                    return arc, detect(curve, arc) if arc.b.eigenvalues.size else []
                except Unresolved:
                    pass
            h *= np.clip(0.8 / np.sqrt(arc.error), 0.1, 0.5) if arc and arc.error > 1 else 0.3
    return None


def _step(curve: Curve, a: Node, held: int, h: float) -> Arc | None:
    """Euler's step in the chart, or to the end of the range, and the way back to the curve."""
    move, parameter = h * a.tangent / a.units, a.u.size - 1
    guess = a.moved(move)
    if not curve.low < guess[-1] < curve.high:
        end = np.clip(guess[-1], curve.low, curve.high)
        share = a.move_to(np.append(a.u[:-1], end))[-1] / move[-1]
        guess, held = np.append(a.moved(share * move)[:-1], end), parameter
    b = curve.correct(guess, held, a)
    if b is not None and not curve.low <= b.p <= curve.high:
        arc, end = Arc(a, b, held), np.clip(b.p, curve.low, curve.high)
        b = curve.correct(np.append(arc.at(arc.fraction_at(end))[:-1], end), parameter, a)
    # A node with no digits to spare has no tangent or eigenvalues to go by, so it must be the last.
    if b is None or (b.error.max() > _MOST_ERROR and curve.low < b.p < curve.high):
        return None
    return Arc(a, b) if np.any(b.u != a.u) else None


def _growth(arc: Arc) -> float:
    """The next step over this one. An eigenvalue must not cross the axis and return within it."""
    growth = min(0.8 / np.sqrt(max(arc.error, 0.1)), 2.0)
    if arc.a.eigenvalues.size != arc.b.eigenvalues.size or arc.a.unstable != arc.b.unstable:
        return growth
    before, now = np.abs(arc.a.eigenvalues.real), np.abs(arc.b.eigenvalues.real)
    nearing = (now < before) & (now > _OFF_AXIS * arc.b.tolerance)
    reach = _OVERSHOOT * np.min(now[nearing] / (before[nearing] - now[nearing]), initial=np.inf)
    # Where a step that short could not be resolved, the place is stepped over.
    return min(growth, reach if reach > arc.finest else max(4 * reach, min(arc.finest, 1.0)))


def _end_in_trouble(curve: Curve, half: _Half, arc: Arc, points: list[SpecialPoint]) -> str:
    last, s, limit = curve.last_before(arc)
    fractions = [
        arc.a.move_to(point.node.u)[arc.independent] / arc.move[arc.independent] for point in points
    ]
    points = [point for point, there in zip(points, fractions) if there < s + _SLIVER]
    # A branch that leaves through a branch point ends exactly there.
    if points and fractions[len(points) - 1] > s - _SLIVER:
        last, limit = points[-1].node, points[-1].node.p
    half.add(arc, points, last)
    return f"{arc.b.trouble}, at {limit:.10g}"


def _why_ended(curve: Curve, seed: Node, arc: Arc) -> str | None:
    a, b = arc.a, arc.b
    if b is seed:
        return CLOSED
    # A branch may only tend to an end of the range, while it grows.
    near = min(b.p - curve.low, curve.high - b.p) < curve.resolution
    grows = near and np.any(np.abs(b.u) > (1 + _SLIVER) * np.abs(a.u))
    if grows or b.p in (curve.low, curve.high):
        return RANGE_END
    return f"{UNBOUNDED}, near {b.p:.6g}" if _runs_off(curve, seed, b, _STOPPED) else None


def _runs_off(curve: Curve, seed: Node, node: Node, stopped: float) -> bool:
    speeds = node.tangent / node.units * np.sign(node.u)
    grown = np.abs(node.u) > _GROWN * curve.sizes(seed)
    return bool(np.any((grown & (stopped * speeds > abs(speeds[-1])))[:-1]))


def _why_stalled(curve: Curve, seed: Node, node: Node) -> str:
    if _runs_off(curve, seed, node, _NEARLY_STOPPED):
        return f"{UNBOUNDED}, near {node.p:.6g}"
    # The model may be degenerate at an end of the range, so that the digits run out before it.
    distance = min(node.p - curve.low, curve.high - node.p)
    spent = node.error.max() > _SPENT and distance < _SPENT * (curve.high - curve.low)
    if spent or distance < _SPENT * node.units[-1]:
        return RANGE_END
    return (
        f"{STALLED} at {node.p:.10g}: no step converged; the drift may be NaN or not smooth there, "
        f"or float64 cannot resolve the branch"
    )


def holds(curve: Curve, track: Track, u: np.ndarray) -> bool:
    """Whether the point `u` lies on this branch."""
    arcs = (arc for arc, low, high in track.arcs if low <= u[-1] <= high)
    return is_at(track.seed, u) or any(curve.passes(arc, u) for arc in arcs)


def crossings(track: Track, p: float) -> list[np.ndarray]:
    """About where the branch passes the parameter value `p`, but for turns within one step."""
    arcs = (arc for arc, low, high in track.arcs if low <= p <= high)
    return [arc.at(arc.fraction_at(p))[:-1] for arc in arcs if (arc.a.p < p) != (arc.b.p < p)]
