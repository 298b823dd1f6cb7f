"""From a table, or a dictionary of arrays, to times and the columns of numbers at them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError
from .._lazy import pd
from .._model.labels import as_series
from .._model.params import unknown
from .clock import Clock, as_times, is_temporal, read_times
from .headers import Headers, names_replica, names_time
from .text import is_gap, read_numbers


class Columns(NamedTuple):
    times: np.ndarray  # in any order
    clock: Clock
    values: dict[Any, np.ndarray]  # by time, or by replica and time
    spare: list  # the headers that the model does not know


def read_columns(ts: Any, data: Any, headers: Headers, unit: Any) -> Columns:
    """A table may have spare columns. In a dictionary, an unknown name is a mistake."""
    may_spare = not isinstance(data, Mapping)
    if hasattr(data, "to_dataframe"):  # xarray's
        data = data.to_dataframe()
    elif isinstance(data, pd.Series):
        data = data.to_frame()
    elif isinstance(data, Mapping) and data:
        series = {name: as_series(data[name]) for name in data}
        if all(one is not None for one in series.values()):
            data = _joined(series)
        elif ts is None or isinstance(ts, str) or headers.times(data):
            data = _joined({name: _listed(data[name], name) for name in data})
        else:
            return _from_arrays(ts, data, unit)
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise ModelError("data must be a DataFrame, or a dictionary such as {'I': observed}.")
    return _from_table(ts, data, headers, unit, may_spare)


def _listed(values: Any, name: Any) -> Any:
    if np.ndim(values) != 1:
        raise ModelError(f"Without the times as ts, the data of {name} must be one column.")
    return pd.Series(values)


def _joined(series: dict) -> Any:
    try:
        return pd.DataFrame(series)
    except (TypeError, ValueError):
        raise ModelError("The series of the data have labels that cannot be matched.") from None


def _from_arrays(ts: Any, data: Mapping, unit: Any) -> Columns:
    times, clock = read_times(ts, unit)
    columns = read_numbers(data)
    for name in data:
        rows = data[name] if as_series(data[name]) is None else as_series(data[name])
        if hasattr(rows, "iloc") and rows.index.nlevels == 1 and len(rows) == times.size:
            columns[name] = columns[name][_rows_for(ts, rows.index, rows.index)]
    return Columns(times, clock, columns, [])


def _from_table(ts: Any, table: Any, headers: Headers, unit: Any, may_spare: bool) -> Columns:
    given = not (ts is None or isinstance(ts, str))
    table, own, replicas = _split(ts, table, headers)
    spare = [name for name in table if may_spare and headers.match(name) is None]
    spare = spare if len(spare) < table.columns.size else []
    columns = read_numbers({name: table[name] for name in table if name not in spare})
    if not columns:
        raise ModelError("The table has no column but its times.")
    empty = np.all([np.isnan(column) for column in columns.values()], axis=0)
    rows = np.arange(len(table))
    if not given:
        ts = as_times(own, own.name or "the index")
    elif replicas is not None and np.shape(ts) != (len(table),):
        ts = _for_each_replica(ts, own)
    else:
        count = len(as_times(ts))
        rows = rows[:count] if empty[count:].all() else rows
        if rows.size != count:
            raise ModelError(f"The table has {rows.size} rows, but there are {count} times.")
        rows = rows[_rows_for(ts, table.index[rows], own[rows], replicas is not None)]
    times, clock = read_times(ts, unit)
    if (lost := np.isnan(times) & ~empty[rows]).any():
        raise ModelError(f"Row {rows[lost][0]} of the table has data but no time.")
    rows, times = rows[~np.isnan(times)], times[~np.isnan(times)]
    runs, labels = pd.factorize(0 * rows if replicas is None else replicas[rows], False, False)
    for name in spare:
        _require_no_groups(name, table[name].to_numpy()[rows], np.c_[runs, times])
    if replicas is None:
        return Columns(
            times, clock, {name: column[rows] for name, column in columns.items()}, spare
        )
    # A time may come twice in one replica.
    repeats = pd.Series(times).groupby([runs, times]).cumcount()
    slots, places = np.unique(np.c_[times, repeats], axis=0, return_inverse=True)
    wide = {name: np.full((len(labels), len(slots)), np.nan) for name in columns}
    for name, column in columns.items():
        wide[name][runs, places.ravel()] = column[rows]
    return Columns(slots[:, 0], clock, wide, spare)


def _require_no_groups(name: Any, column: np.ndarray, keys: np.ndarray) -> None:
    """A spare column must not sort rows with one time into groups, as that of the subjects does."""
    groups, values = pd.factorize(column.astype(str))
    places, count = (len(np.unique(a, axis=0)) for a in (keys, np.c_[keys, groups]))
    is_complete = not any(map(is_gap, values)) and np.bincount(groups).min() > 1
    if count > places and is_complete and 2 * len(values) <= len(groups):
        raise ModelError(
            f"Times are repeated, in rows that differ in the column {name!r}. If those are "
            f"independent runs of one model, rename that column to 'replica'. Else fit the rows of "
            f"each {name!r} apart, or drop the column to pool them."
        )


def _split(ts: Any, table: Any, headers: Headers) -> tuple[Any, Any, Any]:
    """The columns of data; the table's own times, or else its index; and any replicas' labels."""
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise ModelError(f"The column {twice!r} is there twice.")
    if table.columns.size == 1 and any(mark in str(table.columns[0]) for mark in ";\t|"):
        raise ModelError(
            f"The table has the one column {table.columns[0]!r}. Read the file with its own sep=."
        )
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    unnamed = headers.unnamed(table.columns)
    # A file's first column has no header if it was an index. Others come from stray separators.
    if len(levels) == 1 and table.columns[0] in unnamed and levels[0].name is None:
        levels = [pd.Index(table.iloc[:, 0]).rename(None)]
    spare = [name for name in unnamed if name == table.columns[0] or table[name].map(is_gap).all()]
    timed, numbered = headers.times(table.columns), headers.replicas(table.columns)
    timed += [name for name in table if name not in timed and is_temporal(table[name])]
    name = _time_column(ts, table, levels, timed, headers)
    keys = [*levels, *(pd.Index(table[key]) for key in numbered)]
    if name is None:
        own = keys.pop(_time_level(ts, keys))
    else:
        own = pd.Index(table[name])
        # Beside a column of times, the last level only counts the rows.
        keys = [k for k in keys if k is not levels[-1] or names_replica(k.name)]
    if len(keys) > 1:
        names = [key.name for key in keys]
        raise ModelError(
            f"The rows are told apart by {names}, but may have only a replica and a time."
        )
    data = table.drop(columns=list({*spare, *timed, *numbered, name} - {None}))
    return data, own, keys[0] if keys else None


def _time_column(ts: Any, table: Any, levels: list, timed: list, headers: Headers) -> Any:
    """Its name, or None if the index has the times."""
    if isinstance(ts, str):
        if ts not in table.columns and ts in table.index.names:
            return None
        names = [str(name) for name in table.columns]
        if (name := Headers(names).match(ts)) is None:
            raise ModelError(unknown("column", ts, names))
        return table.columns[names.index(name)]
    if hasattr(ts, "iloc") and ts.name in table.columns and ts.name not in timed:
        return None if headers.match(ts.name) else ts.name
    if getattr(ts, "name", None) in timed:
        return ts.name
    if any(map(_is_time, levels)) or not timed:
        return None
    if ts is None and len(timed) > 1:
        raise ModelError(f"Both {timed[0]!r} and {timed[1]!r} may be the times. Name one as ts.")
    return timed[0]


def _is_time(key: Any) -> bool:
    return names_time(key.name) or is_temporal(key)


def _time_level(ts: Any, keys: list) -> int:
    """Which level has the times: by its name, by its type, or by its length."""
    tests = [
        lambda key: isinstance(ts, str) and key.name == ts,
        _is_time,
        lambda key: not names_replica(key.name),
        lambda key: key.dtype.kind in "iuf",
        lambda key: key.dtype.kind == "f",
        lambda key: np.shape(ts) == (key.nunique(),),
    ]
    places = list(range(len(keys)))
    for test in tests:
        places = [i for i in places if test(keys[i])] or places
    if len(places) > 1:
        raise ModelError("It is not clear which level of the index is the time. Name it 't'.")
    return places[0]


def _for_each_replica(ts: Any, own: Any) -> Any:
    """The time of each row, where `ts` lists those of one replica."""
    times = as_times(own)
    distinct, given = times.dropna().unique().sort_values(), as_times(ts).sort_values()
    if len(distinct) != len(given):
        raise ModelError(f"The table has {len(distinct)} times, but ts has {len(given)}.")
    _require_same(given, distinct, own.name)
    return given[distinct.get_indexer(times)].where(times.notna())


def _rows_for(ts: Any, index: Any, own: Any, replicated: bool = False) -> np.ndarray:
    """The row of each time. `own` is the table's own times or, failing those, its index."""
    rows, times = np.arange(len(own)), as_times(ts)
    if hasattr(ts, "iloc") and ts.index.equals(index):
        return rows
    if hasattr(ts, "iloc") and index.is_unique and index.symmetric_difference(ts.index).empty:
        return index.get_indexer(ts.index)
    try:
        labels = as_times(own)
    except ModelError:  # they are no times, and say nothing of the order
        if _is_time(own):
            raise
        return rows
    by_time, by_label = times.argsort(kind="stable"), labels.argsort(kind="stable")
    _require_same(times[by_time], labels[by_label], own.name)
    if labels[by_time].dropna().is_monotonic_increasing or (replicated and not _is_time(own)):
        return rows
    if not (_is_time(own) or labels.dtype.kind in "Mm"):
        raise ModelError(
            "The table's rows are not in the order of its index, so it is not clear which belongs "
            "to which time. Give it a column 't', or call sort_index() or reset_index(drop=True)."
        )
    rows[by_time] = by_label
    return rows


def _require_same(times: Any, labels: Any, name: Any) -> None:
    """Times under our own name for them must be the same. Others may have another unit."""
    numbers = times.dtype.kind == labels.dtype.kind == "f"
    ours = numbers and str(name).lower() in ("t", "time")
    if ours and not np.allclose(times, labels, atol=0, equal_nan=True):
        raise ModelError("The table holds other times than ts. Pass ts=None to use its own.")
