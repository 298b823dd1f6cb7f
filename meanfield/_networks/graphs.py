"""The graph of a network model: a degree, a degree distribution, or a networkx graph."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _limits as limits
from .._errors import ModelError
from .._model.labels import by_label
from .._model.process import Process, whole
from .._model.spaces import SUM_SLACK
from .._numerics.arrays import Constant

_WEIGHT_BITS = 52  # weights keep this many, below their node's total, so that their sums are exact
_REWIRINGS = 50


class Edges(NamedTuple):
    """Each source is a neighbour of its target. They are in the order of the targets."""

    nodes: tuple
    sources: Constant
    targets: Constant
    weights: Constant
    directed: bool

    @property
    def counts(self) -> np.ndarray:
        """Of each node's neighbours."""
        return np.bincount(self.targets.value, minlength=len(self.nodes))

    @property
    def totals(self) -> np.ndarray:
        """Of their weights."""
        return np.bincount(self.targets.value, self.weights.value, len(self.nodes))

    @property
    def is_weighted(self) -> bool:
        return bool(np.any(self.weights.value != 1))

    def simple(self) -> "Edges":
        """With parallel edges as one, of their total weight."""
        pairs = np.c_[self.targets.value, self.sources.value]
        pairs, places = np.unique(pairs, axis=0, return_inverse=True)
        targets, sources = map(Constant, pairs.T)
        weights = Constant(np.bincount(places.ravel(), self.weights.value, len(pairs)))
        return self._replace(sources=sources, targets=targets, weights=weights)

    def unweighted(self) -> "Edges":
        return self._replace(weights=Constant(np.ones_like(self.weights.value)))


class Graph(NamedTuple):
    degrees: tuple[int, ...]
    shares: tuple[float, ...]  # of the nodes with each
    edges: Edges | None

    @property
    def stubs(self) -> np.ndarray:
        """The share of the edges' ends that lie at each degree."""
        ends = np.multiply(self.degrees, self.shares)
        return ends / (ends.sum() or 1)


def read_graph(graph: Any) -> Graph:
    if isinstance(graph, Graph):
        return graph
    if hasattr(graph, "nodes") and hasattr(graph, "is_directed"):
        edges = _read_edges(graph)
        seen, counts = np.unique(edges.counts, return_counts=True)
        return Graph(tuple(seen.tolist()), tuple((counts / counts.sum()).tolist()), edges)
    graph = graph.to_dict() if hasattr(graph, "iloc") and graph.ndim == 1 else by_label(graph)
    if not isinstance(graph, Mapping) and np.ndim(graph):
        raise ModelError(
            "graph must be a degree, a dictionary of the share of each degree, or a networkx graph."
        )
    given = graph if isinstance(graph, Mapping) else {whole(graph, "The degree", 0): 1}
    shares = {whole(k, "A degree", 0): _number(given[k], f"The share of degree {k}") for k in given}
    if abs((total := sum(shares.values())) - 1) > SUM_SLACK:
        raise ModelError(f"The shares of the degrees sum to {total:.9g}, but must sum to 1.")
    degrees = sorted(k for k in shares if shares[k] > 0)
    return Graph(tuple(degrees), tuple(shares[k] / total for k in degrees), None)


def _number(value: Any, name: str) -> float:
    try:
        if 0 <= (number := float(value)) < np.inf:
            return number
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{name} is {value!r}, but must be a finite number that is not negative.")


def _read_edges(graph: Any) -> Edges:
    """A node is not its own neighbour, and parallel edges count one by one."""
    if not (nodes := tuple(graph.nodes)):
        raise ModelError("The graph has no nodes.")
    place = {node: i for i, node in enumerate(nodes)}
    rows = [
        (place[u], place[v], 1 if w == 1 else _number(w, f"The weight of the edge ({u!r}, {v!r})"))
        for u, v, w in graph.edges(data="weight", default=1)
        if u != v
    ]
    table = np.reshape(rows, (-1, 3)).astype(float)
    table = table if graph.is_directed() else np.vstack([table, table[:, [1, 0, 2]]])
    sources, targets, weights = table[np.argsort(table[:, 1], kind="stable")].T
    first, second = (Constant(end.astype(np.int32)) for end in (sources, targets))
    return Edges(nodes, first, second, Constant(weights), graph.is_directed())


def exactly_summable(edges: Edges) -> np.ndarray:
    """The weights, rounded so that a total returns to just 0 when its neighbours have all left."""
    units = 2.0 ** (np.frexp(edges.totals)[1] - _WEIGHT_BITS)[edges.targets.value]
    return np.round(edges.weights.value / units) * units


def degree_sequence(graph: Graph, n: int) -> np.ndarray:
    limits.STUBS.require(n * max(np.dot(graph.degrees, graph.shares), 1), "Use fewer nodes.")
    if n <= max(np.array(graph.degrees)[(counts := Process.apportion(n, graph.shares)) > 0]):
        raise ModelError(f"{n} nodes are too few for a degree of {graph.degrees[-1]}. Raise n.")
    return np.repeat(graph.degrees, counts.astype(int))


def configuration_model(degrees: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each stub, in the order of the nodes, the node at its other end.

    Stubs are matched at random, and loops and repeated edges are matched again. A node whose stub
    is still in a loop, or is the odd one out, counts as its own neighbour.
    """
    owners = np.repeat(np.arange(degrees.size), degrees)
    pairs = random.permutation(owners.size)[: owners.size // 2 * 2].reshape(-1, 2)
    for _ in range(_REWIRINGS):
        low, high = np.sort(owners[pairs], axis=1).T
        faulty = np.ones(len(pairs), bool)
        faulty[np.unique(low * degrees.size + high, return_index=True)[1]] = False
        if not (faulty := faulty | (low == high)).any():
            break
        faulty[random.integers(len(pairs), size=faulty.sum())] = True
        pairs[faulty] = random.permutation(pairs[faulty].ravel()).reshape(-1, 2)
    others = owners.copy()
    others[pairs] = owners[pairs[:, ::-1]]
    return others
