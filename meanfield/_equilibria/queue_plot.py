"""The picture of an equilibrium that is the distribution of a queue's length."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._display import figures
from .._errors import ModelError
from .._lazy import Axes
from .._model.dynamics import Dynamics
from .._model.spaces import SUM_SLACK

_LEFT_OUT = 1e-4  # of the mass, at the far end
_MOST_MARKED = 60  # levels


def queue_laws(dynamics: Dynamics, metrics: Mapping, state: Callable) -> dict[str, np.ndarray]:
    """The longest metric that is a distribution or else, if they are, the rows of the state."""
    labels: Any = None
    with contextlib.suppress(ModelError):
        labels = dynamics.server and dynamics.model.queue_groups()
    if labels is None and not dynamics.cutoff:
        return {}
    laws = {k: np.asarray(v) for k, v in metrics.items() if np.ndim(v) == 1 and _is_law(v)}
    if laws:
        return dict([max(laws.items(), key=lambda item: item[1].size)])
    if not _is_law(x := np.asarray(state())):
        return {}
    rows = x.reshape(-1, x.shape[-1])
    return {f"class {k}": row for k, row in zip(labels or range(len(rows)), rows)}


def _is_law(values: Any) -> bool:
    return np.size(values) > 1 and bool(np.all(abs(np.sum(values, axis=-1) - 1) <= SUM_SLACK))


def draw_laws(ax: "Axes | None", laws: Mapping[str, np.ndarray]) -> "Axes":
    ax = figures.axes(ax, "queue length", "probability")
    shown = 2 + max(int(np.searchsorted(np.cumsum(law), 1 - _LEFT_OUT)) for law in laws.values())
    for name, law in laws.items():
        style = "o-" if shown <= _MOST_MARKED else "-"
        ax.plot(law[:shown], style, markersize=4, linewidth=1, label=figures.plain(name))
    ax.set_ylim(bottom=0)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return figures.legend(ax) if len(laws) > 1 else ax
