"""The two closures that follow how the states of neighbours go together."""

import abc
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, ops

from .. import _limits as limits
from .._model.jumps import Jumps
from .._model.params import Params
from .._model.spaces import Box
from .._numerics.arrays import Constant, take
from .._numerics.tolerances import NEGLIGIBLE
from .closures import Closure, Snapshot, ratio, shares_of
from .multinomial import Compositions, compositions, count_compositions, mean_rate
from .rules import Rule


class _Flows(Closure):
    """A flat state, in which mass flows from entry to entry."""

    space = Box(0)

    @property
    @abc.abstractmethod
    def _paths(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The source and the target of each flow, and the number of entries."""

    @abc.abstractmethod
    def _identities(self) -> np.ndarray:
        """Rows that count the same edges in two ways, and so give zero."""

    @cached_property
    def _jumps(self) -> Jumps:
        sources, targets, size = self._paths
        each = scipy.sparse.eye_array(size, format="csr")
        return Jumps(each[targets] - each[sources], (size,))

    @cached_property
    def laws(self) -> tuple[Constant, Constant | None]:
        labels = self._jumps.components()
        kept: list[np.ndarray] = []
        firsts = np.unique(labels, return_index=True)[1][labels]
        for row in self._identities():  # but for those that follow from the sums, or from others
            rest = row - row[firsts]
            known = np.reshape([other - other[firsts] for other in kept], (-1, row.size)).T
            if (
                np.abs(rest - known @ np.linalg.lstsq(known, rest)[0]).max()
                > NEGLIGIBLE * np.abs(row).max()
            ):
                kept.append(row)
        return Constant(labels), Constant(np.array(kept)) if kept else None

    def _beside_each(self, rule: Rule, params: Params, shares: Array) -> Array:
        """By one neighbour's state and by degree, the mean rate if the others have `shares`."""
        each = partial(mean_rate, rule, params, self.graph.degrees, shares)
        return jax.vmap(each)(jnp.eye(len(self.states)))


class Pairs(_Flows):
    """The counts are multinomial, given the node's own state (the compact pairwise model of House
    and Keeling). The state has the shares by degree, and then those of the edges by their ends."""

    name = "pair"

    @cached_property
    def _kinds(self) -> np.ndarray:
        """The number of each kind of edge, by its two ends."""
        kinds = np.zeros((len(self.states),) * 2, int)
        kinds[np.triu_indices(len(kinds))] = np.arange(len(kinds) * (len(kinds) + 1) // 2)
        return np.maximum(kinds, kinds.T)

    @cached_property
    def _paths(self) -> tuple[np.ndarray, np.ndarray, int]:
        states, count = len(self.states), len(self.graph.degrees)
        places = np.vstack(
            [np.arange(count * states).reshape(count, states), count * states + self._kinds]
        )
        sources, targets = (places[:, list(ends)].T.ravel() for ends in zip(*self.moves))
        return sources, targets, places.max() + 1

    def _identities(self) -> np.ndarray:
        """A state's share of the ends of edges follows from the edges, and from the nodes."""
        states = np.eye(len(self.states))
        a, b = np.triu_indices(len(states))
        return np.hstack([np.kron(self.graph.stubs, states), -(states[a] + states[b]).T / 2])

    def _pack(self, by_degree: Array, edges: Array) -> Array:
        unordered = (edges + edges.T) / (1 + np.eye(len(edges)))
        return jnp.append(by_degree, unordered[np.triu_indices(len(edges))])

    def start(self, shares: Array) -> Array:
        return self._pack(jnp.tile(shares, (len(self.graph.degrees), 1)), jnp.outer(shares, shares))

    def by_degree(self, x: Array) -> Array:
        return x[: len(self.graph.degrees) * len(self.states)].reshape(-1, len(self.states))

    def edges(self, x: Array) -> Array:
        return take(x, self.by_degree(x).size + self._kinds) * (1 + np.eye(len(self.states))) / 2

    def drift(self, x: Array, rules: tuple[Rule, ...], params: Params) -> Array:
        nodes, edges, ends, stubs = self.by_degree(x), self.edges(x), self.ends(x), self.graph.stubs
        flows = []
        for rule in rules:
            own, attached = nodes[:, rule.source], edges[rule.source]
            around = shares_of(attached, ends)
            degrees = ratio(stubs * own, ends[rule.source], stubs)  # of such a node on an edge
            flows.append(own * mean_rate(rule, params, self.graph.degrees, around))
            flows.append(2 * attached * (self._beside_each(rule, params, around) @ degrees))
        return self._jumps.combine(jnp.concatenate(flows))

    def observe(self, snapshot: Snapshot) -> Array:
        edges = snapshot.states.T @ snapshot.counts
        return self._pack(
            self._mean_by_degree(snapshot.states, snapshot.kinds), edges / edges.sum()
        )

    def names(self) -> list[str]:
        nodes = [f"{state}[{k}]" for k in self.graph.degrees for state in self.states]
        return nodes + [f"{a}–{b}" for i, a in enumerate(self.states) for b in self.states[i:]]


class Neighbourhoods(_Flows):
    """An entry for each state and each count of neighbours, as a share of the nodes of its degree
    (Gleeson's approximate master equation)."""

    name = "neighbourhood"
    caveat = (
        "Where a state is absent, these equations have no derivative, so a branch point there is "
        "only near the threshold. That lies where the other branch ends."
    )

    @cached_property
    def _table(self) -> Compositions:
        count = len(self.states) * count_compositions(self.graph.degrees, len(self.states))
        limits.MASTER_EQUATION.require(count, "Use closure='pair'.")
        return compositions(self.graph.degrees, len(self.states))

    def _place(self, counts: Any, kinds: Any) -> Any:
        """The row of these counts in the table. Each total's rows are in lexicographic order."""
        xp: Any = jnp if isinstance(counts, jax.Array) else np
        parts, place = len(self.states), xp.searchsorted(self._table.owners, kinds)
        left = xp.asarray(self.graph.degrees)[kinds]
        for i in range(parts - 1):
            splits = np.round(
                scipy.special.comb(
                    np.arange(self.graph.degrees[-1] + 1) + parts - i - 1, parts - i - 1
                )
            )
            splits = xp.asarray(splits.astype(int))
            place, left = place + splits[left] - splits[left - counts[:, i]], left - counts[:, i]
        return place

    @cached_property
    def _paths(self) -> tuple[np.ndarray, np.ndarray, int]:
        """For each transition: that of the node itself, and then that of a neighbour."""
        counts, owners, _ = self._table
        places, unit = (
            np.arange(counts.size).reshape(counts.shape[::-1]),
            np.eye(len(self.states), dtype=int),
        )
        sources, targets = [], []
        for a, b in self.moves:
            has = counts[:, a] > 0
            moved = self._place(counts[has] + unit[b] - unit[a], owners[has])
            sources += [places[a], places[:, has].ravel()]
            targets += [places[b], places[:, moved].ravel()]
        return np.concatenate(sources), np.concatenate(targets), places.size

    @cached_property
    def _stubs(self) -> np.ndarray:
        """By row of the table and by state: the share of all edges that such nodes would have."""
        counts, owners, _ = self._table
        mean = np.dot(self.graph.degrees, self.graph.shares)
        return np.array(self.graph.shares)[owners, None] * counts / mean

    def _identities(self) -> np.ndarray:
        """There are as many edges from a to b as from b to a."""
        unit, stubs = np.eye(len(self.states)), self._stubs.T
        pairs = zip(*np.triu_indices(len(unit), 1))
        return np.array([np.kron(unit[a], stubs[b]) - np.kron(unit[b], stubs[a]) for a, b in pairs])

    def start(self, shares: Array) -> Array:
        return jnp.outer(shares, self._table.probabilities(shares)).ravel()

    def by_degree(self, x: Array) -> Array:
        rows, count = x.reshape(len(self.states), -1).T, len(self.graph.degrees)
        return ops.segment_sum(rows, self._table.owners, count, indices_are_sorted=True)

    def edges(self, x: Array) -> Array:
        return x.reshape(len(self.states), -1) @ self._stubs

    def drift(self, x: Array, rules: tuple[Rule, ...], params: Params) -> Array:
        counts, edges, x = self._table.counts, self.edges(x), x.reshape(len(self.states), -1)
        flows = []
        for rule in rules:
            own = x[rule.source] * rule.rates(counts, counts.sum(axis=1), params)
            typical = self._beside_each(rule, params, edges.sum(axis=1)) @ self.graph.stubs
            beside = ratio(own @ self._stubs, edges[rule.source], typical)  # by the node's state
            has = np.flatnonzero(counts[:, rule.source])
            flows += [own, (beside[:, None] * x[:, has] * counts[has, rule.source]).ravel()]
        return self._jumps.combine(jnp.concatenate(flows))

    def observe(self, snapshot: Snapshot) -> Array:
        places = self._place(snapshot.counts.astype(int), snapshot.kinds)
        seen = ops.segment_sum(snapshot.states, places, len(self._table.owners)).T
        sizes = jnp.bincount(snapshot.kinds, length=len(self.graph.degrees))[self._table.owners]
        return ratio(
            seen, sizes, self.start(snapshot.states.mean(axis=0)).reshape(seen.shape)
        ).ravel()

    def names(self) -> list[str]:
        around = [
            ", ".join(f"{n} {s}" for n, s in zip(row, self.states)) for row in self._table.counts
        ]
        return [f"{state}[{counts}]" for state in self.states for counts in around]
