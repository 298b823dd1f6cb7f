"""Exact sums over the independent sets of a graph, by eliminating one class at a time.

The classes are taken in an order that walks a tree decomposition. After each, all that the past
leaves to the future is the set of later classes that it blocks, so the sum needs one number for
each such set. A 10 × 10 grid has 2e18 independent sets, and a few hundred of these.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import meanfield as mf

from .. import _limits as limits
from .._tolerances import NEGLIGIBLE
from ._graph import Graph

# A Jacobian takes classes² × sets operations, and this many take some seconds and under 2 GB.
_MOST_WORK = 6e7
_MOST_SETS = 20_000


class Plan(NamedTuple):
    """By step and blocked set: the next set if the step's class is silent, and if it sends."""

    order: np.ndarray
    silent: np.ndarray
    sending: np.ndarray  # −1 where the class is blocked
    counts: np.ndarray  # of the sets at each step; the rest is padding


@functools.lru_cache(16)
def plan(graph: Graph) -> Plan:
    n = len(graph.classes)
    limits.CLASSES.require(n, "Merge classes that have the same neighbours.")
    neighbours: list[set[int]] = [set() for _ in range(n)]
    for a, b in graph.edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    orders = sorted((_width(order, neighbours), order) for order in _orders(neighbours))
    best, allowed = None, int(min(_MOST_SETS, _MOST_WORK / n**2))
    for _, order in orders:
        if found := _tabulate(order, neighbours, allowed):
            best, allowed = found, found.silent.shape[1] - 1
    if best is None:
        raise mf.ModelError(
            f"The graph is too wide: its best decomposition found has width {orders[0][0]}, and "
            f"needs tables of over {allowed} entries, the limit for {n} classes. Merge classes, "
            f"or drop weak edges."
        )
    return best


