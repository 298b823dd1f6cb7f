"""The sets in which a state may live."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError, is_traced
from .._numerics.arrays import AnyArray, Constant, clip, finite_or_zero, namespace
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

    def region(self, shape: tuple[int, ...]) -> "Region":
        lower, upper = self.bounds(shape)
        return Region(lower.ravel(), upper.ravel(), shape[-1] if isinstance(self, Simplex) else 0)

    def project(self, x: AnyArray) -> AnyArray:
        """A state of the set near `x`."""
        return self.region(x.shape).project(x.ravel()).reshape(x.shape)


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """A space for flat states, which lie along the last axis of an array."""

    lower: AnyArray
    upper: AnyArray
    row_length: int = dataclasses.field(metadata={"static": True})  # of a Simplex; 0 for a Box

    @property
    def landmarks(self) -> list[AnyArray]:
        """The values at which an entry may come to rest exactly: zero and the bounds, or NaN."""
        xp, zero = namespace(self.lower), self.clip(0 * finite_or_zero(self.lower))
        bounds = (xp.where(xp.isfinite(b), b, np.nan) for b in (self.lower, self.upper))
        return [zero, *(b for b in bounds if xp is not np or np.any((b == b) & (b != zero)))]

    def rows(self, x: AnyArray) -> AnyArray:
        """The distributions that a state on a Simplex holds."""
        return x.reshape(*x.shape[:-1], -1, self.row_length)

    def clip(self, x: AnyArray) -> AnyArray:
        return clip(x, self.lower, self.upper)

    def project(self, x: AnyArray) -> AnyArray:
        """A state of the set near `x`."""
        if not self.row_length:
            return self.clip(x)
        rows = self.rows(namespace(x).maximum(x, 0))
        return (rows / rows.sum(-1, keepdims=True)).reshape(x.shape)

    def sample(self, u: AnyArray, centre: AnyArray, spread: AnyArray) -> AnyArray:
        """Map uniform numbers to a state; unbounded entries fall about `spread` from `centre`."""
        xp, lower, upper = namespace(centre), self.lower, self.upper
        if self.row_length:
            logs = self.rows(xp.log(u))
            weights = (logs / logs.min(-1, keepdims=True)).reshape(u.shape)
            # A large spread sharpens the weights, so samples reach the corners in high dimension.
            return self.project(weights ** (1 + 2 * abs(xp.log(spread))))
        odds, low, high = u / (1 - u), xp.isfinite(lower), xp.isfinite(upper)
        above = lower + xp.where(high, u * (upper - lower), spread * odds)
        free = xp.where(high, upper - spread * odds, centre + spread * xp.log(odds))
        return xp.where(low, above, free)
