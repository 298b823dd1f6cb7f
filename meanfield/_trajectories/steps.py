"""What the solvers share: their error estimate, and their dense output."""

from typing import Any, ClassVar, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array

SUCCESS = diffrax.RESULTS.successful


class Estimate(NamedTuple):
    """What a solver tells the step size controller, in place of diffrax's bare `y_error`."""

    error: Array
    rounding: Array  # the part of that which the drift's rounding errors could cause
    order: Any  # the power of the step size to which the error is proportional
    smoothing: Any = 0.0  # the proportional gain of a PI controller, times the order
    longest: Any = np.inf  # a limit on the next step
    ends: Any = 0.0  # 1 if the solve is to end with this step
    least: Any = 0.0  # an error in tolerances, for a step that is too long for another reason
    cut: Any = None  # the time and the state at which an event cuts the step short


class Polynomial(diffrax.AbstractLocalInterpolation):
    """y0 + Σ b_j(s)·k_j at the fraction s of a step, where `weights` has b's powers 1 to 4."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: Array
    k: Array
    weights: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        s = (t0 - self.t0) / (self.t1 - self.t0)
        b = self.weights.T
        return self.y0 + combine(s * (b[0] + s * (b[1] + s * (b[2] + s * b[3]))), self.k)


class Solver(diffrax.AbstractAdaptiveSolver):
    """A solver of an ODE on flat arrays."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = Polynomial

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)


def triangle(rows: Any, size: int) -> np.ndarray:
    """The strictly lower triangular matrix with these rows."""
    return np.array([np.pad(row, (0, size - len(row))) for row in [np.zeros(0), *rows]])


def combine(weights: Any, stages: Array) -> Array:
    """The weighted sum of the first stages."""
    # Either form fuses with its neighbours, as a matrix product would not. The first compiles
    # faster, and the second runs faster on long states.
    if stages.shape[1] <= 64:
        return jnp.sum(weights[:, None] * stages[: len(weights)], axis=0)
    return sum(w * stage for w, stage in zip(weights, stages))  # type: ignore[return-value]
