"""Each job joins the shortest of d queues, drawn from anywhere."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import meanfield as mf

from .._arguments import is_known, whole
from ._processes import RandomQueues
from ._queues import Queues, Solved, queue_metrics

_NEWTON_STEPS = 30  # the equation is convex, so from 0 they rise to its root
_MOST_POWER = 1e30  # finite, yet any load below 1 to this power is 0


class RandomChoice(Queues):
    """The limit of N queues where each job joins the shortest of `choices` drawn at random.

    The state is the law of a queue's length. The metrics are that law, `queue_length`, and its
    mean, `mean_queue`.

    Args:
        load: ρ, the arrival rate for each queue. The service rate is 1.
        choices: d. With 1 there is no choice, and each queue is M/M/1.
        levels: a fixed number of queue lengths; by default as many as are needed.

    >>> import meanfield as mf
    >>> print(f"{mf.equilibrium(RandomChoice(0.9)).metrics['mean_queue']:.6f}")
    2.352652
    """

    choices: int = 2

    def __init__(self, load: Any, choices: int = 2, levels: int | None = None) -> None:
        self._read(load, levels)
        self.choices = whole(choices, "choices")

    def _policy(self) -> str:
        return "no choice" if self.choices == 1 else f"{self.choices} random choices"

    def initial_state(self) -> Array:
        """Every queue empty."""
        return jnp.asarray(np.eye(1, self.cutoff)[0])

    def _arrivals(self, x: Array) -> Array:
        # A job joins a queue of length m when all d drawn have at least m, but not all more.
        all_longer = jnp.cumsum(x[::-1])[::-1] ** self.choices
        return self.load * (all_longer[:-1] - all_longer[1:])

    def drift(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return -jnp.diff(jnp.pad(self._arrivals(x) - x[1:], 1))

    def lyapunov(self, x: Array) -> Array:
        """The L1 distance of the tails P(queue ≥ m) from those of the equilibrium."""
        if is_known(self.load) and np.asarray(self.load) >= 1:
            raise mf.ModelError(Solved.obstacle(self.reduction(), x))
        return jnp.abs(jnp.cumsum(x[:0:-1])[::-1] - self._cut_tails()).sum()

    def _cut_tails(self) -> Array:
        """Those of the equilibrium at this cut-off, where jobs are lost at some rate ε.

        They obey s[m + 1] = ρ·s[m]ᵈ − ε. Newton's method finds the ε that makes the next one 0.
        """

        def tails(lost: Array) -> Array:
            def following(s: Array, _: None) -> tuple[Array, Array]:
                return (new := self.load * s**self.choices - lost), new

            return lax.scan(following, jnp.ones(()), length=self.cutoff)[1]

        def newton(_: int, lost: Array) -> Array:
            values, slopes = jax.jvp(tails, (lost,), (jnp.ones(()),))
            return lost - values[-1] / slopes[-1]

        return tails(lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros(())))[:-1]

    def hamiltonian(self, x: Array, momentum: Array, n: Any) -> Array:
        rise = jnp.diff(momentum)
        return self._arrivals(x) @ jnp.expm1(rise) + x[1:] @ jnp.expm1(-rise)

    def queue_rates(self, x: Array) -> tuple[Array, Array, Array]:
        # The arrivals for each queue of a length, (aᵈ − bᵈ)/(a − b), by doubling d.
        a = jnp.cumsum(x[::-1])[::-1]
        b, ratio, d = jnp.append(a[1:], 0.0), jnp.ones_like(a), 1
        for bit in f"{self.choices:b}"[1:]:
            ratio, d = ratio * (a**d + b**d), 2 * d
            ratio, d = (a * ratio + b**d, d + 1) if bit == "1" else (ratio, d)
        return x, self.load * ratio, jnp.ones(())

    def process(self, n: Any) -> RandomQueues:
        """`n` queues, from which the choices are drawn with replacement."""
        return RandomQueues(self, n)

    def metrics(self, x: Array) -> dict[str, Array]:
        return queue_metrics(jnp.asarray(x))

    def reduction(self) -> "_ClosedForm":
        return _ClosedForm(self)


class _ClosedForm(Solved):
    """The unknown is the share s of busy servers, and P(queue ≥ m) = s^(1 + d + … + d^(m−1))."""

    def solution(self) -> Array:
        return self.load

    def initial_state(self) -> Array:
        return jnp.zeros(())

    def drift(self, z: Array) -> Array:
        return self.load - z

    def tail(self, z: Array, levels: Array) -> Array:
        d = self.queues.choices
        power = levels
        if d > 1:
            power = jnp.round(jnp.minimum(float(d) ** levels - 1, _MOST_POWER) / (d - 1))
        # The low powers are spelled out, since z**0 has no derivative at z = 0.
        return jnp.where(power == 0, 1.0, jnp.where(power == 1, z, z ** jnp.maximum(power, 2.0)))

    def lift(self, z: Array) -> Array:
        return -jnp.diff(self.tail(z, jnp.arange(self.queues.cutoff + 1)))

    def restrict(self, x: Array) -> Array:
        return x[1:].sum()

    def metrics(self, z: Array) -> dict[str, Array]:
        mean = z / (1 - z) if self.queues.choices == 1 else self.tail(z, jnp.arange(1, 64)).sum()
        return {"queue_length": self.lift(z), "mean_queue": mean}

    def uniqueness(self) -> str:
        return "the balance equations have one solution with finite queues."

    def sparse_jacobian(self, z: Array) -> tuple[Any, int]:
        import scipy.sparse

        # In the coordinates P(queue ≥ m) it is tridiagonal, and so similar to a symmetric matrix.
        d, n = self.queues.choices, self.queues.cutoff - 1
        up = d * float(z) * np.asarray(self.tail(z, jnp.arange(1, n + 1))) ** (d - 1)
        side = np.sqrt(up[:-1])
        return scipy.sparse.diags_array([side, -1 - up, side], offsets=[-1, 0, 1]), n
