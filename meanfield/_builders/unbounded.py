"""Models whose state has infinitely many levels, and is held cut off at some number of them."""

import contextlib
import copy
import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits as limits
from .._errors import ModelError, is_traced
from .._model.base import Model
from .._model.cutoff import FIRST_LEVELS, Cutoff, pad_levels
from .._model.dynamics import Dynamics
from .._model.params import known_value
from .._numerics.arrays import uniform
from .._numerics.closures import closed
from .._numerics.compiling import jit
from .._storage.stored import Stored
from .ode import Built, StateFunction

_SAME_DRIFT = 1e-12  # of the largest entry: two cut-offs differ by no more through rounding
_MOST_COMPARED = 512  # entries: with more, four times the levels might not fit in memory


class Unbounded(Model):
    """A `Model` whose state has a last axis of levels, such as queue lengths, without end.

    A subclass declares the field `levels: int | None`, sizes its initial state by `cutoff`, and
    lets nothing flow past the last level. With `levels=None` the solvers choose the cut-off.
    A state with fewer levels must stand for the same state once padded with zeros.
    """

    levels: eqx.AbstractVar[int | None]
    _chosen: int | None = eqx.field(static=True, default=None, init=False)

    first_levels: ClassVar[int] = FIRST_LEVELS
    negligible: ClassVar[float] = 1e-12  # the mass at the edge to which an equilibrium is grown

    def __check_init__(self) -> None:
        check_levels(self.levels)

    @property
    def cutoff(self) -> int:
        """The number of levels in use."""
        check_levels(self.levels)  # a subclass may ask before `__check_init__` has run
        return self.levels or self._chosen or self.first_levels

    @property
    def is_cut_off(self) -> bool:
        """False for a variant whose last level is a real boundary, such as a finite buffer."""
        return True

    def edge_mass(self, x: Array) -> Array:
        """The mass at the last level, of the worst row."""
        return jnp.max(jnp.abs(x[..., -1]))

    def _cutoff(self) -> Cutoff | None:
        if not self.is_cut_off:
            return None
        return Cutoff(self.cutoff, self.levels is None, self.negligible)

    def _edge_mass(self, x: Array) -> Array:
        return self.edge_mass(x) if self.is_cut_off else jnp.zeros(())

    def _cut(self, levels: int) -> Self:
        new = copy.copy(self)
        object.__setattr__(new, "levels" if self.levels else "_chosen", levels)
        return new


def check_levels(levels: Any) -> None:
    if levels is not None and not (hasattr(levels, "__index__") and operator.index(levels) >= 2):
        raise ModelError(f"levels is {levels}, but must be None or a whole number of at least 2.")
    limits.LEVELS.require(
        levels or 0, "Pass levels=None, and the solvers use as many as they need."
    )


@dataclasses.dataclass(frozen=True)
class _Family(Stored):
    """What `unbounded` adds to a built model."""

    cutoff: Cutoff
    build: Callable[[int], Model]
    edge: StateFunction | None
    width: int = 1  # how many of the last levels feel the cut-off
    measured: int = dataclasses.field(default=0, compare=False)  # at this many levels

    def member(self, levels: int) -> Built:
        try:
            new = copy.copy(self.build(levels))
        except MemoryError:
            raise ModelError(
                f"build({levels}) ran out of memory. Use fewer levels, or give the jumps as a "
                f"SciPy sparse matrix."
            ) from None
        if not isinstance(new, Built) or not new._x0.ndim:
            raise ModelError("build must return an ode or a population, with an axis of levels.")
        # Once the jumps are known to be well shorter than the state, there is no more to learn.
        known = self.edge is not None or 2 * self.width <= self.measured <= levels
        family = dataclasses.replace(self, cutoff=self.cutoff._replace(levels=levels))
        if not known and (width := _edge_width(Dynamics(new), self.build, levels)):
            family = dataclasses.replace(family, width=width, measured=levels)
        object.__setattr__(new, "_family", family)
        return new

    def cut(self, model: Built, levels: int) -> Built:
        try:
            new = self.member(levels)._with(model.params)
        except ModelError as error:
            raise ModelError(f"With the cut-off moved to {levels:,} levels: {error}") from None
        if model._x0.shape[-1] < new._x0.shape[-1] and is_traced(model._x0) and not new._start:
            object.__setattr__(new, "_x0", pad_levels(model._x0, new._x0.shape))
        if (new._x0.shape[-1] > model._x0.shape[-1]) != (levels > self.cutoff.levels):
            raise ModelError("build(levels) must lengthen the state's last axis with the levels.")
        return new

    def resized(self, model: Built, levels: int | None) -> Built:
        check_levels(levels)
        family = dataclasses.replace(self, cutoff=self.cutoff._replace(free=levels is None))
        return family.cut(model, levels or FIRST_LEVELS)

    def edge_mass(self, model: Built, x: Array) -> Array:
        if self.edge is None:
            return jnp.max(jnp.abs(x[..., -self.width :]))
        dynamics = Dynamics(model)
        return jnp.max(jnp.abs(dynamics.evaluate(dynamics.trace(self.edge, "edge"), x)))


