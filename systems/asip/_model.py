"""`ASIP`: the lattice, and the way to everything about it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

import meanfield as mf

from .._arguments import number, numbers, whole
from .._limits import SITES
from . import _limits
from ._lattice import LatticeRun, Lattices, lattices, simulate
from ._moments import Covariances, Flux
from ._tandem import Tandem

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class ASIP(Tandem):
    """Particles enter site 1, and all at a site move on together whenever its gate opens.

    The state is the mean number at each site, whose ODE is exact. The metrics are that vector,
    `occupancy`, and its sum, `mean_load`. The five observables of the paper are laws.

    Args:
        arrival: λ.
        gates: μ, the opening rate of each gate.

    >>> lattice = ASIP(arrival=1.5, gates=[1, 2, 2, 4])
    >>> print(f"{lattice.busy_period.mean():.7f} {lattice.load.pmf(0):.8f}")
    6.3515625 0.09499072
    """

    def __init__(self, arrival: Any, gates: Any) -> None:
        self.arrival = number(arrival, "arrival")
        if not sum(np.size(leaf) for leaf in jax.tree.leaves(gates)):
            raise mf.ModelError("gates is empty, but the lattice needs at least one gate.")
        self.gates = numbers(gates, "gates").reshape(-1)

    @classmethod
    def balanced(cls, arrival: Any, profile: Callable[[float], float], sites: int) -> "ASIP":
        """The lattice (55), where site k holds a particle for profile(k/n)/n on average."""
        SITES.require(n := whole(sites, "sites"), "Its limits() hold for any larger number.")
        return cls(arrival, n / _limits.profile_values(profile, np.arange(1, n + 1) / n))

    def reduction(self) -> Flux:
        return Flux(self)

    def process(self, n: Any) -> Lattices:
        """The mean of `n` independent lattices. For the observables of one, see `simulate`."""
        return lattices(self, n)

    def hamiltonian(self, x: Array, momentum: Array, n: Any) -> Array:
        raise mf.ModelError(
            "The ASIP's ODE is exact, so there is nothing to correct. with_covariances() gives "
            "its fluctuations."
        )

    def queue_rates(self, x: Array) -> tuple[Array, Array, Array]:
        raise mf.ModelError(
            "The ASIP's particles move in batches, and are no jobs at a server. The law of their "
            "time in the lattice is its traversal_time."
        )

    def with_covariances(self) -> mf.Model:
        """The exact ODE for the means and the covariances, which adds the metric `covariance`."""
        return Covariances(self.arrival, self.gates)

    def limits(self, regime: str, profile: Callable | None = None) -> dict[str, mf.laws.Law]:
        """Each observable's limit law, in the observable's own units.

        Args:
            regime: `"heavy_traffic"`, `"large_system"` or `"balanced"`.
            profile: φ(u) for the balanced regime; by default the steps that the gates make.
        """
        return _limits.limits(self, regime, profile)

    def distances(self, observables: Any = _limits.OBSERVABLES) -> "pd.DataFrame":
        """For each observable and regime, the distance from the exact law to the limit.

        It is Lévy's distance, on the scale of the observable's mean: between 0 and 1, and small
        where the limit applies.
        """
        return _limits.distances(self, observables)

    def plot_limits(self, observable: str, ax: "Axes | None" = None) -> "Axes":
        """Draw an observable's exact cdf, and those of its three limits."""
        return _limits.plot_limits(self, observable, ax)

    def simulate(self, ts: Any, seed: int = 0, replicas: int = 1) -> LatticeRun:
        """Simulate the lattice exactly, from empty at `ts[0]`. The same seed gives the same run.

        Ctrl-C returns what is done, with NaN for the rest.
        """
        return simulate(self, ts, seed, replicas)