def _orders(neighbours: list[set[int]]) -> Iterator[list[int]]:
    """As given; by bandwidth, which suits grids; and down the tree of a minimum-degree elimination,
    largest branch first, which suits trees."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = len(neighbours)
    yield list(range(n))
    ends = np.array([(a, b) for a in range(n) for b in neighbours[a]], int).reshape(-1, 2).T
    yield reverse_cuthill_mckee(csr_array((np.ones(ends.shape[1]), ends), (n, n)), True).tolist()

    left, bags = {v: set(near) for v, near in enumerate(neighbours)}, {}
    while left:
        v = min(left, key=lambda v: len(left[v]))
        bags[v] = bag = left.pop(v)
        if len(bag) > 64:  # only a nearly complete graph can be that wide and still tractable
            return
        for u in bag:
            left[u] = (left[u] | bag) - {u, v}
    rank, walks = {v: i for i, v in enumerate(bags)}, {v: [] for v in [*bags, None]}  # type: ignore[var-annotated]
    for v, bag in bags.items():
        walk = [u for branch in sorted(walks.pop(v), key=len, reverse=True) for u in branch]
        walks[min(bag, key=rank.__getitem__, default=None)].append([*walk, v])
    order = [u for component in walks[None] for u in component]
    yield from (order, order[::-1])


def _width(order: list[int], neighbours: list[set[int]]) -> int:
    """The most later classes that have a neighbour among the earlier ones."""
    done: set[int] = set()
    front: set[int] = set()
    width = 0
    for v in order:
        done.add(v)
        front = (front | (neighbours[v] - done)) - {v}
        width = max(width, len(front))
    return width


def _tabulate(order: list[int], neighbours: list[set[int]], allowed: int) -> Plan | None:
    step_of = {v: step for step, v in enumerate(order)}
    sets, rows = {0: 0}, []  # bit i of a set: the class i steps ahead is blocked
    for step, v in enumerate(order):
        blocks = sum(1 << step_of[u] - step for u in neighbours[v] if step_of[u] > step)
        after = {0: 0}
        silent = [after.setdefault(s >> 1, len(after)) for s in sets]
        sending = [-1 if s & 1 else after.setdefault((s | blocks) >> 1, len(after)) for s in sets]
        if len(after) > allowed:
            return None
        rows.append((silent, sending))
        sets = after
    counts = np.array([len(silent) for silent, _ in rows])
    tables = np.full((2, len(order), counts.max()), -1, np.int32)
    for step, row in enumerate(rows):
        tables[:, step, : counts[step]] = row
    return Plan(np.array(order), tables[0].clip(0), tables[1], counts)


def log_partition(graph: Graph, weights: Array) -> Array:
    """The logarithm of the sum, over independent sets, of the product of their weights."""
    steps = plan(graph)
    size = steps.silent.shape[1]

    def eliminate(future: Array, step: tuple) -> tuple[Array, Array]:
        weight, silent, sending = step
        if size <= 16:  # the gradient of this is no scatter, so a small model is one kernel
            onward = (silent[:, None] == np.arange(size)) + weight * (
                sending[:, None] == np.arange(size)
            )
            sums = jnp.sum(onward * future, axis=1)
        else:
            sums = future[silent] + jnp.where(sending >= 0, weight * future[sending], 0.0)
        scale = lax.stop_gradient(sums[0])  # nothing is blocked there, so it is the largest
        return sums / scale, scale

    tables = weights[steps.order], steps.silent, steps.sending
    sums, scales = lax.scan(eliminate, jnp.ones(size), tables, reverse=True)
    return jnp.log(sums[0]) + jnp.sum(jnp.log(scales))


def unblocked(graph: Graph, weights: Array) -> Array:
    """π(Ω₋c): the chance that neither a class nor any of its neighbours is sending."""
    return jax.grad(lambda weights: log_partition(graph, weights))(weights)


def count_independent_sets(graph: Graph) -> int:
    steps = plan(graph)
    counts = np.ones(steps.silent.shape[1], object)  # Python's integers, which do not overflow
    for silent, sending in zip(steps.silent[::-1], steps.sending[::-1]):
        counts = counts[silent] + np.where(sending >= 0, counts[sending], 0)
    return counts[0]


def independent_sets(graph: Graph) -> np.ndarray:
    """Every independent set, as a row of zeros and ones. The first is the empty one."""
    steps = plan(graph)
    remedy = "throughput_map gives their marginals."
    limits.ACTIVITY_STATES.require(count_independent_sets(graph), remedy)
    rows, at = np.zeros((1, len(steps.order)), np.int8), np.zeros(1, int)
    for v, silent, sending in zip(steps.order, steps.silent, steps.sending):
        may = sending[at] >= 0
        rows = np.vstack([rows, rows[may] + (np.arange(rows.shape[1]) == v)])
        at = np.r_[silent[at], sending[at][may]]
    return rows


def air_time(graph: Graph, load: Any) -> tuple[float, np.ndarray]:
    """The least share of time in which some schedule serves `load`, and the classes that set it.

    A schedule is a flow through the tables, so this is a linear programme of their size.
    """
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    steps, load = plan(graph), np.asarray(load)
    if not load.any():
        return 0.0, np.zeros(0, int)
    first = np.r_[0, np.cumsum(steps.counts)]
    real = np.arange(steps.silent.shape[1]) < steps.counts[:, None]
    kind, step, at = np.nonzero([real, real & (steps.sending >= 0)])
    target, arcs = np.array([steps.silent, steps.sending])[kind, step, at], np.arange(len(at))
    shape = first[-1] + 1, len(at)
    balance = coo_array((np.ones(len(at)), (first[step] + at, arcs)), shape)
    balance -= coo_array((np.ones(len(at)), (first[step + 1] + target, arcs)), shape)
    service = coo_array((-1.0 * kind, (steps.order[step], arcs)), (len(load), len(at)))
    unit, inner = load.max(), balance.tocsr()[1:-1]
    best = linprog(
        step == 0, service, -load / unit, inner, np.zeros(inner.shape[0]), method="highs-ipm"
    )
    if not best.success:
        raise mf.SolverError(f"The capacity region's linear programme failed: {best.message}")
    return best.fun * unit, np.flatnonzero((best.ineqlin.marginals < -NEGLIGIBLE) & (load > 0))
