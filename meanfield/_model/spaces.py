"""The sets in which a state may live."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError, is_traced
from .._numerics.arrays import Constant
from .._storage.stored import Stored
from .params import as_floats, require

# How far outside its space a given state may lie, for having been rounded or computed.
_SLACK = 1e-8
SUM_SLACK = 1e-6


class Space(Stored, abc.ABC):
    """A convex set of states."""

    @abc.abstractmethod
    def bounds(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The least and the greatest value of each entry."""

    @abc.abstractmethod
    def contains(self, x: Array) -> Array:
        """Whether `x` is in the set, up to rounding."""

    @abc.abstractmethod
    def check(self, x: np.ndarray, name: str) -> None:
        """Raise a `ModelError` that says why, if `x` is not in the set."""

    @abc.abstractmethod
    def project(self, x: Array) -> Array:
        """A state of the set near `x`."""

    @abc.abstractmethod
    def sample(self, u: Array, centre: Array, spread: Array) -> Array:
        """Map uniform numbers to a state; unbounded entries fall about `spread` from `centre`."""


class Box(Space):
    """States with `lower <= x <= upper`. Each bound is a number or an array, and may be infinite.

    >>> Box(0, [1, 5])
    Box(0.0, [1.0, 5.0])
    """

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.lower: Any = -np.inf if lower is None else lower
        self.upper: Any = np.inf if upper is None else upper
        if is_traced((lower, upper)):
            return
        self.lower = np.asarray(as_floats(self.lower, "The lower bound"))
        self.upper = np.asarray(as_floats(self.upper, "The upper bound"))
        try:
            ordered = np.all(self.lower <= self.upper)
        except ValueError:
            raise ModelError(f"The bounds of {self} have different lengths.") from None
        if not ordered:
            raise ModelError(f"{self} is empty: each lower bound must be at most its upper bound.")

    def __repr__(self) -> str:
        return f"Box({np.asarray(self.lower).tolist()}, {np.asarray(self.upper).tolist()})"

    def __hash__(self) -> int:
        return hash((Constant(self.lower), Constant(self.upper)))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Box)
            and np.array_equal(self.lower, other.lower)
            and np.array_equal(self.upper, other.upper)
        )

    def bounds(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        spread = jnp.broadcast_to if is_traced((self.lower, self.upper)) else np.broadcast_to
        try:
            return spread(self.lower, shape), spread(self.upper, shape)
        except ValueError:
            raise ModelError(f"The bounds of {self} do not fit a state of shape {shape}.") from None

    def contains(self, x: Array) -> Array:
        lower, upper = self.bounds(x.shape)
        slack = _SLACK * jnp.max(jnp.abs(x))
        return jnp.all(jnp.isfinite(x) & (x >= lower - slack) & (x <= upper + slack))

    def check(self, x: np.ndarray, name: str) -> None:
        require(np.isfinite(x), x, name, "finite")
        lower, upper = self.bounds(x.shape)
        slack = _SLACK * np.max(np.abs(x))
        inside = (x >= lower - slack) & (x <= upper + slack)
        require(inside, x, name, f"in the state space, {self!r:.80}")

    def project(self, x: Array) -> Array:
        return jnp.clip(x, *self.bounds(x.shape))

    def sample(self, u: Array, centre: Array, spread: Array) -> Array:
        lower, upper = self.bounds(u.shape)
        odds = u / (1 - u)
        return jnp.where(
            jnp.isfinite(lower),
            lower + jnp.where(jnp.isfinite(upper), u * (upper - lower), spread * odds),
            jnp.where(jnp.isfinite(upper), upper - spread * odds, centre + spread * jnp.log(odds)),
        )


class Simplex(Space):
    """States whose rows, along the last axis, are each a probability distribution."""

    def __repr__(self) -> str:
        return "Simplex()"

    def __hash__(self) -> int:
        return hash(Simplex)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Simplex)

    def bounds(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return np.broadcast_to(0.0, shape), np.broadcast_to(np.inf, shape)

    def contains(self, x: Array) -> Array:
        return jnp.all(x >= -_SLACK) & jnp.all(jnp.abs(x.sum(-1) - 1) <= SUM_SLACK)

    def check(self, x: np.ndarray, name: str) -> None:
        if x.ndim == 0:
            raise ModelError(f"{name} is a single number, but a Simplex holds distributions.")
        require(x >= -_SLACK, x, name, "a probability, for the state space is a Simplex")
        sums = np.asarray(x.sum(-1))
        require(abs(sums - 1) <= SUM_SLACK, sums, f"The sum of {name}", "1 on a Simplex")

    def project(self, x: Array) -> Array:
        x = jnp.maximum(x, 0)
        return x / x.sum(-1, keepdims=True)

    def sample(self, u: Array, centre: Array, spread: Array) -> Array:
        # A large spread sharpens the weights, so samples reach the corners in high dimension too.
        sharpness = 1 + 2 * jnp.abs(jnp.log(spread))
        return self.project((jnp.log(u) / jnp.log(u.min(-1, keepdims=True))) ** sharpness)