@jit
def _feels_cut_off(short: Dynamics, long: Dynamics) -> Array:
    """For each level, whether mass up to there has another drift in the longer model."""
    shape, wide = short.shape, long.shape

    def differs(level: Array) -> Array:
        x = (jnp.arange(shape[-1]) <= level) * (0.5 + uniform(shape)) / shape[-1]
        cut = pad_levels(short.drift(x.ravel()).reshape(shape), wide).ravel()
        full = long.drift(pad_levels(x, wide).ravel())
        return jnp.abs(cut - full).max() > _SAME_DRIFT * jnp.abs(full).max()

    return jax.vmap(differs)(jnp.arange(shape[-1]))


def _edge_width(own: Dynamics, build: Callable[[int], Model], levels: int) -> int | None:
    """How many of the last levels have jumps that the cut-off removes; None if that is unknown."""
    if own.size > _MOST_COMPARED or math.prod(own.shape[:-1]) >= own.shape[-1] - 1:
        return None
    # The user asked for neither size, so whatever goes wrong at one must not reach the user.
    with contextlib.suppress(Exception):
        return _levels_that_differ(own, Dynamics(build(4 * levels)))
    with contextlib.suppress(Exception):
        return _levels_that_differ(Dynamics(build(levels // 2)), own)
    return None


def _levels_that_differ(short: Dynamics, long: Dynamics) -> int | None:
    shape = short.shape
    if long.shape[:-1] != shape[:-1] or long.shape[-1] <= shape[-1]:
        return None
    feels = known_value(_feels_cut_off(*jax.lax.stop_gradient((short, long))))
    return None if feels is None else shape[-1] - int(np.argmax([*feels[:-1], True]))


def unbounded(
    build: Callable[[int], Model], levels: int | None = None, *, edge: StateFunction | None = None
) -> Model:
    """A model with infinitely many levels, from a function that builds it with finitely many.

    Args:
        build: `build(levels)` returns an `ode` or a `population`. The levels lie along the last
            axis of its state, and nothing flows past the last one.
        levels: a fixed cut-off. By default the solvers grow it until the mass at the edge is
            negligible, which they cannot do under `jit` or `vmap`.
        edge: the mass at the edge as a function of `(x, p)`, if that is not the mass at the
            last levels, as many as the longest jump.

    >>> import numpy as np
    >>> import meanfield as mf
    >>> def queue(levels):
    ...     up = np.diff(np.eye(levels), axis=0)
    ...     return mf.population([*up, *-up], lambda x, p: jnp.append(p.load * x[:-1], x[1:]),
    ...                          x0=np.eye(levels)[0], params={"load": 0.7})
    >>> mf.equilibrium(mf.unbounded(queue)).x.shape
    (96,)
    """
    check_levels(levels)
    if not callable(build):
        raise ModelError("build must be a function from a number of levels to a model.")
    cutoff = Cutoff(levels or FIRST_LEVELS, levels is None, Unbounded.negligible)
    return _Family(cutoff, closed(build), closed(edge)).member(cutoff.levels)
