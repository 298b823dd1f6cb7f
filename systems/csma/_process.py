"""The true network of N nodes: their buffers, and the fast process of who is sending."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .._arguments import whole
from ._network import Network

_ARRIVAL, _START, _END = range(3)


class _State(NamedTuple):
    counts: Any  # of nodes, by class and number of packets waiting
    sending: Any
    blockers: Any  # for each class, how many of it and its neighbours are sending


class Buffers(mf.Process):
    sizes: np.ndarray  # the nodes of each class
    conflicts: np.ndarray

    def start(self, x: np.ndarray, random: np.random.Generator) -> _State:
        counts = np.array([self.apportion(size, row) for size, row in zip(self.sizes, x)])
        return _State(counts, np.zeros(len(x)), np.zeros(len(x)))

    def impulse(self, state: _State, x: np.ndarray, random: np.random.Generator) -> _State:
        return state._replace(counts=self.start(x, random).counts)

    def rates(self, state: _State) -> Array:
        net = self.model
        contention = jnp.sum(state.counts * net._factors(net.cutoff), axis=1) / self.sizes
        starts = net.backoff * contention * (state.blockers == 0)
        return self.n * jnp.concatenate([net.arrival, starts, net.transmission * state.sending])

    def jump(self, state: _State, kind: Array, u: tuple) -> tuple[_State, bool]:
        return self.queue_jump(state, kind, u)[:2]

    def queue_jump(self, state: _State, kind: Array, u: tuple) -> tuple[_State, bool, dict]:
        net, (event, c) = self.model, jnp.divmod(kind, len(self.sizes))
        row, levels = state.counts[c], jnp.arange(net.cutoff)
        level = self.pick(row * jnp.where(event == _START, net._factors(net.cutoff), 1.0), u[0])
        # A packet that meets a full buffer is lost. A cut-off grows before one can reach it.
        new = jnp.minimum(level + (event == _ARRIVAL) - (event == _START), net.cutoff - 1)
        change = 1.0 * (event == _START) - (event == _END)
        # A transmission has no memory, so one of the same law may stand for the packet's own.
        later = -jnp.log(u[1]) / (self.n * net.transmission[c])
        after = _State(
            state.counts.at[c].set(row + (levels == new) - (levels == level)),
            state.sending + change * (jnp.arange(len(self.sizes)) == c),
            state.blockers + change * self.conflicts[c],
        )
        return after, True, {"change": new - level, "group": c, "length": level, "later": later}

    def queue_lengths(self, state: _State) -> list[np.ndarray]:
        return [np.repeat(np.arange(row.size), row) for row in np.asarray(state.counts, int)]

    def observe(self, state: _State) -> Array:
        return state.counts / self.sizes[:, None]

    def measure(self, state: _State) -> dict[str, Array]:
        return {"throughput": self.model.transmission * state.sending}


def buffers(net: Network, n: Any) -> Buffers:
    n = whole(n, "n")
    sizes = Buffers.apportion(n, np.asarray(net.share))
    if not sizes.all():
        raise mf.ModelError(
            f"With n = {n} nodes in all, {net.graph.names(np.flatnonzero(sizes == 0))} would have "
            f"none. Raise n to {np.ceil(1 / np.min(net.share)):.0f} at least."
        )
    conflicts = np.eye(len(sizes), dtype=np.int8)
    for a, b in net.graph.edges:
        conflicts[a, b] = conflicts[b, a] = 1
    return Buffers(net, n, sizes, conflicts)
