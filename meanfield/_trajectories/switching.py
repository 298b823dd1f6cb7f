"""A solver that changes method once staying with one has cost as much as trying another would."""

from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax

from .._errors import ModelError
from .._numerics.linear import DENSE_LIMIT
from .explicit import RungeKutta
from .rosenbrock import Rodas5P
from .steps import SUCCESS, Estimate, Solver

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


def implicit_cost(size: int, structured: bool) -> float:
    """As measured on a CPU, with the model's own linear solver, a dense one or GMRES."""
    return 4 if structured else 3 + size / 4 + size**2 / 2000 if size <= DENSE_LIMIT else 300


class Choice(NamedTuple):
    method: Array
    too_simple: Array  # the loss from not yet having changed to a dearer method
    too_dear: Array  # and from not having gone back to Tsit5
    efficiency: Array  # the time that the method before covered for a cost of 1


def first_choice() -> Choice:
    return Choice(jnp.array(TSIT5, int), *jnp.zeros(3))


class Switching(Solver):
    """A change to or from the implicit method ends the solve, so that the caller can prepare it."""

    choice: Choice
    end: Array  # of the whole run
    size: int = eqx.field(static=True)
    cost: float = eqx.field(static=True)  # of an implicit step
    implicit: bool = eqx.field(static=True)  # whether that method is compiled

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> tuple[Array, Choice]:
        return terms.vf(t0, y0, args), self.choice

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, state: tuple, made_jump: Any
    ) -> tuple:
        (slope, choice), stabilise = state, self.size >= _FEWEST_STABILISED
        solvers: list = [RungeKutta("Tsit5"), *[RungeKutta("stabilised")] * stabilise]

        def take(solver: Any) -> tuple:
            y1, estimate, dense, last, _ = solver.step(terms, t0, t1, y0, args, slope, made_jump)
            explicit = isinstance(solver, RungeKutta)
            stiffness = solver.stiffness(t1 - t0, dense["k"], estimate.error) if explicit else 0.0
            return jax.tree.map(
                partial(jnp.asarray, dtype=float), (y1, estimate, dense, last, stiffness)
            )

        solvers += [Rodas5P()] * self.implicit
        y1, estimate, dense, slope, stiffness = lax.switch(
            choice.method, [partial(take, solver) for solver in solvers]
        )
        new = lax.stop_gradient(self._reconsider(choice, t1 - t0, self.end - t1, stiffness))
        # A step past the stability boundary is rejected only after fast modes have grown.
        stable = jnp.clip(
            _GAIN * choice.efficiency, _LEAST_GROWTH * (t1 - t0), _MOST_GROWTH * (t1 - t0)
        )
        longest = jnp.where(choice.method == STABILISED, stable, jnp.inf)
        longest = jnp.where(new.method < choice.method, choice.efficiency, longest)
        # Away from the stability boundary, smoothing would only hold back growth.
        smoothing = estimate.smoothing * (stiffness > _STABILISED_PAYS)
        changes = (new.method == IMPLICIT) != (choice.method == IMPLICIT)
        return (
            y1,
            estimate._replace(smoothing=smoothing, longest=longest, ends=1.0 * changes),
            dense,
            (slope, new),
            SUCCESS,
        )

    def _reconsider(self, choice: Choice, h: Array, left: Array, stiffness: Array) -> Choice:
        method, too_simple, too_dear, efficiency = choice
        stabilise = (method == TSIT5) & (self.size >= _FEWEST_STABILISED)
        cost = jnp.array([1, _STABILISED_COST, self.cost])[method]
        next_cost = jnp.where(stabilise, _STABILISED_COST, self.cost)
        limited = jnp.where(
            stabilise,
            stiffness > _STABILISED_PAYS,
            (stiffness > _IMPLICIT_PAYS) | ((method == STABILISED) & (h >= _GAIN * efficiency)),
        )
        relieved = jnp.maximum(too_simple - cost, jnp.minimum(too_simple, 0))
        too_simple = jnp.where(limited, too_simple + cost, relieved)
        too_dear = jnp.where(method > TSIT5, jnp.maximum(too_dear + cost - h / efficiency, 0), 0)
        up = (too_simple > _TRIAL * next_cost) & (left * cost > _SHORTEST_RUN * next_cost * h)
        down = ~up & (too_dear > _TRIAL * cost)
        return Choice(
            jnp.where(up, jnp.where(stabilise, STABILISED, IMPLICIT), method * ~down),
            jnp.where(down, -_PATIENCE * cost, too_simple * ~up),
            too_dear * ~(up | down),
            jnp.where(up, h / cost, efficiency),
        )


class Chosen(Solver):
    """The diffrax solver that a user passed, with only arrays as leaves."""

    arrays: Any
    structure: Any = eqx.field(static=True)

    def __init__(self, solver: Any) -> None:
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ModelError(
                f"solver must be a diffrax solver with an error estimate, such as "
                f"diffrax.Dopri8() or diffrax.Kvaerno5(), not {solver!r:.80}."
            )
        self.arrays, self.structure = eqx.partition(solver, eqx.is_array)

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.structure.interpolation_cls

    def _solver(self, args: Any) -> Any:
        def is_unset(node: Any) -> bool:
            rtol = node.rtol if isinstance(node, optx.AbstractRootFinder) else 0.0
            return not isinstance(rtol, (float, int, Array))

        # diffrax's default root finder makes its implicit solvers reject half their steps.
        chord: Any = optx.Chord(args.problem.rtol, args.atol.min())
        solver = eqx.combine(self.arrays, self.structure)
        return jax.tree.map(
            lambda node: chord if is_unset(node) else node, solver, is_leaf=is_unset
        )

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Any:
        return self._solver(args).init(terms, t0, t1, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, state: Any, made_jump: Any
    ) -> tuple:
        solver = self._solver(args)
        y1, error, dense, state, result = solver.step(terms, t0, t1, y0, args, state, made_jump)
        error = jnp.where(result == SUCCESS, jnp.abs(error), jnp.inf)
        rounding = (t1 - t0) * jnp.abs(args.rounding(t0, y0)).max(axis=0)
        return y1, Estimate(error, rounding, solver.error_order(terms)), dense, state, SUCCESS
