"""The network's vector field, its two energy functions and its large-capacity limit."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

import meanfield as mf

from .._arguments import is_known, per_class, whole
from .._arithmetic import take
from ._fixed_point import FixedPoint
from ._occupancy import occupancy
from ._process import Nodes, hamiltonian
from ._states import list_states

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CAPACITY = 1_000_000


class LossNetwork(mf.Model):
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

    demand: tuple[int, ...]
    capacity: int
    arrival: Array = mf.rate()
    transfer: Array = mf.rate()
    service: Array = mf.rate()

    def __init__(self, arrival: Any, transfer: Any, service: Any, demand: Any, capacity: int):
        self.arrival, self.transfer, self.service, demand = per_class(
            arrival=arrival, transfer=transfer, service=service, demand=demand
        )
        self.demand = tuple(whole(need, f"demand[{k}]") for k, need in enumerate(demand))
        self.capacity = whole(capacity, "capacity")

    def __check_init__(self) -> None:
        if self.capacity > _MOST_CAPACITY:
            raise mf.ModelError(
                f"capacity is {self.capacity:,}, over the limit of {_MOST_CAPACITY:,}. Scale the "
                f"capacity and the arrivals down together, and use large_capacity_limit()."
            )
        if is_known(self):
            stuck = np.flatnonzero(
                (np.asarray(self.transfer) == 0) & (np.asarray(self.service) == 0)
            )
            if stuck.size:
                raise mf.ModelError(
                    f"transfer[{stuck[0]}] and service[{stuck[0]}] are both 0, so that class never "
                    f"leaves a node. Make one of them positive."
                )

    @property
    def states(self) -> np.ndarray:
        """The class counts of each state, one row for each."""
        return list_states(self.demand, self.capacity).counts.T.astype(int)

    @property
    def space(self) -> mf.Simplex:
        return mf.Simplex()

    def state_names(self) -> list[str]:
        return [f"x{counts}" for counts in self.states.tolist()]

    def initial_state(self) -> Array:
        """Every node empty."""
        return jnp.asarray(np.eye(1, list_states(self.demand, self.capacity).counts.shape[1])[0])

    def drift(self, x: Array) -> Array:
        """The vector field (3)."""
        x, states = jnp.asarray(x), list_states(self.demand, self.capacity)
        entering, leaving = self._offered(x), self.transfer + self.service
        # Narrow tables are read sooner. The barrier keeps the compiler from widening them again.
        tables = states.counts.astype(np.float32), states.fits.astype(np.float32), jnp.pad(x, 1)
        counts, roomy, padded = (a.astype(float) for a in lax.optimization_barrier(tables))
        change, departures = jnp.zeros_like(x), jnp.zeros_like(x)
        for k, (n, fits) in enumerate(zip(counts, roomy)):
            if k + 1 < len(counts):  # a neighbour that does not exist is read from the padding
                above = take(padded, (states.above[k] + 1) * (states.fits[k] > 0))
                below = take(padded, (states.below[k] + 1) * (states.counts[k] > 0))
            else:  # in lexicographic order, the last class's neighbours are the next states
                above, below = padded[2:] * fits, jnp.where(n > 0, padded[:-2], 0)
            change += entering[k] * below + leaving[k] * (n + 1) * above
            departures += entering[k] * fits + leaving[k] * n
        return change - departures * x

    def _offered(self, x: Array) -> Array:
        """The rate at which each class arrives at a node, from outside and from other nodes."""
        return self.arrival + self.transfer * (list_states(self.demand, self.capacity).counts @ x)

    def metrics(self, x: Array) -> dict[str, Array]:
        x, states = jnp.asarray(x), list_states(self.demand, self.capacity)
        return {
            "load": self._offered(x) / (self.transfer + self.service),
            "blocking": (1 - states.fits) @ x,
            "customers": states.counts @ x,
        }

    def reduction(self) -> FixedPoint:
        return FixedPoint(self)

    def process(self, n: Any) -> Nodes:
        """`n` nodes, where a customer who moves goes to one of the others."""
        return Nodes(self, whole(n, "n", 2))

    def hamiltonian(self, x: Array, momentum: Array, n: Any) -> Array:
        return hamiltonian(self, x, momentum, n)

    def lyapunov(self, x: Array) -> Array:
        """The function g of (15)."""
        x = jnp.maximum(jnp.asarray(x), 0)  # a solver leaves entries just below zero
        counts = list_states(self.demand, self.capacity).counts
        customers, offered = counts @ x, self._offered(x)
        # ∫₀ᵐ log(λ + γu) du = m·(log(λ + γm) − 1 + log(1 + r)/r), with r = γm/λ.
        r = self.transfer * customers / jnp.where(self.arrival > 0, self.arrival, 1.0)
        wide = jnp.where(r > 1e-4, r, 1.0)
        ratio = jnp.where(r > 1e-4, jnp.log1p(wide) / wide, 1 - r / 2 + r**2 / 3 - r**3 / 4)
        integral = xlogy(customers, offered / (self.transfer + self.service))
        integral += customers * (jnp.where(self.arrival > 0, ratio, 0.0) - 1)
        return jnp.sum(xlogy(x, x) + x * gammaln(counts + 1).sum(axis=0)) - integral.sum()

    def energy(self, load: Any) -> Array:
        """The function φ of (18), whose critical points are the loads of the equilibria.

        A class without transfers has the fixed load λ/μ. Its entry of `load` counts only through
        a term that is least there.
        """
        (load,) = per_class(len(self.demand), load=load)
        return _energy(self, load)

    def energy_hessian(self, load: Any) -> Array:
        """The Hessian of φ. At an equilibrium it has as many negative eigenvalues as that of g."""
        (load,) = per_class(len(self.demand), load=load)
        return _energy_hessian(self, load)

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
def _energy(net: LossNetwork, load: Array) -> Array:
    mobile = net.transfer > 0
    fixed = net.arrival / jnp.where(mobile, 1.0, net.service)
    _, log_partition = occupancy(jnp.where(mobile, load, fixed), net.demand, net.capacity)
    terms = (net.transfer + net.service) * load
    terms -= net.arrival * jnp.log(jnp.where((net.arrival == 0) & (load == 0), 1.0, load))
    return jnp.sum(terms / jnp.where(mobile, net.transfer, net.service)) - log_partition


_energy_hessian = eqx.filter_jit(jax.hessian(_energy, argnums=1))


@eqx.filter_jit
def _large_capacity_limit(net: LossNetwork) -> dict[str, Array]:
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
    solver: Any = optx.Bisection(rtol=1e-15, atol=1e-15, flip=True)  # type: ignore[call-arg]
    root: optx.Solution = optx.root_find(
        excess, solver, jnp.zeros(()), use > 1, bracket, max_steps=128, throw=False
    )
    decay = jnp.where(use > 1, root.value, 0.0)
    return {**metrics(decay), "decay": decay}
