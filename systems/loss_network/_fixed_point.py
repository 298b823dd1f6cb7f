"""The fixed-point equation (9), with one unknown for each class."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import meanfield as mf

from .._tolerances import LOG_HUGE, TINY
from ._network import Network
from ._occupancy import admission, plain_blocking
from ._states import count_states, list_states


class FixedPoint(mf.Reduction):
    """λ_k = ρ_k (μ_k + γ_k B_k(ρ)), in the unknowns z = log(ρ/λ), which stay finite at λ = 0.

    At a root its Jacobian is a positive diagonal matrix times minus the Hessian of φ. So by
    Theorem 3 it has as many unstable directions as the full vector field.
    """

    network: Network

    def _load(self, z: Array) -> Array:
        return self.network.arrival * jnp.exp(z)

    def drift(self, z: Array) -> Array:
        net = self.network
        blocking, _ = admission(self._load(z), net.demand, net.capacity)
        # Without service a light load's blocking underflows; the floor keeps z rising there.
        return -z - jnp.log(net.service + net.transfer * blocking + TINY * net.transfer)

    def plain_drift(self, z: Array) -> Array:
        net = self.network
        blocking = plain_blocking(self._load(z), net.demand, net.capacity)
        return jnp.exp(-z) - net.service - net.transfer * blocking

    def initial_state(self) -> Array:
        return -jnp.log(self.network.service + self.network.transfer)

    @property
    def space(self) -> mf.Box:
        # By (7), with between 0 and C/A customers; with a margin, to keep every root inside.
        net, empty = self.network, self.initial_state()
        most = net.transfer * (net.capacity // np.array(net.demand))
        rise = jnp.where(net.arrival > 0, jnp.log1p(most / net.arrival), LOG_HUGE)
        return mf.Box(empty - 0.1, jnp.minimum(empty + rise, -jnp.log(net.service)) + 0.1)

    def metrics(self, z: Array) -> dict[str, Array]:
        load = self._load(z)
        blocked, accepted = admission(load, self.network.demand, self.network.capacity)
        return {"load": load, "blocking": blocked, "customers": load * accepted}

    def lift(self, z: Array) -> Array:
        """The product form (6)."""
        from scipy.special import gammaln

        net, load = self.network, self._load(z)
        counts = list_states(net.demand, net.capacity).counts
        # A class without load is a power of zero, which keeps its first two derivatives.
        idle = (load == 0)[:, None]
        small = jnp.where(counts == 0, 1.0, jnp.where(counts < 3, load[:, None], 0.0))
        small *= jnp.where(counts == 2, load[:, None], 1.0)
        logs = counts * jnp.log(jnp.where(idle, 1.0, load[:, None])) - gammaln(counts + 1)
        logs = logs.sum(axis=0)
        logs -= lax.stop_gradient(jnp.where((idle & (counts > 0)).any(axis=0), 0.0, logs).max())
        weights = jnp.exp(jnp.minimum(logs, LOG_HUGE)) * jnp.where(idle, small, 1.0).prod(axis=0)
        return weights / weights.sum()

    def restrict(self, x: Array) -> Array:
        net = self.network
        values = net.metrics(x)
        quiet = -jnp.log(net.service + net.transfer * values["blocking"])
        return jnp.where(net.arrival > 0, jnp.log(values["load"] / net.arrival), quiet)

    def uniqueness(self) -> str | None:
        if len(set(self.network.demand)) == 1:
            return "with equal demands there is exactly one equilibrium (Proposition 2)."
        return None

    def stable_dimensions(self) -> int:
        net = self.network
        return count_states(net.demand, net.capacity) - 1 - len(net.demand)
