"""The compiled search for one root, at a fixed cut-off."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._errors import Status
from .._model.base import Model
from .._model.reduction import Reduction
from .._numerics.arrays import magnitude, select
from .._numerics.compiling import jit
from .equation import Equation
from .newton import FLOW, NEWTON, Root, find_root
from .point import Equilibrium, assemble, solved_form

# Past this size each attempt is dear, and a determinant's sign stands in for the eigenvalues.
_SMALL = 256


def valid_input(model: Model, anchor: Array | None) -> Array:
    form = solved_form(model)
    start = form._start()
    inside = form.space.contains(start if anchor is None else anchor)
    return Model._valid(model, start) & form._valid(start) & inside


@jit
def solve(model: Model, start: Array | None, anchor: Array | None) -> Equilibrium:
    form, valid = solved_form(model), valid_input(model, anchor)
    if isinstance(form, Reduction) and (root := form.solution()) is not None:
        x = lax.stop_gradient(root).ravel()
        drift = form._flat_drift(x)
        residual, terms = jnp.max(jnp.abs(drift)), jnp.abs(form._flat_drift(0.9 * x) - drift).max()
        code = jnp.where(residual <= 1e-9 * terms, int(Status.OK), int(Status.NOT_CONVERGED))
        code = jnp.where(valid, code, int(Status.INVALID_INPUT))
        return assemble(model, root, anchor, residual, code)
    equation = Equation(form, anchor)
    fixed, start = lax.stop_gradient((equation, start))
    if start is None:
        x, code = _search(fixed, valid)
    else:
        x, code = _near(fixed, jnp.clip(start.ravel(), fixed.lower, fixed.upper))
    return finish(model, equation, anchor, x, jnp.where(valid, code, int(Status.INVALID_INPUT)))


def finish(model: Model, equation: Equation, anchor: Any, x: Any, code: Any) -> Equilibrium:
    root = equation.implicit(x).reshape(equation.model._start().shape)
    return assemble(model, root, anchor, jnp.max(jnp.abs(equation.drift(x))), code)


def _code(root: Root) -> Array:
    return jnp.where(root.verified, int(Status.OK), int(Status.NOT_CONVERGED))


def _no_root(x: Array) -> Root:
    return Root(x, jnp.array(False), jnp.array(False), jnp.ones(()))


def _near(equation: Equation, start: Array) -> tuple[Array, Array]:
    """Newton's method from `start` and, should that fail, the flow."""
    _, root = lax.while_loop(
        lambda state: (state[0] < 2) & ~state[1].verified,
        lambda state: (
            state[0] + 1,
            find_root(equation, start, jnp.array([NEWTON, FLOW])[state[0]]),
        ),
        (0, _no_root(start)),
    )
    return root.x, _code(root)


def _search(equation: Equation, valid: Array) -> tuple[Array, Array]:
    """The first stable root that a series of starts leads to, or else the first root."""
    anchor, form = equation.anchor, equation.model
    unique = isinstance(form, Reduction) and form.uniqueness() is not None
    # The flow from the anchor and from just inside it; Newton from the anchor; both from afar.
    plan = [(0.0, FLOW), (0.01, FLOW), (0.0, NEWTON), (1.0, FLOW)]
    plan += [(1.0, NEWTON), (1.0, FLOW)] * (6 if anchor.size <= _SMALL else 0)
    away, way = map(jnp.array, zip(*plan))

    def attempt(state: tuple) -> tuple:
        i, best, _, _ = state
        far = lax.cond(i > 0, lambda: equation.starts(1, i)[0], lambda: anchor)
        # After a singular root, Newton's method from beside it shows whether it is isolated.
        probing = best.verified & best.singular
        start = jnp.where(
            probing, best.x + 0.01 * (far - best.x), anchor + away[i] * (far - anchor)
        )
        root = find_root(equation, start, jnp.where(probing & (i < 3), NEWTON, way[i]))
        stable = root.verified & ~root.singular & (unique or _is_stable(equation, root))
        # Two singular roots: the same degenerate one twice, or two points of a continuum.
        again = probing & root.verified & root.singular
        apart = jnp.max(jnp.abs(root.x - best.x)) > 1e-6 * equation.scale(root.x)
        best = select(stable | (root.verified & ~best.verified), root, best)
        return i + 1, best, stable | again, again & apart

    _, root, _, continuum = lax.while_loop(
        lambda state: (state[0] < len(plan)) & ~state[2],
        attempt,
        (0, _no_root(anchor), ~valid, False),
    )
    return root.x, jnp.where(continuum, int(Status.CONTINUUM), _code(root))


def _is_stable(equation: Equation, root: Root) -> Array:
    if root.x.size > _SMALL or root.x.size == 1:
        return root.sign > 0
    matrix = equation.tangent_matrix(root.x)
    return jnp.max(jnp.linalg.eigvals(matrix).real) <= 1e-14 * magnitude(matrix)
