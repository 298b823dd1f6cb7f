"""Motion along a surface that the flow on both sides pushes into (Filippov, 1988).

The flow there is the mixture of the two drifts that stays on the surface. On several surfaces at
once it is the multilinear mixture of the drifts in all the corners (Alexander and Seidman, 1998).
"""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg.dense import inverse
from ..._numerics.arrays import EPS

if TYPE_CHECKING:
    from ..problem import Problem

_MOST_CORNERS = 2**13  # times the entries of the state
_SPARE_ITERATIONS = 5  # of Newton's method, beyond one for each surface
SHARE_SLACK = 1e-9  # how far outside [0, 1] rounding may put the share of a sliding surface
_CANCELLED = 4 * EPS  # of the jump in an entry of the drift
_SETTLED = 1e-8  # its last change of a share, which leaves about the square of that


class Regime(NamedTuple):
    """The smooth piece of the drift that is in force."""

    cells: Array  # of each switch
    others: Array  # for a switch on a sliding surface, the cell on its other side
    surfaces: Array  # for each switch, the number of its sliding surface, or −1
    defining: Array  # for each surface, the switch whose argument defines it, or −1

    @property
    def in_use(self) -> Array:
        """For each surface, whether the flow slides on it."""
        return self.defining >= 0


def most_surfaces(size: int, switches: int) -> int:
    return min(switches, max(2, int(np.log2(_MOST_CORNERS / size))))


def filippov(problem: "Problem", t: Array, x: Array, regime: Regime) -> tuple[Array, Array]:
    """The sliding drift, and for each surface the share of time spent on its other side."""
    sliding, values = regime.surfaces >= 0, problem.switch_values(t, x, regime.cells)

    def in_corner(sides: Array) -> tuple[Array, Array]:
        cells = jnp.where(sliding & sides[regime.surfaces], regime.others, regime.cells)
        cells = problem.refreshed(t, x, cells, values, sliding)[0]
        drift = problem.smooth_drift(t, x, cells)
        return drift, problem.switch_rates(t, x, cells, drift)[regime.defining]

    return mixture(in_corner, regime.in_use)[:2]


def mixture(in_corner: Callable, used: Array) -> tuple[Array, Array, Array]:
    """The mean drift for which the mean rates vanish, of those that `in_corner(sides)` gives.

    With it come the shares of the second sides, and each rate's slope in its own share.
    """
    count = used.size
    corners = np.array(list(itertools.product([False, True], repeat=count)))
    drifts, rates = jax.vmap(in_corner)(jnp.asarray(corners))

    def mean(values: Array, shares: Array) -> Array:
        """By differences, so that an entry which no switch affects keeps every digit."""
        for k in range(count):
            first, second = jnp.split(values, 2)
            values = first + shares[k] * (second - first)
        return values[0]

    def departure(shares: Array) -> Array:
        return jnp.where(used, mean(rates, shares), shares - 0.5)

    def newton(shares: Array, _: None) -> tuple[Array, Array]:
        change = _solve(jax.jacfwd(departure)(shares), departure(shares))
        return shares - change, change

    if count == 1:  # the equation is linear
        shares = jnp.where(used, rates[0] / jnp.where(used, rates[0] - rates[1], 1), 0.5)
    else:
        shares, changes = lax.scan(newton, jnp.full(count, 0.5), length=count + _SPARE_ITERATIONS)
        shares *= jnp.where(jnp.abs(changes[-1]) <= _SETTLED * (1 + jnp.abs(shares)), 1, jnp.nan)
    # What rounding leaves of drifts that cancel would carry a state at rest off its surface.
    drift = mean(drifts, shares)
    is_rounding = jnp.abs(drift) < _CANCELLED * jnp.ptp(drifts, axis=0)
    return (
        drift - lax.stop_gradient(jnp.where(is_rounding, drift, 0)),
        shares,
        jax.jacfwd(departure)(shares).diagonal(),
    )


def _solve(matrix: Array, b: Array) -> Array:
    """Cramer's rule for two surfaces, which compiles far sooner than elimination."""
    if b.size > 2:
        return inverse(matrix) @ b
    (p, q), (r, s) = matrix
    return jnp.stack([s * b[0] - q * b[1], p * b[1] - r * b[0]]) / (p * s - q * r)


def attach(regime: Regime, members: Array, defining: Array, others: Array) -> Regime:
    """`regime` with one more sliding surface, that of the switches `members`."""
    free = jnp.argmin(regime.defining)
    return Regime(
        regime.cells,
        jnp.where(members, others, regime.others),
        jnp.where(members, free, regime.surfaces),
        regime.defining.at[free].set(defining),
    )


def detach(regime: Regime, directions: Array) -> Regime:
    """`regime` without the surfaces that have a direction: to their other side if it is +1."""
    direction = jnp.where(regime.surfaces >= 0, directions[regime.surfaces], 0)
    return Regime(
        jnp.where(direction > 0, regime.others, regime.cells),
        regime.others,
        jnp.where(direction != 0, -1, regime.surfaces),
        jnp.where(directions != 0, -1, regime.defining),
    )


def settle(problem: "Problem", t: Array, x: Array, regime: Regime) -> Regime:
    """`regime` with only the surfaces that still hold the flow, the worst let go first."""

    def release(state: tuple[Regime, Array]) -> tuple[Regime, Array]:
        shares = filippov(problem, t, x, state[0])[1]
        excess = jnp.where(state[0].in_use, jnp.abs(shares - 0.5) - 0.5, -1)
        worst = (jnp.arange(shares.size) == jnp.argmax(excess)) & ~(excess <= SHARE_SLACK)
        return detach(state[0], worst * jnp.where(shares > 0.5, 1, -1)), worst.any()

    return lax.while_loop(lambda state: state[1], release, (regime, regime.in_use.any()))[0]
