"""The network's parameters and its vector field."""

import functools
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .. import _limits as limits
from .._arguments import is_known
from .._tolerances import NEAR_ZERO, NEGLIGIBLE
from ._elimination import plan, unblocked
from ._graph import Graph
from ._resolvent import resolvent

_UNBOUNDED = 1e9  # stands for an infinite back-off factor, and keeps the fixed point finite


class Network(mf.Unbounded):
    """The part of `CSMA` that its fixed point, its process and its delays are built on."""

    graph: Graph = eqx.field(static=True)
    levels: int | None
    buffer: int | None
    backoff_factor: Callable[[float], float] | None
    arrival: Array = mf.rate()
    backoff: Array = mf.rate(positive=True)
    transmission: Array = mf.rate(positive=True)
    share: Array = mf.rate(positive=True)

    def __check_init__(self) -> None:
        if is_known(self.share) and abs((total := np.asarray(self.share).sum()) - 1) > NEGLIGIBLE:
            raise mf.ModelError(f"The shares sum to {total:.10g}, but must sum to 1.")
        entries = len(self.classes) * self.cutoff
        limits.BUFFERS.require(entries, "Leave out buffer and levels, for queues without end.")
        plan(self.graph)  # refuses a graph that is too wide
        self._factors(self.cutoff)

    @property
    def classes(self) -> tuple[Hashable, ...]:
        """The graph's labels, in the order of every array: by number if they are 0, 1, 2, …"""
        return self.graph.classes

    @property
    def _is_plain(self) -> bool:
        """Whether this is the paper's basic model, without either extension."""
        return self.buffer is None and self.backoff_factor is None

    @property
    def is_cut_off(self) -> bool:
        return self.buffer is None

    @property
    def cutoff(self) -> int:
        return super().cutoff if self.buffer is None else self.buffer + 1

    @property
    def space(self) -> mf.Simplex:
        return mf.Simplex()

    def state_names(self) -> list[str]:
        return [f"x[{label}, {n}]" for label in self.classes for n in range(self.cutoff)]

    def initial_state(self) -> Array:
        """Every buffer empty."""
        return jnp.asarray(np.eye(1, self.cutoff).repeat(len(self.classes), axis=0))

    def _factors(self, levels: int) -> np.ndarray:
        """The share of its back-off rate that a node uses, with 0, 1, 2, … packets."""
        return _tabulated(self.backoff_factor, levels)

    def _departure_rates(self, x: Array) -> Array:
        """ν·π(Ω₋c) at the state `x`: a class's back-off rate, less the time that it is frozen."""
        contention = jnp.sum(x * self._factors(x.shape[1]), axis=1)
        return self.backoff * unblocked(self.graph, self.backoff / self.transmission * contention)

    def drift(self, x: Array) -> Array:
        """The vector field (6)."""
        x = jnp.asarray(x)
        leaving = self._departure_rates(x)[:, None] * self._factors(x.shape[1]) * x
        upward = self.arrival[:, None] * x[:, :-1] - leaving[:, 1:]
        return -jnp.diff(jnp.pad(upward, ((0, 0), (1, 1))), axis=1) / self.share[:, None]

    def resolvent(self, x: Array, shift: Array) -> Callable[[Array], Array]:
        def service(contention: Array) -> Array:
            return self.backoff * unblocked(
                self.graph, self.backoff / self.transmission * contention
            )

        return resolvent(x, shift, self.arrival, service, self.share, self._factors(x.shape[1]))

    def metrics(self, x: Array) -> dict[str, Array]:
        x = jnp.asarray(x)
        return self._metrics_at(x, self._departure_rates(x))

    def _metrics_at(self, x: Array, departure_rates: Array) -> dict[str, Array]:
        mean = x @ np.arange(x.shape[1])
        values = {
            "activity": x[:, 1:].sum(axis=1),
            "throughput": departure_rates * (x @ self._factors(x.shape[1])),
            "mean_queue": mean,
            "waiting_time": mean,  # by Little's law
        }
        if self.buffer is not None:
            values["waiting_time"] = mean / jnp.maximum(x[:, :-1].sum(axis=1), NEAR_ZERO)
            values["loss_rate"] = self.arrival * x[:, -1]
        return values


def _factor(function: Callable[[float], float] | None, n: int) -> float:
    try:
        with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
            return 1.0 if function is None else float(function(float(n)))
    except OverflowError:
        return np.inf


@functools.lru_cache(64)
def last_factor(function: Callable[[float], float] | None) -> float:
    """The limit of the factor, or `_UNBOUNDED` if it grows without bound, even like log log n."""
    with np.errstate(invalid="ignore"):
        values = np.array([_factor(function, 2 ** (2**k)) for k in range(8)])
    values = values[np.logical_and.accumulate(np.isfinite(values))]
    rises = np.diff(values)
    if len(rises) < 2 or rises[-1] > max(0.9 * rises[-2], NEGLIGIBLE * values[-1]):
        return _UNBOUNDED
    return min(float(values[-1]), _UNBOUNDED)


@functools.lru_cache(64)
def _tabulated(function: Callable[[float], float] | None, levels: int) -> np.ndarray:
    if function is None:
        return np.sign(np.arange(levels, dtype=float))
    if not callable(function):
        raise mf.ModelError("backoff_factor must be a function of the number of packets.")
    values = np.array([0.0, *(_factor(function, n) for n in range(1, levels))])
    if (bad := np.flatnonzero(~(values[1:] > 0) | np.isinf(values[1:]))).size:
        n = bad[0] + 1
        raise mf.ModelError(f"backoff_factor({n}) is {values[n]}, but must be positive and finite.")
    return values
