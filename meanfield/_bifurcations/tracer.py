"""Following a curve by pseudo-arclength steps, and locating what happens on the way."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .curve import EDGE, RANGE_END, Curve, GraphCurve, Node, interpolate

_LONGEST = 0.08
_SHORTEST = 1e-9
_MOST_STEPS = 5000
CLOSED = "closed loop"


class Event(NamedTuple):
    kind: str
    node: Node


Detector = Callable[[Curve, Node, Node], list[Event]]


class Track(NamedTuple):
    nodes: list[Node]
    events: list[Event]
    ends: tuple[str, str]


def trace(curve: Curve, seed: Node, detect: Detector) -> Track:
    """The whole branch through `seed`, in both directions."""
    ahead, events, end = _follow(curve, seed, detect)
    if end == CLOSED:
        return Track(ahead, events, (end, end))
    behind, earlier, start = _follow(curve, seed.reversed(), detect)
    nodes = [node.reversed() for node in behind[:0:-1]] + ahead
    return Track(nodes, earlier[::-1] + events, (start, end))


def _follow(curve: Curve, seed: Node, detect: Detector) -> tuple[list[Node], list[Event], str]:
    events: list[Event] = []
    nodes, a, h = [seed], seed, _LONGEST / 8
    for _ in range(_MOST_STEPS):
        # A few dozen steps across the range, however little the state changes.
        h = min(h, _LONGEST, 0.025 * a.units[-1] / max(abs(a.tangent[-1]), 1e-300))
        b, end = _step(curve, a, h)
        if b is None:
            if (h := h / 2) > (1e-3 if isinstance(curve, GraphCurve) else _SHORTEST):
                continue
            return nodes, events, _why_stalled(curve, a)
        if len(nodes) > 3 and _passes(a, b, seed):
            b, end = seed, CLOSED
        found = detect(curve, a, b) if b.eigenvalues.size else []
        if b.trouble:
            last, limit = curve.last_before(a, b)
            # A branch that leaves through a branch point ends exactly there.
            found = [e for e in found if a.length(e.node.u - a.u) < a.length(last.u - a.u) + 1e-5]
            there = [e.node for e in found if a.length(e.node.u - last.u) < 1e-5]
            b, end = (there or [last])[0], f"{b.trouble}, at {there[0].p if there else limit:.10g}"
        found.sort(key=lambda event: a.length(event.node.u - a.u))
        events += found
        nodes += [event.node for event in found if event.node is not b] + [b] * (b is not a)
        if end:
            return nodes, events, end
        if np.abs(b.u[:-1]).max(initial=0) > 1e9 * seed.units[:-1].max(initial=1):
            return nodes, events, f"the state grows without bound, near {b.p:.6g}"
        # Nearer to an end than this, the parameter is below what Newton's method resolves.
        if max(min(n.p - curve.low, curve.high - n.p) / n.units[-1] for n in (a, b)) < 1e-11:
            return nodes, events, RANGE_END
        a, h = b, 1.6 * h if isinstance(curve, GraphCurve) else _next_step(a, b, h)
    return nodes, events, f"stalled at {a.p:.10g}: over {_MOST_STEPS} steps"


def _step(curve: Curve, a: Node, h: float) -> tuple[Node | None, str | None]:
    """The next node, if a step of this length stays on the branch; and whether it is the last."""
    guess = a.u + h * a.tangent
    b = curve.correct(guess, a.tangent) if curve.low <= guess[-1] <= curve.high else None
    end = None
    if b is None or (b.converged and not curve.low <= b.p <= curve.high):
        beyond = guess if b is None else b.u
        bound, end = np.clip(beyond[-1], curve.low, curve.high), RANGE_END
        guess = a.u + (beyond - a.u) * (bound - a.p) / (beyond[-1] - a.p)
        b = curve.correct(np.append(guess[:-1], bound), a.tangent, hold=True)
    turn = (a.tangent / a.units) @ (b.tangent / a.units) / max(a.length(b.tangent), 1e-300)
    # Past overload the equations may have a kink, which a branch never needs to turn.
    smooth = turn > 0.985 or b.trouble not in (None, EDGE)
    return (b, end) if b.converged and smooth and a.length(b.u - guess) < 0.2 * h else (None, None)


def _next_step(a: Node, b: Node, h: float) -> float:
    """Longer, unless an eigenvalue nears the axis: it might cross and return within one step."""
    if a.eigenvalues.size != b.eigenvalues.size:
        return 1.6 * h
    before, now = np.abs(a.eigenvalues.real), np.abs(b.eigenvalues.real)
    nearing = (now < before) & (now > 100 * b.tolerance)
    reach = h * np.min(now[nearing] / (before - now)[nearing], initial=np.inf)
    return min(1.6 * h, max(1.1 * reach, _LONGEST / 100))


def _passes(a: Node, b: Node, seed: Node) -> bool:
    chord, offset = (b.u - a.u) / a.units, (seed.u - a.u) / a.units
    s = offset @ chord / max(chord @ chord, 1e-300)
    aligned = (seed.tangent / a.units) @ chord > 0.9 * np.linalg.norm(chord) * a.length(
        seed.tangent
    )
    return bool(
        0 < s <= 1 and aligned and np.linalg.norm(offset - s * chord) < 0.03 * np.linalg.norm(chord)
    )


def _why_stalled(curve: Curve, a: Node) -> str:
    if min(a.p - curve.low, curve.high - a.p) < 1e-6 * a.units[-1]:
        return RANGE_END
    return f"stalled at {a.p:.10g}: no step converged; the drift may be NaN or not smooth there"


def locate(curve: Curve, a: Node, b: Node, test: Callable[[Node], float]) -> tuple[Node, float]:
    """The node between two where `test` changes sign, and its fraction of the way."""
    from scipy.optimize import brentq

    nodes = {0.0: a, 1.0: b}

    def value(s: float) -> float:
        nodes[s] = nodes.get(s) or curve.between(a, b, s)
        return test(nodes[s]) if nodes[s].eigenvalues.size else 0.0

    s = brentq(value, 0, 1, xtol=1e-13, disp=False)
    value(s)
    return nodes[s], s


def _sharpen(curve: Curve, a: Node, b: Node, near: Node, test: Callable[[Node], float]) -> Node:
    """A branch point, interpolated from both sides, for at it Newton's method is singular."""
    direction, offsets = (b.u - a.u) / a.length(b.u - a.u), np.array([-3, -2, -1, 1, 2, 3])
    nodes = [curve.correct(near.u + 2e-4 * k * direction, direction) for k in offsets]
    if not all(node.converged and node.eigenvalues.size for node in nodes):
        return near
    zeros = np.roots(np.polyfit(offsets, [test(node) for node in nodes], 5))
    if not zeros.size or np.abs(zero := zeros[np.argmin(np.abs(zeros))]) > 1:
        return near
    u = np.polyval(np.polyfit(offsets, [node.u for node in nodes], 5), zero.real)
    return dataclasses.replace(near, u=u, tangent=direction)


