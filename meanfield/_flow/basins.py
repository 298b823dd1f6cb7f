"""`basins`: the attractor of each of many starts."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from .. import _limits as limits
from .._cycles.cycle import Cycle
from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries
from .._equilibria.point import Equilibrium, kind_of
from .._errors import ModelError
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.first_order import at_known_values
from .._model.params import as_floats
from .._model.process import whole
from .._numerics.tasks import progress_bar
from .attractors import follow, is_same
from .sampling import uniform_states
from .unsettled import (
    Unsettled,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Basins(Shown):
    """`starts[i]` leads to `attractors[labels[i]]`, and `shares` of the starts to each of those.

    An attractor is an `Equilibrium`, a `Cycle`, or a sentence on why the flow did not settle.
    """

    model: Model
    starts: np.ndarray
    labels: np.ndarray
    attractors: tuple[Equilibrium | Cycle | str, ...]

    @property
    def shares(self) -> np.ndarray:
        return np.bincount(self.labels, minlength=len(self.attractors)) / len(self.labels)

    def _names(self) -> list[str]:
        def name(item: Equilibrium | Cycle | str) -> str:
            if isinstance(item, Cycle):
                return f"cycle of period {item.period:.6g}"
            return item if isinstance(item, str) else f"{kind_of(item)} equilibrium"

        return [name(item) for item in self.attractors]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each start, with the number of its attractor."""
        states = zip(self.model.state_names(), self.starts.reshape(len(self.starts), -1).T)
        columns = apart_from(["attractor"], states, "state")
        return pd.DataFrame(columns | {"attractor": self.labels})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the starts in the plane of the first two entries of the metrics, by attractor."""
        values = eqx.filter_vmap(lambda x: Dynamics(self.model).metrics(x) or {"x": x})(self.starts)
        columns = [*entries(values, leading=1), ("start", np.arange(len(self.starts)))]
        (across, x), (up, y) = columns[:2]
        ax = figures.axes(ax, across, up)
        for i, name in enumerate(self._names()):
            ax.plot(x[self.labels == i], y[self.labels == i], ".", label=f"{i}: {name}")
        return figures.legend(ax)

    def _table(self) -> Table:
        places = [
            next(iter(a._summary().items())) if isinstance(a, Equilibrium) else ("", "")
            for a in self.attractors
        ]
        rows = [
            (i, *row, *place)
            for i, (*row, place) in enumerate(zip(self.shares, self._names(), places))
        ]
        title = f"Where {len(self.starts)} starts of {self.model} go"
        return Table(title, rows, ("", "share", "attractor", "", ""))


def basins(model: Model, starts: Any = 200, seed: int = 0) -> Basins:
    """Find the attractor of each of many starts, and the share of them that each attracts.

    Args:
        model: the model.
        starts: states along the first axis, or how many to draw uniformly from a bounded space,
            with the model's conserved totals.
        seed: for that draw.

    >>> import meanfield as mf
    >>> wells = mf.ode(lambda x, p: p.tilt + x - x**3, [0.5], {"tilt": 0})
    >>> print(mf.basins(wells, [[-2], [-0.1], [-0.5], [3]]).shares)
    [0.75 0.25]
    """
    dynamics = Dynamics(model)
    # A float is one start of a scalar model, unless it is too large for anything but a count.
    if isinstance(starts, (int, np.integer)) or (
        isinstance(starts, float) and (dynamics.size > 1 or starts > limits.STARTS.most)
    ):
        count = whole(starts, "starts")
        limits.STARTS.require(count, "A thousand give each share to about 2 %.")
        limits.START_ENTRIES.require(count * dynamics.size, "Ask for fewer starts.")
        states = uniform_states(dynamics, count, seed)
    else:
        starts = [row for _, row in starts.iterrows()] if hasattr(starts, "iterrows") else starts
        listed = (
            starts
            if isinstance(starts, (list, tuple))
            else np.atleast_1d(as_floats(starts, "starts"))
        )
        states = np.array([dynamics.read_state(x, "A start") for x in listed])
    if not len(states):
        raise ModelError("basins needs at least one start.")
    found: list[Any] = []
    labels = []
    for x in progress_bar("basins", len(states), states):
        outcome = follow(at_known_values(model, "basins"), x)
        end = outcome.label if isinstance(outcome, Unsettled) else outcome
        label = next((i for i, other in enumerate(found) if is_same(end, other, x)), len(found))
        found += [end] * (label == len(found))
        labels.append(label)
    return Basins(model, states, np.array(labels), tuple(found))
