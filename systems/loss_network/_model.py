"""`LossNetwork`: the network with its fixed point, its process and its large-capacity limit."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .._arguments import is_known, per_class, whole
from ._fixed_point import FixedPoint
from ._network import Network
from ._process import Nodes, hamiltonian

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BRACKET = 1e-15  # the width at which bisection ends: a few roundings


class LossNetwork(Network):
    """Nodes of finite capacity, between which customers of several classes move or are lost.

    The state is the share of nodes that hold each vector of class counts, in the order of `states`.
    The metrics, for each class, are `load` (ρ), `blocking` and `customers` (the mean at a node).

    Args:
        arrival: λ, the rate of new customers at a node.
        transfer: γ, the rate at which a customer moves to another node.
        service: μ, the rate at which a customer leaves. It may be zero where γ is not.
        demand: A, the units of capacity that a customer takes.
        capacity: C, the units that a node has.

    >>> import meanfield as mf
    >>> network = LossNetwork(arrival=[0.68, 9], transfer=1, service=0, demand=[1, 20], capacity=20)
    >>> [eq.stability.kind for eq in mf.equilibria(network)]
    ['stable', 'saddle', 'stable']
    """

    def __init__(self, arrival: Any, transfer: Any, service: Any, demand: Any, capacity: int):
        self.arrival, self.transfer, self.service, demand = per_class(
            arrival=arrival, transfer=transfer, service=service, demand=demand
        )
        self.demand = tuple(whole(need, f"demand[{k}]") for k, need in enumerate(demand))
        self.capacity = whole(capacity, "capacity")

    def reduction(self) -> FixedPoint:
        return FixedPoint(self)

    def queue_rates(self, x: Array) -> tuple[Array, Array, Array]:
        raise mf.ModelError(
            "The customers of a loss network never wait: each is served at once, or lost. The "
            "metric blocking is the share that is lost."
        )

    def process(self, n: Any) -> Nodes:
        """`n` nodes, where a customer who moves goes to one of the others."""
        return Nodes(self, whole(n, "n", 2))

    def hamiltonian(self, x: Array, momentum: Array, n: Any) -> Array:
        return hamiltonian(self, x, momentum, n)

    def large_capacity_limit(self) -> dict[str, Array]:
        """Theorem 2: the metrics as C and λ grow in proportion, at this model's scale.

        Its `decay` is ω, in the probability e^(−ωA) that a customer is accepted.
        """
        if is_known(self) and not np.all(np.asarray(self.service) > 0):
            raise mf.ModelError("The large-capacity limit needs every service rate to be positive.")
        return _large_capacity_limit(self)

    def plot_landscape(self, ax: "Axes | None" = None) -> "Axes":
        """Draw φ over the loads of the first two classes, with the equilibria on it."""
        from ._landscape import plot_landscape

        return plot_landscape(self, ax)


@eqx.filter_jit
def _large_capacity_limit(net: LossNetwork) -> dict[str, Array]:
    import optimistix as optx

    demand = np.array(net.demand)

    def metrics(decay: Array) -> dict[str, Array]:
        blocking = -jnp.expm1(-decay * demand)
        load = net.arrival / (net.service + net.transfer * blocking)
        return {"load": load, "blocking": blocking, "customers": load * jnp.exp(-decay * demand)}

    def excess(decay: Array, overloaded: Array) -> Array:
        used = demand @ metrics(decay)["customers"] / net.capacity
        return jnp.where(overloaded, used - 1, -decay)

    use = demand @ (net.arrival / net.service) / net.capacity
    bracket = {"lower": 0.0, "upper": jax.lax.stop_gradient(jnp.log1p(use) + 1)}
    solver: Any = optx.Bisection(rtol=_BRACKET, atol=_BRACKET, flip=True)  # type: ignore[call-arg]
    root: optx.Solution = optx.root_find(
        excess, solver, jnp.zeros(()), use > 1, bracket, max_steps=128, throw=False
    )
    decay = jnp.where(use > 1, root.value, 0.0)
    return {**metrics(decay), "decay": decay}
