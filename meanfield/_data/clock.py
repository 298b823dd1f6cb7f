"""Dates and durations as a model's times."""

import contextlib
import datetime
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError
from .._lazy import pd
from .text import is_gap, read_numbers

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}
_SECONDS |= {"month": 86400 * 3652425 // 120_000, "year": 86400 * 3652425 // 10_000}  # on average
_COMPACT = 1800_01_01, 2200_12_31  # whole numbers in this range are dates such as 20200131


class Clock(NamedTuple):
    """Times count `unit`s since the date `origin`. For durations that is None; for numbers both."""

    origin: Any = None
    unit: Any = None

    def __str__(self) -> str:
        if self.unit is None:
            return ""
        seconds = self.unit.total_seconds()
        names = [f"{name}s" for name in _SECONDS if _SECONDS[name] == seconds]
        since = f" since {self.origin}".removesuffix(" 00:00:00") * (self.origin is not None)
        return (names[0] if names else f"units of {self.unit}") + since

    def of_impulses(self, impulses: Any) -> Any:
        """The impulses, with any dates and durations as times."""
        if impulses is None or self.unit is None:
            return impulses
        pairs = impulses.items() if isinstance(impulses, Mapping) else impulses
        return [(self._time(time), change) for time, change in pairs]

    def _time(self, time: Any) -> Any:
        if not isinstance(time, str) and not is_temporal([time]):
            return time
        (value,) = as_times([time])
        if isinstance(value, datetime.datetime) and self.origin is not None:
            value -= self.origin
        return value / self.unit if isinstance(value, datetime.timedelta) else value


def is_temporal(values: Any) -> bool:
    """Whether these are dates or durations, and not as text."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind != "O" or not np.iterable(values):
        return kind in "Mm"
    first = next(iter(values), None)
    kinds = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    return isinstance(first, kinds) or hasattr(first, "to_timestamp")


def as_times(values: Any, name: Any = "ts") -> Any:
    """A pandas Index of numbers, dates or durations, with NaN or NaT for a gap."""
    if np.ndim(values) != 1:
        raise ModelError(f"{name} must list times, but has shape {np.shape(values)}.")
    index = pd.Index(
        values if hasattr(values, "iloc") or is_temporal(values) else np.asarray(values)
    )
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if index.dtype.kind not in "Mm":
        index = _parsed(index, name)
    return index.tz_convert(None) if getattr(index, "tz", None) else index


def _parsed(cells: Any, name: Any) -> Any:
    if not is_temporal(cells.dropna()):
        try:
            numbers = read_numbers({name: cells.to_numpy()})[name]
        except ModelError as error:
            if "thousands" in str(error):
                raise
        else:
            known = numbers[~np.isnan(numbers)]
            if "date" not in str(name).casefold() or not np.all(
                (known >= _COMPACT[0]) & (known <= _COMPACT[1])
            ):
                return pd.Index(numbers)
            cells = [f"{number:.0f}" for number in numbers]
    texts = [None if is_gap(cell) else str(cell).strip() for cell in cells]
    readings = _dates(texts)
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        raise ModelError(
            f"The dates in {name}, such as {next(filter(None, texts))!r}, may have the day or the "
            f"month first. Convert them with pandas.to_datetime(..., dayfirst=)."
        )
    if readings:
        return readings[0]
    with contextlib.suppress(ValueError):
        if all(re.search(r"[a-z:]", text) for text in texts if text):
            return pd.to_timedelta(texts)
    cell = next((text for text in texts if text and not text[0].isdigit()), texts[-1])
    raise ModelError(
        f"The times in {name} must be numbers, dates or durations, but one is {cell!r}."
    )


def _dates(texts: list) -> list:
    """Each reading of the texts as dates."""
    first = next(filter(None, texts))
    if numeric := re.fullmatch(r"\d\d?([./-])\d\d?\1(\d{4}|\d\d)( \d\d?(?::\d\d){1,2})?", first):
        mark, year, clock = numeric[1], "%Y" if len(numeric[2]) == 4 else "%y", numeric[3] or ""
        clock = ["", " %H:%M", " %H:%M:%S"][clock.count(":")]
        orders = [("%d", "%m")] + [("%m", "%d")] * (mark != ".")  # with dots, the day is first
        formats = [mark.join([*order, year]) + clock for order in orders]
    else:  # with the year first, or the month in letters
        formats = ["ISO8601"] if re.match(r"\d{4}", first) else []
        formats = formats or ["mixed"] * bool(re.search(r"[A-Za-z]{3}.*\d{4}", first))
    readings = []
    for form in formats:
        with contextlib.suppress(ValueError):
            readings.append(pd.to_datetime(texts, format=form, utc=True))
    return readings


def read_times(values: Any, unit: Any) -> tuple[np.ndarray, Clock]:
    """The times as numbers, and how they were read."""
    index, unit = as_times(values), _read_unit(unit)
    if index.dtype.kind not in "Mm":
        return index.to_numpy(float), Clock()
    origin = index.min() if index.dtype.kind == "M" else None
    return np.asarray((index if origin is None else index - origin) / unit), Clock(origin, unit)


def _read_unit(unit: Any) -> Any:
    length = None
    if isinstance(unit, str) and (seconds := _SECONDS.get(unit.casefold().removesuffix("s"))):
        length = pd.Timedelta(seconds=seconds)
    elif isinstance(unit, (str, datetime.timedelta, np.timedelta64)):
        with contextlib.suppress(ValueError):
            if isinstance(unit, str):  # pandas wants days and weeks as capitals
                unit = re.sub(r"(?<![a-z])[dw]\b", lambda letter: letter[0].upper(), unit)
            length = pd.Timedelta(f"1{unit}" if isinstance(unit, str) and unit.isalpha() else unit)
    if length is None or not length > pd.Timedelta(0):
        raise ModelError(
            f"time_unit is {unit!r}, but must be a timedelta or a word such as 'hours'."
        )
    return length
