"""`equilibrium`: one root of the drift."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._errors import ModelError, NoEquilibriumError, SolverError, Status, fail_when_run, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import known_value
from .._numerics.compiling import jit
from .._roots.tolerances import ACCURACY
from .growth import grow
from .point import Equilibrium
from .solve import solve

_LONG_RUN = 1e12  # in shortest time scales: a flow on a continuum has come to rest by then
_AT_REST = 100 * ACCURACY  # the end of that run is this near a root, as a share of each entry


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
    eq = solve(*read_guess(Dynamics(model), guess))
    if is_traced(eq._code):
        return fail_when_run(eq, eq._code) if throw else eq
    eq = grow(eq)
    if eq.status is Status.CONTINUUM and not is_traced(eq):
        eq = _end_of_flow(eq)
    if throw and eq.status is not Status.OK:
        raise_for(lax.stop_gradient(eq), guessed=guess is not None)
    return eq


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


def _end_of_flow(rough: Equilibrium) -> Equilibrium:
    """The point of a continuum that the flow reaches, which coarse steps would miss."""
    from .._trajectories.integrate import integrate

    dynamics, equation = Dynamics(rough.model), rough._equation()
    horizon = _LONG_RUN * equation.time_scale(equation.anchor)
    end = integrate(dynamics.reduced.model, [0, horizon], rtol=ACCURACY, throw=False).xs[-1]
    # The run's own totals are kept: making up for their rounding would swamp the small entries.
    eq = dataclasses.replace(
        solve(dynamics, end, None if dynamics.reduction else end), _anchor=None
    )
    sizes = np.maximum(np.abs(end).ravel(), equation.scale)
    return eq if np.all(np.abs(np.subtract(eq._root, end)).ravel() <= _AT_REST * sizes) else rough
