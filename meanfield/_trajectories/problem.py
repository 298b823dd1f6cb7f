"""An initial value problem on flat states, whose drift is smooth piece by piece."""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _limits as limits
from .._compat import primitives
from .._errors import ModelError
from .._model.dynamics import Dynamics
from .._numerics.arrays import EPS, finite_or_zero, row, uniform
from .._numerics.powers import with_safe_powers
from .._numerics.program import Code, Operation, Program, Rule
from .events.sliding import Regime, filippov, most_surfaces
from .events.switches import Hold, Switches, unheld
from .schedule import dynamics_at
from .system import Report

if TYPE_CHECKING:
    from .steppers.chosen import Chosen

Times = Array | np.ndarray

MOST_FOLLOWED = 64  # entries, each of which keeps its relative accuracy as it decays
_MOST_SHOWN = 64  # entries of a scheduled parameter, for a result to hold its values
_JITTER = 1e-10  # far above rounding, and small enough for its effect to be linear
_UNMOVED = 1e-12  # a switch's argument that changes by less than this share has not jumped


class Impulses(NamedTuple):
    times: Array  # in order
    changes: Array  # flat

    def pairs(self, shape: tuple[int, ...]) -> list[tuple]:
        """As a user gives them."""
        return list(zip(np.asarray(self.times), np.reshape(self.changes, (-1, *shape))))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A `System`.

    With impulses, its first switch is the time of the next, and that cell counts those given. With
    a target, its last two are the signs of the target's slope along the flow, and of the target.
    """

    dynamics: Dynamics
    schedule: dict[str, Program]
    x0: Any  # None for the model's own, until `with_start`
    ts: Any
    rtol: Any
    atol: Any
    impulses: Impulses | None
    target: Program | None  # the run ends at its first zero
    solver: "Chosen | None"
    span: Any = None  # of the whole run, if this is a piece of one
    # Set by `traced`. Sliding is compiled only if it `slides`.
    switches: Any = dataclasses.field(default=None, metadata={"static": True})
    slides: bool = dataclasses.field(default=False, metadata={"static": True})

    depth, moves_times = 0, False

    @property
    def problem(self) -> "Problem":
        return self

    def with_problem(self, problem: "Problem") -> "Problem":
        return problem

    @property
    def whole_span(self) -> Array:
        return self.ts[-1] - self.ts[0] if self.span is None else self.span

    @property
    def follows_decay(self) -> bool:
        return self.atol is None and self.x0.size <= MOST_FOLLOWED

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

        def equations(leaves: list, given: Array, slope: Array, t: Array, x: Array) -> tuple:
            own = jax.tree.unflatten(structure, leaves)
            is_due = None if own.impulses is None else t >= own.next_impulse(given)[0]
            dynamics = own.dynamics_at(t)
            drift, state = dynamics.drift(x), x.reshape(own.x0.shape)
            if own.target is None:
                return drift, is_due, own.watched(t, x)
            value = dynamics.evaluate(own.target, state)
            return drift, is_due, slope + 0 * t > 0, jnp.sign(value + 0 * t)

        zero = np.float64(0)
        switches = Switches(
            jax.make_jaxpr(equations)(leaves, zero, zero, zero, np.zeros(self.x0.size))
        )
        if self.target is not None:
            switches.may_slide[-1] = False
        return dataclasses.replace(
            self, switches=switches, slides=slides and any(switches.may_slide)
        )

    def paths_of(self, names: Iterable[str]) -> list[tuple]:
        """Those of these parameters, among the leaves."""
        marks = self.dynamics.with_params({name: name for name in names})
        leaves = jax.tree.leaves_with_path(dataclasses.replace(self, dynamics=marks))
        paths = {leaf: path for path, leaf in leaves if isinstance(leaf, str)}
        return [paths[name] for name in names]

    def watched(self, t: Array, x: Array) -> Array | None:
        """Any further comparisons that a subclass wants as events."""
        return None

    def dynamics_at(self, t: Array) -> Dynamics:
        return dynamics_at(self.dynamics, self.schedule, t)

    def bounds(self) -> tuple[Array, ...]:
        return lax.stop_gradient(self.dynamics.bounds)

    def next_impulse(self, given: Array) -> tuple[Array, Array]:
        """Its time and its change. After the last, the time is past the end."""
        assert self.impulses is not None
        time, change = (row(a, given.astype(int)) for a in self.impulses)
        never = 2 * jnp.abs(lax.stop_gradient(self.ts[-1])) + 1
        return jnp.where(given < self.impulses.times.size, time, never), change

    def cell_changes(self, z: Array, cells: Array) -> Array:
        """How far these arguments of the switches have moved from their `cells`."""
        return self.switches.cells(z) - (cells if self.impulses is None else cells.at[0].set(0))

    def _run(
        self,
        t: Array,
        x: Array,
        cells: Array,
        hold: Hold | None = None,
        rule: Rule = with_safe_powers,
        slope: Array | float = 0.0,
    ) -> tuple:
        """By default every switch is held in its cell."""
        given = np.float64(0) if self.impulses is None else cells[0]
        inputs = [*jax.tree.leaves(self), given, jnp.asarray(slope, float), t, x]
        return self.switches.run(inputs, hold or (lambda i, z, cell: cells[i]), rule)

    def target_value(self, t: Array, x: Array, cells: Array) -> Array:
        return self._run(t, x, cells)[1][-1]

    def _target_slope(self, t: Array, x: Array, cells: Array) -> Array | float:
        if self.target is None:
            return 0.0
        flow = jnp.ones(()), self._run(t, x, cells)[0][0]
        return finite_or_zero(jax.jvp(partial(self.target_value, cells=cells), (t, x), flow)[1])

    def smooth_drift(self, t: Array, x: Array, cells: Array) -> Array:
        """The drift of one piece. A trial step may go past that piece, or the state space, to
        where this is NaN: there it is the true drift at the nearest state."""
        drift = self._run(t, x, cells)[0][0]
        if not any(o.name in primitives.PARTIAL for o in self.switches.code.operations):
            return drift

        def nearest() -> Array:
            lower, upper = self.bounds()
            inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

            def holding(held: Array) -> Array:
                outputs = self._run(
                    t, inside, cells, lambda i, _, c: jnp.where(held[i], cells[i], c)
                )
                return outputs[0][0]

            # Kinks are let go first, and jumps only if that does not help: they may be the guard.
            first, second = jax.vmap(holding)(jnp.asarray(np.outer([1, 0], self.switches.jumps)))
            return jnp.where(jnp.isnan(first), second, first)

        return lax.cond(jnp.isnan(drift).any(), nearest, lambda: drift)

    def drift(self, t: Array, x: Array, regime: Regime) -> Array:
        if not self.slides:
            return self.smooth_drift(t, x, regime.cells)
        return lax.cond(
            regime.in_use.any(),
            lambda: filippov(self, t, x, regime)[0],
            lambda: self.smooth_drift(t, x, regime.cells),
        )

    def switch_values(self, t: Array, x: Array, cells: Array) -> Array:
        """The arguments of the switches."""
        return self._run(t, x, cells, slope=self._target_slope(t, x, cells))[1]

    def event_values(self, t: Array, x: Array, regime: Regime) -> Array:
        """Those, and then the shares of the sliding surfaces: all that can end a regime."""
        shares = jnp.full(regime.defining.size, 0.5)
        if self.slides:
            sliding = regime.in_use.any()
            shares = lax.cond(sliding, lambda: filippov(self, t, x, regime)[1], lambda: shares)
        return jnp.concatenate([self.switch_values(t, x, regime.cells), shares])

    def switch_rates(self, t: Array, x: Array, cells: Array, velocity: Array) -> Array:
        """How fast they change, for a state that moves with this velocity."""
        return jax.jvp(
            lambda t, x: self.switch_values(t, x, cells), (t, x), (jnp.ones(()), velocity)
        )[1]

    def refreshed(
        self, t: Array, x: Array, cells: Array, values: Array, kept: Array
    ) -> tuple[Array, Array]:
        """One switch may feed another. The cells that follow where an argument has jumped from its
        old value, except in those that are `kept`; and which arguments have jumped."""

        def has_jumped(numbers: slice, z: Array) -> Array:
            return ~kept[numbers] & (jnp.abs(z - values[numbers]) > _UNMOVED * jnp.abs(z))

        def hold(numbers: slice, z: Array, cell: Array) -> Array:
            return jnp.where(has_jumped(numbers, z), cell, cells[numbers])

        _, z, new = self._run(t, x, cells, hold, slope=self._target_slope(t, x, cells))
        return new, has_jumped(slice(None), z)

    def rounding(self, t: Array, x: Array, cells: Array) -> Array:
        """Two samples of the drift's rounding error, by stochastic arithmetic (Vignes, 1993)."""
        code = self.switches.code
        places = [p for o in code.operations if o.name in primitives.CANCELLING for p in o.inputs]
        shapes = [code.types[p].shape for p in places if code.types[p].dtype == float]
        sizes = np.array([0, _JITTER, _JITTER])
        factors = [1 + (sizes * (uniform((3, *s), i) - 0.5).T).T for i, s in enumerate(shapes)]

        def jittered(factors: list[Array]) -> Array:
            left = iter(factors)

            def rule(operation: Operation, *operands: Array) -> Sequence:
                if operation.name not in primitives.CANCELLING:
                    return operation(*operands)
                return operation(
                    *(a * next(left) if jnp.result_type(a) == jnp.float64 else a for a in operands)
                )

            return self._run(t, x, cells, rule=rule)[0][0]

        drifts = jax.vmap(jittered, axis_size=3)(factors)
        return finite_or_zero(drifts[1:] - drifts[0]) * (4 * EPS / _JITTER)

    def first_regime(self) -> Regime:
        t, x = jnp.asarray(self.ts[0]), self.start(None)
        cells = self._run(t, x, jnp.zeros(1), unheld)[2]
        if self.impulses is not None:  # one at the very start is yet to come
            cells = cells.at[0].set(0)
        if self.target is not None:
            cells = cells.at[-2].set(self._target_slope(t, x, cells) > 0)
        surfaces = most_surfaces(self.x0.size, int(self.switches.may_slide.sum()))
        return Regime(cells, cells, jnp.full(cells.size, -1, int), jnp.full(surfaces, -1, int))

    def start(self, regime: Regime | None) -> Array:
        x0 = self.x0.ravel()
        return x0 + lax.stop_gradient(jnp.clip(x0, *self.bounds()) - x0)

    def jump(self, t: Array, x: Array, before: Regime, after: Regime, *_: object) -> Array:
        if self.impulses is None:
            return x
        return x + (after.cells - before.cells)[0] * self.next_impulse(before.cells[0])[1]

    def report(self, t: Array, x: Array, regime: Regime, *_: object) -> Report:
        state, (leaves, structure) = x.reshape(self.x0.shape), jax.tree.flatten(self.dynamics_at(t))
        traced, names = jax.make_jaxpr(
            lambda leaves, x: jax.tree.unflatten(structure, leaves).metrics(x), return_shape=True
        )(leaves, state)
        entries = x.size + sum(metric.size for metric in names.values())
        limits.TRAJECTORY.require(self.ts.size * entries, "Ask for fewer times or metrics.")
        values = Code(traced).run([*leaves, state], with_safe_powers)
        metrics = jax.tree.unflatten(jax.tree.structure(names), values)
        scheduled = {name: f(t) for name, f in self.schedule.items() if f.size <= _MOST_SHOWN}
        return Report(None if self.target is None else t, state, metrics, scheduled or None)
