"""Motion along a surface that the flow on both sides pushes into (Filippov, 1988).

The flow there is the mixture of the two drifts that stays on the surface. On several surfaces at
once it is the multilinear mixture of the drifts in all the corners (Alexander and Seidman, 1998).
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.linear import inverse

_MOST_CORNERS = 2**13  # times the entries of the state
_SPARE_ITERATIONS = 5  # of Newton's method, beyond one for each surface
_SETTLED = 1e-8  # its last change of a share, which leaves about the square of that


class Mode(NamedTuple):
    """The smooth piece of the drift that is in force."""

    cells: Array  # of each switch
    others: Array  # for a switch on a sliding surface, the cell on its other side
    surfaces: Array  # for each switch, the number of its sliding surface, or −1
    leaders: Array  # for each surface, one of its switches, or −1


def most_surfaces(size: int, switches: int) -> int:
    return min(switches, max(2, int(np.log2(_MOST_CORNERS / size))))


def filippov(problem: Any, t: Array, x: Array, mode: Mode) -> tuple[Array, Array]:
    """The sliding drift, and for each surface the share of time spent on its other side."""
    count, sliding, used = mode.leaders.size, mode.surfaces >= 0, mode.leaders >= 0
    corners = np.array(list(itertools.product([False, True], repeat=count)))
    gaps = problem.gaps(t, x, mode.cells)

    def in_corner(sides: Any) -> tuple[Array, Array]:
        cells = jnp.where(sliding & sides[mode.surfaces], mode.others, mode.cells)
        cells = problem.refreshed(t, x, cells, gaps, sliding)[0]
        drift = problem.smooth_drift(t, x, cells)
        return drift, problem.approach(t, x, cells, drift)[mode.leaders]

    drifts, approaches = jax.vmap(in_corner)(corners)

    def weights(shares: Array) -> Array:
        return jnp.prod(jnp.where(corners, shares, 1 - shares), axis=1)

    def departure(shares: Array) -> Array:
        return jnp.where(used, weights(shares) @ approaches, shares - 0.5)

    def newton(shares: Array, _: None) -> tuple[Array, Array]:
        change = inverse(jax.jacfwd(departure)(shares)) @ departure(shares)
        return shares - change, change

    shares, changes = lax.scan(newton, jnp.full(count, 0.5), length=count + _SPARE_ITERATIONS)
    shares *= jnp.where(jnp.abs(changes[-1]) <= _SETTLED * (1 + jnp.abs(shares)), 1, jnp.nan)
    # Differences from one corner, so that an entry which no switch affects keeps every digit.
    return drifts[0] + weights(shares) @ (drifts - drifts[0]), shares


def attach(mode: Mode, members: Array, leader: Array, others: Array) -> Mode:
    """`mode` with one more sliding surface, that of the switches `members`."""
    free = jnp.argmin(mode.leaders)
    return Mode(
        mode.cells,
        jnp.where(members, others, mode.others),
        jnp.where(members, free, mode.surfaces),
        mode.leaders.at[free].set(leader),
    )


def detach(mode: Mode, ways: Array) -> Mode:
    """`mode` without the surfaces whose way is not 0: to their other side where it is positive."""
    way = jnp.where(mode.surfaces >= 0, ways[mode.surfaces], 0)
    return Mode(
        jnp.where(way > 0, mode.others, mode.cells),
        mode.others,
        jnp.where(way != 0, -1, mode.surfaces),
        jnp.where(ways != 0, -1, mode.leaders),
    )


def settle(problem: Any, t: Array, x: Array, mode: Mode, slack: float) -> Mode:
    """`mode` with only the surfaces that still hold the flow, the worst let go first."""

    def release(state: tuple[Mode, Array]) -> tuple[Mode, Array]:
        shares = filippov(problem, t, x, state[0])[1]
        excess = jnp.where(state[0].leaders >= 0, jnp.abs(shares - 0.5) - 0.5, -1)
        worst = (jnp.arange(shares.size) == jnp.argmax(excess)) & ~(excess <= slack)
        return detach(state[0], worst * jnp.where(shares > 0.5, 1, -1)), worst.any()

    return lax.while_loop(lambda state: state[1], release, (mode, (mode.leaders >= 0).any()))[0]
