"""The Markov chain of which a model is the limit."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._errors import ModelError
from .._numerics.urn import Urn
from .._storage.stored import StoredModule

_OCCUPIED = 1e-14  # a mass above rounding, and below that of one individual


def _as_size(n: Any) -> np.ndarray:
    return np.asarray(float(whole(n, "n")))


class Process(StoredModule):
    """A model's system of size `n`, which `simulate` runs one event at a time.

    Its state is any PyTree of arrays. Other fields than `model` must depend neither on the
    parameters nor on the cut-off. When that grows, the state's arrays are padded with zeros.
    """

    model: Any
    n: Any = eqx.field(converter=_as_size)

    @abc.abstractmethod
    def start(self, x: np.ndarray, random: np.random.Generator) -> Any:
        """A state near the model's state `x`, in NumPy arrays."""

    @abc.abstractmethod
    def rates(self, state: Any) -> Array:
        """The rate of each kind of event in the whole system, on the clock of the model's ODE."""

    @abc.abstractmethod
    def jump(self, state: Any, kind: Array, u: tuple[Array, ...]) -> tuple[Any, Any]:
        """The state after an event, and whether there was one: the rates may include attempts
        that do nothing. `u` holds three uniform numbers."""

    @abc.abstractmethod
    def observe(self, state: Any) -> Array:
        """The state in the model's coordinates."""

    def measure(self, state: Any) -> dict[str, Array]:
        """Any metrics that the model's formulas would get wrong in this system."""
        return {}

    def impulse(self, state: Any, x: np.ndarray, random: np.random.Generator) -> Any:
        """The state after an impulse that moves it to `x`. The default is a new start there, which
        is right if the state holds no more than `observe` shows."""
        if not eqx.tree_equal(
            jax.device_get(state), self.start(np.asarray(self.observe(state)), random)
        ):
            raise ModelError(
                f"{self.model._title()} cannot be simulated with impulses: its system has more "
                f"to it than the model's state, so a change of that does not say what happens."
            )
        return self.start(x, random)

    def at_cutoff(self, state: Any) -> Array:
        """Whether the next event could pass the cut-off of an `Unbounded` model."""
        return self.model._edge_mass(self.observe(state)) > _OCCUPIED

    def _scheduled(self) -> "Process":
        """The same process, for parameters that change during a run."""
        return self

    def _reported(self, measures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The metrics, from all that `measure` recorded."""
        return measures

    @staticmethod
    def pick(weights: Array, u: Array) -> Array:
        """An index drawn in proportion to `weights` by the uniform number `u`."""
        return Urn.of(weights).pick(u)

    @staticmethod
    def apportion(total: int, shares: Any) -> np.ndarray:
        """Whole numbers, as floats, that sum to `total` in nearly the given proportions."""
        exact = total * np.maximum(shares, 0) / (np.sum(np.maximum(shares, 0)) or 1)
        counts = np.floor(exact)
        counts[np.argsort(counts - exact, kind="stable")[: round(total - counts.sum())]] += 1
        return counts


def whole(value: Any, name: str, least: int = 1) -> int:
    """A count that a user gave, such as 1e6."""
    number = (
        np.asarray(value)
        if isinstance(value, (int, float, np.generic, np.ndarray, Array))
        else None
    )
    if (
        number is None
        or number.ndim
        or number.dtype.kind not in "iuf"
        or not (least <= number < 2**63 and number % 1 == 0)
    ):
        raise ModelError(
            f"{name} is {value!r:.60}, but must be a whole number of at least {least}."
        )
    return int(number)
