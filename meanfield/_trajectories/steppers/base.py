"""What the methods share: the result of a step, its error estimate and its dense output."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..segment import Segment

SUCCESS = diffrax.RESULTS.successful
ROWS = 7  # of the dense output of every method, so that one run can use them all
_SHORT_STATE = 64  # entries

Drift = Callable[[Array, Array], Array]  # of the time and the state


class Step(NamedTuple):
    y1: Array
    error: Array  # of each entry
    rounding: Array  # the part of that which the drift's rounding errors could cause
    k: Array  # with `weights`, the dense output: see `Polynomial`
    weights: Array


class Estimate(NamedTuple):
    """What a solver tells the controller, in place of diffrax's bare `y_error`."""

    error: Array
    rounding: Array
    order: ArrayLike  # the power of the step size to which the error is proportional
    smoothing: ArrayLike = 0.0  # the proportional gain of a PI controller, times the order
    longest: ArrayLike = np.inf  # a limit on the next step
    ends_segment: ArrayLike = False
    coarseness: ArrayLike = 0.0  # over 1 if the step is too long to find its events
    cut: tuple[Array, Array] | None = None  # the time and the state at which an event cuts it short


class Polynomial(diffrax.AbstractLocalInterpolation):
    """y0 + Σ b_j(s)·k_j at the fraction s of a step, where `weights` has b's powers 1 to 4."""

    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    y0: Array
    k: Array
    weights: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        s = (t0 - self.t0) / (self.t1 - self.t0)
        b = self.weights.T
        return self.y0 + combine(s * (b[0] + s * (b[1] + s * (b[2] + s * b[3]))), self.k)


class Solver(diffrax.AbstractAdaptiveSolver):
    """A diffrax solver on flat arrays, whose `args` are a `Segment`."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = Polynomial

    def func(self, terms: diffrax.AbstractTerm, t0: Any, y0: Array, args: Segment) -> Array:
        return terms.vf(t0, y0, args)


def triangle(rows: Sequence, size: int) -> np.ndarray:
    """The strictly lower triangular matrix with these rows."""
    return np.array([np.pad(row, (0, size - len(row))) for row in [np.zeros(0), *rows]])


def combine(weights: Array | np.ndarray, stages: Array) -> Array:
    """The weighted sum of the first stages."""
    # Either form fuses with its neighbours, as a matrix product would not. The first compiles
    # faster, and the second runs faster on long states.
    if stages.shape[1] <= _SHORT_STATE:
        return jnp.sum(weights[:, None] * stages[: len(weights)], axis=0)
    return sum(w * stage for w, stage in zip(weights, stages))  # type: ignore[return-value]
