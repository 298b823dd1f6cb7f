"""Each job joins the shorter end of an edge: the pair approximation on a regular graph."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .. import _limits as limits
from .._arguments import is_known, whole
from .._arithmetic import take
from .._tolerances import LAST_DIGITS, NEGLIGIBLE
from ._contribution import Contribution, tabulated
from ._pair_equilibrium import PairEquilibrium, packing
from ._processes import GraphQueues, ThinnedRing, graph_queues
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

    def with_contribution(self, contribution: Contribution) -> "LocalChoice":
        """The ring on which jobs come to queue i at `load` times `contribution(n, i)`.

        That is the paper's cᵢ(n), as in `light_traffic_series`. It may read only the queue and its
        two neighbours, and must treat those alike. `mf.simulate` runs that ring exactly.
        """
        return RingWithContribution(self.load, contribution, self.levels, self.degree)

    def _arrivals(self, y: Array) -> Array:
        """The rate at a queue of length i that has a neighbour of length j."""
        k = self.degree
        return 2 * self.load / k * (_shorter(len(y)) + (k - 1) * _wins(y)[:, None])

    def drift(self, x: Array) -> Array:
        y = self.pairs(x)
        upward = self._arrivals(y)[:-1] * y[:-1] - y[1:]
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

    def reduction(self) -> PairEquilibrium | None:
        return PairEquilibrium(self)


class RingWithContribution(LocalChoice):
    """A ring with any local contribution function, and its pair approximation."""

    contribution: Callable | None = None

    first_levels: ClassVar[int] = 16
    negligible: ClassVar[float] = mf.Unbounded.negligible

    def __init__(
        self, load: Any, contribution: Contribution, levels: int | None = None, degree: int = 2
    ) -> None:
        super().__init__(load, degree, levels)
        self.contribution = contribution

    def __check_init__(self) -> None:
        if self.degree != 2:
            raise mf.ModelError("A contribution function is defined on the ring, of degree 2.")
        tabulated(self.contribution, self.cutoff)

    def _policy(self) -> str:
        return "a contribution function"

    def _arrivals(self, y: Array) -> Array:
        table = tabulated(self.contribution, len(y))
        return self.load * jnp.einsum("il,lij->ij", _neighbour_law(y), table)

    def queue_rates(self, x: Array) -> tuple[Array, Array, Array]:
        y = self.pairs(x)
        return y.sum(axis=1), jnp.sum(_neighbour_law(y) * self._arrivals(y), axis=1), jnp.ones(())

    def process(self, n: Any) -> GraphQueues:
        """A ring of `n` queues."""
        limits.RING.require(n := whole(n, "n", 2), "Use a smaller n.")
        return ThinnedRing(self, n, None, None)

    def reduction(self) -> None:
        return None


def _neighbour_law(y: Array) -> Array:
    """The chance `[i, j]` that a neighbour of a queue of length i has length j."""
    held = jnp.maximum(y, 0.0)
    return held / (jnp.sum(held, axis=1, keepdims=True) + _LEAST_MASS)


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
