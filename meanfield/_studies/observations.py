"""Observed series, read from arrays or a table and matched to a model's metrics."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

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


def read_observations(dynamics: Dynamics, ts: Any, data: Any) -> tuple[np.ndarray, list[Series]]:
    if hasattr(data, "to_frame"):
        data = data.to_frame()
    if hasattr(data, "columns"):
        ts, data = _from_table(ts, data)
    if not isinstance(data, Mapping) or not data:
        raise ModelError("data must be a DataFrame, or a dictionary such as {'I': observed}.")
    times = np.asarray(check_times(ts))
    state = dynamics.start
    shapes = {None: state.shape} | {
        k: v.shape for k, v in jax.eval_shape(lambda x: dynamics.metrics(x), state).items()
    }
    known: dict[str, tuple] = {"x": (None, ())}
    known |= {
        name: (None, index)
        for name, index in zip(dynamics.model.state_names(), np.ndindex(state.shape))
    }
    for metric, shape in list(shapes.items())[1:]:
        known |= {entry_name(str(metric), i): (metric, i) for i in [(), *np.ndindex(shape)]}
    series = []
    for name in data:
        if name not in known:
            raise ModelError(unknown("metric", name, [str(metric or "x") for metric in shapes]))
        metric, index = known[name]
        shape = shapes[metric][len(index) :]
        values = _values(data[name], name, times.size, shape, dynamics.cutoff is not None)
        series.append(Series(name, metric, index, values))
    if len({len(one.values) for one in series}) > 1:
        raise ModelError("Every series must have the same number of replicas.")
    return times, series


def _from_table(ts: Any, table: Any) -> tuple[Any, dict]:
    """The times are `ts`, the column that it names, or else the index."""
    if table.columns.has_duplicates:
        raise ModelError(
            f"The column {table.columns[table.columns.duplicated()][0]!r} is there twice."
        )
    if isinstance(ts, str):
        if ts not in table.columns:
            raise ModelError(unknown("column", ts, map(str, table.columns)))
        ts, table = table[ts], table.drop(columns=ts)
    index, data = table.index, {name: table[name] for name in table.columns}
    if index.nlevels == 2 and data:  # replica and time, as a simulation gives
        data = {name: column.unstack() for name, column in data.items()}
        index = next(iter(data.values())).columns
    if ts is None:
        return index, data
    timed = str(index.name).lower() in ("t", "time") and index.dtype.kind in "iuf"
    if timed and np.shape(ts) == index.shape and not np.allclose(ts, index, atol=0):
        raise ModelError("The table's index holds other times than ts. Sort it, and pass ts=None.")
    return ts, data


def _values(given: Any, name: str, count: int, shape: tuple[int, ...], levels: bool) -> np.ndarray:
    try:
        given = given.to_numpy(float, na_value=np.nan) if hasattr(given, "isna") else given
        values: Any = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError):
        raise ModelError(f"The data of {name} must be numbers, with NaN for a gap.") from None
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
