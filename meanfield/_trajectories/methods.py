"""What a stepping method is, and how any solver of diffrax becomes one."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

from .._errors import ModelError

# The drift, as a function of the time since the step began and of the state.
Field = Callable[[Any, Array], Array]


class Step(NamedTuple):
    x: Array
    error: Array
    between: Callable[[Array], Array]  # the state at a fraction of the step
    memory: Any = None
    strain: Any = 0.0  # the step, as a share of the longest that would be stable


class Method(eqx.Module):
    def order(self) -> float:
        """The power of the step size to which the error estimate is proportional."""
        return 5

    def start(self, f: Field, x: Array) -> Any:
        """What a step would otherwise remember from the one before."""
        return None

    @abc.abstractmethod
    def step(self, f: Field, h: Array, x: Array, memory: Any, extra: Any) -> Step:
        """One step of width `h`. What `extra` holds is up to the method."""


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


class Chosen(Method):
    """The diffrax solver that a user passed."""

    arrays: Any
    structure: Any = eqx.field(static=True)

    def __init__(self, solver: Any, rtol: Any, atol: Any) -> None:
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ModelError(
                f"solver must be a diffrax solver with an error estimate, such as "
                f"diffrax.Dopri8() or diffrax.Kvaerno5(), not {solver!r:.80}."
            )
        if isinstance(solver, diffrax.AbstractRungeKutta):
            solver = dataclasses.replace(solver, scan_kind="bounded")  # both modes of autodiff
        finder = getattr(solver, "root_finder", None)
        if finder is not None and not isinstance(finder.rtol, (float, int, Array)):
            # diffrax's default root finder makes its implicit solvers reject half their steps.
            solver = dataclasses.replace(solver, root_finder=optx.Chord(rtol, atol))
        self.arrays, self.structure = eqx.partition(solver, eqx.is_array)

    @property
    def solver(self) -> Any:
        return eqx.combine(self.arrays, self.structure)

    def order(self) -> float:
        return self.solver.error_order(diffrax.ODETerm(lambda t, x, _: x))

    def step(self, f: Field, h: Array, x: Array, memory: None, extra: Any) -> Step:
        term, zero = diffrax.ODETerm(lambda t, x, _: f(t, x)), jnp.zeros(())
        state = self.solver.init(term, zero, h, x, None)
        y, error, dense, _, result = self.solver.step(term, zero, h, x, None, state, False)
        error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
        return Step(y, error, self.solver.interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate)