def bifurcations(curve: Curve, a: Node, b: Node) -> list[Event]:
    """Each turn of the branch, and each eigenvalue that crosses the imaginary axis."""
    if (
        a.tangent[-1] * b.tangent[-1] >= 0
        or max(abs(n.tangent[-1] / n.units[-1]) for n in (a, b)) < 1e-10
    ):
        return _crossings(curve, a, b)

    def heading(node: Node) -> float:
        return node.tangent[-1] / node.units[-1]

    node, s = locate(curve, a, b, heading)
    before, after = (
        curve.between(a, b, s + shift) if 0 < s + shift < 1 else end
        for shift, end in [(-0.02, a), (0.02, b)]
    )
    # The side branch of a pitchfork turns too, but no eigenvalue crosses there.
    if before.unstable == after.unstable:
        turn = Event("branch", _sharpen(curve, a, b, node, heading))
    else:
        turn = Event("fold", node)
    return [*_crossings(curve, a, before), turn, *_crossings(curve, after, b)]


def _crossings(curve: Curve, a: Node, b: Node) -> list[Event]:
    events: list[Event] = []
    for k in range(*sorted([a.unstable, b.unstable])):

        def growth(node: Node, k: int = k) -> float:
            return node.eigenvalues[min(k, node.eigenvalues.size - 1)].real - node.tolerance

        node, _ = locate(curve, a, b, growth)
        if any(a.length(node.u - event.node.u) < 1e-7 for event in events):
            continue  # the other of a complex pair, or of a multiple eigenvalue
        size = np.abs(node.eigenvalues).max(initial=0)
        if node.eigenvalues.size and abs(node.eigenvalues[k].imag) > 1e-7 * size:
            events.append(Event("hopf", node))
        else:
            events.append(Event("branch", _sharpen(curve, a, b, node, growth)))
    return events


def crossings_at(curve: Curve, tracks: list[Track], p: float) -> list[Node]:
    """Where the known branches pass the parameter value `p`."""
    pairs = [pair for track in tracks for pair in zip(track.nodes, track.nodes[1:])]
    passing = [(a, b) for a, b in pairs if (a.p < p) != (b.p < p)]

    def at(a: Node, b: Node) -> Node:
        fractions = np.linspace(0, 1, 9)
        points = np.array([interpolate(a, b, s) for s in fractions])
        way = np.sign(b.p - a.p)
        guess = interpolate(a, b, np.interp(way * p, way * points[:, -1], fractions))
        node = curve.correct(np.append(guess[:-1], p), b.u - a.u, hold=True)
        near = node.converged and a.length(node.u - guess) < 0.02 * a.length(b.u - a.u)
        return node if near else locate(curve, a, b, lambda node: node.p - p)[0]

    return [at(a, b) for a, b in passing]
