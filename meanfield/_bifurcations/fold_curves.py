"""The folds of a model as curves in two parameters."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._display import figures
from .._display.tables import Shown, Table
from .._equilibria.point import Equilibrium
from .._errors import ModelError
from .._model.base import Model
from .._model.varied import Varied, read_varied
from .corrector import Corrected
from .critical import critical_system
from .curve import EDGE, RANGE_END, Curve, ImplicitCurve, Node
from .tracer import Event, Track, crossings_at, locate, trace

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FoldCurves(Shown):
    """Each of the `curves`, and the `cusps`, is an array of rows of the two `parameters`.

    `ends` says why each curve stops, at its first point and at its last.
    """

    parameters: tuple[str, str]
    curves: tuple[np.ndarray, ...]
    cusps: np.ndarray
    ends: tuple[tuple[str, str], ...]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point of each curve."""
        import pandas as pd

        tables = [
            pd.DataFrame(c, columns=self.parameters).assign(curve=i)
            for i, c in enumerate(self.curves)
        ]
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves, which bound the region with more equilibria, and label the cusps."""
        ax = figures.axes(ax, *self.parameters)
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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Inside(Varied):
    """The second parameter, within the model that a critical system holds."""

    def set(self, model: Any, value: Any) -> Model:
        return model._with({"model": super().set(model.model, value)})


def _cusps(curve: Curve, a: Node, b: Node) -> list[Event]:
    """At a cusp, the curve in the plane of the parameters reverses."""

    def onward(node: Node) -> float:
        return (node.tangent / a.units)[-2:] @ (a.tangent / a.units)[-2:]

    return [Event("cusp", locate(curve, a, b, onward)[0])] if onward(b) < 0 else []


class _FoldCurve(ImplicitCurve):
    first: tuple[float, float]

    def units(self, u: np.ndarray) -> np.ndarray:
        n = (u.size - 2) // 2
        state = super().units(np.append(u[:n], u[-1]))
        first = self.parameter_unit(u[-2], self.first)
        return np.r_[state[:-1], np.ones(n), first, state[-1]]

    def _spectrum(self, end: Corrected, sound: bool) -> np.ndarray:
        return -np.ones(1)  # the extended system's own eigenvalues mean nothing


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
    systems = [critical_system(eq, first, False, ends) for eq in folds]
    curve = _FoldCurve(systems[0], _Inside(second.name, second.index), low, high)
    curve.first, curve.typical = ends, np.abs([eq._root.ravel() for eq in folds]).max(axis=0)
    tracks: list[Track] = []
    for system in systems:
        u, n = np.append(system.start, here), folds[0]._root.size
        seed, kept = curve.correct(u, np.eye(u.size)[-1], hold=True), np.r_[:n, -2, -1]
        # The eigenvector's sign is free, so it is left out of the comparison.
        known = [*crossings_at(curve, tracks, here), *(t.nodes[k] for t in tracks for k in (0, -1))]
        if all(np.abs((node.u - seed.u) / seed.units)[kept].max() > 1e-6 for node in known):
            tracks.append(trace(curve, seed, _cusps))

    def why(node: Node, end: str) -> str:
        outside = min(abs(node.u[-2] - bound) for bound in ends) < 1e-8 * node.units[-2]
        if outside and end.startswith(EDGE):
            return f"{RANGE_END} of {first}"
        return f"{end} of {second}" if end == RANGE_END else end

    return FoldCurves(
        (str(first), str(second)),
        tuple(np.array([node.u[-2:] for node in track.nodes]) for track in tracks),
        np.reshape([node.u[-2:] for track in tracks for _, node in track.events], (-1, 2)),
        tuple((why(t.nodes[0], t.ends[0]), why(t.nodes[-1], t.ends[1])) for t in tracks),
    )
