"""`equilibrium`: one root of the drift."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import ModelError, NoEquilibriumError, SolverError, Status, fail_when_run, is_traced
from .._model.base import Model, check_model
from .._model.params import known_value
from .._trajectories.integrate import integrate
from .growth import grow
from .newton import speed
from .point import Equilibrium, equation_of, solved_form
from .solve import solve


def equilibrium(model: Model, guess: Any = None, *, throw: bool = True) -> Equilibrium:
    """Find one equilibrium, with its residual verified. It is differentiable to any order.

    Args:
        model: the model.
        guess: a state or an `Equilibrium`, to get the root near it, stable or not. A state also
            sets the conserved totals. Without a guess, the search follows the flow from the initial
            state, then from others, until it meets a stable equilibrium.
        throw: if False, a failure sets `status` and leaves NaN.

    Raises:
        NoEquilibriumError: if the model is overloaded.
        SolverError: if none was found.

    >>> import meanfield as mf
    >>> logistic = mf.ode(lambda x, p: x * (p.size - x), x0=[0.1], params={"size": 3})
    >>> print(mf.equilibrium(logistic).x, mf.equilibrium(logistic, guess=[0.2]).x)
    [3.] [0.]
    """
    check_model(model)
    model, start, anchor = read_guess(model, guess)
    eq = solve(model, start, anchor)
    if is_traced(eq._code):
        return fail_when_run(eq, eq._code) if throw else eq
    eq = grow(eq)
    if eq.status is Status.CONTINUUM and not is_traced(eq):
        eq = _end_of_flow(eq.model, eq)
    if throw and eq.status is not Status.OK:
        raise_for(lax.stop_gradient(eq), guessed=guess is not None)
    return eq


def read_guess(model: Model, guess: Any) -> tuple[Model, Array | None, Array | None]:
    """The model with enough levels, the start in its solved form, and what sets the totals."""
    if guess is None:
        return model, None, None
    if isinstance(guess, Equilibrium):
        model = model if model.reduction() else model._fitting(guess._root)
        shape = solved_form(model)._start().shape
        if type(guess.model) is type(model) and guess._root.shape == shape:
            return model, guess._root, guess._anchor
        guess = guess.x
    model = model._fitting(guess)
    state, reduction = model._as_state(guess, "guess"), model.reduction()
    if (known := known_value(state)) is not None:
        model.space.check(known, "guess")
    state = model.space.project(lax.stop_gradient(state)) + (state - lax.stop_gradient(state))
    return (model, state, state) if reduction is None else (model, reduction.restrict(state), None)


def refuse_input(model: Model) -> None:
    form = solved_form(model.replace(**model.params))
    form._check_state(np.asarray(form._start()), "The initial state")
    raise ModelError(f"The guess or the parameters of {model} are not valid.")


def raise_for(eq: Equilibrium, guessed: bool = False) -> None:
    model, code, cutoff, reduction = eq.model, eq.status, eq.model._cutoff(), eq.model.reduction()
    if code == Status.INVALID_INPUT:
        refuse_input(model)
    if code == Status.NO_EQUILIBRIUM:
        if reduction and not reduction.is_equilibrium(eq._root):
            raise NoEquilibriumError(reduction.obstacle(eq._root))
        raise NoEquilibriumError(
            f"The queues of {model} grow without bound: a mass of {eq.edge_mass:.2g} gathers at "
            f"the cut-off, wherever that is. Lower the load."
        )
    if code == Status.CUT_OFF and cutoff:
        raise SolverError(f"{cutoff.complaint(float(eq.edge_mass))} The load may be too high.", eq)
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


def _end_of_flow(model: Model, rough: Equilibrium) -> Equilibrium:
    """The point of a continuum that the flow reaches, which coarse steps would miss."""
    equation = equation_of(model, None)
    horizon = 1e12 / speed(equation, equation.anchor)
    end = integrate(equation.model, [0, horizon], rtol=1e-10, throw=False).xs[-1]
    eq = solve(model, end, None)
    stayed = jnp.max(jnp.abs(eq._root - end)) <= 1e-8 * equation.scale(end)
    return eq if stayed else rough
