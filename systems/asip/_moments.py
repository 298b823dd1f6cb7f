"""The exact equations for the first two moments, and their equilibria."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import meanfield as mf

from .. import _limits as limits
from ._tandem import Tandem, mean_drift


class Flux(mf.Reduction):
    """At equilibrium one flux z = λ passes every gate."""

    lattice: "Tandem | Covariances"

    def solution(self) -> Array:
        return self.lattice.arrival

    def initial_state(self) -> Array:
        return jnp.zeros(())

    def drift(self, z: Array) -> Array:
        return self.lattice.arrival - z

    def lift(self, z: Array) -> Array:
        return z / self.lattice.gates

    def restrict(self, x: Array) -> Array:
        return self.lattice.gates[0] * x.ravel()[0]

    def metrics(self, z: Array) -> dict[str, Array]:
        return self.lattice.metrics(self.lift(z))

    def uniqueness(self) -> str:
        return "the equations are triangular, and linear in each new unknown."

    def sparse_jacobian(self, z: Array) -> tuple[Any, int]:
        import scipy.sparse

        # A triangular Jacobian's eigenvalues are its diagonal. The slowest come first.
        slowest = np.sort(self._relaxation_rates())[:64]
        return scipy.sparse.diags_array(-slowest), len(slowest)

    def _relaxation_rates(self) -> np.ndarray:
        return np.asarray(self.lattice.gates)


class Covariances(mf.Model):
    """Row 0 of the state holds the means, and the other rows the covariance matrix."""

    arrival: Array = mf.rate()
    gates: Array = mf.rate(positive=True)

    def __check_init__(self) -> None:
        limits.COVARIANCE_SITES.require(
            self.gates.size,
            "Early sites do not feel later ones, so a shorter lattice has the same.",
        )

    def initial_state(self) -> Array:
        return jnp.zeros((self.gates.size + 1, self.gates.size))

    def drift(self, x: Array) -> Array:
        means, covariance = x[0], x[1:]

        def transport(matrix: Array) -> Array:
            return -jnp.diff(jnp.pad(self.gates[:, None] * matrix, ((1, 0), (0, 0))), axis=0)

        # An opening moves a whole batch, and so adds its second moment as noise to both sites.
        batches = self.gates * (jnp.diag(covariance) + means**2)
        noise = jnp.diag(batches + jnp.append(self.arrival, batches[:-1]))
        noise -= jnp.diag(batches[:-1], 1) + jnp.diag(batches[:-1], -1)
        change = transport(covariance) + transport(covariance.T).T + noise
        return jnp.vstack([mean_drift(self.arrival, self.gates, means), change])

    def metrics(self, x: Array) -> dict[str, Array]:
        return {"occupancy": x[0], "mean_load": x[0].sum(), "covariance": x[1:]}

    def reduction(self) -> "_SteadyCovariances":
        return _SteadyCovariances(self)


class _SteadyCovariances(Flux):
    def lift(self, z: Array) -> Array:
        """The covariances row by row: each entry follows from those above it and to its left."""
        gates, means = self.lattice.gates, z / self.lattice.gates
        before, sites = jnp.append(0.0, gates[:-1]), np.arange(gates.size)

        def row(state: tuple[Array, Array], i: Any) -> tuple[tuple[Array, Array], Array]:
            above, entering = state
            variance = means[i] ** 2 + (2 * before[i] * above[i] + entering) / gates[i]
            batch = gates[i] * (variance + means[i] ** 2)
            source = (before[i] * above - (sites == i + 1) * batch) / (gates[i] + gates)
            terms = (
                (sites > i) * before / (gates[i] + gates),
                jnp.where(sites > i, source, (sites == i) * variance),
            )
            _, values = lax.associative_scan(lambda a, b: (a[0] * b[0], b[0] * a[1] + b[1]), terms)
            return (values, batch), values

        _, upper = lax.scan(row, (jnp.zeros_like(gates), z), sites)
        return jnp.vstack([means, upper + jnp.triu(upper, 1).T])

    def _relaxation_rates(self) -> np.ndarray:
        # A mean and a variance relax at their gate's rate, and a covariance at the sum of two.
        gates = np.sort(self.lattice.gates)[:64]
        return np.r_[gates, ((gates[:, None] + gates) / (1 + np.eye(len(gates)))).ravel()]
