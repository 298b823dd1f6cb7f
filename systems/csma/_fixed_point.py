"""The equilibrium's self-consistency equation, with one unknown for each class."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .._arguments import is_known
from .._tolerances import NEGLIGIBLE
from ._elimination import air_time, unblocked
from ._network import Network, last_factor

# Within this of 1, a queue cannot be told from a saturated one.
CRITICAL = 1e-12
# A ceiling on the weights that is out of reach for a feasible load, and keeps a root for any other.
_UNREACHED = 1e10
_NEAR_CEILING = 0.1  # past this share of it, the load is on the edge of the capacity region


class FixedPoint(mf.Reduction):
    """A node of class c is a queue with the traffic intensity r = λ/(ν·π(Ω₋c)) = λ·exp(z).

    Its class contends with a share of its back-off rate, which sets π in turn. With unbounded
    buffers that share is r up to `ceiling`, where the class saturates. So there is always one
    solution: the equilibrium (7) or, in overload, the state that the flow goes to.
    """

    network: Network
    ceiling: Array | float

    def intensity(self, z: Array) -> Array:
        return self.network.arrival * jnp.exp(z)

    def contention(self, z: Array) -> Array:
        r = self.intensity(z)
        if self.network.buffer is None:
            return jnp.where(r < self.ceiling, r, self.ceiling)
        x = self.lift(z)
        return x @ self.network._factors(x.shape[1])

    def drift(self, z: Array) -> Array:
        net = self.network
        free = unblocked(net.graph, net.backoff / net.transmission * self.contention(z))
        return -jnp.log(net.backoff * free) - z

    def initial_state(self) -> Array:
        return -jnp.log(self.network.backoff)

    def is_equilibrium(self, z: Array) -> Array:
        below = jnp.all(self.intensity(z) < self.ceiling * (1 - CRITICAL))
        return below | (self.network.buffer is not None)

    def obstacle(self, z: Array) -> str:
        net = self.network
        time, tight = air_time(net.graph, net.arrival / net.transmission)
        if time >= 1 - NEGLIGIBLE:
            return (
                f"The load is outside the capacity region: {net.graph.names(tight)} would need the "
                f"medium for {time:.4g} of the time, so no back-off rates help. Scale the arrivals "
                f"by less than {1 / time:.4g}, or raise the transmission rates."
            )
        needed = np.asarray(needed_activity(net, net.arrival / net.transmission))
        over = np.flatnonzero(needed >= min(needed.max(), self.ceiling * (1 - NEGLIGIBLE)))
        worst, label = int(np.argmax(needed)), net.graph.classes[int(np.argmax(needed))]
        return (
            f"The load is feasible, but the queues of {net.graph.names(over)} grow without bound: "
            f"class {label!r} needs activity {needed[worst]:.4g} ≥ {self.ceiling:.4g}. Raise "
            f"backoff[{worst}] or lower arrival[{worst}]."
        )

    def uniqueness(self) -> str | None:
        net = self.network
        if net.buffer is None:
            return "the throughput map is invertible, so there is one equilibrium (Theorem 3.2)."
        if np.all(np.diff(net._factors(net.cutoff)) >= 0):
            return "contention rises and throughput falls with a queue's load, so they meet once."
        return None

    def lift(self, z: Array) -> Array:
        """The birth-death law x[n + 1] = x[n]·r/f(n + 1), which is (7) for f = 1."""
        net, r = self.network, self.intensity(z)[:, None]
        if net._is_plain:
            return (1 - r) * jnp.cumprod(jnp.where(np.arange(net.cutoff) == 0, 1.0, r), axis=1)
        levels, idle = np.arange(net.cutoff), r == 0
        logs = levels * jnp.log(jnp.where(idle, 1.0, r))
        logs -= np.cumsum(np.log(np.r_[1, net._factors(net.cutoff)[1:]]))
        first = (levels == 0) + (levels == 1) * r / net._factors(2)[1]  # with its slope at r = 0
        return jnp.where(idle, first / first.sum(1, keepdims=True), jax.nn.softmax(logs, axis=1))

    def restrict(self, x: Array) -> Array:
        return -jnp.log(self.network._departure_rates(x))

    def tail(self, z: Array, levels: Array) -> Array | None:
        return jnp.max(self.intensity(z)) ** levels if self.network._is_plain else None

    def metrics(self, z: Array) -> dict[str, Array]:
        net, r = self.network, self.intensity(z)
        if not net._is_plain:
            return net._metrics_at(self.lift(z), jnp.exp(-z))
        mean = r / (1 - r)
        return {"activity": r, "throughput": net.arrival, "mean_queue": mean, "waiting_time": mean}

    def stable_dimensions(self) -> int | None:
        # A queue answers a change in its service rate through the autocorrelation of "not empty",
        # and the classes are coupled by a covariance matrix. So every eigenvalue is negative.
        net = self.network
        return len(net.classes) * (net.cutoff - 2) if net._is_plain else None

    def sparse_jacobian(self, z: Array) -> tuple[Any, int] | None:
        """In the unknowns δP(queue ≥ n)/ξ^((n − 1)/2), then the change of each service rate."""
        import scipy.sparse as sparse

        net, n = self.network, self.network.cutoff - 1
        if not net._is_plain:
            return None
        r, service, share = map(np.asarray, (self.intensity(z), jnp.exp(-z), net.share))
        side = np.outer(service * np.sqrt(r) / share, np.arange(1, n + 1) < n).ravel()[:-1]
        queues = sparse.diags_array(
            [side, np.repeat(-service * (1 + r) / share, n), side], offsets=[-1, 0, 1]
        )
        reply = (r[:, None] - 1) * r[:, None] ** (np.arange(2, n + 2) / 2) / share[:, None]
        coupling = _coupling(net, r)
        first = sparse.kron(sparse.eye_array(len(r)), sparse.eye_array(1, n))
        blocks = [
            [queues, sparse.block_diag(list(reply[:, :, None]))],
            [sparse.csr_array(np.asarray(coupling)) @ first, -sparse.eye_array(len(r))],
        ]
        return sparse.block_array(blocks), len(r) * n


def fixed_point(net: Network) -> FixedPoint:
    """The network's equation: a class saturates at the back-off rate of a very long queue."""
    return FixedPoint(net, last_factor(net.backoff_factor))


def root_of(equation: FixedPoint) -> Array:
    """The root of the fixed-point equation by itself, which exists in overload too."""
    return mf.equilibrium(equation).x


def needed_activity(net: Network, shares: Array) -> Array:
    defaults = dict.fromkeys(["share", "levels", "buffer", "backoff_factor"])
    basic = net.replace(arrival=shares * net.transmission, **defaults)
    ceiling = _UNREACHED * basic.transmission / basic.backoff
    equation = FixedPoint(basic, ceiling)
    needed = equation.intensity(root_of(equation))
    if not is_known(needed < ceiling):
        return needed * jnp.where(jnp.all(needed < _NEAR_CEILING * ceiling), 1.0, jnp.nan)
    if np.any(over := needed > _NEAR_CEILING * ceiling):
        raise mf.NoEquilibriumError(
            f"These shares of time are outside the capacity region, or on its edge, at "
            f"{net.graph.names(np.flatnonzero(over))}. Lower them, or their neighbours'."
        )
    return needed


@jax.jit
def _coupling(net: Network, activity: Any) -> Array:
    def service(activity: Array) -> Array:
        return net.backoff * unblocked(net.graph, net.backoff / net.transmission * activity)

    return jax.jacfwd(service)(activity)
