"""Finding every branch once, from searches for all equilibria at several values of the parameter.

Branches and searches check each other. A root on no branch starts a new one. Where the number of
roots differs between two values, and nothing on the branches explains it, the search looks between.
"""

import collections
import dataclasses
import itertools

import numpy as np

from .. import _limits as limits
from .._conservation.structure import require_size
from .._equilibria.equilibrium import equilibrium
from .._errors import Status
from .._model.dynamics import Dynamics
from .._model.varied import Varied
from .._roots.attempt import Method
from .._roots.equation import reduced_equation, same_laws
from .._roots.search import Search, begin_searches
from .._roots.verify import Root
from .corrector import at
from .curve import EquilibriumCurve, GraphCurve, ImplicitCurve, is_at
from .points import bifurcations
from .tracer import STALLED, Track, crossings, holds, trace

_SEEDS = 16  # spread evenly over the range; and one for each decade that it spans
_DECADES = 14  # that a range which reaches zero is taken to span
_BESIDE = 1.37e-3  # how far from an end, a branch point or a stall to search, as a share of it
_CLOSER_LOOKS = 24
_MOST_BRANCHES = 200
_SMALL = 12  # unknowns; up to here starts are cheap
_MOST_GROWN = 512  # unknowns, to which a free cut-off grows beforehand
_SINGULAR = "Some equilibria are multiple all along, as far as float64 can tell, and are left out."
_UNRESOLVED = "Equilibria appear or vanish near {:.6g}, on a branch that float64 cannot follow."


def find_tracks(
    dynamics: Dynamics, varied: Varied, low: float, high: float
) -> tuple[EquilibriumCurve, list[Track], str]:
    """The branches, and a note on any that are left out."""
    even, graded = seed_values(low, high)
    if dynamics.has_solution or dynamics.is_unique:
        graph = GraphCurve(dynamics, varied, low, high, dynamics.has_solution)
        return graph, _graph_tracks(graph, even + graded * (low > 0)), ""
    dynamics = _with_enough_levels(dynamics, varied, even + graded * (low > 0))
    first, second = (reduced_equation(at(dynamics, varied, p)) for p in even[:2])
    curve = ImplicitCurve(
        dynamics, varied, low, high, first.laws if same_laws(first, second) else None
    )
    finder = _BranchFinder(curve)
    finder.run(even, graded)
    return curve, finder.tracks, " ".join(filter(None, [*finder.notes, dynamics.caveat]))


def seed_values(low: float, high: float) -> tuple[list[float], list[float]]:
    """Evenly spread values, and ones spread over the decades. None is round, and so special."""

    def fractions(count: int) -> np.ndarray:
        return (0.5 + (np.sqrt(5) - 1) / 2 * np.arange(1, count + 1)) % 1

    graded: list[float] = []
    for far, near in [(high, low), (low, high)]:
        ratio = near / far if abs(near) < abs(far) or near * far < 0 else 1
        decades = -np.log10(max(ratio, 10.0**-_DECADES)) if far else 0
        graded += [*(far * 10 ** (-decades * fractions(int(decades) + 4 * (decades > 1))))]
    return [*(low + (high - low) * np.r_[fractions(_SEEDS), _BESIDE, 1 - _BESIDE])], graded


def _graph_tracks(curve: GraphCurve, values: list[float]) -> list[Track]:
    tracks: list[Track] = []
    for p in sorted(values):
        if tracks and (last := tracks[-1].nodes[-1]).p + 0.05 * last.units[-1] >= p:
            continue  # a value just past a branch's last point belongs to that branch
        if curve.exists(p) and (seed := curve.seed(p)) and not seed.trouble:
            tracks.append(trace(curve, seed, bifurcations))
    return tracks


def _with_enough_levels(dynamics: Dynamics, varied: Varied, values: list[float]) -> Dynamics:
    """A branch is followed at one cut-off: a free one is first grown for the whole range."""
    if (cutoff := dynamics.cutoff) is not None and cutoff.free:
        for inward in (sorted(values), sorted(values, reverse=True)):
            for p in inward:  # to the last value that is neither overloaded nor nearly so
                eq = equilibrium(at(dynamics, varied, p).model, throw=False)
                if eq.status is Status.OK and eq._root.size <= _MOST_GROWN:
                    dynamics = dynamics.cut((Dynamics(eq.model).cutoff or cutoff).levels)
                    break
    require_size(dynamics.reduced, limits.CONTINUATION, "Use mf.sweep, or a smaller model.")
    return dynamics


