"""The law of the capacity in use at a node, by the Kaufman–Roberts recursion.

With loads ρ, the weight of c units in use is q(c) = Σ_k A_k ρ_k q(c − A_k) / c, and q(0) = 1.
Since ∂q(c)/∂ρ_k = q(c − A_k), derivatives of any order need no second pass through the recursion.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_NOTHING = -(2**40)  # the exponent of zero


def _power_of_two(exponent: Array) -> Array:
    """2 to a power of at most 0; zero where that underflows."""
    return lax.bitcast_convert_type(jnp.maximum(exponent + 1023, 0) << 52, jnp.float64)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def occupancy(load: Array, demand: tuple[int, ...], capacity: int) -> tuple[Array, Array]:
    """The probability that 0, …, C units are in use, and the log of the partition function Z."""
    # Each weight has an exponent of its own, so none overflows, and no logarithm costs digits.
    pad = min(max(demand), capacity + 1)
    back = pad - np.minimum(demand, pad)
    offered = np.array(demand) * load

    def extend(c: Array, weights: tuple[Array, Array]) -> tuple[Array, Array]:
        fractions, exponents = (w.at[c + back].get(mode="promise_in_bounds") for w in weights)
        terms = offered * fractions
        top = jnp.max(jnp.where(terms != 0, exponents, _NOTHING))
        total = jnp.sum(terms * _power_of_two(jnp.minimum(exponents - top, 0))) / c
        shift = (lax.bitcast_convert_type(total, jnp.int64) >> 52 & 2047) - 1023
        new = total * lax.bitcast_convert_type(1023 - shift << 52, jnp.float64), top + shift
        return jax.tree.map(
            partial(lax.dynamic_update_index_in_dim, index=c + pad, axis=0), weights, new
        )

    first = jnp.arange(pad + capacity + 1) == pad
    start = first.astype(float), jnp.where(first, 0, _NOTHING)
    fractions, exponents = (w[pad:] for w in lax.fori_loop(1, capacity + 1, extend, start))
    top = exponents.max()
    weights = fractions * _power_of_two(exponents - top)
    return weights / weights.sum(), jnp.log(weights.sum()) + top * np.log(2)


@occupancy.defjvp
def _occupancy_jvp(
    demand: tuple[int, ...], capacity: int, primals: tuple, tangents: tuple
) -> tuple:
    law, log_partition = occupancy(*primals, demand, capacity)
    shifted = jnp.stack([jnp.pad(law, (min(a, law.size), 0))[: law.size] for a in demand])
    d_log_partition = tangents[0] @ shifted.sum(axis=1)
    return (law, log_partition), (tangents[0] @ shifted - law * d_log_partition, d_log_partition)


def admission(load: Array, demand: tuple[int, ...], capacity: int) -> tuple[Array, Array]:
    """For each class, the probabilities of being blocked and accepted, each accurate when tiny."""
    law, _ = occupancy(load, demand, capacity)
    cuts = [max(capacity + 1 - need, 0) for need in demand]
    return jnp.stack([law[cut:].sum() for cut in cuts]), jnp.stack(
        [law[:cut].sum() for cut in cuts]
    )


def plain_blocking(load: Array, demand: tuple[int, ...], capacity: int) -> Array:
    """The same blocking by sums and products alone, which overflow for loads past about 700."""
    weights = [jnp.ones(())]
    for c in range(1, capacity + 1):
        terms = [need * rho * weights[c - need] for need, rho in zip(demand, load) if need <= c]
        weights.append(sum(terms, jnp.zeros(())) / c)
    cuts, q = [max(capacity + 1 - need, 0) for need in demand], jnp.stack(weights)
    return jnp.stack([q[cut:].sum() / q.sum() for cut in cuts])
