"""Each job joins the shorter end of an edge: the pair approximation on a regular graph."""

import functools
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .._arguments import is_known, whole
from .._arithmetic import take
from .._tolerances import LAST_DIGITS, NEGLIGIBLE
from ._pair_equilibrium import PairEquilibrium, packing
from ._processes import GraphQueues, graph_queues
from ._queues import Queues, queue_metrics

_LEAST_MASS = 1e-60  # of a level, as a divisor: below any that matters, and safe to differentiate


class LocalChoice(Queues):
    """Queues on a k-regular graph, where each job joins the shorter of two neighbours.

    This is the pair approximation: a closure, not a limit in N. The state is the law of the
    unordered pair of lengths on an edge, in the order (0,0), (0,1), (1,1), (0,2), …; `pairs` and
    `state` convert to and from the symmetric matrix. The metrics are the law of one queue's length,
    `queue_length`, and its mean, `mean_queue`.

    Args:
        load: ρ, the arrival rate for each queue. The service rate is 1.
        degree: k. The paper's ring has 2.
        levels: a fixed number of queue lengths; by default as many as are needed.

    >>> import meanfield as mf
    >>> print(f"{mf.equilibrium(LocalChoice(0.7)).metrics['mean_queue']:.6f}")
    1.255324
    """

    degree: int = 2

    first_levels: ClassVar[int] = 48

    def __init__(self, load: Any, degree: int = 2, levels: int | None = None) -> None:
        self._read(load, levels)
        self.degree = whole(degree, "degree")

    def _policy(self) -> str:
        return "local choice" + (" on a ring" if self.degree == 2 else f", degree {self.degree}")

    def initial_state(self) -> Array:
        """Every queue empty."""
        return jnp.asarray(np.eye(1, len(packing(self.cutoff)[0]))[0])

    def pairs(self, x: Any) -> Array:
        """The matrix y of a state: y[i, j] is the share of edges whose ends hold i and j jobs."""
        x = jnp.asarray(x)
        index, share = _unpacking(math.isqrt(2 * x.size))
        return take(x, index) * share

    def state(self, pairs: Any) -> Array:
        """The state for a symmetric matrix y, such as the outer product of a law with itself."""
        y = jnp.asarray(pairs, float)
        square = y.ndim == 2 and y.shape[0] == y.shape[1]
        if not square or (
            is_known(y) and not np.allclose(y, y.T, rtol=NEGLIGIBLE, atol=LAST_DIGITS)
        ):
            raise mf.ModelError("pairs must be a symmetric matrix: an edge has no first end.")
        low, high = packing(len(y))
        return y[low, high] * np.where(low == high, 1, 2)

    def drift(self, x: Array) -> Array:
        y, k = self.pairs(x), self.degree
        chances = _shorter(len(y)) + (k - 1) * _wins(y)[:, None]
        upward = 2 * self.load / k * chances[:-1] * y[:-1] - y[1:]
        first_end = -jnp.diff(jnp.pad(upward, ((1, 1), (0, 0))), axis=0)
        low, high = packing(len(y))
        return (first_end[low, high] + first_end[high, low]) * np.where(low == high, 1, 2)

    def metrics(self, x: Array) -> dict[str, Array]:
        return queue_metrics(self.pairs(x).sum(axis=1))

    def queue_rates(self, x: Array) -> tuple[Array, Array, Array]:
        y = self.pairs(x)
        return y.sum(axis=1), 2 * self.load * _wins(y), jnp.ones(())

    def edge_mass(self, x: Array) -> Array:
        return jnp.abs(jnp.sum(x[-math.isqrt(2 * x.size) :]) + x[-1]) / 2

    def state_names(self) -> list[str]:
        return [f"x[{low}, {high}]" for low, high in zip(*packing(self.cutoff))]

    def process(self, n: Any) -> GraphQueues:
        """The queues on the networkx graph `n`. A number of queues makes a ring or, for another
        degree than 2, a random regular graph that is the same each time."""
        return graph_queues(self, n)

    def hamiltonian(self, x: Array, momentum: Array, n: Any) -> Array:
        raise mf.ModelError(
            "The pair approximation is a closure, not a limit in N: its error does not shrink like "
            "1/N, so it has no term to add and no action. Use mf.simulate for the true system."
        )

    def reduction(self) -> PairEquilibrium:
        return PairEquilibrium(self)


def _shorter(levels: int) -> np.ndarray:
    """The chance that a queue of length i wins a job from one of length j."""
    return (np.sign(np.arange(levels) - np.arange(levels)[:, None]) + 1) / 2


def _wins(y: Array) -> Array:
    """The chance that a queue of each length wins a job on one of its edges."""
    # Levels that nothing has reached yet, or only rounding errors, must not make it 0/0.
    held = jnp.maximum(y, 0.0)
    return jnp.sum(_shorter(len(y)).T * held, axis=0) / (jnp.sum(held, axis=0) + _LEAST_MASS)


@functools.lru_cache(4)
def _unpacking(levels: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = packing(levels)
    index = np.zeros((levels, levels), np.int32)
    index[low, high] = index[high, low] = np.arange(len(low))
    return index, (1 + np.eye(levels)) / 2
