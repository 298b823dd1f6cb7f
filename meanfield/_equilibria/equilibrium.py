"""`equilibrium`: one root of the drift."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax

from .._errors import ModelError, NoEquilibriumError, SolverError, Status, fail_when_run, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import known_value
from .._numerics.compiling import jit, untransformed
from .flow_end import checked_by_flow
from .growth import grow
from .point import Equilibrium
from .solve import solve, with_derivatives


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
    dynamics, start, anchor = read_guess(Dynamics(model), guess)
    eq = solve(dynamics, start, anchor)
    if is_traced(eq._code):
        return fail_when_run(eq, eq._code) if throw else eq
    eq = completed(eq, start)
    if throw and eq.status is not Status.OK:
        raise_for(lax.stop_gradient(eq), guessed=guess is not None)
    return eq


def completed(eq: Equilibrium, guess: Array | None) -> Equilibrium:
    """A search's result with the steps that compiled code cannot take: more levels, or the flow."""
    eq = grow(eq)
    if guess is not None and guess.shape != eq._root.shape:
        guess = eq._root
    if not is_traced((eq, guess)):
        return checked_by_flow(eq, guess)
    if eq.status is Status.CONTINUUM or Dynamics(eq.model).reduction:
        return eq
    known, guess = lax.stop_gradient((eq, guess))
    with untransformed():
        found = checked_by_flow(known, guess)
        rest = found._rest if found is not known else None
    if found is known:
        return eq
    if rest is None:
        return solve(Dynamics(eq.model), found._root, eq._anchor)
    sliding = eqx.tree_at(lambda s: s.base, rest.sliding, Dynamics(eq.model))
    moving = with_derivatives(
        Dynamics(sliding), eq._anchor, rest.equation.laws, rest.root, found._code
    )
    return dataclasses.replace(found, model=eq.model, metrics=moving.metrics, _root=moving._root)


def read_guess(dynamics: Dynamics, guess: Any) -> tuple[Dynamics, Array | None, Array | None]:
    """The model with enough levels, the start in its reduced form, and what sets the totals."""
    if guess is None:
        return dynamics, None, None
    if isinstance(guess, Equilibrium):
        dynamics = dynamics if dynamics.reduction else dynamics.fitting(guess._root)
        alike = type(guess.model) is type(dynamics.model)
        if alike and guess._root.shape == dynamics.reduced.shape:
            return dynamics, guess._root, guess._anchor
        guess = guess.x
    dynamics = dynamics.fitting(guess)
    state, reduction = dynamics.read_state(guess, "guess"), dynamics.reduction
    if (known := known_value(state)) is not None:
        dynamics.space.check(known, "guess")
        state = jax.device_put(dynamics.space.project(known))
    else:
        state = dynamics.space.project(fixed := lax.stop_gradient(state)) + (state - fixed)
    return (dynamics, _restricted(dynamics, state), None) if reduction else (dynamics, state, state)


@jit
def _restricted(dynamics: Dynamics, state: Array) -> Array:
    return dynamics.reduction.restrict(state)


def refuse_input(model: Model) -> None:
    reduced = Dynamics(model.replace(**model.params)).reduced
    reduced.check_state(np.asarray(reduced.start), "The initial state")
    raise ModelError(f"The guess or the parameters of {model} are not valid.")


def raise_for(eq: Equilibrium, guessed: bool = False) -> None:
    model, code, reduction = eq.model, eq.status, eq.model.reduction()
    if code == Status.INVALID_INPUT:
        refuse_input(model)
    if code == Status.NO_EQUILIBRIUM:
        if reduction and not reduction.is_equilibrium(eq._root):
            raise NoEquilibriumError(reduction.obstacle(eq._root))
        raise NoEquilibriumError(
            f"The queues of {model} grow without bound: a mass of {eq.edge_mass:.2g} gathers at "
            f"the cut-off, wherever that is. Lower the load."
        )
    if code == Status.CUT_OFF and (cutoff := Dynamics(model).cutoff):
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
