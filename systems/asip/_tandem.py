"""The sites in series: their mean occupancies, and the exact laws of the five observables."""

import jax.numpy as jnp
from jax import Array

import meanfield as mf

from ._exact import BusyPeriod, DrainingTime, first_occupied


def mean_drift(arrival: Array, gates: Array, means: Array) -> Array:
    return -jnp.diff(jnp.append(arrival, gates * means))


class Tandem(mf.Model):
    """The part of `ASIP` that its moments, its limits and its simulations are built on."""

    arrival: Array = mf.rate()
    gates: Array = mf.rate(positive=True)

    @property
    def space(self) -> mf.Box:
        return mf.Box(0)

    def initial_state(self) -> Array:
        """The empty lattice."""
        return jnp.zeros_like(self.gates)

    def drift(self, x: Array) -> Array:
        return mean_drift(self.arrival, self.gates, jnp.asarray(x))

    def metrics(self, x: Array) -> dict[str, Array]:
        return {"occupancy": x, "mean_load": jnp.sum(jnp.asarray(x))}

    def lyapunov(self, x: Array) -> Array:
        """The L1 distance to the equilibrium. A site's excess only moves on, or leaves."""
        return jnp.abs(x - self.arrival / self.gates).sum()

    @property
    def traversal_time(self) -> mf.laws.Hypoexponential:
        """The time that a particle takes through the lattice: (1)."""
        return mf.laws.Hypoexponential(self.gates)

    @property
    def load(self) -> mf.laws.Discrete:
        """The number of particles in the lattice: (6)."""
        return mf.laws.MixedPoisson(self.arrival, self.traversal_time)

    @property
    def busy_period(self) -> BusyPeriod:
        """The time for which the lattice stays occupied: (11). It also has `log_mean()`."""
        return BusyPeriod(self.arrival, self.traversal_time)

    @property
    def first_occupied(self) -> mf.laws.Discrete:
        """The first site that holds a particle, from 1; infinite in an empty lattice: (14)."""
        return first_occupied(self.arrival, self.gates)

    @property
    def draining_time(self) -> mf.laws.Continuous:
        """The time to empty once arrivals stop, with an atom at 0: (17)."""
        return DrainingTime(self.arrival, self.traversal_time)
