"""Linear systems in −K + diag(killing), for a generator K, with no subtraction.

Each pivot is the sum of the rates that leave its state (Grassmann, Taksar and Heyman, 1985). So
every entry of the inverse keeps its relative accuracy, however far apart the rates are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import AnyArray, row, take
from .fronts import Fronts

_WRITTEN_OUT = 3  # steps, up to which there is no loop


class Eliminated(NamedTuple):
    """For each block, once the earlier ones are eliminated."""

    fronts: Fronts
    inverses: Array
    outward: Array  # the rates to its front
    inward: Array  # and from it

    def transposed(self) -> "Eliminated":
        return Eliminated(self.fronts, self.inverses.mT, self.inward.mT, self.outward.mT)

    def solve(self, b: Array) -> Array:
        """For right sides that have the states along their first axis."""
        fronts, (count, block) = self.fronts, self.fronts.blocks.shape
        if count == 1:
            return take(self.inverses[0] @ take(b, fronts.blocks[0]), fronts.position)

        def forward(carried: Array, step: tuple) -> tuple[Array, Array]:
            inherited, own, inverse, inward = step
            given = _or_zero(carried, inherited)
            partial = inverse @ (own + given[:block])
            return given[block:] + inward @ partial, partial

        def backward(later: Array, step: tuple) -> tuple[Array, Array]:
            passed_on, partial, inverse, outward = step
            front = _or_zero(later, passed_on)
            own = partial + inverse @ (outward @ front)
            return jnp.concatenate([own, front]), own

        zeros = jnp.zeros((block + fronts.width, *b.shape[1:]))
        steps = fronts.inherited, _or_zero(b, fronts.blocks), self.inverses, self.inward
        partial = lax.scan(forward, zeros[block:], steps)[1]
        steps = fronts.passed_on, partial, self.inverses, self.outward
        solution = lax.scan(backward, zeros, steps, reverse=True)[1]
        return take(solution.reshape(-1, *b.shape[1:]), fronts.position)


def eliminate(fronts: Fronts, rates: Array, killing: Array) -> Eliminated:
    """The result is finite if every state reaches one that has some `killing`."""
    (count, block), width = fronts.blocks.shape, fronts.width
    panels = fronts.panels.combine(rates).reshape(count, block, -1)
    if count == 1:
        inverse = _inverse(panels[0], take(killing, fronts.blocks[0]))
        return Eliminated(fronts, inverse[None], panels[..., block:], panels[..., block:].mT)

    def one_block(front: tuple[Array, Array], step: tuple) -> tuple:
        """`front` has the rates among its states, and their killing, by way of earlier blocks."""
        inherited, panel, own_killing = step
        among = _or_zero(_or_zero(front[0], inherited).T, inherited).T
        killed = _or_zero(front[1], inherited)
        within, outward, inward = jnp.split(panel, [block, block + width], axis=1)
        outward, inward = outward + among[:block, block:], inward.T + among[block:, :block]
        own_killing += killed[:block]
        inverse = _inverse(within + among[:block, :block], own_killing + outward.sum(axis=1))
        front = (
            among[block:, block:] + inward @ (inverse @ outward),
            killed[block:] + inward @ (inverse @ own_killing),
        )
        return front, (inverse, outward, inward)

    # The places that pad the last block are states that are only killed.
    steps = fronts.inherited, panels, take(jnp.append(killing, 1.0), fronts.blocks)
    first = jnp.zeros((width, width)), jnp.zeros(width)
    return Eliminated(fronts, *lax.scan(one_block, first, steps)[1])


def _or_zero(array: Array, places: AnyArray) -> Array:
    """These rows, with zeros for the one past the end."""
    return take(jnp.concatenate([array, jnp.zeros((1, *array.shape[1:]))]), places)


def _inverse(rates: Array, exits: Array) -> Array:
    """Gauss–Jordan on the table [rates | exits | I]. The diagonal of `rates` is never read."""
    size = len(exits)
    index = np.arange(2 * size + 1)

    def pivot(k: Any, table: Array) -> Array:
        own = jnp.where(index > k, row(table, k), 0.0)
        own = _quotient(own, own[: size + 1].sum())
        column = lax.dynamic_index_in_dim(table, k, 1, allow_negative_indices=False)
        return jnp.where(index[:size, None] == k, own, table + column * own)

    return _loop(size, pivot, jnp.hstack([rates, exits[:, None], np.eye(size)]))[:, size + 1 :]


def _quotient(a: Array, b: Array) -> Array:
    """JAX's derivative of a/b squares b, which underflows for a pivot under 1e-154."""
    scale = 1 / lax.stop_gradient(b)
    return (a * scale) / (b * scale)


def _loop(count: int, step: Callable[[Any, Array], Array], value: Array) -> Array:
    if count > _WRITTEN_OUT:
        return jax.lax.fori_loop(0, count, step, value)
    for k in range(count):
        value = step(k, value)
    return value
