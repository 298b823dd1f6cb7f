"""The true systems of N queues."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .. import _limits as limits
from .._arguments import whole
from ._contribution import tabulated
from ._pair_equilibrium import packing
from ._queues import queue_metrics

_ARRIVAL = 0


class RandomQueues(mf.Process):
    """The state is how many queues hold at least 1, 2, … jobs. Choices are with replacement."""

    def start(self, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return np.cumsum(self.apportion(int(self.n), x)[::-1])[-2::-1]

    def rates(self, state: Array) -> Array:
        return jnp.stack([self.model.load * self.n, state[0]])

    def jump(self, state: Array, kind: Array, u: tuple) -> tuple[Array, bool]:
        return self.queue_jump(state, kind, u)[:2]

    def queue_jump(self, state: Array, kind: Array, u: tuple) -> tuple[Array, bool, dict]:
        # With the queues ranked from the longest, the shortest of d has the greatest of d ranks.
        arrival = kind == _ARRIVAL
        rank = jnp.where(arrival, self.n * u[0] ** (1 / self.model.choices), state[0] * u[0])
        length = jnp.sum(state > jnp.minimum(rank, self.n - 0.5))
        changed = jnp.arange(state.size) == jnp.where(arrival, length, length - 1)
        change = jnp.where(arrival, 1.0, -1.0)
        return state + changed * change, True, {"change": change, "length": length}

    def queue_lengths(self, state: Array) -> list[np.ndarray]:
        counts = -np.diff(state, prepend=self.n, append=0).astype(int)
        return [np.repeat(np.arange(counts.size), counts)]

    def observe(self, state: Array) -> Array:
        return -jnp.diff(jnp.concatenate([self.n[None], state, jnp.zeros(1)])) / self.n

    def at_cutoff(self, state: Array) -> Array:
        return state[-1] > 0


class _Lengths(NamedTuple):
    """Every queue's length. The last change is held back, for XLA would copy the whole array if a
    step read it before writing to it."""

    earlier: Any
    changed: Any
    length: Any
    longest: Any  # so far

    @property
    def now(self) -> Array:
        return self.earlier.at[self.changed].set(self.length, mode="promise_in_bounds")


def _changed(
    state: _Lengths, lengths: Array, server: Array, length: Array, change: Array
) -> tuple[_Lengths, Array, dict]:
    """What `queue_jump` returns when that server's queue has moved by `change` to `length`."""
    new = _Lengths(lengths, server, length, jnp.maximum(state.longest, length))
    return new, change != 0, {"change": change, "length": length - change, "server": server}


