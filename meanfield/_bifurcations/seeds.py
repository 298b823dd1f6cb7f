"""Finding every branch once, from the equilibria at several values of the parameter."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._equilibria.census import Census
from .._equilibria.equilibrium import equilibrium
from .._equilibria.point import has_solution, solved_form
from .._equilibria.spectrum import DENSE_SPECTRUM
from .._errors import ModelError, Status
from .._model.base import Model
from .._model.varied import Varied
from .corrector import equation_at, keeps
from .curve import Curve, GraphCurve, ImplicitCurve, Node
from .tracer import Track, bifurcations, crossings_at, trace

_SEEDS = 16
_MOST_BRANCHES = 200


def find_tracks(
    model: Model, varied: Varied, low: float, high: float
) -> tuple[Curve, list[Track], str]:
    """The branches, and a note on any that are left out."""
    # The fractions never repeat and are never round, so no seed sits on a special value.
    fractions = (0.5 + 0.6180339887 * np.arange(1, _SEEDS + 1)) % 1
    values = [*(low + (high - low) * np.r_[fractions, 1e-3, 1 - 1e-3])]
    values += [*(low * (high / low) ** fractions[:8])] if high > 50 * low > 0 else []
    if (reduction := model.reduction()) and (has_solution(model) or reduction.uniqueness()):
        graph = GraphCurve(model, varied, low, high, has_solution(model))
        return graph, _graph_tracks(graph, values), ""
    curve = ImplicitCurve(_with_enough_levels(model, varied, values), varied, low, high)
    with ThreadPoolExecutor(1) as pool:
        try:
            return curve, *_all_tracks(curve, values, pool)
        finally:
            pool.shutdown(cancel_futures=True)


def _graph_tracks(curve: GraphCurve, values: list[float]) -> list[Track]:
    tracks: list[Track] = []
    for p in sorted(values):
        # A seed just past a branch's last point belongs to that branch.
        reach = 0.05 * curve.parameter_unit(p)
        known = any(track.nodes[0].p - reach <= p <= track.nodes[-1].p + reach for track in tracks)
        if not known and curve.exists(p):
            seed = curve.correct(np.array([p]), np.ones(1))
            tracks += (
                [trace(curve, seed, bifurcations)] if seed.converged and not seed.trouble else []
            )
    return tracks


def _with_enough_levels(model: Model, varied: Varied, values: list[float]) -> Model:
    """A branch is followed at one cut-off: a free one is first grown for the whole range."""
    if (cutoff := model._cutoff()) is not None and cutoff.free:
        for inward in (sorted(values), sorted(values, reverse=True)):
            for p in inward:  # to the last value that is neither overloaded nor nearly so
                eq = equilibrium(varied.set(model, p), throw=False)
                if eq.status is Status.OK and eq._root.size <= 512:
                    model = model._cut((eq.model._cutoff() or cutoff).levels)
                    break
    if (size := solved_form(model)._start().size) > DENSE_SPECTRUM:
        raise ModelError(
            f"Continuation of {size} unknowns is over the limit of {DENSE_SPECTRUM}. Give the "
            f"model a reduction, or use a smaller one."
        )
    return model


def _typical(roots: list[np.ndarray], start: np.ndarray) -> np.ndarray:
    """The size of each unknown in the smaller equilibria, whose turns a far one would hide."""
    sizes = np.abs([start, *roots])
    norms = sizes.max(axis=1)
    least = norms[1:][norms[1:] > 1e-9 * (norms[0] or 1)].min(initial=np.inf)
    return sizes[norms <= 10 * least].max(axis=0)


def _all_tracks(
    curve: ImplicitCurve, values: list[float], pool: ThreadPoolExecutor
) -> tuple[list[Track], str]:
    """Trace a branch from each equilibrium, at each seed value, that no branch passes yet."""
    # A thorough search also explores around the known branches. Starts are cheap in a small model.
    small = solved_form(curve.model)._start().size <= 12

    def begin(p: float, seed: int, thorough: bool, share: int) -> tuple:
        census = Census(equation_at(curve.model, curve.varied, np.asarray(p)), seed, share)
        return p, thorough, census, census.begin()

    first, second = (equation_at(curve.model, curve.varied, np.asarray(p)) for p in values[:2])
    if keeps(first.laws, second.laws, first.anchor) and keeps(
        second.laws, first.laws, first.anchor
    ):
        curve.laws = first.laws
    # The first starts at each value run on another core, while branches are followed on this one.
    explored, share = (3, 1) if small else (1, 4)
    queue = [pool.submit(begin, p, i, i < explored, share) for i, p in enumerate(values)]
    tracks: list[Track] = []
    probed: list[float] = []
    note = ""
    for search in queue:
        p, thorough, census, found = search.result()
        passing = crossings_at(curve, tracks, p)
        if not thorough and all(_among(passing, x, p) for x, _ in found):
            continue
        census.assume([node.u[:-1] for node in passing], explore=thorough)
        census.search(1 + thorough * small, found)
        note = "Some equilibria form a continuum, and are left out." if census.continuum else note
        roots = [root.x for root in census.roots[len(passing) :] if not root.singular]
        if not tracks:
            curve.typical = _typical(roots, census.anchor)
        for track in _new_tracks(curve, roots, p):
            if len(tracks) == _MOST_BRANCHES:
                return tracks, f"The search stopped at its limit of {_MOST_BRANCHES} branches."
            tracks.append(track)
            # The other branches through a branch point are among the equilibria just beside it.
            for kind, node in track.events:
                if kind == "branch" and all(
                    abs(node.p - q) > 1e-6 * node.units[-1] for q in probed
                ):
                    probed.append(node.p)
                    for q in node.p + 1.37e-4 * node.units[-1] * np.array([-1, 1]):
                        if curve.low < q < curve.high:
                            queue.append(pool.submit(begin, q, len(queue), True, 1))
    return tracks, note


def _among(nodes: list[Node], x: np.ndarray, p: float) -> bool:
    return any(node.length(np.append(x, p) - node.u) < 1e-7 for node in nodes)


def _new_tracks(curve: ImplicitCurve, roots: list[np.ndarray], p: float) -> Iterator[Track]:
    """The branches through these roots, of which one may pass several."""
    passing: list[Node] = []
    for x in roots:
        seed = curve.correct(np.append(x, p), np.eye(x.size + 1)[-1], hold=True)
        if seed.converged and not seed.trouble and not _among(passing, seed.u[:-1], p):
            yield (track := trace(curve, seed, bifurcations))
            passing += crossings_at(curve, [track], p)
