"""An initial value problem on flat states, whose drift is smooth piece by piece."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _limits as limits
from .._errors import ModelError
from .._model.dynamics import Dynamics
from .._numerics.arrays import EPS, finite_or_zero, uniform
from .._numerics.powers import with_safe_powers
from .._numerics.program import Code, Operation, Program, Rule
from .schedule import Schedule, dynamics_at
from .sliding import Mode, filippov, most_surfaces
from .switches import Hold, Switches, unheld
from .switching import Chosen

# Operations that are NaN on one side of some point.
_PARTIAL = {"sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh"}
# Operations in which digits can cancel; the last three may hold any other.
_CANCELLING = {"add", "sub", "reduce_sum", "dot_general", "scatter-add", "cumsum", "log", "sin"}
_CANCELLING |= {"cos", "scan", "cond", "custom_jvp_call"}
_MOST_FOLLOWED = 64  # entries, each of which keeps its relative accuracy as it decays
_JITTER = 1e-10  # far above rounding, and small enough for its effect to be linear
_UNMOVED = 1e-12  # a switch's argument that changes by less than this share has not jumped


class Impulses(NamedTuple):
    times: Array
    changes: Array  # flat

    def pairs(self, shape: tuple[int, ...]) -> list[tuple]:
        """As a user gives them."""
        return list(zip(np.asarray(self.times), np.reshape(self.changes, (-1, *shape))))


class Report(NamedTuple):
    """What is reported at each save time."""

    t: Array | None  # where it is not known beforehand
    x: Array
    metrics: dict[str, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The first switches are the times of the impulses, and the last is the target's sign."""

    dynamics: Dynamics
    schedule: Schedule
    x0: Any  # None for the model's own, until `with_start`
    ts: Any
    rtol: Any
    atol: Any
    impulses: Impulses | None
    target: Program | None  # the run ends at its first zero
    solver: Chosen | None
    # Set by `traced`. Sliding is compiled only if it `slides`.
    switches: Any = dataclasses.field(default=None, metadata={"static": True})
    slides: bool = dataclasses.field(default=False, metadata={"static": True})

    depth = 0  # how many derivatives the state carries
    moves_times = False  # whether any is in a time that is reported

    @property
    def problem(self) -> "Problem":
        return self

    @property
    def follows_decay(self) -> bool:
        return self.atol is None and self.x0.size <= _MOST_FOLLOWED

    def with_start(self) -> "Problem":
        """This problem with its start as an array, if that suits the other arguments."""
        x0 = self.dynamics.start if self.x0 is None else self.x0
        limits.TRAJECTORY.require(self.ts.size * x0.size, "Ask for fewer times.")
        if self.atol is not None and self.atol.shape not in ((), x0.shape):
            raise ModelError(f"atol has shape {self.atol.shape}, but a state has shape {x0.shape}.")
        return dataclasses.replace(self, x0=x0)

    def traced(self, slides: bool) -> "Problem":
        if self.x0 is None:
            return self.with_start().traced(slides)
        leaves, structure = jax.tree.flatten(self)

        def equations(leaves: list, t: Array, x: Array) -> tuple:
            own = jax.tree.unflatten(structure, leaves)
            given = None if own.impulses is None else t >= own.impulses.times
            dynamics = own.dynamics_at(t)
            drift, state = dynamics.drift(x), x.reshape(own.x0.shape)
            if own.target is None:
                return drift, given
            return drift, given, jnp.sign(dynamics.evaluate(own.target, state) + 0 * t)

        switches = Switches(
            jax.make_jaxpr(equations)(leaves, np.float64(0), np.zeros(self.x0.size))
        )
        if self.target is not None:
            switches.may_slide[-1] = False
        return dataclasses.replace(
            self, switches=switches, slides=slides and any(switches.may_slide)
        )

    def dynamics_at(self, t: Array) -> Dynamics:
        return dynamics_at(self.dynamics, self.schedule, t)

    def bounds(self) -> tuple[Array, ...]:
        return lax.stop_gradient(self.dynamics.bounds)

    def _run(self, t: Array, x: Array, hold: Hold, rule: Rule = with_safe_powers) -> tuple:
        return self.switches.run([*jax.tree.leaves(self), t, x], hold, rule)

    def smooth_drift(self, t: Array, x: Array, cells: Array) -> Array:
        """The drift of one piece. A trial step may go past that piece, or the state space, to
        where this is NaN: there it is the true drift at the nearest state."""
        drift = self._run(t, x, _holding(cells))[0][0]
        if not any(o.name in _PARTIAL for o in self.switches.code.operations):
            return drift

        def nearest() -> Array:
            lower, upper = self.bounds()
            inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

            def holding(held: Array) -> Array:
                return self._run(t, inside, lambda i, z, c: jnp.where(held[i], cells[i], c))[0][0]

            # Kinks are let go first, and jumps only if that does not help: they may be the guard.
            first, second = jax.vmap(holding)(jnp.asarray(np.outer([1, 0], self.switches.jumps)))
            return jnp.where(jnp.isnan(first), second, first)

        return lax.cond(jnp.isnan(drift).any(), nearest, lambda: drift)

    def drift(self, t: Array, x: Array, mode: Mode) -> Array:
        if not self.slides:
            return self.smooth_drift(t, x, mode.cells)
        return lax.cond(
            (mode.leaders >= 0).any(),
            lambda: filippov(self, t, x, mode)[0],
            lambda: self.smooth_drift(t, x, mode.cells),
        )

    def gaps(self, t: Array, x: Array, cells: Array) -> Array:
        """The arguments of the switches."""
        return self._run(t, x, _holding(cells))[1]

    def margins(self, t: Array, x: Array, mode: Mode) -> Array:
        """Those, and then the shares of the sliding surfaces: all that can end a mode."""
        shares = jnp.full(mode.leaders.size, 0.5)
        if self.slides:
            sliding = (mode.leaders >= 0).any()
            shares = lax.cond(sliding, lambda: filippov(self, t, x, mode)[1], lambda: shares)
        return jnp.concatenate([self.gaps(t, x, mode.cells), shares])

    def approach(self, t: Array, x: Array, cells: Array, velocity: Array) -> Array:
        """How fast they change, for a state that moves with this velocity."""
        return jax.jvp(lambda t, x: self.gaps(t, x, cells), (t, x), (jnp.ones(()), velocity))[1]

    def refreshed(
        self, t: Array, x: Array, cells: Array, gaps: Array, kept: Array
    ) -> tuple[Array, Array]:
        """`cells`, put right where an argument has jumped from `gaps`; and where that is."""

        def has_jumped(numbers: slice, z: Array) -> Array:
            return ~kept[numbers] & (jnp.abs(z - gaps[numbers]) > _UNMOVED * jnp.abs(z))

        _, z, new = self._run(t, x, lambda i, z, cell: jnp.where(has_jumped(i, z), cell, cells[i]))
        return new, has_jumped(slice(None), z)

    def rounding(self, t: Array, x: Array, cells: Array) -> Array:
        """Two samples of the drift's rounding error, by stochastic arithmetic (Vignes, 1993)."""

        def jittered(sample: Array) -> Array:
            seeds = itertools.count()

            def jitter(value: Any) -> Any:
                if jnp.result_type(value) != jnp.float64:
                    return value
                noise = uniform((3, *jnp.shape(value)), next(seeds))[sample] - 0.5
                return value * (1 + _JITTER * jnp.sign(sample) * noise)

            def rule(operation: Operation, *operands: Any) -> Sequence:
                return operation(
                    *(map(jitter, operands) if operation.name in _CANCELLING else operands)
                )

            return self._run(t, x, _holding(cells), rule)[0][0]

        drifts = jax.vmap(jittered)(jnp.arange(3))
        return finite_or_zero(drifts[1:] - drifts[0]) * (4 * EPS / _JITTER)

    def first_mode(self) -> Mode:
        cells = self._run(self.ts[0], self.start(None), unheld)[2]
        if self.impulses is not None:  # one at the very start is yet to come
            cells = cells.at[: self.impulses.times.size].set(self.impulses.times < self.ts[0])
        surfaces = most_surfaces(self.x0.size, int(self.switches.may_slide.sum()))
        return Mode(cells, cells, jnp.full(cells.size, -1, int), jnp.full(surfaces, -1, int))

    # With `drift`, these are what `Variational` extends to the derivatives of the state.

    def start(self, mode: Any) -> Array:
        x0 = self.x0.ravel()
        return x0 + lax.stop_gradient(jnp.clip(x0, *self.bounds()) - x0)

    def jump(self, t: Array, x: Array, before: Mode, after: Mode, *_: Any) -> Array:
        """The state just after an event."""
        if self.impulses is None:
            return x
        return x + (after.cells - before.cells)[: self.impulses.times.size] @ self.impulses.changes

    def report(self, t: Array, x: Array, mode: Any, *_: Any) -> Report:
        state, (leaves, structure) = x.reshape(self.x0.shape), jax.tree.flatten(self.dynamics_at(t))
        traced, names = jax.make_jaxpr(
            lambda leaves, x: jax.tree.unflatten(structure, leaves).metrics(x), return_shape=True
        )(leaves, state)
        entries = x.size + sum(metric.size for metric in names.values())
        limits.TRAJECTORY.require(self.ts.size * entries, "Ask for fewer times or metrics.")
        values = Code(traced).run([*leaves, state], with_safe_powers)
        metrics = jax.tree.unflatten(jax.tree.structure(names), values)
        return Report(None if self.target is None else t, state, metrics)


def _holding(cells: Array) -> Hold:
    return lambda numbers, z, cell: cells[numbers]
