"""Explicit Runge-Kutta methods: Tsit5, and a stabilised one for when stability limits Tsit5."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import magnitude
from .steps import SUCCESS, Estimate, Solver, combine, triangle

# Remembering the last error keeps a method steady at the edge of its stability (Gustafsson, 1991).
_SMOOTHING = 0.4


class Tableau(NamedTuple):
    """Euler substeps, then stages of which the last is at the step's end.

    The slopes k of a step are that at its start, the mean of any substeps, and the stages'.
    """

    substeps: np.ndarray
    a: np.ndarray  # the weights of the slopes in each stage's state
    error: np.ndarray
    dense: np.ndarray
    order: int  # of the error estimate
    stability_boundary: float  # it is stable for h·λ in [−stability_boundary, 0]


def _tsit5() -> Tableau:
    """diffrax's tableau, with the dense output of Tsitouras (2011)."""
    tableau = diffrax.Tsit5.tableau
    a = triangle(tableau.a_lower, 7)
    # fmt: off
    higher = np.array([
        [-2.763706197274826, 2.9132554618219126, -1.0530884977290216],
        [0.13169999999999998, -0.2234, 0.1017],
        [3.9302962368947516, -5.941033872131505, 2.490627285651253],
        [-12.411077166933676, 30.33818863028232, -16.548102889244902],
        [37.50931341651104, -88.1789048947664, 47.37952196281928],
        [-27.896526289197286, 65.09189467479366, -34.87065786149661],
        [1.5, -4, 2.5]])
    # fmt: on
    dense = np.column_stack([np.eye(7)[0], higher])
    return Tableau(np.zeros(0), a[1:], np.array(tableau.b_error), dense, 5, 3.5)


def _stabilised() -> Tableau:
    """Order 4 in 12 evaluations. The substeps cancel the fast modes: their lengths are the inverse
    real roots of a stability polynomial that stays within 0.74. Four stages then meet the order
    conditions with the least error of order 5. The dense output is Hermite's cubic."""
    # fmt: off
    substeps = np.array([0.043985, 0.022835, 0.023724, 0.025656, 0.061864, 0.1101, 0.029003,
                         0.034542])
    finish = triangle([
        [-0.05396269366502214],
        [2.3472418606843366, -1.962171538735371],
        [-2.4583151344535183, 2.3007743091668873, 0.7879500980392957],
        [0.8820232468611011, -0.6456556354429768, 0.29979217893153676, 0.11213120965033888]], 5)
    error = np.array([0, 0, -1.3659017522070773, 1.1102488159615578, 0.38155131296947475,
                      0.30160876285447275, -0.4275071395784274])
    # fmt: on
    a = np.column_stack([np.zeros(5), np.full(5, substeps.sum()), finish])
    first, last, chord = np.eye(7)[0], np.eye(7)[6], a[-1]
    dense = np.array([first, 3 * chord - 2 * first - last, first + last - 2 * chord, 0 * last]).T
    return Tableau(substeps, a, error, dense, 4, 44.0)


TABLEAUX = {"Tsit5": _tsit5(), "stabilised": _stabilised()}


class RungeKutta(Solver):
    """Its state is the slope at the step's start. It compiles in a third of the time that
    `diffrax.Tsit5` takes, which also serves implicit stages and PyTrees."""

    name: str = eqx.field(static=True)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, slope: Array, made_jump: Any
    ) -> tuple:
        (substeps, a, error, dense, order, _), h = TABLEAUX[self.name], t1 - t0
        k = jnp.broadcast_to(slope, (7, y0.size))

        def substep(mean: Array, row: tuple) -> tuple[Array, None]:
            time, share = row
            return mean + share * terms.vf(t0 + time * h, y0 + h * total * mean, args), None

        if total := substeps.sum():
            rows: tuple = np.cumsum(substeps)[:-1], substeps[1:] / total
            k = k.at[1].set(lax.scan(substep, substeps[0] / total * slope, rows)[0])

        # Each stage hands on the next one's state. Computed in place instead, it would be fused
        # into the drift, and worked out again for every use of it there.
        def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
            (k, y), (i, time, following) = carry, row
            k = lax.dynamic_update_index_in_dim(k, terms.vf(t0 + time * h, y, args), i, 0)
            return (k, y0 + h * combine(following, k)), None

        first = 7 - len(a)
        rows = np.arange(first, 7), a.sum(axis=1), np.vstack([a[1:], a[-1]])[:, :6]
        (k, y1), _ = lax.scan(stage, (k, y0 + h * a[0, first - 1] * k[first - 1]), rows)
        rounding = h * jnp.abs(args.rounding(t0, y0)).max(axis=0)
        estimate = Estimate(jnp.abs(h * combine(error, k)), rounding, order, _SMOOTHING)
        return y1, estimate, {"y0": y0, "k": k, "weights": h * dense}, k[6], SUCCESS

    def stiffness(self, h: Array, k: Array, error: Array) -> Array:
        """A step as a share of the longest that would be stable (Hairer and Wanner II, IV.2).

        A combination of the stages' states is mapped by the Jacobian to that of their slopes. With
        the error's weights, the smooth part of both cancels, and any fast mode stands out.
        """
        tableau = TABLEAUX[self.name]
        move = combine((tableau.error[-len(tableau.a) :] @ tableau.a)[:6], k)
        return jnp.max(error) / (h * magnitude(move)) / tableau.stability_boundary
