"""Numbers that a file stored as text."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ModelError
from .._lazy import pd

_GAPS = {
    "",
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "none",
    "null",
    "<na>",
    "nat",
}
_SPACERS = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")  # between thousands
_MARKS = {".": ",", ",": "."}  # a decimal mark, and the mark for thousands that goes with it


def is_gap(cell: Any) -> bool:
    return cell.strip().casefold() in _GAPS if isinstance(cell, str) else pd.isna(cell) is True


def _number(cell: Any, decimal: str) -> float:
    """Raises `ValueError` or `TypeError` if the cell is no number with this decimal mark."""
    if is_gap(cell):
        return np.nan
    if not isinstance(cell, str):
        return float(cell)
    text, thousands = _SPACERS.sub("", cell.strip().replace("−", "-")), _MARKS[decimal]
    if text.endswith("%"):
        return _number(text[:-1], decimal) / 100
    whole, _, rest = text.partition(decimal)
    grouped = rf"[+-]?[1-9]\d{{0,2}}([{thousands}]\d\d)*([{thousands}]\d{{3}})+"
    if thousands in rest or (thousands in whole and not re.fullmatch(grouped, whole)):
        raise ValueError(text)
    return float(text.replace(thousands, "").replace(decimal, "."))


def _readings(cells: np.ndarray, name: Any) -> dict[str, np.ndarray]:
    """The numbers, by each decimal mark that suits every cell."""
    readings, bad = {}, None
    for decimal in _MARKS:
        values = np.empty(cells.size)
        try:
            for i, cell in enumerate(cells.flat):
                values[i] = _number(cell, decimal)
        except (TypeError, ValueError):
            bad = max(bad or 0, i)
        else:
            readings[decimal] = values.reshape(cells.shape)
    if not readings:
        raise ModelError(
            f"The column {name!r} must hold numbers with one decimal mark, or blanks for gaps, but "
            f"has {cells.flat[bad or 0]!r:.40}."
        )
    return readings


def _counts_past_a_thousand(cells: np.ndarray) -> bool:
    """Whether, beside cells like 1,234, there are several whole numbers and one in the hundreds."""
    bare = {int(cell) for cell in cells.flat if isinstance(cell, str) and cell.strip().isdecimal()}
    return len(bare - {0}) > 1 and max(bare) >= 100


def read_numbers(columns: Mapping[Any, Any]) -> dict[Any, np.ndarray]:
    """Each column as floats, with NaN for its gaps. One that could be read in two ways follows
    the others."""
    arrays = {name: _as_array(columns[name], name) for name in columns}
    texts = {name: _readings(a, name) for name, a in arrays.items() if a.dtype == object}
    marks = {next(iter(readings)) for readings in texts.values() if len(readings) == 1}
    counts = any(_counts_past_a_thousand(arrays[name]) for name in texts)
    for name, readings in texts.items():
        first, *others = readings.values()
        if all(np.array_equal(first, other, equal_nan=True) for other in others):
            arrays[name] = first
        elif len(marks) == 1:
            arrays[name] = readings[min(marks)]
        elif counts == any("," in str(cell) for cell in arrays[name].flat):
            arrays[name] = readings["."]  # commas among counts, or points among other numbers
        else:
            cell = arrays[name].flat[np.nanargmax(np.abs(first - others[0]))]
            raise ModelError(
                f"In the column {name!r}, {cell!r} may have a decimal mark or a mark for "
                f"thousands. Read the file with pandas' decimal= and thousands=."
            )
    return arrays


def _as_array(column: Any, name: Any) -> np.ndarray:
    """Floats, or else objects."""
    array: Any
    try:
        array = np.ma.asarray(column.to_numpy() if hasattr(column, "iloc") else column)
    except ValueError:
        array = None
    if array is None or array.dtype.kind not in "biufOUT":
        raise ModelError(f"The column {name!r} must hold real numbers, with NaN for a gap.")
    return np.asarray(array.astype(float if array.dtype.kind in "biuf" else object).filled(np.nan))
