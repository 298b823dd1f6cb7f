"""`continuation`: the bifurcation diagram in one parameter."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._display import figures
from .._display.tables import Shown, Table
from .._equilibria.census import Census
from .._equilibria.equilibrium import equilibrium
from .._equilibria.point import equation_of, solved_form
from .._equilibria.spectrum import DENSE_SPECTRUM
from .._errors import ModelError, Status
from .._model.base import Model
from .._model.varied import Varied, read_varied
from .curve import Curve, GraphCurve, ImplicitCurve
from .fold_curves import FoldCurves, fold_curves
from .results import Bifurcation, Branch
from .tracer import Event, Track, bifurcations, crossings_at, trace

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SEEDS = 16
_MOST_BRANCHES = 200


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram(Shown):
    """The `branches` of equilibria of `model`, and their `points` in increasing order."""

    model: Model
    branches: tuple[Branch, ...]
    points: tuple[Bifurcation, ...]
    _varied: Varied
    _range: tuple[float, float]
    _note: str

    def fold_curves(self, parameter: str, span: Any) -> FoldCurves:
        """Follow each fold as a second parameter varies over `span`, and find the cusps."""
        folds = [point.equilibrium for point in self.points if point.kind == "fold"]
        return fold_curves(self.model, folds, self._varied, self._range, parameter, span)

    def to_pandas(self) -> "pd.DataFrame":
        """The rows of every branch, with its number."""
        import pandas as pd

        tables = [branch.to_pandas().assign(branch=i) for i, branch in enumerate(self.branches)]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def plot(self, ax: "Axes | None" = None, show: str | None = None) -> "Axes":
        """Draw an entry such as `"load[0]"`: solid where stable, else dashed, points labelled."""
        ax = figures.axes(ax, str(self._varied))
        if self.branches:
            show = max(
                (branch._shown(show) for branch in self.branches), key=lambda e: np.ptp(e[1])
            )[0]
        for branch in self.branches:
            branch.plot(ax, show)
        for point in self.points:
            alone = Branch(
                np.zeros(1),
                np.zeros(1),
                ("", ""),
                (point.equilibrium,),
                np.ones(1, bool),
                self._varied,
            )
            figures.label_point(ax, point.parameter, alone._shown(show)[1][0], point.kind)
        return ax

    def _table(self) -> Table:
        rows: list[tuple] = [
            (point.kind, f"{point.parameter:.12g}", point._note()) for point in self.points
        ]
        for i, branch in enumerate(self.branches):
            span = f"{branch.parameter[0]:.6g} to {branch.parameter[-1]:.6g}"
            rows.append((f"branch {i}", span, "; ".join(dict.fromkeys(branch.ends))))
        low, high = self._range
        title = f"Equilibria of {self.model} as {self._varied} goes from {low:g} to {high:g}"
        return Table(title, rows, ("", str(self._varied), ""), self._note)


def continuation(model: Model, parameter: str, span: Any) -> Diagram:
    """Follow every branch of equilibria as one parameter varies, and locate the bifurcations.

    Args:
        model: the model. Its own value of the parameter does not matter.
        parameter: a name, or one entry as in `"arrival[0]"`.
        span: the two ends of the range.

    >>> import meanfield as mf
    >>> cubic = mf.ode(lambda x, p: p.r + x - x**3 / 3, x0=[0.0], params={"r": 0})
    >>> diagram = mf.continuation(cubic, "r", (-1, 1))
    >>> [(point.kind, round(point.parameter, 9)) for point in diagram.points]
    [('fold', -0.666666667), ('fold', 0.666666667)]
    """
    varied, low, high = read_varied(model, parameter, span)
    # The fractions never repeat and are never round, so no seed sits on a special value.
    fractions = (0.5 + 0.6180339887 * np.arange(1, _SEEDS + 1)) % 1
    values = [*(low + (high - low) * np.r_[fractions, 1e-3, 1 - 1e-3])]
    values += [*(low * (high / low) ** fractions[:8])] if high > 50 * low > 0 else []
    reduction, note = model.reduction(), ""
    closed = (
        reduction is not None
        and eqx.filter_eval_shape(lambda r: r.solution(), reduction) is not None
    )
    curve: Curve
    if reduction is not None and (closed or reduction.uniqueness()):
        curve = GraphCurve(model, varied, low, high, closed)
        tracks = _graph_tracks(curve, values)
    else:
        curve = ImplicitCurve(_with_enough_levels(model, varied, values), varied, low, high)
        tracks, note = _all_tracks(curve, values)

    events: list[Event] = []
    for event in (event for track in tracks for event in track.events):
        node = event.node
        if not any(e.kind == event.kind and node.length(e.node.u - node.u) < 1e-5 for e in events):
            events.append(event)
    events.sort(key=lambda event: event.node.p)
    points = [Bifurcation(kind, node.p, curve.equilibrium(node), varied) for kind, node in events]
    branches = sorted((_branch(curve, track) for track in tracks), key=lambda b: b.parameter.min())
    note = note if branches else note or "No equilibrium was found in this range."
    return Diagram(model, tuple(branches), tuple(points), varied, (low, high), note)


def _branch(curve: Curve, track: Track) -> Branch:
    nodes, ends = track.nodes, track.ends
    if nodes[0].p > nodes[-1].p:
        nodes, ends = nodes[::-1], ends[::-1]
    special = np.array([any(node.u is event.node.u for event in track.events) for node in nodes])
    unstable = np.array([node.unstable for node in nodes])
    for i in np.flatnonzero(special):  # the eigenvalue on the axis does not count
        unstable[i] = unstable[max(i - 1, 0) : i + 2][~special[max(i - 1, 0) : i + 2]].min(
            initial=unstable[i]
        )
    items = tuple(map(curve.equilibrium, nodes))
    return Branch(
        np.array([node.p for node in nodes]), unstable, ends, items, special, curve.varied
    )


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
        for p in (min(values), values[0], max(values)):
            eq = equilibrium(varied.set(model, p), throw=False)
            grown = eq.model._cutoff()
            if eq.status is Status.OK and grown and eq._root.size <= 512:
                model = model._cut(grown.levels)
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


def _all_tracks(curve: ImplicitCurve, values: list[float]) -> tuple[list[Track], str]:
    """Trace a branch from each equilibrium, at each seed value, that no branch passes yet."""
    tracks: list[Track] = []
    probed: list[float] = []
    # A thorough search also explores around the known branches. Starts are cheap in a small model.
    small = solved_form(curve.model)._start().size <= 12
    queue, note = [(p, i < (3 if small else 1)) for i, p in enumerate(values)], ""
    for i, (p, thorough) in enumerate(queue):
        census = Census(equation_of(curve.varied.set(curve.model, p), None), seed=i)
        census.assume([node.u[:-1] for node in crossings_at(curve, tracks, p)], explore=thorough)
        known = len(census.roots)
        census.search(1 + thorough * small, share=1 if thorough or small else 4)
        note = "Some equilibria form a continuum, and are left out." if census.continuum else note
        roots = [root.x for root in census.roots[known:] if not root.singular]
        if not tracks:
            curve.typical = _typical(roots, census.anchor)
        first = len(tracks)
        for x in roots:
            seed = curve.correct(np.append(x, p), np.eye(x.size + 1)[-1], hold=True)
            passing = crossings_at(curve, tracks[first:], p)
            if (
                not seed.converged
                or seed.trouble
                or any(seed.length(n.u - seed.u) < 1e-7 for n in passing)
            ):
                continue
            if len(tracks) == _MOST_BRANCHES:
                return tracks, f"The search stopped at its limit of {_MOST_BRANCHES} branches."
            tracks.append(trace(curve, seed, bifurcations))
            # The other branches through a branch point are among the equilibria just beside it.
            for kind, node in tracks[-1].events:
                if kind == "branch" and all(
                    abs(node.p - q) > 1e-6 * node.units[-1] for q in probed
                ):
                    probed.append(node.p)
                    sides = node.p + 1.37e-4 * node.units[-1] * np.array([-1, 1])
                    queue += [(q, True) for q in sides if curve.low < q < curve.high]
    return tracks, note
