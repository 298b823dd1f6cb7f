"""The sensitivity equations of a problem, as another problem (Hairer, Nørsett and Wanner I, I.14).

Its state is the base's, followed by that state's derivative in each of some directions. So the
derivatives are under error control, and this class applied to itself gives higher ones.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import finite_or_zero, magnitude
from .problem import Problem, Report
from .sliding import Mode


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Variational:
    base: Any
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

    def traced(self, slides: bool) -> "Variational":
        return dataclasses.replace(self, base=self.base.traced(slides))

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

    def _along(self, each: Callable, columns: Array | None) -> Any:
        """The value and the derivatives that `each(push, column)` gives, stacked on a first axis.

        In each direction, `push(function, values, tangents)` is the Jacobian-vector product of
        `function(base, *values)`.
        """
        inputs, scales = self.inputs(), self.scales()
        rows = scales * (np.eye(scales.size) if self.directions is None else self.directions)
        parts = jnp.split(rows, np.cumsum([value.size for value in inputs])[:-1], axis=1)

        def with_inputs(new: list) -> Any:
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

    def _at_event(
        self, function: Callable, gap: Callable, t: Array, y: Array, mode: Mode
    ) -> Callable:
        """For `_along`: `function(base, t, y)` at the time when `gap(problem, t, x)` is zero, with
        its derivative and that time's."""
        size, slope = self.problem.x0.size, finite_or_zero(self.base.drift(t, y, mode))

        def distance(base: Any, t: Array, y: Array) -> Array:
            return gap(base.problem, t, y[:size])

        rate = jax.jvp(lambda *a: distance(self.base, *a), (t, y), (jnp.ones(()), slope))[1]

        def each(push: Callable, column: Array) -> tuple:
            lead = push(distance, (t, y), (jnp.zeros(()), column))[1]
            delay = jnp.where(rate == 0, 0.0, -lead / jnp.where(rate == 0, 1.0, rate))
            return *push(function, (t, y), (delay, column + slope * delay)), delay

        return each

    def drift(self, t: Array, y: Array, mode: Mode) -> Array:
        y, columns = self._split(y)

        def each(push: Callable, column: Array) -> tuple:
            return push(lambda base, y: base.drift(t, y, mode), (y,), (column,))

        return self._along(each, columns).ravel()

    def start(self, mode: Mode) -> Array:
        def each(push: Callable, _: None) -> tuple:
            (t, y), (delay, column) = push(lambda base: (base.problem.ts[0], base.start(mode)))
            if self._varies_ts:
                column -= delay * finite_or_zero(self.base.drift(t, y, mode))
            return y, column

        return self._along(each, None).ravel()

    def jump(self, t: Array, y: Array, before: Mode, after: Mode, switch: Array) -> Array:
        """An event that comes later by dt means the drift before it for that much longer."""
        y, columns = self._split(y)
        moved = self._at_event(
            lambda base, t, y: base.jump(t, y, before, after, switch),
            lambda problem, t, x: jnp.append(problem.gaps(t, x, before.cells), 0)[switch],
            *(t, y, before),
        )

        def each(push: Callable, column: Array) -> tuple:
            y, column, delay = moved(push, column)
            return y, column - delay * finite_or_zero(self.base.drift(t, y, after))

        return self._along(each, columns).ravel()

    def report(self, t: Array, y: Array, mode: Any, gap: Callable) -> Report:
        y, columns = self._split(y)

        def report(base: Any, t: Array, y: Array) -> Report:
            return base.report(t, y, mode, gap)

        if self._varies_ts or self.problem.target is not None:
            moved = self._at_event(report, gap, t, y, mode)
            return self._along(lambda push, column: moved(push, column)[:2], columns)
        return self._along(lambda push, c: push(lambda b, y: report(b, t, y), (y,), (c,)), columns)
