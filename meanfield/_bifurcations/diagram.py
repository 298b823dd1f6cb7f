"""`continuation`: the bifurcation diagram in one parameter."""

import dataclasses
from itertools import groupby
from typing import Any

import numpy as np

from .._display import figures
from .._display.tables import Shown, Table
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.varied import Varied, read_varied
from .curve import EquilibriumCurve, is_at
from .cycle_results import CycleBifurcation, CycleBranch
from .cycle_seeds import CycleFinder
from .fold_curves import FoldCurves, fold_curves
from .on_jumps import note_on, resting_tracks
from .points import SpecialPoint
from .results import Bifurcation, Branch
from .seeds import find_tracks, seed_values
from .tracer import Track


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram(Shown):
    """The `branches` of equilibria of `model`, and their `points` in increasing order.

    `cycles` has the branches of cycles, if they were asked for.
    """

    model: Model
    branches: tuple[Branch, ...]
    points: tuple[Any, ...]
    _varied: Varied
    _range: tuple[float, float]
    _note: str
    cycles: tuple[CycleBranch, ...] = ()

    def fold_curves(self, parameter: str, span: Any) -> FoldCurves:
        """Follow each fold as a second parameter varies over `span`, and find the cusps."""
        folds = [point.equilibrium for point in self.points if point.kind == "fold"]
        return fold_curves(self.model, folds, self._varied, self._range, parameter, span)

    def to_pandas(self) -> "pd.DataFrame":
        """The rows of every branch, with its number."""
        tables = [branch.to_pandas().assign(branch=i) for i, branch in enumerate(self.branches)]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def plot(self, ax: "Axes | None" = None, show: str | None = None) -> "Axes":
        """Draw an entry such as `"load[0]"`: solid where stable, else dashed, points labelled.

        A branch of cycles shows as its least and its greatest value.
        """
        ax = figures.axes(ax, str(self._varied))
        branches: list[Branch | CycleBranch] = [*self.branches, *self.cycles]
        if branches:
            show = max((branch._shown(show) for branch in branches), key=lambda e: np.ptp(e[1]))[0]
        for branch in branches:
            branch.plot(ax, show)
        for point in self.points:
            figures.label_point(ax, point.parameter, point._height(show), point.kind)
        return ax

    def _table(self) -> Table:
        rows: list[tuple] = [
            (point.kind, f"{point.parameter:.12g}", point._note()) for point in self.points
        ]
        groups: dict[str, Any] = {"branch": self.branches, "cycles": self.cycles}
        for name, branches in groups.items():
            for i, branch in enumerate(branches):
                values = branch.parameter
                marks = sorted({0, values.argmin(), values.argmax(), len(values) - 1})
                span = " to ".join(text for text, _ in groupby(f"{values[k]:.6g}" for k in marks))
                rows.append((f"{name} {i}", span, "; ".join(dict.fromkeys(branch.ends))))
        low, high = self._range
        title = f"Equilibria of {self.model} as {self._varied} goes from {low:g} to {high:g}"
        return Table(title, rows, ("", str(self._varied), ""), self._note)


def continuation(model: Model, parameter: str, span: Any, cycles: bool = False) -> Diagram:
    """Follow every branch of equilibria as one parameter varies, and locate the bifurcations.

    Args:
        model: the model. Its own value of the parameter matters only to `cycles`.
        parameter: a name, or one entry as in `"arrival[0]"`.
        span: the two ends of the range.
        cycles: whether to follow limit cycles too: those born at each Hopf point, and those that
            the flow from the model's start reaches, at its own value and at three in the range.

    >>> import meanfield as mf
    >>> cubic = mf.ode(lambda x, p: p.r + x - x**3 / 3, x0=[0.0], params={"r": 0})
    >>> diagram = mf.continuation(cubic, "r", (-1, 1))
    >>> [(point.kind, round(point.parameter, 9)) for point in diagram.points]
    [('fold', -0.666666667), ('fold', 0.666666667)]
    """
    varied, low, high = read_varied(model, parameter, span)
    curve, tracks, note = find_tracks(Dynamics(model), varied, low, high)
    points = _distinct([point for track in tracks for point in track.points])
    results = curve.equilibria([e.node for e in points], [e.kind == "hopf" for e in points])
    bifurcations = [Bifurcation(e.kind, e.node.p, eq, varied) for e, eq in zip(points, results)]
    resting = resting_tracks(curve.dynamics, varied, low, high, seed_values(low, high)[0])
    branches = [_branch(*pair) for pair in [*((curve, track) for track in tracks), *resting]]
    branches.sort(key=lambda branch: branch.parameter.min())
    note = f"{note} {note_on(resting)}".strip()
    note = note if branches else note or "No equilibrium was found in this range."
    diagram = Diagram(model, tuple(branches), tuple(bifurcations), varied, (low, high), note)
    return _with_cycles(diagram, curve.dynamics) if cycles else diagram


def _with_cycles(diagram: Diagram, dynamics: Dynamics) -> Diagram:
    hopfs, varied = [point for point in diagram.points if point.kind == "hopf"], diagram._varied
    finder = CycleFinder(dynamics, varied, *diagram._range, hopfs)
    finder.run()
    points, branches = list(diagram.points), []
    for _, track in finder.tracks:
        nodes, ends, unstable, special = _along(track)
        solutions, parameter = tuple(n.solution for n in nodes), np.array([n.p for n in nodes])
        branches.append(CycleBranch(parameter, unstable, ends, solutions, special, varied))
        found: list = _distinct(track.points)
        points += [
            CycleBifurcation(kind, n.p, float(n.u[-2]), n.solution, varied) for kind, n in found
        ]
    return dataclasses.replace(
        diagram,
        points=tuple(sorted(points, key=lambda point: point.parameter)),
        cycles=tuple(sorted(branches, key=lambda branch: branch.parameter.min())),
        _note=" ".join(filter(None, [diagram._note, *finder.notes])),
    )


def _distinct(points: list[SpecialPoint]) -> list[SpecialPoint]:
    """In increasing order. A branch point is met on each branch through it."""
    kept: list[SpecialPoint] = []
    for point in sorted(points, key=lambda point: point.node.p):
        alike = (other.node for other in kept if other.kind == point.kind)
        if not any(is_at(node, point.node.u) or is_at(point.node, node.u) for node in alike):
            kept.append(point)
    return kept


def _along(track: Track) -> tuple[list, tuple[str, str], np.ndarray, np.ndarray]:
    """From its lower end: the nodes, the ends, the unstable dimensions, and which are points."""
    nodes, ends = track.nodes, track.ends
    if nodes[0].p > nodes[-1].p:
        nodes, ends = nodes[::-1], ends[::-1]
    special = np.array([any(node is point.node for point in track.points) for node in nodes])
    unstable = np.array([node.unstable for node in nodes])
    for i in np.flatnonzero(special):  # the eigenvalue on the axis does not count
        unstable[i] = unstable[max(i - 1, 0) : i + 2][~special[max(i - 1, 0) : i + 2]].min(
            initial=unstable[i]
        )
    return nodes, ends, unstable, special


def _branch(curve: EquilibriumCurve, track: Track) -> Branch:
    nodes, ends, unstable, special = _along(track)
    kinds = {point.node: point.kind for point in track.points}
    items = curve.equilibria(nodes, [kinds.get(node, "hopf") == "hopf" for node in nodes])
    return Branch(
        np.array([node.p for node in nodes]), unstable, ends, items, special, curve.varied
    )