@dataclasses.dataclass
class _BranchFinder:
    curve: ImplicitCurve
    tracks: list[Track] = dataclasses.field(default_factory=list)
    notes: dict[str, None] = dataclasses.field(default_factory=dict)
    _queue: collections.deque[tuple[float, bool, Search]] = dataclasses.field(
        default_factory=collections.deque
    )
    _asked: list[float] = dataclasses.field(default_factory=list)
    _strays: dict[float, int] = dataclasses.field(default_factory=dict)  # roots on no branch

    def run(self, even: list[float], graded: list[float]) -> None:
        small = self.curve.dynamics.reduced.size <= _SMALL
        self._ask(even + graded, thorough=3 if small else 1, stride=1 if small else 6)
        singular = 0  # values with a root that is not simple, or that no branch could leave
        for looks in itertools.count():
            while self._queue and len(self.tracks) < _MOST_BRANCHES:
                p, thorough, search = self._queue.popleft()
                self._check(p, thorough, search)
                # Near zero, a parameter may all but make a continuum.
                if search.continuum and p in even:
                    self.notes["Some equilibria form a continuum, and are left out."] = None
                singular += p in even and (self._strays[p] > 0 or not search.is_simple)
            if singular > len(even) / 2:
                self.notes[_SINGULAR] = None
            if self._queue:
                self.notes[f"The search stopped at its limit of {_MOST_BRANCHES} branches."] = None
                return
            if (gap := self._unexplained()) is None:
                return
            if looks == _CLOSER_LOOKS:
                self.notes[_UNRESOLVED.format(gap)] = None
                return
            self._ask([gap])

    def _ask(self, values: list[float], thorough: int = 1, stride: int = 1) -> None:
        """Begin a search at each value. The first so many are to be `thorough`."""
        if values := [p for p in values if self.curve.low < p < self.curve.high]:
            seeds = range(len(self._asked), len(self._asked) + len(values))
            batch = self.curve.corrector.equation_at(np.array(values))
            searches = begin_searches(batch, seeds, stride)
            self._queue.extend((p, i < thorough, searches[i]) for i, p in enumerate(values))
            self._asked += values

    def _check(self, p: float, thorough: bool, search: Search) -> None:
        """Follow the branches through the roots at `p`. If any was new, there may be more."""
        before = list(self.tracks)
        strays = sum(self._is_stray(root, p, search) for root in search.roots)
        if thorough or (search.stride == 1 and self.tracks != before):
            seen = len(search.roots)
            known = [x for track in self.tracks for x in crossings(track, p)]
            search.explore([(x, Method.NEWTON) for x in known])
            strays += sum(self._is_stray(root, p, search) for root in search.roots[seen:])
        self._strays[p] = strays

    def _is_stray(self, root: Root, p: float, search: Search) -> bool:
        """Whether the root is on no branch, even after an attempt to follow one from it."""
        u, curve = np.append(root.x, p), self.curve
        if not root.simple or any(holds(curve, track, u) for track in self.tracks):
            return False
        if (seed := curve.seed(root.x, p, search.scatter.scale)) is None or not is_at(seed, u):
            return True
        if seed.trouble:
            return False
        track = trace(curve, seed, bifurcations)
        if len(track.nodes) == 1 or len(self.tracks) >= _MOST_BRANCHES:
            return True
        # A branch that this one retraces had stepped over the part through this root.
        coarser = [old for old in self.tracks if holds(curve, track, old.seed.u)]
        track.points.extend(point for old in coarser for point in old.points)
        self.tracks = [*(old for old in self.tracks if old not in coarser), track]
        # Other branches are among the equilibria beside a branch point, and beyond a stall.
        places = [node for kind, node in track.points if kind == "branch"]
        places += [track.nodes[i] for i in (0, -1) if track.ends[i].startswith(STALLED)]
        for node, side in itertools.product(places, (-1, 1)):
            offset = _BESIDE * node.units[-1]
            if all(abs(node.p + side * offset - q) > offset / 2 for q in self._asked):
                self._ask([node.p + side * offset])
        return False

    def _unexplained(self) -> float | None:
        """The middle of two values at which different numbers of roots are on no branch."""
        values = sorted(self._strays)
        pairs = [
            (p, q) for p, q in itertools.pairwise(values) if self._strays[p] != self._strays[q]
        ]
        return sum(pairs[0]) / 2 if pairs else None
