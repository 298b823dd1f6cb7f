"""The search for one root, at a fixed cut-off. It works under any transformation."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import Status, is_traced
from .._model.conservation import sample_states
from .._model.dynamics import Dynamics
from .._numerics.compiling import is_transformed, jit, untransformed
from .equation import Equation
from .implicit import implicit_root
from .point import Equilibrium, assemble
from .roots import SMALL, Goal, Method, Starts, find_roots, starts
from .tolerances import ACCURACY, MARGIN, SAFETY
from .verify import Root

# How far each start lies from the model's own towards a random state, and its method.
_PLAN = [(0.0, Method.FLOW), (MARGIN, Method.FLOW), (0.0, Method.NEWTON), (1.0, Method.FLOW)]
_FURTHER = [(1.0, Method.NEWTON), (1.0, Method.FLOW)] * 6  # while attempts are cheap
_GUESSED = [Method.NEWTON, Method.FLOW]


class Prepared(NamedTuple):
    equation: Equation
    starts: Starts
    valid: Array


def solve(dynamics: Dynamics, guess: Array | None, anchor: Array | None) -> Equilibrium:
    """The root near `guess` or, without one, the first stable root or else the first root."""
    prepared = prepare(dynamics, guess, anchor)
    if isinstance(prepared, Equilibrium):
        return prepared
    fixed = lax.stop_gradient(prepared[:2]) if is_transformed() else prepared[:2]
    # Under grad the values are known, so the code that is compiled already can serve.
    with contextlib.nullcontext() if is_traced(fixed) else untransformed():
        found = find_roots(*fixed)
    return _choose(dynamics, anchor, prepared.equation, prepared.valid, *found)


def valid_input(dynamics: Dynamics, anchor: Array | None) -> Array:
    reduced = dynamics.reduced
    inside = reduced.space.contains(reduced.start if anchor is None else anchor)
    return dynamics.has_valid_params & reduced.is_valid(reduced.start) & inside


@jit
def prepare(dynamics: Dynamics, guess: Array | None, anchor: Array | None) -> Any:
    """A `Prepared` search or, from a reduction's own solver, the `Equilibrium` itself."""
    reduction, reduced = dynamics.reduction, dynamics.reduced
    if reduction and (root := reduction.solution()) is not None:
        return _own_solution(dynamics, root, anchor)
    equation, valid = Equation(reduced, anchor), valid_input(dynamics, anchor)
    if guess is not None:
        states = jnp.tile(guess.ravel(), (2, 1))
        return Prepared(equation, starts(states, _GUESSED, Goal.ANY_ROOT), valid)
    shares, methods = zip(*_PLAN, *_FURTHER * (reduced.size <= SMALL))
    far = sample_states(reduced, equation.anchor, len(shares), 1)
    # The start just off the model's own is so in every entry, however far the random state is.
    step, away = far - equation.anchor, np.array(shares)[:, None]
    states = equation.anchor + away * jnp.where(
        away < 1, step.clip(-equation.scale, equation.scale), step
    )
    goal = Goal.ANY_ROOT if reduction and reduction.uniqueness() else Goal.STABLE_ROOT
    return Prepared(equation, starts(states, methods, goal), valid)


def _own_solution(dynamics: Dynamics, root: Array, anchor: Array | None) -> Equilibrium:
    """A reduction's own solver answers for each entry's accuracy, so the test here is in norm."""
    x, drift = lax.stop_gradient((root.ravel(), dynamics.reduced))
    here, beside = jax.vmap(drift.drift)(np.array([[1], [0.9]]) * x)
    residual = jnp.max(jnp.abs(here))
    verified = residual <= SAFETY * ACCURACY * jnp.max(jnp.abs(beside - here))
    return assemble(
        dynamics, root, anchor, residual, _code(valid_input(dynamics, anchor), verified)
    )


def _code(valid: Array, verified: Array) -> Array:
    code = jnp.where(verified, int(Status.OK), int(Status.NOT_CONVERGED))
    return jnp.where(valid, code, int(Status.INVALID_INPUT))


@jit
def _choose(
    dynamics: Dynamics, anchor: Any, equation: Equation, valid: Array, roots: Root, met: Array
) -> Equilibrium:
    root = jax.tree.map(lambda rows: rows[jnp.argmax(1 * met + roots.verified)], roots)
    # Two roots that are not simple: the same multiple one twice, or two points of a continuum.
    apart = jnp.any(jnp.abs(roots.x - root.x) > SAFETY * (roots.error + root.error), axis=1)
    continuum = ~met.any() & ~root.simple & jnp.any(roots.verified & ~roots.simple & apart)
    code = _code(valid, root.verified)
    code = jnp.where((code == Status.OK) & continuum, int(Status.CONTINUUM), code)
    x = implicit_root(equation, root.x, root.simple).reshape(dynamics.reduced.shape)
    return assemble(dynamics, x, anchor, root.residual, code, root.simple)
