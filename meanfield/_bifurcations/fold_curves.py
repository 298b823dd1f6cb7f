"""The folds of a model as curves in two parameters."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._display import figures
from .._display.tables import Shown, Table, apart_from
from .._equilibria.point import Equilibrium
from .._errors import ModelError, SolverError
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.varied import Varied, read_varied
from .._spectra.spectrum import Spectrum
from .arc import Arc, Node
from .corrector import Corrected, at
from .critical import critical_system
from .curve import EDGE, RANGE_END, Curve, ImplicitCurve, is_at
from .points import SpecialPoint, close_in, verified, zero_on
from .regions import regions
from .seeds import find_tracks
from .tracer import Track, holds, trace

_AT_REST = 1e-3  # a velocity under this share of that a step away counts as zero
_SAME_POINT = 1e-6  # each branch through a branch point places it a little differently


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FoldCurves(Shown):
    """Each of the `curves`, and the `cusps`, is an array of rows of the two `parameters`.

    `ends` says why each curve stops, at its first point and at its last.
    """

    parameters: tuple[str, str]
    curves: tuple[np.ndarray, ...]
    cusps: np.ndarray
    ends: tuple[tuple[str, str], ...]
    _plane: tuple = ()  # the ranges of the two parameters, the model, and the two parameters

    @cached_property
    def _multistable(self) -> list[np.ndarray]:
        if not self._plane:
            return []
        ends, span, model, first, second = self._plane
        sections = partial(_multistable_at, model, first, ends, second)
        return list(regions(self.curves, ends, span, sections))

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point of each curve."""
        tables = [
            pd.DataFrame(apart_from(["curve"], zip(self.parameters, c.T), "parameter")).assign(
                curve=i
            )
            for i, c in enumerate(self.curves)
        ]
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves, label the cusps, and shade the region with several stable states."""
        ax = figures.axes(ax, *self.parameters)
        for polygon in self._multistable:
            shade: dict = {"color": "#d6e6f4", "linewidth": 0.5, "zorder": 0}
            ax.fill(*polygon.T, label="several stable states", **shade)
        for curve in self.curves:
            ax.plot(curve[:, 0], curve[:, 1], color="C0", label="fold")
        for first, second in self.cusps:
            figures.label_point(ax, first, second, "cusp")
        return figures.legend(ax)

    def _table(self) -> Table:
        rows = [("cusp", *(f"{value:.10g}" for value in cusp), "") for cusp in self.cusps]
        for i, (curve, ends) in enumerate(zip(self.curves, self.ends)):
            rows += [
                (f"curve {i} {side}", *curve[k], end)
                for side, k, end in zip(("from", "to"), (0, -1), ends)
            ]
        return Table("Fold curves", rows, ("", *self.parameters, ""))


def _cusps(curve: Curve, arc: Arc) -> list[SpecialPoint]:
    """At a cusp both parameters come to rest, and at least one of them turns back."""

    def velocity(k: int, node: Node) -> float:
        return node.tangent[k] / abs(node.tangent[arc.independent])

    for turning, other in [(-1, -2), (-2, -1)]:
        if (arc.a.tangent[turning] > 0) != (arc.b.tangent[turning] > 0):
            short = close_in(curve, arc, test := partial(velocity, turning))
            node = zero_on(curve, short, test)
            here, *ends = (abs(velocity(other, n)) for n in (node, arc.a, arc.b))
            if here <= _AT_REST * max(ends):
                return [verified(curve, "cusp", node, short)]
    return []


class _FoldCurve(ImplicitCurve):
    def _spectrum(self, end: Corrected, is_sound: bool) -> Spectrum:
        return Spectrum.of(-np.ones(1))  # the extended system's own mean nothing


def _stable_steps(track: Track) -> Iterator[tuple[Node, Node]]:
    """A step from a bifurcation is judged by its other end."""
    points = {point.node for point in track.points}
    for step in pairwise(track.nodes):
        if {node.unstable for node in step if node not in points} == {0}:
            yield step


def _multistable_at(
    model: Model, first: Varied, ends: tuple[float, float], second: Varied, value: float
) -> np.ndarray:
    """Where several stable states begin and end, along the first parameter.

    That need not be at a fold: a state also loses its stability at a branch point or a Hopf point.
    """
    try:
        tracks = find_tracks(at(Dynamics(model), second, value), first, *ends)[1]
    except (SolverError, ModelError):
        return np.zeros(0)
    steps = [sorted([a.p, b.p]) for track in tracks for a, b in _stable_steps(track)]
    starts, stops = np.reshape(steps, (-1, 2)).T
    values = np.unique(steps)
    values = values[np.diff(values, prepend=-np.inf) > _SAME_POINT * np.abs(values)]
    middles = (values[1:, None] + values[:-1, None]) / 2
    several = np.sum((starts < middles) & (middles < stops), axis=1) > 1
    return values[np.diff(several, prepend=False, append=False)[: values.size]]


def fold_curves(
    model: Model,
    folds: list[Equilibrium],
    first: Varied,
    ends: tuple[float, float],
    name: str,
    span: Any,
) -> FoldCurves:
    second, low, high = read_varied(model, name, span)
    here = float(second.get(model))
    if first.name == second.name and all(i == j for i, j in zip(first.index, second.index)):
        raise ModelError(f"The second parameter must be another than {first}.")
    if not low <= here <= high:
        raise ModelError(
            f"The folds were found at {second} = {here:g}, so the range must include that."
        )
    if not folds:
        raise ModelError(
            "The diagram has no fold to follow. Make one at values where there is a fold."
        )
    systems = [critical_system(eq, first, "fold", ends) for eq in folds]
    curve = _FoldCurve(Dynamics(systems[0]), second, low, high)
    tracks: list[Track] = []
    n = folds[0]._root.size
    for system in systems:
        start = np.asarray(system.start)
        scale = np.r_[
            np.abs([eq._root.ravel() for eq in folds]).max(axis=0), np.ones(n), np.ptp(ends)
        ]
        if (seed := curve.seed(start, here, np.where(scale > 0, scale, 1.0))) is None:
            raise SolverError(
                f"The fold at {first} = {start[-1]:g} is degenerate, and cannot be followed."
            )
        # The eigenvector's sign is free.
        twins = [seed.u * np.r_[np.ones(n), np.full(n, sign), 1, 1] for sign in (1, -1)]
        if not any(holds(curve, track, u) for track in tracks for u in twins):
            tracks.append(trace(curve, seed, _cusps))

    def why(node: Node, end: str) -> str:
        outside = any(is_at(node, np.r_[node.u[:-2], bound, node.p]) for bound in ends)
        if outside and end.startswith(EDGE):
            return f"{RANGE_END} of {first}"
        return f"{end} of {second}" if end == RANGE_END else end

    return FoldCurves(
        (str(first), str(second)),
        tuple(np.array([node.u[-2:] for node in track.nodes]) for track in tracks),
        np.reshape([node.u[-2:] for track in tracks for _, node in track.points], (-1, 2)),
        tuple((why(t.nodes[0], t.ends[0]), why(t.nodes[-1], t.ends[1])) for t in tracks),
        (ends, (low, high), model, first, second),
    )
