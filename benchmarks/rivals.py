"""The vector fields as a careful NumPy user would write them for SciPy."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from systems import CSMA, LossNetwork

TEN_CLASSES = [(0, c) for c in range(1, 10)]
TEN_CLASSES += [(1, 8), (2, 4), (2, 7), (2, 8), (4, 7), (5, 8), (6, 7), (8, 9)]

Drift = Callable[[float, np.ndarray], np.ndarray]


def loss_network(network: LossNetwork) -> Drift:
    """One sparse product gives each class's arrivals and all the departures."""
    arrival, transfer, service = map(np.asarray, network.params.values())
    states = network.states
    index = {tuple(n): i for i, n in enumerate(states)}
    size, classes = states.shape
    blocks, departures = [], scipy.sparse.csr_array((size, size))
    for k, unit in enumerate(np.eye(classes, dtype=int)):
        pairs = [
            (index[tuple(n + unit)], i) for i, n in enumerate(states) if tuple(n + unit) in index
        ]
        up = scipy.sparse.csr_array((np.ones(len(pairs)), tuple(zip(*pairs))), (size, size))
        blocks.append(up - scipy.sparse.diags_array(up.sum(axis=0)))
        leaving = scipy.sparse.diags_array((transfer[k] + service[k]) * states[:, k])
        departures = departures + up.T @ leaving - leaving
    stacked = scipy.sparse.vstack([*blocks, departures]).tocsr()
    matrix, counts = stacked if size > 100 else stacked.toarray(), states.T.astype(float)

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        parts = (matrix @ x).reshape(classes + 1, size)
        return (arrival + transfer * (counts @ x)) @ parts[:-1] + parts[-1]

    return drift


def _activity_states(network: CSMA) -> tuple[np.ndarray, np.ndarray]:
    """Listed once: who sends in each, and who is free to start."""
    count = len(network.classes)
    sets = np.array([np.isin(range(count), s) for s in network.activity_distribution(1)])
    near = np.eye(count)
    for a, b in network.graph.edges:
        near[a, b] = near[b, a] = 1
    return sets, (sets @ near == 0).astype(float)


def csma_balance(network: CSMA) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The reduced equation, in the logarithm of each class's activity over its arrival rate."""
    _, backoff, transmission, _ = map(np.asarray, network.params.values())
    sets, free = _activity_states(network)
    sets, ratio = sets.astype(float), backoff / transmission

    def balance(z: np.ndarray, arrival: np.ndarray) -> np.ndarray:
        weights = np.exp(sets @ np.log(ratio * np.minimum(arrival * np.exp(z), 1)))
        return -np.log(backoff * (weights @ free) / weights.sum()) - z

    return balance


def csma(network: CSMA) -> Drift:
    arrival, backoff, transmission, share = map(np.asarray, network.params.values())
    count, (sets, free) = len(network.classes), _activity_states(network)

    def drift(t: float, flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(count, -1)
        weights = np.where(sets, backoff / transmission * (1 - x[:, 0]), 1).prod(axis=1)
        service = backoff * (weights @ free) / weights.sum()
        upward = np.zeros((count, x.shape[1] + 1))
        upward[:, 1:-1] = arrival[:, None] * x[:, :-1] - service[:, None] * x[:, 1:]
        return ((upward[:, :-1] - upward[:, 1:]) / share[:, None]).ravel()

    return drift


def pair_approximation(load: float, levels: int) -> Drift:
    """On a ring, for the whole matrix y."""
    shorter = (np.sign(np.arange(levels) - np.arange(levels)[:, None]) + 1) / 2

    def drift(t: float, flat: np.ndarray) -> np.ndarray:
        y = flat.reshape(levels, levels)
        held = np.maximum(y, 0)
        wins = (shorter * held).sum(axis=1) / (held.sum(axis=1) + 1e-60)
        upward = np.zeros((levels + 1, levels))
        upward[1:-1] = load * (shorter + wins[:, None])[:-1] * y[:-1] - y[1:]
        change = upward[:-1] - upward[1:]
        return (change + change.T).ravel()

    return drift
