"""The standard deviations that a user gives for the data of a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.headers import Headers
from .._errors import ModelError
from .._lazy import pd
from .._model.dynamics import Dynamics
from .._model.labels import as_series
from .._model.params import as_floats, unknown
from .observations import Series, read_observations


def read_sigma(
    sigma: Any, series: list[Series], dynamics: Dynamics, ts: Any, data: Any, unit: Any
) -> list[np.ndarray]:
    """For each series, an array like its values."""
    names = [one.name for one in series]
    given = _by_series(sigma, names)
    by_point = {name: given[name] for name in names if np.ndim(given[name])}
    if by_point:  # they are read as the data are, so that the same rows meet
        stand_in = _in_place_of(data, by_point, Headers(names))
        given |= {
            one.name: one.values
            for one in read_observations(dynamics, ts, stand_in, unit)[2]
            if one.name in by_point
        }
    arrays = []
    for one in series:
        values, seen = np.asarray(as_floats(given[one.name], "sigma")), ~np.isnan(one.values)
        values = np.broadcast_to(values, seen.shape)
        if not np.all((values[seen] > 0) & (values[seen] < np.inf)):
            raise ModelError(
                f"sigma must be one positive number, or one for each of {names}, or one for each "
                f"point of the data. For {one.name} it is not."
            )
        arrays.append(np.where(seen, values, values[seen].mean()))
    return arrays


def _by_series(sigma: Any, names: list[str]) -> dict[str, Any]:
    headers = Headers(names)
    if (labelled := as_series(sigma)) is not None and any(map(headers.match, labelled.index)):
        sigma = labelled.to_dict()
    if not isinstance(sigma, (Mapping, pd.DataFrame)):
        return dict.fromkeys(names, sigma)
    given = {headers.match(name) or name: sigma[name] for name in sigma}
    if isinstance(sigma, Mapping):  # a table may have its times too
        for name in given.keys() - {*names}:
            raise ModelError(unknown("series", name, names))
    return {name: given.get(name, np.nan) for name in names}


def _in_place_of(data: Any, values: Mapping[str, Any], headers: Headers) -> Any:
    table = data.to_dataframe() if hasattr(data, "to_dataframe") else data
    table = table.to_frame() if isinstance(table, pd.Series) else table
    new = dict(table) if isinstance(table, Mapping) else table.copy()
    for header in table:
        if (name := headers.match(header) or "") not in values:
            continue
        old, own = table[header], values[name]
        try:
            if isinstance(old, pd.Series):
                labelled = pd.Series(own, old.index) if as_series(own) is None else as_series(own)
                is_same = labelled.index.equals(old.index)
                new[header] = (labelled if is_same else labelled.loc[old.index]).where(old.notna())
            else:
                new[header] = np.broadcast_to(own, np.shape(old))
        except (KeyError, ValueError):
            raise ModelError(
                f"sigma for {name} has shape {np.shape(own)}, but must be one positive number, or "
                f"have the shape and any labels of its data, {np.shape(old)}."
            ) from None
    return new
