"""Reading an interference graph, and values by class."""

import dataclasses
import operator
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

import meanfield as mf

from .._arguments import labelled
from .._stored import Stored


@dataclasses.dataclass(frozen=True)
class Graph(Stored):
    classes: tuple[Hashable, ...]
    edges: tuple[tuple[int, int], ...]  # by position in `classes`

    def __str__(self) -> str:
        return f"{len(self.classes)} classes and {len(self.edges)} edges"

    @property
    def is_complete(self) -> bool:
        return 2 * len(self.edges) == len(self.classes) * (len(self.classes) - 1)

    def ordered(self, value: Any, name: str) -> Any:
        """A dictionary by class as a list in the order of the classes; other values unchanged."""
        if not isinstance(value := labelled(value), Mapping):
            return value
        if unknown := [label for label in value if label not in self.classes]:
            raise mf.ModelError(f"{name} names the unknown class {unknown[0]!r}.")
        if missing := [label for label in self.classes if label not in value]:
            raise mf.ModelError(f"{name} gives no value for class {missing[0]!r}.")
        return [value[label] for label in self.classes]

    def names(self, positions: Any) -> str:
        labels = [repr(self.classes[i]) for i in positions]
        more = f" and {len(labels) - 12} more" * (len(labels) > 12)
        return f"class{'es' * (len(labels) > 1)} {', '.join(labels[:12])}{more}"


def read_graph(graph: Any, values: list[Any]) -> Graph:
    """The graph. With an edge list, the `values` by class say how many classes there are."""
    if isinstance(graph, Graph):
        return graph
    if hasattr(graph, "nodes"):
        pairs, labels = list(graph.edges()), list(graph.nodes)
        labels = sorted(labels) if set(labels) == set(range(len(labels))) else labels
    else:
        pairs = _pairs(graph)
        labels = _labels(
            list(dict.fromkeys(end for pair in pairs for end in pair)), [*map(labelled, values)]
        )
    if not labels:
        raise mf.ModelError("The graph has no classes.")
    position = {label: i for i, label in enumerate(labels)}
    for a, b in pairs:
        if a == b:
            raise mf.ModelError(
                f"Class {a!r} has a self-loop. Remove it: a class blocks itself anyway."
            )
        if a not in position or b not in position:
            raise mf.ModelError(
                f"The edge ({a!r}, {b!r}) names the unknown class {b if a in position else a!r}. "
                f"The rates are for the {len(labels)} classes {labels[0]!r} to {labels[-1]!r}."
            )
    edges = {(min(position[a], position[b]), max(position[a], position[b])) for a, b in pairs}
    return Graph(tuple(labels), tuple(sorted(edges)))


def _edge_rows(table: Any) -> list[tuple]:
    """The pairs in a DataFrame: its two columns, or those that are named as the ends."""
    table = table.dropna(how="all").dropna(how="all", axis=1)
    if table.index.equals(table.columns) and table.columns.dtype.kind not in "iu":
        raise mf.ModelError("graph is an adjacency table. Use networkx.from_pandas_adjacency.")
    names = {str(name).strip().casefold(): name for name in table.columns}
    for ends in (("source", "target"), ("from", "to")):
        if set(ends) <= set(names):
            table = table[[names[end] for end in ends]]
            break
    if table.shape[1] != 2 or table.isna().any(axis=None):
        raise mf.ModelError(
            "A table of edges needs two full columns, or two that are named source and target."
        )
    return [tuple(row) for row in table.convert_dtypes().to_numpy(object).tolist()]


def _pairs(edges: Any) -> list[tuple]:
    if hasattr(edges, "columns"):
        return _edge_rows(edges) if len(edges) else []
    try:
        pairs = [tuple(edge.tolist() if hasattr(edge, "tolist") else edge) for edge in edges]
    except TypeError:
        pairs = [()]
    if isinstance(edges, (str, Mapping)) or any(len(pair) != 2 for pair in pairs):
        raise mf.ModelError("graph must be a networkx graph, or a list of pairs such as [(0, 1)].")
    return pairs


def _labels(seen: list, values: list[Any]) -> list:
    """Whole numbers count from 0. Other labels come in the order in which they first appear."""
    if named := next((value for value in values if isinstance(value, Mapping)), None):
        return list(named)
    if not all(isinstance(label, (int, np.integer)) for label in seen):
        return seen
    lengths = [len(v) for v in values if isinstance(v, (list, tuple)) or getattr(v, "shape", None)]
    return list(range(lengths[0] if lengths else max(map(operator.index, seen), default=0) + 1))
