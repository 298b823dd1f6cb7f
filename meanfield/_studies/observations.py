"""Observed series, matched to a model's metrics."""

from typing import Any, NamedTuple

import numpy as np

from .._data.clock import Clock
from .._data.headers import Headers
from .._data.tables import read_columns
from .._display.tables import entries, entry_name
from .._errors import ModelError
from .._model.dynamics import Dynamics
from .._model.params import unknown
from .._trajectories.arguments import check_times


class Series(NamedTuple):
    name: str
    metric: str | None  # None for the state
    entry: tuple[int, ...]
    values: np.ndarray  # by replica, time and entry; NaN in a gap


def read_observations(
    dynamics: Dynamics, ts: Any, data: Any, unit: Any
) -> tuple[np.ndarray, Clock, list[Series], str]:
    """The times in order, the clock that dates were read by, the series, and any spare columns."""
    shapes: dict = {None: dynamics.shape, **dynamics.metric_shapes}
    states = dict(zip(dynamics.model.state_names(), np.ndindex(dynamics.shape)))
    known: dict[str, tuple] = {"x": (None, ())} | {name: (None, i) for name, i in states.items()}
    for metric, shape in list(shapes.items())[1:]:
        known |= {entry_name(metric, i): (metric, i) for i in [(), *np.ndindex(shape)]}
    # As our own tables write a name that clashes with another.
    aliases = {f"metric {name}": known[name] for name in known}
    known = aliases | {f"state {name}": (None, i) for name, i in states.items()} | known
    headers = Headers(known)
    times, clock, columns, spare = read_columns(ts, data, headers, unit)
    order = np.argsort(times, kind="stable")
    series: list[Series] = []
    for header, given in columns.items():
        if (name := headers.match(header)) is None:
            names = [str(metric or "x") for metric in shapes]
            raise ModelError(unknown("metric", header, names))
        if any(one.name == name for one in series):
            raise ModelError(f"The column {name!r} is there twice.")
        metric, index = known[name]
        shape = shapes[metric][len(index) :]
        values = _values(given, name, times.size, shape, dynamics.cutoff is not None)
        series.append(Series(name, metric, index, values[:, order]))
    if len({len(one.values) for one in series}) > 1:
        raise ModelError("Every series must have the same number of replicas.")
    return np.asarray(check_times(times[order])), clock, series, ", ".join(map(repr, spare))


def _values(
    values: np.ndarray, name: str, count: int, shape: tuple[int, ...], levels: bool
) -> np.ndarray:
    runs = values[None] if values.ndim == len(shape) + 1 else values
    if shape == (1,) and values.shape == (count,):
        runs = values[None, :, None]
    # Fewer levels than the cut-off may be observed.
    fits = runs.shape[2:] == shape or (
        levels and runs.shape[2:-1] == shape[:-1] and runs.shape[2:] < shape
    )
    if runs.ndim != len(shape) + 2 or runs.shape[1] != count or not fits:
        raise ModelError(
            f"The data of {name} have shape {values.shape}, but {count} times need "
            f"{(count, *shape)}, after an axis of replicas if there are several."
        )
    if np.isinf(values).any() or np.isnan(values).all():
        raise ModelError(
            f"The data of {name} must be finite, with NaN for a gap, and not all gaps."
        )
    return runs


def layout_of(series: list[Series]) -> tuple:
    """Where in a run each series lies, in a form that can be hashed."""
    return tuple((one.metric, one.entry, one.values.shape[2:]) for one in series)


def predicted(layout: tuple, xs: Any, metrics: dict, leading: int = 1) -> list[Any]:
    """What a run gives for each series."""
    return [
        (xs if metric is None else metrics[metric])[
            (*[slice(None)] * leading, *index, *map(slice, shape))
        ]
        for metric, index, shape in layout
    ]


def columns(series: list[Series], arrays: list[np.ndarray], leading: int) -> dict[str, np.ndarray]:
    return dict(entries({one.name: array for one, array in zip(series, arrays)}, leading))
