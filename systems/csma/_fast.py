"""The fast process of who is sending, as `refine` needs it."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .. import _limits as limits
from ._elimination import count_independent_sets, independent_sets
from ._graph import Graph


class _Moves(NamedTuple):
    """Each start of a transmission. Its reverse is an end."""

    sending: np.ndarray  # by activity state and class; the first state is the idle one
    ends: np.ndarray  # a row (from, to)
    classes: np.ndarray


@functools.lru_cache(4)
def _moves(graph: Graph) -> _Moves:
    remedy = "Merge classes that have the same neighbours, or use mf.simulate."
    limits.REFINED_ACTIVITY.require(count_independent_sets(graph), remedy)
    sending = independent_sets(graph)
    number = {row.tobytes(): y for y, row in enumerate(sending)}
    after, classes = np.nonzero(sending)
    without = sending[after] - np.eye(sending.shape[1], dtype=sending.dtype)[classes]
    before = [number[row.tobytes()] for row in without]
    return _Moves(sending, np.stack([before, after], axis=1), classes)


class Activity(mf.FastProcess):
    """Its kinds of jump are the starts, the ends, and all arrivals together."""

    def transitions(self) -> list[tuple[int, int] | None]:
        starts = _moves(self.model.graph).ends.tolist()
        return [*((a, b) for a, b in starts), *((b, a) for a, b in starts), None]

    def rates(self, x: Array, momentum: Array, n: Any) -> Array:
        net, classes = self.model, _moves(self.model.graph).classes
        rise = jnp.diff(momentum, axis=1) / net.share[:, None]  # of a node that gains a packet
        arrivals = net.arrival @ jnp.sum(x[:, :-1] * jnp.exp(rise), axis=1)
        contention = jnp.sum((x * net._factors(x.shape[1]))[:, 1:] * jnp.exp(-rise), axis=1)
        starts, ends = (net.backoff * contention)[classes], net.transmission[classes]
        return jnp.concatenate([starts, ends, arrivals[None]])

    def measure(self, shares: Array) -> dict[str, Array]:
        return {"throughput": self.model.transmission * (shares @ _moves(self.model.graph).sending)}
