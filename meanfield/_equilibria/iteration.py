"""What the root finders share: their place in optimistix, and the measure of a step."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import optimistix as optx
from jax import Array

from .._numerics.compiling import bounded
from .equation import Equation
from .tolerances import MARGIN, STEP_FLOOR

bounded(optx.root_find)


class Iteration(optx.AbstractRootFinder):
    """A root finder whose `args` are an `Equation`, and whose state says when it is `done`.

    It stops by each equation's own rounding error, so it has no tolerances of optimistix's kind.
    """

    rtol: float = eqx.field(static=True, default=0.0, kw_only=True)
    atol: float = eqx.field(static=True, default=0.0, kw_only=True)
    norm: Callable = eqx.field(static=True, default=optx.two_norm, kw_only=True)
    max_steps: ClassVar[int]

    @abc.abstractmethod
    def start(self, x: Array, equation: Equation, done: Array) -> Any:
        """The first state."""

    @abc.abstractmethod
    def advance(self, fn: Callable, x: Array, equation: Equation, state: Any) -> tuple:
        """The next iterate and state. `fn` gives the drift and its noise."""

    def run(self, fn: Callable, x: Array, equation: Equation, wanted: Array) -> Array:
        """The last iterate, which is yet to be verified; `x` itself unless `wanted`."""
        solution: optx.Solution = optx.root_find(
            fn, self, x, equation, {"skip": ~wanted}, has_aux=True, max_steps=self.max_steps,
            throw=False,
        )  # fmt: skip
        return solution.value

    def init(self, fn: Any, y: Array, args: Equation, options: dict, *_: Any) -> Any:  # type: ignore[override]
        return self.start(y, args, options["skip"])

    def step(self, fn: Any, y: Array, args: Equation, options: dict, state: Any, tags: Any) -> Any:
        return *self.advance(partial(_applied, fn, args), y, args, state), jnp.zeros_like(y)

    def terminate(self, fn: Any, y: Array, args: Any, options: dict, state: Any, tags: Any) -> Any:
        return state.done, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Array, aux: Array, *_: Any) -> Any:  # type: ignore[override]
        return y, aux, {}


def _applied(fn: Callable, equation: Equation, x: Array) -> Any:
    return fn(x, equation)


def step_weights(equation: Equation, x: Array, new: Array) -> Array:
    """The weights that make a norm of the step from `x` to `new` free of units."""
    return 1 / (jnp.maximum(jnp.abs(x), jnp.abs(new)) + STEP_FLOOR * equation.scale)


def short_of_bounds(equation: Equation, x: Array, aim: Array) -> Array:
    """`aim`, but for the entries in which the way there from `x` meets a bound."""
    inside = equation.clip(aim)
    return jnp.where(inside == aim, aim, inside + MARGIN * (x - inside))
