"""Explicit Runge-Kutta methods: Tsit5, and a stabilised one for when stability limits Tsit5."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.arrays import magnitude, row, with_row
from ..._numerics.tolerances import ROUNDING
from .base import ROWS, Drift, Step, combine, triangle


class Tableau(NamedTuple):
    """A method with seven slopes k, of which the first and the last are at the ends of the step.

    Stage i adds `share[i]`·f(t + c[i]·h, y + h·a[i]·k) to k[i]. Each k[i] is zero until then, but
    the stabilised method gathers all its Euler substeps in k[1], and stage 1 is the last of them.
    """

    a: np.ndarray
    c: np.ndarray
    share: np.ndarray
    error: np.ndarray
    dense: np.ndarray
    order: float  # of the error estimate
    stability_boundary: float  # it is stable for h·λ in [−stability_boundary, 0]


def _tsit5() -> Tableau:
    """diffrax's tableau, with the dense output of Tsitouras (2011)."""
    tableau = diffrax.Tsit5.tableau
    a = triangle(tableau.a_lower, ROWS)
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
    dense = np.column_stack([np.eye(ROWS)[0], higher])
    return Tableau(a, a.sum(axis=1), np.ones(ROWS), np.array(tableau.b_error), dense, 5.0, 3.5)


# In steps. They cancel the fast modes: each is −1/z for a real root z of the stability polynomial.
SUBSTEPS = np.array([0.043985, 0.022835, 0.023724, 0.025656, 0.061864, 0.1101, 0.029003, 0.034542])


def _stabilised() -> Tableau:
    """Order 4 in 12 evaluations: the substeps, and four stages that meet the order conditions.

    scripts/stabilised_tableau.py derives the stages. The dense output is Hermite's cubic.
    """
    # fmt: off
    stages = triangle([
        [-0.05396269366502214],
        [2.3472418606843366, -1.962171538735371],
        [-2.4583151344535183, 2.3007743091668873, 0.7879500980392957],
        [0.8820232468611011, -0.6456556354429768, 0.29979217893153676, 0.11213120965033888]], 5)
    error = np.array([0, 0, -1.3659017522070773, 1.1102488159615578, 0.38155131296947475,
                      0.30160876285447275, -0.4275071395784274])
    # fmt: on
    a, share = np.zeros((ROWS, ROWS)), np.ones(ROWS)
    a[1:, 1], a[2:, 2:], share[1] = SUBSTEPS.sum(), stages, SUBSTEPS[-1] / SUBSTEPS.sum()
    c = np.r_[0, SUBSTEPS[:-1].sum(), a[2:].sum(axis=1)]
    first, last, chord = np.eye(ROWS)[0], np.eye(ROWS)[-1], a[-1]
    dense = np.array([first, 3 * chord - 2 * first - last, first + last - 2 * chord, 0 * last]).T
    return Tableau(a, c, share, error, dense, 4.0, 44.0)


TSIT5, STABILISED = _tsit5(), _stabilised()


class RungeKutta(NamedTuple):
    """One loop over the stages serves both methods, so that the drift is compiled once for them.
    It compiles in a third of the time of `diffrax.Tsit5`, which also serves implicit stages."""

    stabilised: Array | None = None  # whether to use that method; with None it is not compiled

    def _pick(self, tsit5: np.ndarray | float, stabilised: np.ndarray | float) -> Array:
        if self.stabilised is None:
            return jnp.asarray(tsit5)
        return lax.select(self.stabilised, stabilised, tsit5)

    @property
    def order(self) -> Array:
        return self._pick(TSIT5.order, STABILISED.order)

    def step(self, f: Drift, t0: Array, h: Array, y0: Array, slope: Array, noise: Array) -> Step:
        """From the `slope` at the start, and samples of its rounding error in rows of `noise`."""
        a, c, share, error, dense, *_ = jax.tree.map(self._pick, TSIT5, STABILISED)
        k = jnp.zeros((ROWS, y0.size)).at[0].set(slope)
        if self.stabilised is not None:
            substeps = lambda: _substeps(f, t0, h, y0, slope)  # noqa: E731
            k = with_row(k, 1, lax.cond(self.stabilised, substeps, lambda: jnp.zeros_like(slope)))

        # Each stage hands on the next one's state. Computed in place instead, it would be fused
        # into the drift, and worked out again for every use of it there.
        def stage(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
            k, y = carry
            k = with_row(k, i, row(k, i) + row(share, i) * f(t0 + row(c, i) * h, y))
            return (k, y0 + h * combine(row(a[:, :-1], jnp.minimum(i + 1, ROWS - 1)), k)), None

        (k, y1), _ = lax.scan(stage, (k, y0 + h * combine(a[1, :2], k)), jnp.arange(1, ROWS))
        return Step(y1, jnp.abs(h * combine(error, k)), h * abs(noise).max(axis=0), k, h * dense)

    def stiffness(self, h: Array, step: Step) -> Array:
        """A step as a share of the longest that would be stable (Hairer and Wanner II, IV.2).

        A combination of the stages' states is mapped by the Jacobian to that of their slopes. With
        the error's weights, the smooth part of both cancels, and any fast mode stands out.
        """
        move = combine(self._pick(*((t.error @ t.a)[:-1] for t in (TSIT5, STABILISED))), step.k)
        boundary = self._pick(TSIT5.stability_boundary, STABILISED.stability_boundary)
        # What is left of a steady slope is rounding, which would hide the mode of a tiny entry.
        shows = jnp.maximum(step.error / h, abs(move)) > ROUNDING * abs(step.k[0])
        return jnp.max(step.error * shows) / (h * magnitude(move * shows)) / boundary


def _substeps(f: Drift, t0: Array, h: Array, y0: Array, slope: Array) -> Array:
    """The slopes of all substeps but the last, each weighted by its share of their length."""
    total = SUBSTEPS.sum()

    def substep(mean: Array, time_and_share: tuple) -> tuple[Array, None]:
        time, share = time_and_share
        return mean + share * f(t0 + time * h, y0 + h * total * mean), None

    rows = np.cumsum(SUBSTEPS)[:-2], SUBSTEPS[1:-1] / total
    return lax.scan(substep, SUBSTEPS[0] / total * slope, rows)[0]
