"""The equations within one segment of a run, as the solvers and the controller see them."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._conservation.laws import Laws
from .._jacobians.forms import Form, form_of, jacobian_of
from .._numerics.arrays import Map, finite_or_zero, magnitude, uniform
from .events.sliding import Regime
from .problem import Problem
from .system import System

# For this share of the run after its start or an event, the derivatives may have a slope that is
# not finite, as ∫ dt/√t has. It then counts as zero.
_INSTANT = 1e-14
_LEAK = 1e-11  # a conserved total that changes by less than this share of its terms is rounded
_RATE_SLACK = 100  # a rate may be as negative as this many tolerances in the state would make it
_LEAST_SIZE = 1e-30  # of the largest entry: the scale of one that is zero


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """Times here count from `origin`, so that a fast transient late in a run can be resolved."""

    system: System
    regime: Regime
    origin: Array
    lag: Array  # what rounding left out of the origin
    last_event: Array
    atol: Array
    laws: Laws | None

    @property
    def problem(self) -> Problem:
        return self.system.problem

    def clock(self, t: Array) -> Array:
        end = self.problem.ts[-1]
        return jnp.where(t < end - self.origin - self.lag, self.origin + (self.lag + t), end)

    def state(self, y: Array) -> Array:
        """The state, without the derivatives that follow it."""
        return y[: self.atol.size]

    def tolerance(self, x: Array) -> Array:
        return self.atol + self.problem.rtol * jnp.abs(x)

    def drift(self, t: Array, y: Array) -> Array:
        now, ts = self.origin + (self.lag + t), self.problem.ts
        slope = self.system.drift(now, y, self.regime)
        if not self.system.depth:
            return slope
        excused = (self.origin - self.last_event) + t <= _INSTANT * (ts[-1] - ts[0])
        excused &= jnp.arange(y.size) >= self.atol.size
        return jnp.where(excused, finite_or_zero(slope), slope)

    def rounding(self, t: Array, y: Array) -> Array:
        if not self.problem.follows_decay:
            return jnp.zeros(1)
        return lax.stop_gradient(
            self.problem.rounding(self.clock(t), self.state(y), self.regime.cells)
        )

    def outside(self, x: Array, tolerance: Array) -> Array:
        """How far `x` is outside its bounds, in units of `tolerance`."""
        return jnp.max(jnp.abs(x - jnp.clip(x, *self.problem.bounds())) / tolerance)

    def violation(self, t: Array, x: Array) -> tuple[Array, Array]:
        """How far `x` is outside its bounds, and where a rate is negative, in tolerances."""
        inside, tolerance = jnp.clip(x, *self.problem.bounds()), self.tolerance(x)
        slack = _RATE_SLACK * tolerance * uniform(x.shape)
        dynamics = self.problem.dynamics_at(self.clock(t))
        return self.outside(x, tolerance), dynamics.negativity(inside, slack)

    def edge_mass(self, x: Array) -> Array:
        return self.problem.dynamics.edge_mass(x.reshape(self.problem.x0.shape))

    def resolvent(self, t: Array, y: Array, shift: Array) -> tuple[Map, Map]:
        """Solvers for shift·I − J: of the whole system, and of the state alone."""
        problem, now, x, shift = lax.stop_gradient(
            (self.problem, self.clock(t), self.state(y), shift)
        )
        if has_resolvent(problem):
            own = problem.dynamics_at(now).model.resolvent(x.reshape(problem.x0.shape), shift)
            solve: Map = lambda b: own(b.reshape(problem.x0.shape)).ravel()  # noqa: E731
        else:
            drift = partial(problem.drift, now, regime=self.regime)
            assert self.laws is not None
            solve = _on_tangent(drift, form_of(problem.dynamics), self.laws, x, shift)
        if not self.system.depth:
            return solve, solve

        # J is block triangular, with the state's own on the diagonal. So solving with that and
        # refining the result is exact, after one round for each order of derivative.
        def refine(b: Array, k: Array, _: None) -> tuple[Array, None]:
            image = finite_or_zero(jax.jvp(partial(self.drift, t), (y,), (k,))[1])
            return k + jax.vmap(solve)((b - shift * k + image).reshape(-1, x.size)).ravel(), None

        rounds = self.system.depth + 1
        return lambda b: lax.scan(partial(refine, b), 0 * b, length=rounds)[0], solve


def has_resolvent(problem: Problem) -> bool:
    return problem.dynamics.has_resolvent and not problem.slides


def _on_tangent(drift: Map, form: Form, laws: Laws, x: Array, shift: Array) -> Map:
    """A solver that keeps the conserved totals, whose rounding errors a long step would magnify."""
    product = jax.linearize(drift, x)[1]
    terms = jnp.abs(finite_or_zero(product(x * uniform(x.shape))))
    # Each law replaces the equation with the largest terms, which has the largest rounding error.
    echelon, sizes = laws.echelon(terms), jnp.abs(x) + _LEAST_SIZE * magnitude(x)
    solve = jacobian_of(drift, form, laws.groups, x).factor(echelon, sizes, shift).solve
    rounding = _LEAK * magnitude(finite_or_zero(product(uniform(x.shape)))) * magnitude(x)

    def keeping_laws(b: Array) -> Array:
        leak = echelon.totals(b)  # more than rounding means that the law fails here
        leak = jnp.where(jnp.abs(leak) > rounding + _LEAK * magnitude(b), leak / shift, 0.0)
        return solve(jnp.where(echelon.dependent, leak, b))

    return keeping_laws
