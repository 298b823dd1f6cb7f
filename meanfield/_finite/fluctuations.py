"""The ODE of the 1/N terms along a trajectory, with a step in the bias at each kink."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.derived import Derived
from .._model.dynamics import Dynamics
from .._model.kernels import jacobian_product
from .._numerics.arrays import finite_or_zero
from .._numerics.tolerances import LAST_DIGITS
from .._trajectories.arguments import read_problem
from .._trajectories.events.sliding import Regime
from .._trajectories.integrate import RTOL, trajectory_of
from .._trajectories.problem import Problem
from .._trajectories.schedule import Schedule, dynamics_at
from .._trajectories.system import Timing
from .expansion import bend, jump_moment
from .kinks import Field, Nearness, Piecewise, Surfaces, may_have_kinks, nearness


class Rows(NamedTuple):
    """The state of that ODE, which holds these as the rows of one matrix."""

    x: Array
    bias: Array
    covariance: Array
    nearness: Array  # the most at any event so far; each field fills a row

    @classmethod
    def of(cls, z: Array) -> "Rows":
        return cls(z[..., 0, :], z[..., 1, :], z[..., 2:-2, :], z[..., -2:, :])


def _piecewise(dynamics: Dynamics) -> Dynamics:
    return Dynamics(Piecewise(dynamics)) if may_have_kinks(dynamics) else dynamics


def field_of(dynamics: Dynamics, schedule: Schedule) -> Field:
    return lambda t, x: _piecewise(dynamics_at(dynamics, schedule, t)).drift(x)


class _Fluctuations(Derived):
    def initial_state(self) -> Array:
        size = self.base.size
        return jnp.zeros((size + 4, size))

    def drift(self, z: Array) -> Array:
        (x, v, w, near), dynamics = Rows.of(z), _piecewise(self.base)
        products = jax.vmap(partial(jacobian_product, dynamics, x))(jnp.vstack([v, (w + w.T) / 2]))
        push = bend(dynamics, w)(x) + jump_moment(self.base, 1, 1)(x)
        spread = products[1:] + products[1:].T + jump_moment(self.base, 2)(x)
        return jnp.vstack([dynamics.drift(x), products[0] + push, spread, jnp.zeros_like(near)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _WithKinks(Problem):
    def _rows(self, y: Array) -> Rows:
        return Rows.of(y.reshape(self.x0.shape))

    @property
    def _base(self) -> Dynamics:
        return self.dynamics.model.base  # type: ignore[attr-defined]

    def watched(self, t: Array, y: Array) -> Array:
        """A run is nearest to a kink where it turns, so each turn is an event."""
        x = self._rows(y).x
        return Surfaces(field_of(self._base, self.schedule), t, x).speeds(t, x) > 0

    def jump(  # type: ignore[override]
        self, t: Array, y: Array, before: Regime, after: Regime, timing: Timing | None = None
    ) -> Array:
        """The bias steps by ½·ΔJ·W·∇g/g′, where g is the function that timed the event."""
        if timing is None:  # only the switches are asked for, and none reads the bias
            return y
        rows = self._rows(y)
        in_time, in_state = jax.grad(partial(timing.function, self), (0, 1))(t, y)
        normal = finite_or_zero(self._rows(in_state).x)
        way = jnp.zeros_like(y).at[: normal.size].set(rows.covariance @ normal)

        def slope(cells: Array) -> tuple[Array, Array]:
            pair = jax.jvp(lambda y: self.smooth_drift(t, y, cells), (y,), (way,))
            return self._rows(pair[0]).x, self._rows(pair[1]).x

        flows, slopes = jax.vmap(slope)(jnp.stack([before.cells, after.cells]))
        speed = in_time + normal @ flows[0]
        step = (slopes[1] - slopes[0]) / (2 * jnp.where(speed == 0, jnp.inf, speed))
        near = jnp.maximum(rows.nearness, jnp.stack(self._nearness(t, y))[:, None])
        return jnp.vstack(rows._replace(bias=rows.bias + step, nearness=near)).ravel()

    def _nearness(self, t: Array, y: Array) -> Nearness:
        """Just before an event, at which a schedule may move the kink away."""
        self, t, y = lax.stop_gradient((self, t, y))
        rows, earlier = self._rows(y), t - LAST_DIGITS * (abs(t) + t - self.ts[0])
        surfaces = Surfaces(field_of(self._base, self.schedule), t, rows.x)
        return nearness(surfaces, self._base.region, earlier, rows.x, rows.covariance)


def follow(dynamics: Dynamics, ts: Array, x0: Array, schedule: Schedule) -> Rows:
    """At each of the times, from a start that is known exactly."""
    system = _Fluctuations(dynamics)
    start = system.initial_state().at[0].set(x0)
    problem = read_problem(Dynamics(system), ts, start, RTOL, None, schedule, None, None)
    if may_have_kinks(dynamics):
        problem = _WithKinks(**vars(problem))
    return Rows.of(trajectory_of(problem, throw=True).xs)
