"""The exact process on a graph. An event takes time in proportion to the degree, and to log n."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.process import Process
from .._numerics.arrays import row, with_row
from .._numerics.compiling import jit
from .._numerics.urn import search
from .closures import ByNode, Snapshot
from .graphs import configuration_model, degree_sequence, exactly_summable

_BRANCHES = 8  # of the tree of partial sums: the children of an entry fill one line of the cache


class _State(NamedTuple):
    nodes: Any  # a row for each: its neighbours' counts, its total weight and its own state
    tree: Any  # each node's rate, then the sums of each `_BRANCHES` of those, and so on up to one
    firsts: Any  # where each node's list begins, of the nodes that it is a neighbour of
    others: Any  # those lists
    weights: Any
    kinds: Any


def _children(tree: Array, first: Any) -> Array:
    return lax.dynamic_slice_in_dim(tree, first, _BRANCHES, allow_negative_indices=False)


def _levels(n: int) -> list[int]:
    """Where each level of the tree begins. The last holds the total."""
    starts = [0]
    while n > 1 or len(starts) == 1:
        n = -(-n // _BRANCHES)
        starts.append(starts[-1] + n * _BRANCHES)
    return starts


class Nodes(Process):
    """It keeps each node's rate, which is right as long as the parameters stay."""

    def start(self, x: np.ndarray, random: np.random.Generator) -> _State:
        closure, n = self.model._closure, int(self.n)
        if (edges := closure.graph.edges) is not None:
            sizes, sources, targets = edges.counts, edges.sources.value, edges.targets.value
            weights = exactly_summable(edges)
        else:
            sizes = degree_sequence(closure.graph, n)
            sources, targets = np.repeat(np.arange(n), sizes), configuration_model(sizes, random)
            weights = np.ones(sources.size)
        kinds = np.searchsorted(closure.graph.degrees, sizes)
        chances = x if isinstance(closure, ByNode) else np.asarray(self.model.by_degree(x))[kinds]
        own = np.sum(np.cumsum(chances, axis=1)[:, :-1] <= random.random((n, 1)), axis=1)
        counts = np.zeros(chances.shape)
        np.add.at(counts, (targets, own[sources]), weights)
        nodes, order = np.c_[counts, counts.sum(axis=1), own], np.argsort(sources, kind="stable")
        firsts = np.searchsorted(sources[order], np.arange(n + 1)).astype(np.int32)
        lists = np.append(targets[order], 0).astype(np.int32), np.append(weights[order], 0.0)
        return _State(nodes, _tree(self, nodes), firsts, *lists, kinds)

    def by_rule(self, own: Array, node: Array) -> Array:
        """The rate of each transition at a node; NaN for a negative one, which halts the run."""
        rates = []
        for rule in self.model._rules:
            rate = rule.rate(own[:-2], own[-2], node, self.model.params)
            rates.append(jnp.where(own[-1] == rule.source, jnp.where(rate < 0, jnp.nan, rate), 0.0))
        return jnp.stack(rates)

    def rates(self, state: _State) -> Array:
        return state.tree[-1:]

    def jump(self, state: _State, kind: Array, u: tuple) -> tuple[_State, bool]:
        levels, node = _levels(len(state.nodes)), jnp.zeros((), jnp.int32)

        def descend(found: tuple, level: Any) -> tuple[tuple, None]:
            child, rest = search(_children(state.tree, level + _BRANCHES * found[0]), found[1])
            return (_BRANCHES * found[0] + child, rest), None

        start: Any = node, u[0] * state.tree[-1]
        node = lax.scan(descend, start, np.array(levels[-2::-1], np.int32))[0][0]
        rates = self.by_rule(row(state.nodes, node), node)
        return self._moved(state, node, search(rates, u[1] * rates.sum())[0]), True

    def _moved(self, state: _State, node: Array, rule: Array) -> _State:
        unit, moves = np.eye(state.nodes.shape[1]), self.model._closure.moves
        change = row(jnp.array([unit[b] - unit[a] for a, b in moves]), rule)
        own = row(jnp.array([(b - a) * unit[-1] for a, b in moves]), rule)
        first, end = row(state.firsts, node), row(state.firsts, node + 1)

        def update(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            """Each node that has this one as a neighbour, and last the node itself."""
            other = jnp.where(i < end, row(state.others, i), node)
            step = jnp.where(i < end, row(state.weights, i) * change, own)
            nodes = with_row(pair[0], other, row(pair[0], other) + step)
            return nodes, self._refreshed(pair[1], nodes, other)

        nodes, tree = lax.fori_loop(first, end + 1, update, (state.nodes, state.tree))
        return state._replace(nodes=nodes, tree=tree)

    def _refreshed(self, tree: Array, nodes: Array, node: Array) -> Array:
        """Each sum is taken anew, so that rounding errors do not pile up."""
        value = functools.reduce(jnp.add, self.by_rule(row(nodes, node), node))
        for level in _levels(len(nodes))[:-1]:
            tree, node = with_row(tree, level + node, value), lax.div(node, np.int32(_BRANCHES))
            value = _children(tree, level + _BRANCHES * node).reshape(2, 2, 2)
            for _ in range(3):
                value = value[0] + value[1]
        return with_row(tree, tree.size - 1, value)

    def _snapshot(self, state: _State) -> Snapshot:
        states = state.nodes[:, -1:] == np.arange(state.nodes.shape[1] - 2)
        return Snapshot(1.0 * states, state.nodes[:, :-2], state.kinds)

    def observe(self, state: _State) -> Array:
        return self.model._closure.observe(self._snapshot(state))

    def measure(self, state: _State) -> dict[str, Array]:
        return dict(zip(self.model.states, self._snapshot(state).states.mean(axis=0)))

    def _scheduled(self) -> Process:
        return _ScheduledNodes(self.model, self.n)


class _ScheduledNodes(Nodes):
    """It computes every rate at each event."""

    def rates(self, state: _State) -> Array:
        return jax.vmap(self.by_rule)(state.nodes, jnp.arange(len(state.nodes))).ravel()

    def jump(self, state: _State, kind: Array, u: tuple) -> tuple[_State, bool]:
        return self._moved(state, *jnp.divmod(kind, np.int32(len(self.model._rules)))), True

    def _refreshed(self, tree: Array, nodes: Array, node: Array) -> Array:
        return tree


@jit
def _tree(process: Nodes, nodes: Any) -> Array:
    sums, parts = jax.vmap(process.by_rule)(nodes, jnp.arange(len(nodes))).sum(axis=1), []
    for _ in _levels(len(nodes))[:-1]:
        parts.append(jnp.pad(sums, (0, -sums.size % _BRANCHES)))
        sums = parts[-1].reshape(-1, _BRANCHES).sum(axis=1)
    return jnp.concatenate([*parts, sums])
