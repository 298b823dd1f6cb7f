"""`Reduction`: a smaller equation that a model may offer for its equilibria."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .base import Model


class Reduction(Model):
    """A small model whose roots correspond one to one to the equilibria of a large one.

    Its `drift` vanishes at the solutions of a self-consistency equation, its `metrics` are the
    large model's, and its `space` holds every solution. It has no conservation laws but those of a
    `Simplex`. Only `lift` and `restrict` are required.
    """

    _may_conserve: ClassVar[bool] = False

    @abc.abstractmethod
    def lift(self, z: Array) -> Array:
        """The large model's equilibrium for the solution `z`."""

    @abc.abstractmethod
    def restrict(self, x: Array) -> Array:
        """The unknowns that belong to the large model's state `x`; it undoes `lift`."""

    def solution(self) -> Array | None:
        """The one solution, if it has a closed form or a solver of its own; NaN if that fails.
        It must be differentiable. Its residual is still verified."""
        return None

    def plain_drift(self, z: Array) -> Array:
        """A function with the same roots as `drift`, for `equilibria(prove=True)`. Define it if the
        drift has operations that interval arithmetic does not cover."""
        return self.drift(z)

    def _plain_drift(self, x: Array) -> Array:
        return self.plain_drift(x)

    def uniqueness(self) -> str | None:
        """The theorem that rules out a second solution, where one does."""
        return None

    def is_equilibrium(self, z: Array) -> Array:
        """False for a solution that stands for overload, when there is no equilibrium."""
        return jnp.array(True)

    def obstacle(self, z: Array) -> str:
        """Why that is, and the remedy. `z` has known values here."""
        return "The model has no equilibrium."

    def tail(self, z: Array, levels: Array) -> Array | None:
        """For an `Unbounded` model whose solutions do not depend on the cut-off: the mass at or
        beyond each of these levels."""
        return None

    def stable_dimensions(self) -> int | None:
        """How many more dimensions the large model has, if they are all stable and a theorem says
        that the rest is as stable as this model. None takes the verdict from the large model."""
        return None

    def sparse_jacobian(self, z: Array) -> tuple[Any, int] | None:
        """A SciPy sparse matrix and a size n, for the eigenvalues of a very large model.

        Eliminating the unknowns after the first n must leave a well-scaled matrix, whose
        eigenvalues nearest to zero are the rightmost ones on the large model's tangent space.
        """
        return None
