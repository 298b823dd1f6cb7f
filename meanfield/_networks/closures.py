"""What every closure has, and the two that take all nodes as independent."""

import abc
import dataclasses
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, ops

from .._model.params import Params
from .._model.spaces import Simplex, Space
from .._numerics.arrays import Constant
from .._storage.stored import Stored
from . import independent, multinomial
from .graphs import Edges, Graph
from .rules import Rule

_ABSENT = 1e-30  # a share far below any that matters, and far above what a root takes for zero


def ratio(part: Array, whole: Array, otherwise: Any) -> Array:
    """part / whole, which turns smoothly into `otherwise` as the whole vanishes."""
    return otherwise + (part - otherwise * whole) * (whole / (whole**2 + _ABSENT**2))


def shares_of(parts: Array, otherwise: Array) -> Array:
    """Each part's `ratio` to their sum, in a form that keeps the digits of a tiny one."""
    whole = parts.sum()
    return (parts * whole + otherwise * _ABSENT**2) / (whole**2 + _ABSENT**2)


class Snapshot(NamedTuple):
    """A real network, node by node."""

    states: Array  # rows of the identity
    counts: Array  # of the neighbours in each state
    kinds: Array  # the place of its degree among the graph's


@dataclasses.dataclass(frozen=True)
class Closure(Stored, abc.ABC):
    """Equations for a rule on a graph. `moves` has the source and the target of each transition."""

    graph: Graph
    states: tuple[str, ...]
    moves: tuple[tuple[int, int], ...]

    name: ClassVar[str]
    space: ClassVar[Space] = Simplex()
    caveat: ClassVar[str] = ""

    @abc.abstractmethod
    def start(self, shares: Array) -> Array:
        """The state in which all nodes are independent, with this distribution."""

    @abc.abstractmethod
    def drift(self, x: Array, rules: tuple[Rule, ...], params: Params) -> Array: ...

    @abc.abstractmethod
    def by_degree(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def observe(self, snapshot: Snapshot) -> Array: ...

    @abc.abstractmethod
    def names(self) -> list[str]: ...

    @property
    @abc.abstractmethod
    def laws(self) -> tuple[Constant, Constant | None]:
        """A label for each entry, whose sums are conserved, and rows of further laws."""

    def shares(self, x: Array) -> Array:
        return np.array(self.graph.shares) @ self.by_degree(x)

    def ends(self, x: Array) -> Array:
        """The distribution of the state at the end of a random edge."""
        return self.graph.stubs @ self.by_degree(x)

    def edges(self, x: Array) -> Array:
        return jnp.outer(self.ends(x), self.ends(x))

    def telling_counts(self, rule: Rule) -> tuple[np.ndarray, Any]:
        return multinomial.telling_counts(rule, self.graph.degrees, len(self.states)), 0

    def _mean_by_degree(self, values: Array, kinds: Any) -> Array:
        """A degree that no node has gets the mean of all."""
        count = len(self.graph.degrees)
        sizes = ops.segment_sum(jnp.ones((len(values), 1)), kinds, count)
        return ratio(ops.segment_sum(values, kinds, count), sizes, values.mean(axis=0))


class _Rows(Closure):
    """A distribution over the states in each row, whose nodes change at their mean rates."""

    @property
    @abc.abstractmethod
    def _rows(self) -> tuple: ...

    @abc.abstractmethod
    def _mean_rate(self, rule: Rule, params: Params, x: Array) -> Array: ...

    def start(self, shares: Array) -> Array:
        return jnp.tile(shares, (len(self._rows), 1))

    def drift(self, x: Array, rules: tuple[Rule, ...], params: Params) -> Array:
        columns = [jnp.zeros(len(x))] * len(self.states)
        for rule in rules:
            flow = x[:, rule.source] * self._mean_rate(rule, params, x)
            columns[rule.source], columns[rule.target] = (
                columns[rule.source] - flow,
                columns[rule.target] + flow,
            )
        return jnp.stack(columns, axis=1)

    def names(self) -> list[str]:
        return [f"{state}[{row}]" for row in self._rows for state in self.states]

    @cached_property
    def laws(self) -> tuple[Constant, None]:
        """In each row, the states that transitions join keep their sum."""
        joined = np.zeros((len(self.states),) * 2)
        joined[tuple(zip(*self.moves))] = 1
        count, labels = scipy.sparse.csgraph.connected_components(joined, directed=False)
        return Constant((count * np.arange(len(self._rows))[:, None] + labels).ravel()), None


class ByDegree(_Rows):
    """Neighbours are independent draws, weighted by degree (Pastor-Satorras and Vespignani)."""

    name = "degree"

    @property
    def _rows(self) -> tuple:
        return self.graph.degrees

    def _mean_rate(self, rule: Rule, params: Params, x: Array) -> Array:
        ends = self.ends(x) if self.graph.stubs.any() else x[0]
        return multinomial.mean_rate(rule, params, self.graph.degrees, ends)

    def by_degree(self, x: Array) -> Array:
        return x

    def observe(self, snapshot: Snapshot) -> Array:
        return self._mean_by_degree(snapshot.states, snapshot.kinds)


class ByNode(_Rows):
    """Each node of a graph has a distribution of its own (Van Mieghem's N-intertwined model)."""

    name = "node"

    @property
    def _edges(self) -> Edges:
        return self.graph.edges  # type: ignore[return-value]

    @property
    def _rows(self) -> tuple:
        return self._edges.nodes

    def _mean_rate(self, rule: Rule, params: Params, x: Array) -> Array:
        return independent.mean_rate(rule, params, self._edges, x)

    def by_degree(self, x: Array) -> Array:
        return self._mean_by_degree(x, np.searchsorted(self.graph.degrees, self._edges.counts))

    def shares(self, x: Array) -> Array:
        return x.mean(axis=0)

    def edges(self, x: Array) -> Array:
        sources, targets = self._edges.sources.value, self._edges.targets.value
        return x[targets].T @ x[sources] / max(sources.size, 1)

    def observe(self, snapshot: Snapshot) -> Array:
        return snapshot.states

    def telling_counts(self, rule: Rule) -> tuple[np.ndarray, Any]:
        return independent.telling_counts(rule, self._edges, len(self.states))
