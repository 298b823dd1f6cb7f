"""`check_lyapunov`: a search for a state at which a function rises along the flow."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._conservation.sampling import sample_states
from .._display.tables import Shown, Table
from .._errors import ModelError, is_traced
from .._linalg.sparsity import DENSE_UP_TO
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._numerics.arrays import EPS, AnyArray, finite_or_zero, magnitude, select, uniform
from .._numerics.compiling import jit
from .._numerics.program import Program
from .._roots.attempt import Method
from .._roots.equation import Equation, equation_of
from .._roots.search import roots_from

_CLIMBERS = 32
_CLIMB_STEPS = 120
# A rise counts when it is this share of the terms that sum to it; less could be rounding.
_TOLERANCE = 1e-11
_ASTRAY = 1e-12  # a state whose totals are off by this share of its size does not count
_MARGIN = 1e-3  # states keep this share of their distance from a bound, where an entropy is steep
_LEAST_ROOM = 1e-6  # as a share of the state's size, lest an entry at a bound never leave it
_ROOTS = 8  # searched for, to look around


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LyapunovCheck(Shown):
    """Whether no state was found where the function rises. That is evidence, not proof.

    `worst_state` is where it came nearest to rising or, unless `holds`, a counterexample.
    `worst_rate` is ⟨∇V, drift⟩ there, and `states` counts the starting states.
    """

    holds: bool
    worst_state: Array
    worst_rate: Array
    states: int

    def __bool__(self) -> bool:
        return self.holds

    def _table(self) -> Table:
        verdict = "no counterexample found" if self.holds else "the function rises at worst_state"
        rows = [(field.name, getattr(self, field.name)) for field in dataclasses.fields(self)]
        return Table(f"Lyapunov check: {verdict}", rows)


def check_lyapunov(
    model: Model, function: Callable[[Any, Any], Any] | None = None
) -> LyapunovCheck:
    """Look for a state where `function(x, p)`, or the model's Lyapunov function, rises.

    It samples the space, its edges and the surroundings of equilibria, and then climbs
    ⟨∇V, drift⟩ from the worst samples. Only states with the model's conserved totals count.

    >>> import meanfield as mf
    >>> decay = mf.ode(lambda x, p: -x, x0=[1.0, 1.0])
    >>> mf.check_lyapunov(decay, lambda x, p: x @ x).holds
    True
    """
    dynamics = Dynamics(model)
    if is_traced(model):
        raise ModelError("check_lyapunov gives a verdict, so it cannot run under jit or grad.")
    program, equation = dynamics.trace_lyapunov(function), equation_of(dynamics)
    jax.eval_shape(lambda x: dynamics.lyapunov(x, program), equation.anchor)  # which may refuse
    x, rate, score, states = _worst(equation, program, *_samples_and_roots(equation))
    if not states:
        raise ModelError(
            "The Lyapunov function or its gradient is NaN at every state tried. If it is defined "
            "on part of the space only, declare that part as the model's space."
        )
    return LyapunovCheck(bool(score <= _TOLERANCE), x, rate, int(states))


@np.errstate(all="ignore")
def _samples_and_roots(equation: Equation) -> tuple[np.ndarray, np.ndarray | None]:
    """States inside the space and, if it is small, the roots to which some of them lead."""
    n = equation.anchor.size
    count = min(512, max(_CLIMBERS, 2**21 // n))
    inside = equation.restore(sample_states(equation.region, equation.anchor, count, 1))
    inside = inside + _MARGIN * (inside.mean(axis=0) - inside)
    if n > DENSE_UP_TO:
        return inside, None
    methods = [Method.FLOW, Method.NEWTON, Method.INTERIOR] * _ROOTS
    return inside, roots_from(equation, list(zip(inside[:_ROOTS], methods))).x


@jit
def _worst(
    equation: Equation, function: Program | None, inside: AnyArray, roots: AnyArray
) -> tuple[Array, Array, Array, Array]:
    dynamics = equation.kernels.dynamics
    slope = jax.grad(lambda x: dynamics.lyapunov(x, function))

    def assess(x: Array) -> tuple[Array, Array]:
        """The rate of change, and its share of the terms that cancel in it."""
        gradient, drift = slope(x), equation.drift(x)
        terms = jnp.abs(gradient) @ (jnp.abs(drift) + _MARGIN / EPS * equation.noise(x))
        return gradient @ drift, gradient @ drift / jnp.where(terms > 0, terms, 1.0)

    def score(x: Array) -> Array:
        value = assess(x)[1]
        astray = jnp.abs(equation.laws.normal(x - equation.anchor)) > _ASTRAY * _size(equation, x)
        return jnp.where(
            jnp.isfinite(value) & equation.is_valid(x) & ~astray.any(), value, -jnp.inf
        )

    def climb(x: Array, target: Array) -> tuple[Array, Array]:
        """Gradient ascent on the rate or on its share, keeping the highest share met."""

        def step(_: Array, state: tuple) -> tuple:
            x, length, best = state
            value, up = jax.value_and_grad(lambda x: jnp.stack(assess(x))[target])(x)
            up = (_room(equation, x) + _LEAST_ROOM * _size(equation, x)) * finite_or_zero(up)
            new = _settle(equation, x, up / magnitude(up) * length * _size(equation, x))
            merit = score(new)
            better = (jnp.stack(assess(new))[target] > value) & jnp.isfinite(merit)
            best = select(merit > best[1], (new, merit), best)
            return jnp.where(better, new, x), jnp.where(better, 1.5, 0.4) * length, best

        return lax.fori_loop(0, _CLIMB_STEPS, step, (x, 0.02, (x, score(x))))[2]

    states = _states(equation, inside, roots, lambda x: slope(x) @ equation.drift(x))
    rates, scores = lax.map(lambda x: (assess(x)[0], score(x)), states, batch_size=32)
    rates = jnp.where(jnp.isfinite(scores), rates, -jnp.inf)
    quarter = _CLIMBERS // 4
    picks = [lax.top_k(scores, 2 * quarter)[1], lax.top_k(rates, quarter)[1], jnp.arange(quarter)]
    ends, merits = jax.vmap(climb)(states[jnp.concatenate(picks)], jnp.arange(_CLIMBERS) % 2)
    x = ends[jnp.argmax(merits)]
    return x.reshape(dynamics.shape), assess(x)[0], merits.max(), jnp.isfinite(scores).sum()


def _size(equation: Equation, x: Array) -> Array:
    return jnp.maximum(jnp.max(jnp.abs(x)), magnitude(equation.anchor))


def _room(equation: Equation, x: Array) -> Array:
    return jnp.minimum(x - equation.region.lower, equation.region.upper - x).clip(
        0, _size(equation, x)
    )


def _settle(equation: Equation, x: Array, move: Array) -> Array:
    """`x + move` with the right totals, and short of the bounds, where an entropy has no slope."""
    margin = _MARGIN * _room(equation, x)
    y = jnp.clip(x + move, equation.region.lower + margin, equation.region.upper - margin)

    def correct(_: Array, y: Array) -> Array:
        # Entries move in proportion to their room, so those near a bound stay near it.
        gap = equation.laws.normal(equation.anchor - y)
        push = _room(equation, y) * gap / magnitude(gap)
        effect = equation.laws.normal(push)
        length = finite_or_zero(gap @ effect / (effect @ effect))
        return y + length.clip(-0.9, 0.9) * push

    y = lax.fori_loop(0, 12, correct, y)
    gap = equation.laws.normal(equation.anchor - y)
    rest = jnp.abs(gap) > _ASTRAY / 10 * _size(equation, y)
    return jnp.clip(
        y + jnp.where(rest.any(), gap, 0.0), equation.region.lower, equation.region.upper
    )


def _states(
    equation: Equation, inside: Array, roots: Array | None, rate: Callable[[Array], Array]
) -> Array:
    """Samples of the inside, of faces and just off them, and of every distance from some roots."""
    count, n = inside.shape
    u = uniform((count, n), 2)
    low = jnp.isfinite(equation.region.lower) & (
        jnp.isinf(equation.region.upper) | (uniform(u.shape, 3) < 0.5)
    )
    face = jnp.where(
        low,
        equation.region.lower,
        jnp.where(jnp.isfinite(equation.region.upper), equation.region.upper, 0),
    )
    closeness = 10.0 ** (-14 * uniform((count, 1), 4))
    edges = jnp.where(u < uniform((count, 1), 5), face + closeness * (inside - face), inside)
    states = [inside, edges]
    if roots is not None:
        tangent = jnp.eye(n) - jax.vmap(equation.laws.normal)(jnp.eye(n))

        def upward(root: Array) -> Array:
            # The rate is zero at a root, and a rise there may be too narrow a wedge for samples.
            curvature = finite_or_zero(tangent @ jax.hessian(rate)(root) @ tangent.T)
            return jnp.linalg.eigh(curvature)[1][:, -1] @ tangent * _size(equation, root)

        ups, roots = (jnp.tile(v, (count // _ROOTS, 1)) for v in (lax.map(upward, roots), roots))
        distances = 10.0 ** (-5 * uniform((count, 1), 6))
        states.append(roots + distances * (inside - roots))
        wedges = roots + jnp.sign(u[:, :1] - 0.5) * distances * ups
        states.append(jnp.clip(wedges, equation.region.lower, equation.region.upper))
    return jax.vmap(lambda x: _settle(equation, x, 0 * x))(jnp.vstack(states))
