"""`equilibrium`: one root of the drift."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import ModelError, SolverError, Status, fail_when_run, is_traced
from .._model.base import Model, Reduction, check_model
from .._model.params import known_value
from .._numerics.arrays import magnitude
from .._numerics.loop import select
from .._trajectories.integrate import integrate
from .equation import Equation
from .newton import FLOW, NEWTON, Root, find_root, speed
from .point import Equilibrium, assemble, equation_of, solved_form

# Past this size each attempt is dear, and a determinant's sign stands in for the eigenvalues.
_SMALL = 256


def equilibrium(model: Model, guess: Any = None, *, throw: bool = True) -> Equilibrium:
    """Find one equilibrium, with its residual verified. It is differentiable to any order.

    Args:
        model: the model.
        guess: a state or an `Equilibrium`, to get the root near it, stable or not. A state also
            sets the conserved totals. Without a guess, the search follows the flow from the initial
            state, then from others, until it meets a stable equilibrium.
        throw: if False, a failure sets `status` and leaves NaN.

    Raises:
        SolverError: if none was found.

    >>> import meanfield as mf
    >>> logistic = mf.ode(lambda x, p: x * (p.size - x), x0=[0.1], params={"size": 3})
    >>> print(mf.equilibrium(logistic).x, mf.equilibrium(logistic, guess=[0.2]).x)
    [3.] [0.]
    """
    check_model(model)
    start, anchor = _read_guess(model, guess)
    eq = _solve(model, start, anchor)
    if is_traced(eq._code):
        return fail_when_run(eq, eq._code) if throw else eq
    if eq.status is Status.CONTINUUM and not is_traced(eq):
        eq = _end_of_flow(model, eq)
    if throw and eq.status is not Status.OK:
        raise_for(*lax.stop_gradient((model, eq._code)), guessed=guess is not None)
    return eq


def _read_guess(model: Model, guess: Any) -> tuple[Array | None, Array | None]:
    """Where to start, in the solved form's coordinates, and the state that sets the totals."""
    if guess is None:
        return None, None
    reduction = model.reduction()
    if isinstance(guess, Equilibrium):
        if (
            type(guess.model) is type(model)
            and guess._root.shape == solved_form(model)._start().shape
        ):
            return guess._root, guess._anchor
        guess = guess.x
    state = model._as_state(guess, "guess")
    if (known := known_value(state)) is not None:
        model.space.check(known, "guess")
    state = model.space.project(lax.stop_gradient(state)) + (state - lax.stop_gradient(state))
    return (state, state) if reduction is None else (reduction.restrict(state), None)


def raise_for(model: Model, code: Any, guessed: bool = False) -> None:
    if code == Status.INVALID_INPUT:
        form = solved_form(model.replace(**model.params))
        form._check_state(np.asarray(form._start()), "The initial state")
        raise ModelError(f"The guess or the parameters of {model} are not valid.")
    if code == Status.CONTINUUM:
        raise SolverError(
            f"The equilibria of {model} form a continuum, so the one reached depends on the whole "
            f"path. Use mf.integrate, which is differentiable, to see where the flow ends."
        )
    where = "near the guess" if guessed else "from the initial state or from others"
    raise SolverError(
        f"No equilibrium of {model} was found {where}. There may be none in the state space: see "
        f"where mf.integrate goes, or try {'another' if guessed else 'a'} guess."
    )


def valid_input(model: Model, anchor: Array | None) -> Array:
    form = solved_form(model)
    start = form._start()
    inside = form.space.contains(start if anchor is None else anchor)
    return Model._valid(model, start) & form._valid(start) & inside


@eqx.filter_jit
def _solve(model: Model, start: Array | None, anchor: Array | None) -> Equilibrium:
    equation = Equation(solved_form(model), anchor)
    fixed, start = lax.stop_gradient((equation, start))
    valid = valid_input(model, anchor)
    if start is None:
        x, code = _search(fixed, valid)
    else:
        x, code = _near(fixed, jnp.clip(start.ravel(), fixed.lower, fixed.upper))
    return assemble(model, equation, anchor, x, jnp.where(valid, code, int(Status.INVALID_INPUT)))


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
        root = find_root(equation, anchor + away[i] * (far - anchor), way[i])
        stable = root.verified & ~root.singular & (unique or _is_stable(equation, root))
        # Two singular roots: the same degenerate one twice, or two points of a continuum.
        again = best.verified & best.singular & root.verified & root.singular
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


def _end_of_flow(model: Model, rough: Equilibrium) -> Equilibrium:
    """The point of a continuum that the flow reaches, which coarse steps would miss."""
    equation = equation_of(model, None)
    horizon = 1e12 / speed(equation, equation.anchor)
    end = integrate(equation.model, [0, horizon], rtol=1e-10, atol=1e-14, throw=False).xs[-1]
    eq = _solve(model, end, None)
    stayed = jnp.max(jnp.abs(eq._root - end)) <= 1e-8 * equation.scale(end)
    return eq if stayed else rough
