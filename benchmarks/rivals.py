"""The vector fields as a careful NumPy user would write them for SciPy."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from systems import LossNetwork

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