class GraphQueues(mf.Process):
    """A job arrives at a queue, and joins the shorter of that and a random neighbour.

    The neighbours of queue i are `neighbours[first[i]:first[i + 1]]`; a ring needs no such table.
    """

    first: Array | None
    neighbours: Array | None

    def start(self, x: np.ndarray, random: np.random.Generator) -> _Lengths:
        """The queues have the lengths that `x` implies, in random places."""
        low, high = packing(self.model.cutoff)
        law = np.bincount(low, x) + np.bincount(high, x)
        counts = self.apportion(int(self.n), law).astype(int)
        lengths = np.repeat(np.arange(law.size, dtype=np.int16), counts)
        lengths = random.permutation(lengths) if lengths.any() else lengths
        return _Lengths(lengths, np.int32(0), lengths[0], lengths.max())

    def rates(self, state: _Lengths) -> Array:
        return self.n * jnp.stack([self.model.load, 1.0])  # an idle server's attempts do nothing

    def jump(self, state: _Lengths, kind: Array, u: tuple) -> tuple[_Lengths, Array]:
        return self.queue_jump(state, kind, u)[:2]

    def queue_jump(self, state: _Lengths, kind: Array, u: tuple) -> tuple[_Lengths, Array, dict]:
        lengths, arrival = state.now, kind == _ARRIVAL
        i = (u[0] * lengths.size).astype(jnp.int32)
        if self.first is None or self.neighbours is None:
            j = jnp.where(i + 1 == lengths.size, 0, i + 1)
        else:
            degree = self.first[i + 1] - self.first[i]
            j = jnp.where(
                degree > 0, self.neighbours[self.first[i] + (u[1] * degree).astype(int)], i
            )
        own, other = lengths[i], lengths[j]
        moves = arrival & ((other < own) | ((other == own) & (u[2] < 0.5)))
        length = jnp.where(arrival, jnp.minimum(own, other) + 1, jnp.maximum(own - 1, 0))
        change = jnp.where(arrival, 1, -1 * (own > 0))
        return _changed(state, lengths, jnp.where(moves, j, i), length, change)

    def queue_lengths(self, state: _Lengths) -> list[np.ndarray]:
        lengths = np.array(state.earlier)
        lengths[int(state.changed)] = state.length
        return [lengths]

    def observe(self, state: _Lengths) -> Array:
        lengths, levels = state.now.astype(jnp.int32), self.model.cutoff
        if self.first is None or self.neighbours is None:
            ends = lengths, jnp.roll(lengths, 1)
        else:
            own = jnp.repeat(
                lengths, jnp.diff(self.first), total_repeat_length=self.neighbours.size
            )
            ends = own, lengths[self.neighbours]
        low, high = jnp.minimum(*ends), jnp.maximum(*ends)
        pairs = jnp.bincount(high * (high + 1) // 2 + low, length=levels * (levels + 1) // 2)
        return pairs / low.size

    def measure(self, state: _Lengths) -> dict[str, Array]:
        # The ends of edges favour queues of high degree.
        if self.first is None:
            return {}
        return queue_metrics(
            jnp.bincount(state.now.astype(jnp.int32), length=self.model.cutoff) / self.n
        )

    def at_cutoff(self, state: _Lengths) -> Array:
        return state.longest >= self.model.cutoff - 1


class ThinnedRing(GraphQueues):
    """Jobs are offered to each queue at the greatest contribution, and thinned to its own."""

    def rates(self, state: _Lengths) -> Array:
        most = tabulated(self.model.contribution, self.model.cutoff).max()
        return self.n * jnp.stack([most * self.model.load, 1.0])

    def queue_jump(self, state: _Lengths, kind: Array, u: tuple) -> tuple[_Lengths, Array, dict]:
        lengths, table = state.now, tabulated(self.model.contribution, self.model.cutoff)
        i = (u[0] * lengths.size).astype(jnp.int32)
        left, own, right = (lengths[(i + step) % lengths.size] for step in (-1, 0, 1))
        joins = u[1] * table.max() < jnp.asarray(table)[left, own, right]
        change = jnp.where(kind == _ARRIVAL, 1 * joins, -1 * (own > 0))
        return _changed(state, lengths, i, (own + change).astype(own.dtype), change)


def graph_queues(model: Any, n: Any) -> GraphQueues:
    """On the networkx graph `n`, or else on a ring or a fixed random regular graph of that size."""
    if not hasattr(n, "adj"):
        n, degree = whole(n, "n", max(2, model.degree + (model.degree != 2))), model.degree
        limit, size = (limits.RING, n) if degree == 2 else (limits.GRAPH, n * degree)
        limit.require(size, "Use a smaller n.")
        if degree == 2:
            return GraphQueues(model, n, None, None)
        if n * degree % 2:
            raise mf.ModelError(f"No graph of {n} nodes has degree {degree}. Make n even.")
    import networkx as nx

    graph = n if hasattr(n, "adj") else nx.random_regular_graph(model.degree, n, seed=0)
    if graph.is_directed() or not graph.number_of_edges() or nx.number_of_selfloops(graph):
        raise mf.ModelError("The graph must be undirected, with some edges and no self-loop.")
    table = nx.to_scipy_sparse_array(graph, weight=None, format="csr")
    tables = (jnp.asarray(a, jnp.int32) for a in (table.indptr, table.indices))
    return GraphQueues(model, len(graph), *tables)
