"""Solving with shift·I − J, where J is a birth-death chain for each class plus their coupling.

In the tails s[n] = x[n] + x[n + 1] + … for n ≥ 1, no mass is conserved, so any shift will do. There
each chain is tridiagonal, and Woodbury's formula adds the coupling: one number for each class.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def resolvent(
    x: Array, shift: Array, arrival: Array, service: Callable, share: Array, factors: np.ndarray
) -> Callable[[Array], Array]:
    """`service` maps the contention of every class to the rate at which each is served."""
    rate, push = jax.linearize(service, x @ factors)
    up, down = arrival / share, factors[1:, None] * rate / share

    def eliminate(spare: Array, down: Array) -> tuple[Array, Array]:
        # What the diagonal has beyond `down` is a sum of positive terms, so no digits are lost.
        excess = shift + up * spare
        return excess / (excess + down), 1 / (excess + down)

    _, inverses = lax.scan(eliminate, jnp.ones_like(up), down)

    def sweep(b: Array, weights: Array, reverse: bool) -> Array:
        def step(before: Array, row: tuple) -> tuple[Array, Array]:
            return (value := row[0] + row[1] * before), value

        return lax.scan(step, jnp.zeros_like(up), (b, weights), reverse=reverse)[1]

    def chains(b: Array) -> Array:
        return sweep(sweep(b * inverses, up * inverses, False), down * inverses, True)

    contention = np.diff(factors)
    reply = chains(-factors[1:, None] * x.T[1:] / share)  # to a unit more of service
    coupling = jax.vmap(push, out_axes=1)(jnp.eye(len(x)))
    closed = jnp.linalg.solve(jnp.eye(len(x)) - coupling * (contention @ reply), coupling)

    def solve(b: Array) -> Array:
        tails = chains(sweep(b.T[1:], jnp.ones_like(down), True))
        tails += reply * (closed @ (contention @ tails))
        return -jnp.diff(jnp.pad(tails, ((1, 1), (0, 0))), axis=0).T

    return solve
