"""The network's parameters, its vector field and its two energy functions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

import meanfield as mf

from .. import _limits as limits
from .._arguments import is_known, per_class
from .._arithmetic import take
from .._tolerances import SERIES_RADIUS
from ._occupancy import occupancy
from ._states import list_states


class Network(mf.Model):
    """The part of `LossNetwork` that its fixed point, its process and its picture are built on."""

    demand: tuple[int, ...]
    capacity: int
    arrival: Array = mf.rate()
    transfer: Array = mf.rate()
    service: Array = mf.rate()

    def __check_init__(self) -> None:
        limits.CAPACITY.require(
            self.capacity,
            "Scale the capacity and the arrivals down together, and use large_capacity_limit().",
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

    def lyapunov(self, x: Array) -> Array:
        """The function g of (15)."""
        x = jnp.maximum(jnp.asarray(x), 0)  # a solver leaves entries just below zero
        counts = list_states(self.demand, self.capacity).counts
        customers, offered = counts @ x, self._offered(x)
        # ∫₀ᵐ log(λ + γu) du = m·(log(λ + γm) − 1 + log(1 + r)/r), with r = γm/λ.
        r = self.transfer * customers / jnp.where(self.arrival > 0, self.arrival, 1.0)
        wide = jnp.where(r > SERIES_RADIUS, r, 1.0)
        ratio = jnp.where(
            r > SERIES_RADIUS, jnp.log1p(wide) / wide, 1 - r / 2 + r**2 / 3 - r**3 / 4
        )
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


@eqx.filter_jit
def _energy(net: Network, load: Array) -> Array:
    mobile = net.transfer > 0
    fixed = net.arrival / jnp.where(mobile, 1.0, net.service)
    _, log_partition = occupancy(jnp.where(mobile, load, fixed), net.demand, net.capacity)
    terms = (net.transfer + net.service) * load
    terms -= net.arrival * jnp.log(jnp.where((net.arrival == 0) & (load == 0), 1.0, load))
    return jnp.sum(terms / jnp.where(mobile, net.transfer, net.service)) - log_partition


_energy_hessian = eqx.filter_jit(jax.hessian(_energy, argnums=1))
