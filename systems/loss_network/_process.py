"""The true network of N nodes, held as the number of nodes in each state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from ._network import Network
from ._states import States, list_states

_ARRIVAL, _DEPARTURE, _TRANSFER = range(3)


class _State(NamedTuple):
    nodes: Any
    roomy: Any  # for each class, the nodes where one more fits
    customers: Any


class Nodes(mf.Process):
    @property
    def _states(self) -> States:
        return list_states(self.model.demand, self.model.capacity)

    def start(self, x: np.ndarray, random: np.random.Generator) -> _State:
        nodes = self.apportion(int(self.n), x)
        return _State(nodes, self._states.fits @ nodes, self._states.counts @ nodes)

    def rates(self, state: _State) -> Array:
        """An arrival that is blocked changes nothing, and is left out."""
        net, (_, roomy, held) = self.model, state
        return jnp.concatenate([net.arrival * roomy, net.service * held, net.transfer * held])

    def jump(self, state: _State, kind: Array, u: tuple) -> tuple[_State, bool]:
        event, k = jnp.divmod(kind, len(self.model.demand))
        counts, fits, above, below = map(jnp.asarray, self._states)
        index, leaves = jnp.arange(state.nodes.size), 1.0 * (event != _ARRIVAL)
        source = self.pick(counts[k] * state.nodes, u[0])
        others = state.nodes - leaves * (index == source)  # a customer moves to another node
        target = self.pick(jnp.maximum(fits[k], leaves) * others, u[1])
        enters = (event != _DEPARTURE) * fits[k, target]

        def change(column: Callable[[Array], Array]) -> Array:
            left = leaves * (column(below[k, source]) - column(source))
            return left + enters * (column(above[k, target]) - column(target))

        return _State(
            state.nodes + change(lambda i: 1.0 * (index == i)),
            state.roomy + change(lambda i: fits[:, i]),
            state.customers + change(lambda i: counts[:, i]),
        ), True

    def observe(self, state: _State) -> Array:
        return state.nodes / self.n


def hamiltonian(net: Network, x: Array, momentum: Array, n: Any) -> Array:
    """A transfer is a departure and an arrival at once, so its sum over pairs of states factors."""
    counts, fits, above, below = list_states(net.demand, net.capacity)
    up = jnp.expm1(fits * (momentum[above] - momentum))
    down = jnp.expm1((counts > 0) * (momentum[below] - momentum))
    held = counts * x
    entering, leaving = up @ x, jnp.sum(held * down, axis=1)
    any_node = leaving * (1 + entering) + held.sum(axis=1) * entering
    own_node = jnp.sum(held * (up + down + up * down), axis=1)
    transfers = (any_node - own_node / n) / (1 - 1 / n)
    return net.arrival @ entering + net.service @ leaving + net.transfer @ transfers
