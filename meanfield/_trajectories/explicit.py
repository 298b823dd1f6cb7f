"""Explicit steps: Tsit5, and a stabilised method for when stability, not accuracy, limits Tsit5.

The stabilised method has order 4 and is stable on [−44, 0] for 12 evaluations, where Tsit5 reaches
−3.5 for 6. Eight Euler substeps cancel the fast modes: their lengths are the inverse real roots of
a stability polynomial that stays within 0.74. Four Runge-Kutta stages then meet the order
conditions with the least error of order 5. The two methods are tables for one loop, so the second
costs nothing to compile.
"""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import magnitude
from .methods import Field, Method, Step, combine, triangle

# fmt: off
_SUBSTEPS = [0.043985, 0.022835, 0.023724, 0.025656, 0.061864, 0.1101, 0.029003, 0.034542]
_FINISH = triangle([
    [-0.05396269366502214],
    [2.3472418606843366, -1.962171538735371],
    [-2.4583151344535183, 2.3007743091668873, 0.7879500980392957],
    [0.8820232468611011, -0.6456556354429768, 0.29979217893153676, 0.11213120965033888]], 5)
_ERROR = [0, 0, -1.3659017522070773, 1.1102488159615578, 0.38155131296947475, 0.30160876285447275,
          -0.4275071395784274]
# fmt: on


def _tables() -> np.ndarray:
    """For each method and evaluation: its time, the slot that takes the slope, the weights of that
    slot's old content and of the slope, and the six weights of the slots in the next state."""
    tsit5 = diffrax.Tsit5.tableau
    a = triangle(tsit5.a_lower, 7)[:, :6]
    tables = np.zeros((2, 13, 10))
    for i, time in enumerate([0, *tsit5.c]):
        tables[0, i] = time, i, 0, 1, *a[min(i + 1, 6)]
    first, total = _SUBSTEPS[0], sum(_SUBSTEPS)
    tables[1, 0, 4] = first
    for i in range(1, 8):  # slot 1 sums the substeps
        tables[1, i] = sum(_SUBSTEPS[:i]), 1, i > 1, _SUBSTEPS[i], first, 1, 0, 0, 0, 0
    for i in range(5):
        tables[1, 8 + i] = (
            total + _FINISH[i].sum(),
            2 + i,
            0,
            1,
            first,
            1,
            *_FINISH[min(i + 1, 4), :4],
        )
    return tables


_TABLES = _tables()
_ERRORS = np.array([diffrax.Tsit5.tableau.b_error, _ERROR])
# The last two stages are at nearly the same time, so their difference measures the Jacobian.
_LAST_MOVE = np.array(
    [_TABLES[0, 5, 4:] - _TABLES[0, 4, 4:], _TABLES[1, 11, 4:] - _TABLES[1, 10, 4:]]
)
_STABLE_REACH = np.array([3.5, 44.0])


class Explicit(Method):
    # A loop of varying length has no reverse mode, and tiny models turn implicit cheaply instead.
    may_stabilise: bool = eqx.field(static=True, default=False)

    def start(self, f: Field, x: Array) -> Array:
        return f(0.0, x)

    def step(self, f: Field, h: Array, x: Array, memory: Array, stabilised: Any) -> Step:
        which = jnp.asarray(stabilised, int) if self.may_stabilise else 0

        def own(table: np.ndarray) -> Any:
            return jnp.asarray(table)[which] if self.may_stabilise else jnp.asarray(table[0])

        # Each stage hands on the next one's state. Computed in place instead, it would be fused
        # into the drift, and worked out again for every use of it there.
        def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (k, y), row = carry, own(_TABLES)[i]
            slope, slot = f(row[0] * h, y), i
            if self.may_stabilise:
                slot = row[1].astype(int)
                slope = row[2] * k[slot] + row[3] * slope
            k = lax.dynamic_update_index_in_dim(k, slope, slot, 0)
            return k, x + h * combine(row[4:], k)

        start = jnp.broadcast_to(memory, (7, x.size)), x + h * own(_TABLES)[0, 4] * memory
        k, y = lax.fori_loop(1, 7 + 6 * which, stage, start)

        error = h * combine(own(_ERRORS), k)

        def between(s: Array) -> Array:
            curve = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=x, y1=y, k=h * k).evaluate(s)
            if not self.may_stabilise:
                return curve
            bend = (1 - s) * (h * k[0] - (y - x)) - s * (h * k[6] - (y - x))
            return jnp.where(which, x + s * (y - x + (1 - s) * bend), curve)

        change, move = lax.stop_gradient((k[6] - k[5], combine(own(_LAST_MOVE), k)))
        strain = jnp.max(jnp.abs(change)) / magnitude(move) / own(_STABLE_REACH)
        return Step(y, error, between, k[6], strain)
