"""The sensitivity equations of a problem, as another problem (Hairer, Nørsett and Wanner I, I.14).

Its state is the base's, followed by that state's derivative in each of some directions. So the
derivatives are under error control, and this class applied to itself gives higher ones.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.arrays import finite_or_zero, magnitude
from ..events.sliding import Regime
from ..events.switches import is_jump
from ..problem import Problem
from ..system import Report, System, Timing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Variational:
    base: System
    # To the inputs: the leaves of `base` that vary.
    paths: tuple = dataclasses.field(metadata={"static": True})
    directions: Array | None = None  # rows, in units of `scales`; by default each input in turn

    @property
    def problem(self) -> Problem:
        return self.base.problem

    @property
    def depth(self) -> int:
        return self.base.depth + 1

    @property
    def _varies_ts(self) -> bool:
        return any(getattr(path[-1], "name", None) == "ts" for path in self.paths)

    @property
    def moves_times(self) -> bool:
        return self._varies_ts or self.base.moves_times

    def with_problem(self, problem: Problem) -> "Variational":
        return dataclasses.replace(self, base=self.base.with_problem(problem))

    def inputs(self) -> list[Array]:
        leaves = dict(jax.tree.leaves_with_path(self.base))
        return [jnp.asarray(leaves[path], float) for path in self.paths]

    def scales(self) -> Array:
        """A typical change of each entry of the inputs: it gives derivatives the state's units."""
        scales = []
        for path, value in zip(self.paths, self.inputs()):
            like_state = getattr(path[-1], "name", None) in ("x0", "changes")
            scale = magnitude(value) if like_state else jnp.where(value == 0, 1.0, jnp.abs(value))
            scales.append(jnp.broadcast_to(scale, value.shape).ravel())
        return lax.stop_gradient(jnp.concatenate(scales))

    def _along(self, each: Callable, columns: Any) -> Any:
        """The value and the derivatives that `each(push, column)` gives, stacked on a first axis.

        In each direction, `push(function, values, tangents)` is the Jacobian-vector product of
        `function(base, *values)`.
        """
        inputs, scales = self.inputs(), self.scales()
        rows = scales * (np.eye(scales.size) if self.directions is None else self.directions)
        parts = jnp.split(rows, np.cumsum([value.size for value in inputs])[:-1], axis=1)

        def with_inputs(new: list) -> System:
            changed = dict(zip(self.paths, new))
            return jax.tree.map_with_path(lambda path, old: changed.get(path, old), self.base)

        def in_direction(parts: list, column: Any) -> tuple:
            direction = [part.reshape(value.shape) for part, value in zip(parts, inputs)]

            def push(function: Callable, values: tuple = (), tangents: tuple = ()) -> tuple:
                def varied(new: list, *values: Array) -> Any:
                    return function(with_inputs(new), *values)

                return jax.jvp(varied, (inputs, *values), (direction, *tangents))

            return each(push, column)

        value, slopes = jax.vmap(in_direction, out_axes=(None, 0))(parts, columns)
        return jax.tree.map(lambda v, s: jnp.concatenate([v[None], s]), value, slopes)

    def _split(self, y: Array) -> tuple[Array, Array]:
        count = sum(value.size for value in self.inputs())
        rows = y.reshape(1 + (count if self.directions is None else len(self.directions)), -1)
        return rows[0], rows[1:]

    def _delays(self, t: Array, y: Array, regime: Regime, timing: Timing) -> tuple[Array, Array]:
        """The derivative of an event's time in each direction, and whether that is unknown."""
        size = self.problem.x0.size

        def event_value(base: System, t: Array, y: Array) -> Array:
            return timing.function(base.problem, t, y[:size])

        def changes(t: Array, y: Array) -> Array:
            """Of the event's function: along the flow, and then in each direction."""
            y, columns = self._split(y)
            flow = jnp.ones(()), self._slope(t, y, regime)
            rate = jax.jvp(partial(event_value, self.base), (t, y), flow)[1]
            leads = self._along(
                lambda push, c: push(event_value, (t, y), (jnp.zeros(()), c)), columns
            )
            return leads.at[0].set(rate)

        there = changes(t, y)
        if timing.before is not None and self.depth == 1:
            before = changes(*timing.before)
            there = jnp.where(2 * jnp.abs(there[0]) < jnp.abs(before[0]), before, there)
        resting = there[0] == 0
        delays = jnp.where(resting, 0.0, -there[1:] / jnp.where(resting, 1.0, there[0]))
        return delays, resting & jnp.logical_not(timing.at_once)

    def _at_event(self, function: Callable, t: Array, y: Array, slope: Array, delays: Array) -> Any:
        """`function(base, t, y)` and its derivatives, where `t` moves by `delays`."""
        y, columns = self._split(y)
        moves = delays, columns + delays[:, None] * slope
        return self._along(lambda push, move: push(function, (t, y), move), moves)

    def drift(self, t: Array, y: Array, regime: Regime) -> Array:
        y, columns = self._split(y)

        def each(push: Callable, column: Array) -> tuple:
            return push(lambda base, y: base.drift(t, y, regime), (y,), (column,))

        return self._along(each, columns).ravel()

    def start(self, regime: Regime) -> Array:
        def each(push: Callable, _: None) -> tuple:
            (t, y), (delay, column) = push(lambda base: (base.problem.ts[0], base.start(regime)))
            if self._varies_ts:
                column -= delay * self._slope(t, y, regime)
            return y, column

        return self._along(each, None).ravel()

    def jump(self, t: Array, y: Array, before: Regime, after: Regime, timing: Timing) -> Array:
        """An event that comes later by dt means the drift before it for that much longer."""
        delays, unknown = self._delays(t, y, before, timing)
        inner, old = timing._replace(before=None), self._slope(t, self._split(y)[0], before)
        rows = self._at_event(lambda b, t, y: b.jump(t, y, before, after, inner), t, y, old, delays)
        new = self._slope(t, rows[0], after)
        lost = jnp.where(unknown & is_jump(old, new, old), jnp.nan, 0.0)
        columns = rows[1:] + lost - delays[:, None] * new
        if timing.before is not None and self.depth == 1:  # an entry that ran dry no longer varies
            dry = (self._split(timing.before[1])[0] != 0) & (rows[0] == 0) & (old == 0) & (new == 0)
            columns = jnp.where(dry, 0.0, columns)
        return jnp.append(rows[0], columns)

    def report(self, t: Array, y: Array, regime: Regime, timing: Timing) -> Report:
        def report(base: System, t: Array, y: Array) -> Report:
            return base.report(t, y, regime, timing._replace(before=None))

        state, columns = self._split(y)
        if not self._varies_ts and self.problem.target is None:
            return self._along(
                lambda push, c: push(lambda b, y: report(b, t, y), (state,), (c,)), columns
            )
        delays, unknown = self._delays(t, y, regime, timing)
        delays += jnp.where(unknown, jnp.nan, 0.0)
        return self._at_event(report, t, y, self._slope(t, state, regime), delays)

    def _slope(self, t: Array, y: Array, regime: Regime) -> Array:
        return finite_or_zero(self.base.drift(t, y, regime))
