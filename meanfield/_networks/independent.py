"""The mean of a rate at each node of a graph, whose neighbours are independent but not alike."""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, ops

from .. import _limits as limits
from .._model.params import Params
from .._numerics.arrays import take
from .graphs import Edges
from .multinomial import read_parts
from .rules import Rule


class _Batch(NamedTuple):
    """Nodes with about as many neighbours, and the neighbourhoods that each can have."""

    nodes: np.ndarray
    neighbours: np.ndarray  # by slot and node; a spare slot points past the last node
    counts: np.ndarray  # by node, neighbourhood and part
    merged: bool  # the neighbourhoods are a grid of counts; else a part for each slot


@functools.lru_cache(4)
def _batches(edges: Edges, parts: int) -> list[_Batch]:
    """The last part is not counted, but follows from the total."""
    edges = edges.simple()  # one neighbour is in one state, along however many edges
    sizes, weights, totals = edges.counts, np.append(edges.weights.value, 0), edges.totals
    merged = np.unique(edges.weights.value).size <= 1
    # Batches double in width where that costs little, so that few are compiled.
    kinds = np.frexp(sizes)[1] if merged else sizes
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    widths = [int(sizes[nodes].max()) for nodes in groups]
    each = [(w + 1) ** (parts - 1) * w if merged else parts**w for w in widths]
    limits.NODE_TERMS.require(
        sum(len(nodes) * count for nodes, count in zip(groups, each)),
        "Use a rule that is linear in the counts, equal weights, or closure='pair'.",
    )
    batches, firsts = [], np.cumsum(sizes) - sizes
    for nodes, width in zip(groups, widths):
        slots = np.arange(width)[:, None]
        places = np.where(slots < sizes[nodes], firsts[nodes] + slots, weights.size - 1)
        if merged:
            grid = np.array([*itertools.product(range(width + 1), repeat=parts - 1)])
            counts = weights[0] * grid * (grid.sum(axis=1) <= sizes[nodes, None])[..., None]
        else:
            chosen = np.array([*itertools.product(range(parts), repeat=width)], int)
            counts = np.einsum("wn,cwp->ncp", weights[places], np.eye(parts)[chosen][..., :-1])
        rest = np.maximum(totals[nodes, None] - counts.sum(axis=2), 0)
        neighbours = np.append(edges.sources.value, sizes.size)[places]
        batches.append(_Batch(nodes, neighbours, np.dstack([counts, rest]), merged))
    return batches


def _distribution(batch: _Batch, shares: Array) -> Array:
    """Of each node's neighbourhood, by taking in one neighbour after another."""
    (width, size), parts = batch.neighbours.shape, shares.shape[1]
    given = take(jnp.vstack([shares, np.eye(parts)[-1]]), batch.neighbours)
    if not batch.merged:
        return functools.reduce(
            lambda a, b: (a[..., None] * b[:, None]).reshape(size, -1), given, jnp.ones((size, 1))
        )

    def take_in(chances: Array, one: Array) -> tuple[Array, None]:
        one = one.T.reshape(parts, size, *[1] * (parts - 1))
        moved = (one[part] * jnp.roll(chances, 1, part + 1) for part in range(parts - 1))
        return one[-1] * chances + sum(moved), None

    none = np.zeros((size, *[width + 1] * (parts - 1)))
    none.reshape(size, -1)[:, 0] = 1
    return lax.scan(take_in, jnp.asarray(none), given)[0].reshape(size, -1)


def mean_rate(rule: Rule, params: Params, edges: Edges, x: Array) -> Array:
    """By node, where each has the distribution in its row of `x`."""
    n, states = x.shape
    if rule.is_affine:

        def expected(state: int) -> Array:
            terms = take(x[:, state], edges.sources.value)
            terms = terms * edges.weights.value if edges.is_weighted else terms
            return ops.segment_sum(terms, edges.targets.value, n, indices_are_sorted=True)

        counts = [expected(s) if s in rule.reads else jnp.zeros(n) for s in range(states)]
        return rule.rates(jnp.stack(counts, axis=1), edges.totals, params, np.arange(n))
    sums, stands = read_parts(rule, states)
    batches, means = _batches(edges, len(sums)), []
    for batch in batches:
        nodes = batch.nodes[:, None]
        rates = rule.rates(batch.counts @ stands, edges.totals[nodes], params, nodes)
        means.append(jnp.sum(_distribution(batch, x @ sums.T) * rates, axis=1))
    return take(jnp.concatenate(means), np.argsort(np.concatenate([b.nodes for b in batches])))


def telling_counts(rule: Rule, edges: Edges, states: int) -> tuple[Any, Any]:
    """Neighbourhoods among which is any one where the rate is negative, and their nodes."""
    if rule.is_affine:
        return np.kron(edges.totals[:, None], np.eye(states)), np.arange(len(edges.nodes)).repeat(
            states
        )
    stands = read_parts(rule, states)[1]
    batches = _batches(edges, len(stands))
    counts = np.vstack([(batch.counts @ stands).reshape(-1, states) for batch in batches])
    return counts, np.concatenate([batch.nodes.repeat(batch.counts.shape[1]) for batch in batches])
