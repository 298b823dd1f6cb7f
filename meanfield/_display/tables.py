"""Tables as text and as HTML."""

import abc
import dataclasses
import html
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._compat.tracing import Tracer
from .._storage.stored import Stored

_SHOWN = 12


def format_value(value: Any, digits: int = 6) -> str:
    """A number, or a nested list of them with the middle of a long one left out."""
    if isinstance(value, Tracer):
        return f"traced{list(value.shape)}"
    if not isinstance(value, (jax.Array, np.ndarray, np.number, float, complex)):
        return format(value)
    array = np.asarray(value)
    if array.ndim:
        if len(array) > _SHOWN:
            items = [*array[:4], "...", *array[-2:]]
            return f"[{', '.join(format_value(item, digits) for item in items)}]"
        return f"[{', '.join(format_value(item, digits) for item in array)}]"
    number = array.item()
    return f"{(number.real if number.imag == 0 else number) + 0:.{digits}g}"


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def entries(arrays: Mapping[str, Any], leading: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """Each entry of each array with its name, such as `load[0]`, past the `leading` axes."""
    for name in arrays:
        array = np.asarray(arrays[name])
        for index in np.ndindex(array.shape[leading:]):
            yield entry_name(name, index), array[(..., *index)]


def apart_from(
    ours: Iterable[str], columns: Iterable[tuple[str, Any]], what: str = "metric"
) -> dict[str, Any]:
    """Columns that a user named. One whose name is among `ours` becomes, say, `"metric kind"`."""
    columns, reserved = list(columns), set(ours)
    taken, renamed = reserved | {name for name, _ in columns}, {}
    for name, values in columns:
        if name in reserved:
            while name in taken:
                name = f"{what} {name}"
            taken.add(name)
        renamed[name] = values
    return renamed


@dataclasses.dataclass(frozen=True)
class Table:
    title: str
    rows: Sequence[Sequence[Any]]
    header: Sequence[str] = ()
    note: str = ""

    def _cells(self) -> list[list[str]]:
        rows = [self.header, *self.rows] if self.header and self.rows else self.rows
        return [[format_value(cell) for cell in row] for row in rows]

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join(filter(None, [self.title, *lines, self.note]))

    def html(self) -> str:
        rows = []
        for i, row in enumerate(self._cells()):
            tag = "th" if self.header and i == 0 else "td"
            cells = (f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in row)
            rows.append(f"<tr>{''.join(cells)}</tr>")
        title, note = html.escape(self.title), html.escape(self.note)
        return f"<div><b>{title}</b><table>{''.join(rows)}</table>{note}</div>"


class Shown(Stored, abc.ABC):
    """A result that shows itself as a table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
