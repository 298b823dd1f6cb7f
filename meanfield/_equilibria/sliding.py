"""A model on some surfaces where its drift jumps, as a smooth model with the same equilibria.

Its drift is Filippov's mixture of the drifts on all sides. The shares are those that draw the state
onto each surface at a given rate, so its roots lie on the surfaces (Baumgarte's stabilisation).
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.derived import Derived
from .._model.dynamics import Dynamics
from .._model.spaces import Space
from .._model.state import Labels
from .._numerics.arrays import AnyArray
from .._numerics.compiling import result_shapes
from .._numerics.powers import with_safe_powers
from .._numerics.program import Program
from .._trajectories.events.sliding import mixture
from .._trajectories.events.switches import Switches


def _switches(dynamics: Dynamics) -> Switches:
    leaves, structure = jax.tree.flatten(dynamics)

    def drift(leaves: list, t: Array, x: Array) -> Array:
        return jax.tree.unflatten(structure, leaves).drift(x)

    return Switches(jax.make_jaxpr(drift)(leaves, np.float64(0), np.zeros(dynamics.size)))


def _jumping_cells(dynamics: Dynamics) -> Array:
    return jnp.zeros(_switches(dynamics).may_slide.sum())


def count_switches(dynamics: Dynamics) -> int:
    """How many comparisons and roundings of the state the drift has."""
    return result_shapes(_jumping_cells, dynamics).size


class Piece(NamedTuple):
    """A smooth piece of the drift at one state. The other fields have an entry for each switch."""

    drift: Array
    cells: Array
    gaps: Array  # from its argument to the nearest value at which it may change
    slopes: Array  # of its argument, in a given direction


def piece(dynamics: Dynamics, x: Array, direction: Array | None, held: Array) -> Piece:
    """That in which the switches are in the cells `held`, or for NaN in their own.

    The direction is by default that of the drift.
    """
    switches, leaves = _switches(dynamics), jax.tree.leaves(dynamics)
    places = np.flatnonzero(switches.may_slide)
    held = jnp.full(switches.size, jnp.nan).at[places].set(held)

    def hold(numbers: slice, z: Array, cells: Array) -> Array:
        return jnp.where(jnp.isnan(held[numbers]), cells, held[numbers])

    def run(x: Array) -> tuple[Array, tuple[Array, Array]]:
        (drift,), z, cells = switches.run([*leaves, np.float64(0), x], hold, with_safe_powers)
        return z[places], (drift, cells[places])

    z, along, (drift, cells) = jax.linearize(run, x, has_aux=True)
    levels = jnp.where(switches.cell_widths[places] == 1, jnp.round(2 * z) / 2, 0)
    return Piece(drift, cells, z - levels, along(drift if direction is None else direction))


class Sliding(Derived):
    surfaces: AnyArray  # for each switch, the number of its surface, or −1
    sides: AnyArray  # two rows: each switch's cell on either side of its surface
    defining: AnyArray  # for each surface, a switch whose argument rises towards the second side
    pull: AnyArray  # the rate at which the state is drawn onto the surfaces

    _may_conserve: ClassVar[bool] = True

    def mixed(self, x: Array) -> tuple[Array, Array, Array]:
        """The drift, the shares of the second sides, and what is negative if a surface attracts."""
        surfaces, defining = (jnp.round(a).astype(int) for a in (self.surfaces, self.defining))

        def in_corner(corner: Array) -> tuple[Array, Array]:
            cells = jnp.where(corner[surfaces], self.sides[1], self.sides[0])
            here = piece(self.base, x.ravel(), None, jnp.where(surfaces < 0, jnp.nan, cells))
            return here.drift, (here.slopes + self.pull * here.gaps)[defining]

        return mixture(in_corner, jnp.ones(defining.size, bool))

    def drift(self, x: Array) -> Array:
        return self.mixed(x)[0].reshape(x.shape)

    def initial_state(self) -> Array:
        return self.base.start

    def metrics(self, x: Array) -> dict[str, Array]:
        return self.base.metrics(x)

    @property
    def space(self) -> Space:
        return self.base.space

    def _valid(self, x: Array) -> Array:
        return self.base.is_valid(x)

    def _evaluate(self, function: Program, x: Array) -> Array:
        return self.base.evaluate(function, x)

    def _labels(self) -> Labels:
        return self.base.model._labels()
