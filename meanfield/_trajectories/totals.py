"""Running integrals, as further entries of the state, so that they are under its error control."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._builders.ode import by_name, with_own_tracers
from .._errors import ModelError
from .._model.cutoff import Cutoff
from .._model.derived import Derived
from .._model.dynamics import Dynamics
from .._model.params import Named
from .._model.spaces import Box
from .._numerics.arrays import AnyArray, finite_or_zero, magnitude, namespace, uniform
from .._numerics.compiling import jit_briefly, result_shapes
from .problem import Problem

_SAMPLES = 16  # of times and states, which give an integrand's size
_LEAST_SHARE = 1e-3  # of the greatest of those samples: a smaller one is no guide


@jax.tree_util.register_static
class Metric(str):
    """As an integrand: the model's metric of this name, or else its state."""


def integrands_at(dynamics: Dynamics, functions: Named, x: Array) -> Named:
    def value(function: Any) -> Array:
        if isinstance(function, Metric):
            return dynamics.metrics(x).get(function, x)
        return dynamics.evaluate(function, x)

    return Named({name: value(functions[name]) for name in functions})


def _at_start(dynamics: Dynamics, functions: Named) -> Named:
    return integrands_at(dynamics, functions, dynamics.start)


class Totalled(Derived):
    """The integrals, each over its `scale`, come first along the last axis. So a longer cut-off
    still only pads the state."""

    _functions: Named
    _scales: Named
    _observed: Named  # further metrics, which are not integrated

    _may_conserve: ClassVar[bool] = True

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.base.shape[:-1]

    @property
    def _columns(self) -> int:
        return -(-sum(scale.size for scale in self._scales.values()) // math.prod(self._rows))

    def extended(self, x: AnyArray, fill: Any = 0.0, leading: tuple[int, ...] = ()) -> AnyArray:
        """States of the base, with `fill` for the integrals."""
        x, xp = x.reshape(*leading, *self._rows, -1), namespace(x)
        return xp.concatenate([xp.full((*x.shape[:-1], self._columns), fill), x], axis=-1)

    def state(self, z: AnyArray, leading: tuple[int, ...] = ()) -> AnyArray:
        own = z.reshape(*leading, *self._rows, -1)[..., self._columns :]
        return own.reshape(*leading, *self.base.shape)

    def initial_state(self) -> Array:
        return self.extended(self.base.start)

    @property
    def space(self) -> Box:
        lower, upper = map(np.asarray, self.base.bounds)
        return Box(self.extended(lower, -np.inf), self.extended(upper, np.inf))

    def drift(self, z: Array) -> Array:
        values = integrands_at(self.base, self._functions, x := self.state(z))
        rates = jnp.concatenate([jnp.ravel(values[k] / self._scales[k]) for k in values])
        # Spare entries decay, for each that stood still would be a conservation law.
        totals = z[..., : self._columns]
        rates = jnp.append(rates, -totals.ravel()[rates.size :]).reshape(totals.shape)
        return jnp.concatenate([rates, self.base.drift(x.ravel()).reshape(*self._rows, -1)], -1)

    def totals(self, z: Array) -> Named:
        scales, flat = self._scales, z[..., : self._columns].ravel()
        ends = np.cumsum([0, *(scale.size for scale in scales.values())])
        parts = zip(scales, ends, ends[1:])
        return Named({k: flat[i:j].reshape(scales[k].shape) * scales[k] for k, i, j in parts})

    def metrics(self, z: Array) -> dict[str, Array]:
        observed = integrands_at(self.base, self._observed, x := self.state(z))
        return {**self.base.metrics(x), **self.totals(z), **observed}

    def rates(self, z: Array) -> Array:
        return self.base.rates(self.state(z))

    def replace(self, /, **params: Any) -> Self:
        return self._with(self.base.model.replace(**params).params)

    def __repr__(self) -> str:
        return repr(self.base.model)

    def _cutoff(self) -> Cutoff | None:
        return self.base.cutoff

    def _cut(self, levels: int) -> Self:
        base = self.base.cut(levels)

        def retraced(old: Named) -> Named:
            new = Named(
                (k, f if isinstance(f, Metric) else f.retraced(base.start, base.params))
                for k, f in old.items()
            )
            before, after = (
                result_shapes(_at_start, *own) for own in [(self.base, old), (base, new)]
            )
            for name in (name for name in new if before[name].shape != after[name].shape):
                raise ModelError(
                    f"{name!r} has an entry for each level, and the cut-off has to grow. Pass the "
                    f"model enough levels."
                )
            return new

        return type(self)(base, retraced(self._functions), self._scales, retraced(self._observed))

    def _edge_mass(self, z: Array) -> Array:
        return self.base.edge_mass(self.state(z))

    def _valid(self, z: Array) -> Array:
        return self.base.is_valid(x := self.state(z)) & self.base.space.contains(x)

    def _negativity(self, z: Array, slack: Array) -> Array:
        return self.base.negativity(self.state(z).ravel(), self.state(slack).ravel())

    def _check_state(self, z: np.ndarray, name: str) -> None:
        self.base.check_state(self.state(z), name)

    def _jump_name(self, index: int) -> str:
        return self.base.jump_name(index)


def read_totals(dynamics: Dynamics, totals: Any) -> Named:
    totals = by_name(totals, "totals")
    for name in totals.keys() & dynamics.metric_shapes:
        raise ModelError(f"{name!r} is a metric already. Give its total another name.")
    return Named({name: dynamics.trace(totals[name], f"The total {name!r}") for name in totals})


def with_totals(problem: Problem, functions: Mapping[str, Any], observed: Any = ()) -> Problem:
    """`functions` are programs of (x, p), or `Metric`s."""
    base, functions = with_own_tracers(problem.dynamics), Named(functions)
    sampled = lax.stop_gradient((problem.with_start(), functions))
    model = Totalled(base, functions, lax.stop_gradient(_scales(*sampled)), Named(observed))
    x0, atol, impulses = problem.x0, problem.atol, problem.impulses
    if atol is not None and atol.ndim:
        atol = model.extended(atol, atol.min())
    if impulses is not None:
        changes = model.extended(impulses.changes, leading=impulses.times.shape)
        impulses = impulses._replace(changes=changes.reshape(len(changes), -1))
    x0 = None if x0 is None else model.extended(x0)
    return dataclasses.replace(
        problem, dynamics=Dynamics(model), x0=x0, atol=atol, impulses=impulses
    )


@jit_briefly
def _scales(problem: Problem, functions: Named) -> Named:
    """Those that make each integral about as large as the state, whatever its units."""
    x0, ts, region = problem.x0.ravel(), problem.ts, problem.dynamics.region
    times = ts[0] + (ts[-1] - ts[0]) * uniform((_SAMPLES,))
    states = region.sample(uniform((_SAMPLES, x0.size), 1), x0, magnitude(x0)).at[0].set(x0)

    def sizes(t: Array, x: Array) -> Named:
        values = integrands_at(problem.dynamics_at(t), functions, x.reshape(problem.x0.shape))
        return jax.tree.map(lambda value: abs(finite_or_zero(value)), values)

    def scale(samples: Array) -> Array:
        # The least that is not zero: too small a scale costs a few steps, and too large the digits.
        least = jnp.where(samples > 0, samples, jnp.inf).min(axis=0)
        typical = jnp.maximum(least, _LEAST_SHARE * samples.max(axis=0)) * (ts[-1] - ts[0])
        is_known = (typical > 0) & (typical < jnp.inf)
        return jnp.where(is_known, typical / jnp.minimum(magnitude(x0), 1), 1.0)

    return jax.tree.map(scale, jax.vmap(sizes)(times, states))
