"""A solver that changes method once staying with one has cost as much as trying another would."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.dense import DENSE_LIMIT
from ..segment import Segment
from . import rosenbrock
from .base import SUCCESS, Estimate, Solver, Step
from .explicit import RungeKutta

TSIT5, STABILISED, IMPLICIT = range(3)

# Costs are counted in steps of Tsit5.
_STABILISED_COST = 2.0
_TRIAL = 8  # a method is tried, or given up, when the loss has come to this many of its steps
_PATIENCE = 16  # and this many more, after a trial that did not pay
_SHORTEST_RUN = 30  # no change is worth it with fewer steps of the new method left
_FEWEST_STABILISED = 13  # entries: for fewer, an implicit step is as cheap
# Past these shares of the longest stable step, the stabilised and the implicit method may pay.
_STABILISED_PAYS, _IMPLICIT_PAYS = 0.7, 0.25
_GAIN = 12  # the stabilised method's longest step, in those of Tsit5
_LEAST_GROWTH, _MOST_GROWTH = 1.02, 2  # of its step: the range of the limit on the next
# Remembering the last error keeps a method steady at the edge of its stability (Gustafsson, 1991).
_SMOOTHING = 0.4


def implicit_cost(size: int, structured: bool) -> float:
    """As measured on a CPU, with the model's own linear solver, a dense one or GMRES."""
    return 4 if structured else 3 + size / 4 + size**2 / 2000 if size <= DENSE_LIMIT else 300


class Choice(NamedTuple):
    method: Array
    stability_loss: Array  # the work spent on steps that stability kept short
    overhead_loss: Array  # the work spent beyond what the method before would have needed
    efficiency: Array  # the time that the method before covered for a cost of 1


def first_choice() -> Choice:
    return Choice(jnp.array(TSIT5, int), *[jnp.zeros(())] * 3)


class Automatic(Solver):
    """A change to or from the implicit method ends the segment, for the caller to prepare it."""

    choice: Choice
    end: Array  # of the whole run
    size: int = eqx.field(static=True)
    cost: float = eqx.field(static=True)  # of an implicit step
    implicit: bool = eqx.field(static=True)  # whether that method is compiled

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Segment) -> tuple[Array, Choice]:
        return terms.vf(t0, y0, args), self.choice

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Segment, state: tuple, made_jump: Any
    ) -> tuple:
        (slope, choice), h, noise = state, t1 - t0, args.rounding(t0, y0)
        f = partial(terms.vf, args=args)
        method = RungeKutta(
            choice.method == STABILISED if self.size >= _FEWEST_STABILISED else None
        )

        def explicit() -> tuple[Step, Array, Array, Array]:
            step = method.step(f, t0, h, y0, slope, noise)
            return step, step.k[-1], method.order, method.stiffness(h, step)

        def implicit() -> tuple[Step, Array, Array, Array]:
            step = rosenbrock.rodas5p_step(f, t0, h, y0, partial(args.resolvent, t0, y0), noise)
            return step, slope, jnp.asarray(rosenbrock.ORDER), jnp.zeros(())

        step, last_slope, order, stiffness = (
            lax.cond(choice.method == IMPLICIT, implicit, explicit) if self.implicit else explicit()
        )
        new = lax.stop_gradient(self._reconsider(choice, h, self.end - t1, stiffness))
        # Away from the stability boundary, smoothing would only hold back growth.
        smoothing = _SMOOTHING * (stiffness > _STABILISED_PAYS)
        changes = (new.method == IMPLICIT) != (choice.method == IMPLICIT)
        longest = _longest_step(choice, new, h)
        estimate = Estimate(step.error, step.rounding, order, smoothing, longest, changes)
        dense = {"y0": y0, "k": step.k, "weights": step.weights}
        return step.y1, estimate, dense, (last_slope, new), SUCCESS

    def _reconsider(self, choice: Choice, h: Array, left: Array, stiffness: Array) -> Choice:
        method, stability_loss, overhead_loss, efficiency = choice
        stabilise = (method == TSIT5) & (self.size >= _FEWEST_STABILISED)
        cost = jnp.array([1, _STABILISED_COST, self.cost])[method]
        next_cost = jnp.where(stabilise, _STABILISED_COST, self.cost)
        limited = jnp.where(
            stabilise,
            stiffness > _STABILISED_PAYS,
            (stiffness > _IMPLICIT_PAYS) | ((method == STABILISED) & (h >= _GAIN * efficiency)),
        )
        relieved = jnp.maximum(stability_loss - cost, jnp.minimum(stability_loss, 0))
        stability_loss = jnp.where(limited, stability_loss + cost, relieved)
        overhead_loss = jnp.where(
            method > TSIT5, jnp.maximum(overhead_loss + cost - h / efficiency, 0), 0
        )
        up = (stability_loss > _TRIAL * next_cost) & (left * cost > _SHORTEST_RUN * next_cost * h)
        down = ~up & (overhead_loss > _TRIAL * cost)
        return Choice(
            jnp.where(up, jnp.where(stabilise, STABILISED, IMPLICIT), method * ~down),
            jnp.where(down, -_PATIENCE * cost, stability_loss * ~up),
            overhead_loss * ~(up | down),
            jnp.where(up, h / cost, efficiency),
        )


def _longest_step(choice: Choice, new: Choice, h: Array) -> Array:
    """A step past the stability boundary would be rejected only after fast modes have grown."""
    stable = jnp.clip(_GAIN * choice.efficiency, _LEAST_GROWTH * h, _MOST_GROWTH * h)
    longest = jnp.where(choice.method == STABILISED, stable, jnp.inf)
    return jnp.where(new.method < choice.method, choice.efficiency, longest)
