"""A model's drift in the coordinates in which its cycles are solved for."""

import dataclasses
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits as limits
from .._linalg.dense import matrix_of
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels
from .._model.varied import Varied
from .._numerics.compiling import in_chunks, jit, with_fixed
from .._roots.equation import equation_of, pose
from .._storage.stored import Stored
from .orbit import Orbit

_CHUNK = 256  # points in one call
_LEAST_SWING = 1e-6  # of an entry's size: one that swings less is measured against this
_CANCELLED = 1e-3  # of the swing that an entry's terms would cause if they did not cancel
_BALANCED = 0.5  # growth whose mean is under this share of its mean size is no dying out


class Chart(eqx.Module):
    """Coordinates y: the entries that the conservation laws leave `free`, some as `logs`.

    The parameter p stands for the entries of the model's parameters that are `marked`.
    """

    dynamics: Dynamics
    anchor: Any  # the state that sets the totals, or None for the model's own start
    free: tuple[int, ...] = eqx.field(static=True)
    logs: Any
    marked: Any

    def at(self, p: Array) -> Dynamics:
        params = jax.tree.map(
            lambda m, old: jnp.where(m, p, old), self.marked, self.dynamics.params
        )
        return self.dynamics.with_params(params)

    def states(self, p: Array, ys: Array) -> Array:
        dynamics, free = self.at(p), np.array(self.free)
        entries = jnp.where(self.logs, jnp.exp(jnp.where(self.logs, ys, 0.0)), ys)
        if not (rest := np.setdiff1d(np.arange(dynamics.size), free)).size:
            return entries
        equation = pose(Kernels(dynamics), self.anchor, xp=jnp).differentiable()
        laws = matrix_of(equation.laws.normal, dynamics.size)[rest]
        shortfall = (equation.anchor[free] - entries) @ laws[:, free].T
        others = equation.anchor[rest] + shortfall @ jnp.linalg.inv(laws[:, rest]).T
        return jnp.hstack([entries, others])[:, np.argsort(np.r_[free, rest])]

    def velocities(self, p: Array, ys: Array) -> Array:
        xs, free = self.states(p, ys), np.array(self.free)
        return jax.vmap(self.at(p).drift)(xs)[:, free] / jnp.where(self.logs, xs[:, free], 1.0)


def _linearised(chart: Chart, rows: Array) -> tuple[Array, Array, Array]:
    """Each row is y and then p. The derivatives are in both."""
    p, ys = rows[0, -1], rows[:, :-1]
    (velocities, xs), change = jax.linearize(
        lambda p, ys: (chart.velocities(p, ys), chart.states(p, ys)), p, ys
    )
    along = jax.vmap(lambda e: change(e[-1], jnp.broadcast_to(e[:-1], ys.shape))[0], 0, 2)
    return velocities, along(jnp.eye(rows.shape[1])), xs


@jit
def _measured(chart: Chart, metric: Any, rows: Array, changes: Array) -> tuple[Array, Array]:
    def measure(rows: Array) -> Array:
        dynamics, xs = chart.at(rows[0, -1]), chart.states(rows[0, -1], rows[:, :-1])

        def at(x: Array) -> Array:
            return (
                dynamics.evaluate(metric, x)
                if callable(metric)
                else dynamics.metrics(x).get(metric, x)
            )

        return jax.vmap(at)(xs.reshape(-1, *dynamics.shape))

    return jax.jvp(measure, (rows,), (changes,))


def _rows(ys: np.ndarray, p: float) -> np.ndarray:
    return np.column_stack([ys, np.full(len(ys), p)])


@dataclasses.dataclass(frozen=True, eq=False)
class Field(Stored):
    """A chart for NumPy, with the bounds and the typical `sizes` of the whole state."""

    chart: Chart
    lower: np.ndarray
    upper: np.ndarray
    sizes: np.ndarray

    @cached_property
    def _linearised(self) -> Any:
        return with_fixed(_linearised, self.chart)

    def __call__(self, p: float, ys: np.ndarray) -> list[np.ndarray]:
        """At each point: y′, its derivatives in y and then in p, and the flat state."""
        return in_chunks(self._linearised, _CHUNK, _rows(ys, p))

    def measure(self, metric: Any, p: float, ys: np.ndarray, dys: np.ndarray, dp: float) -> list:
        """A metric at each point, and how it changes when they and p do."""
        rows = _rows(ys, p), _rows(dys, dp)
        return in_chunks(lambda *rows: _measured(self.chart, metric, *rows), _CHUNK, *rows)

    def coordinates(self, xs: np.ndarray) -> np.ndarray:
        entries = xs[..., list(self.chart.free)]
        return np.where(self.chart.logs, np.log(np.where(self.chart.logs, entries, 1.0)), entries)

    def scales(self, orbit: Orbit, slopes: np.ndarray) -> np.ndarray:
        """Against which errors are measured: each coordinate's swing, and at most a factor of e.

        One that stands still is given a share of what the others, by these slopes, could cause.
        """
        ys, logs = orbit.points, self.chart.logs
        sizes = np.abs(ys).max(axis=0) + _LEAST_SWING * self.sizes[list(self.chart.free)]
        swings = np.ptp(ys, axis=0) + _LEAST_SWING * np.where(logs, 1.0, sizes)
        coupling = orbit.mean(np.abs(slopes[..., :-1]))
        scales = swings + _CANCELLED * coupling @ swings / (
            coupling.diagonal() + 2 * np.pi / orbit.period
        )
        return np.where(logs, np.minimum(scales, 1.0), scales)

    def scales_at(self, orbit: Orbit, p: float) -> np.ndarray:
        return self.scales(orbit, self(p, orbit.points)[1])

    def varying(self, varied: Varied | None, dynamics: Dynamics | None = None) -> "Field":
        """The same with p for this parameter, and with these other values."""
        dynamics = dynamics or self.chart.dynamics
        chart = dataclasses.replace(self.chart, dynamics=dynamics, marked=_marks(dynamics, varied))
        return dataclasses.replace(self, chart=chart)


def _marks(dynamics: Dynamics, varied: Varied | None) -> Any:
    marks = jax.tree.map(lambda value: np.zeros(value.shape, bool), dynamics.params)
    if varied:
        marks[varied.name][varied.index] = True
    return marks


def field_around(dynamics: Dynamics, anchor: Any, xs: np.ndarray, weights: np.ndarray) -> Field:
    """The field for a cycle through these flat states, which take these shares of its time.

    A species that nothing creates is followed in its logarithm, for it may fall by many decades.
    """
    equation = equation_of(dynamics, anchor)
    limits.CYCLE.require(dynamics.size, "Follow it with mf.integrate.")
    free = np.flatnonzero(~equation.laws.echelon(xs[np.argmax(weights)]).dependent)
    drifts = equation.drift
    # One that is dying out has a growth rate of one sign. At an equilibrium none is.
    growth = drifts(xs) / xs
    lasts = (np.abs(weights @ growth) <= _BALANCED * (weights @ np.abs(growth))) | (len(xs) == 1)
    absent = (np.where(np.arange(xs.shape[1]) == i, 0.0, xs) for i in free)
    logs = [
        xs[:, i].min() > 0 and lasts[i] and not drifts(x)[:, i].any() for i, x in zip(free, absent)
    ]
    chart = Chart(dynamics, anchor, tuple(free.tolist()), np.array(logs), _marks(dynamics, None))
    return Field(chart, equation.region.lower, equation.region.upper, equation.scale)
