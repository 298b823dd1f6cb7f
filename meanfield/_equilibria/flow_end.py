"""Where the true flow comes to rest, for when the root finder's coarse steps cannot tell."""

import dataclasses

import numpy as np

from .._errors import Status
from .._jacobians.forms import Form
from .._model.dynamics import Dynamics
from .._numerics.arrays import AnyArray
from .._numerics.tolerances import ROUNDING
from .._roots.equation import Equation
from .._roots.tolerances import ACCURACY, SAFETY
from .jumps import Rest, is_flow, may_jump, points_on_jumps, rest_at, rest_near, sliding_at
from .point import Equilibrium, assemble, kind_of
from .solve import solve

# In shortest time scales: a flow that comes to rest has done so by the last.
_TIMES = np.r_[0, np.geomspace(1, 1e12, 25)]
_AT_REST = 100 * ACCURACY  # the end of that run is this near a root, as a share of each entry
_MOST_STARTS = 12  # on the jumps, in a search for all that rest there


def _long_run(equation: Equation, start: np.ndarray | None) -> np.ndarray:
    """Its flat states at ever later times, until it fails; none if it outgrows its cut-off."""
    from .._trajectories.integrate import integrate

    solved, x = equation.kernels.solved, equation.anchor if start is None else start
    ts, x0 = _TIMES * equation.time_scale(x), None if start is None else start.reshape(solved.shape)
    xs = np.asarray(integrate(solved.model, ts, x0, ACCURACY, throw=False).xs).reshape(ts.size, -1)
    if xs[0].size != x.size:
        return np.zeros((0, x.size))
    return equation.region.clip(xs[np.isfinite(xs).all(axis=1)])


def _is_still(equation: Equation, xs: np.ndarray) -> np.ndarray:
    """For each state but the first, whether it is where the one before was."""
    sizes = np.maximum(np.abs(xs[1:]), equation.scale)
    return np.all(np.abs(np.diff(xs, axis=0)) <= _AT_REST * sizes, axis=1)


def _first_rest(equation: Equation, xs: np.ndarray) -> Rest | None:
    """Where a run first stays on a jump. Over a far longer time, it may creep along by rounding."""
    still = _is_still(equation, xs)
    for x in xs[1:][np.diff(1 * still, prepend=0) > 0]:
        if (rest := rest_at(equation, x)) and not rest.spectrum().unstable_dim:
            return rest
    return rest_at(equation, xs[-1]) if len(xs) else None


def on_jump(dynamics: Dynamics, rest: Rest, anchor: AnyArray) -> Equilibrium:
    """It is no simple root of the drift itself, so every use of that Jacobian refuses it."""
    return assemble(dynamics, rest.root.x, anchor, rest.root.residual, simple=False)


def _is_doubtful(eq: Equilibrium, guessed: bool) -> bool:
    """Whether the flow may end where the search could not: on a continuum, or on a jump."""
    dynamics, found = Dynamics(eq.model), eq.status is Status.OK
    if eq.status is Status.CONTINUUM:
        return True
    if not is_flow(dynamics) or not (found or eq.status is Status.NOT_CONVERGED):
        return False
    if not guessed and not (found and eq._simple):
        return eq._equation().form is not Form.MATRIX_FREE and (found or not dynamics.cutoff)
    if not may_jump(dynamics):
        return False
    if found and eq._rest is None and (guessed or kind_of(eq) == "stable"):
        return False
    return bool(found and eq._rest) or len(points_on_jumps(eq._equation())) > 0


def checked_by_flow(eq: Equilibrium, guess: AnyArray) -> Equilibrium:
    """The search's result or, where that is in doubt, the root at which the flow comes to rest."""
    if not _is_doubtful(eq, guess is not None):
        return eq
    dynamics, equation = Dynamics(eq.model), eq._equation()
    start = None if guess is None else np.ravel(np.asarray(guess))
    if eq.status is Status.OK and eq._rest:
        eq = on_jump(dynamics, eq._rest, eq._anchor)
    if len(xs := _long_run(equation, start)) < 2:
        return eq
    rest = _first_rest(equation, xs) if may_jump(dynamics) else None
    end = rest.root.x if rest else xs[-1]
    sizes = np.maximum(np.abs(end), equation.scale)
    if start is not None and eq.status is Status.OK:
        distances = np.abs(np.array([np.ravel(eq._root), end]) - start) / sizes
        if distances[0].max() <= distances[1].max():
            return eq
    if rest:
        return on_jump(dynamics, rest, eq._anchor)
    if found := root_at_end(dynamics, end.reshape(eq._root.shape), equation.scale):
        return dataclasses.replace(found, _anchor=eq._anchor)
    if eq.status is Status.OK and not eq._simple and start is None:
        stays, is_there = _is_still(equation, np.array([*xs[-2:], np.ravel(eq._root)]))
        if stays and not is_there:  # the flow ends elsewhere, at a point that could not be verified
            return assemble(dynamics, np.ravel(eq._root), None, eq.residual, Status.CONTINUUM.value)
    return eq


def root_at_end(dynamics: Dynamics, end: np.ndarray, scale: np.ndarray) -> Equilibrium | None:
    """The root at the end of a run, with the run's own totals, if there is one.

    Making up for their rounding would swamp the small entries. But where all the terms of a law
    die out, no root has the total that rounding leaves, and so those entries are then set to zero.
    """
    sizes = np.maximum(np.abs(end), scale.reshape(end.shape))
    for state in (end, end * (np.abs(end) > ROUNDING * sizes)):
        found = solve(dynamics, state, None if dynamics.reduction else state)
        if found.status is Status.OK and np.all(np.abs(found._root - end) <= _AT_REST * sizes):
            return found
    return None


def all_at_rest(equation: Equation) -> list[Rest] | None:
    """The distinct states that a jump holds, as far as they are found; None if there is no jump.

    Each of some points on the jumps starts Newton's method along its surface, and the flow.
    """
    if not may_jump(equation.kernels.dynamics) or not len(points := points_on_jumps(equation)):
        return None
    points = points[:: -(-len(points) // _MOST_STARTS)]
    found = [rest_near(equation, s, x) for x in points if (s := sliding_at(equation, x))]
    found += [_first_rest(equation, _long_run(equation, x)) for x in [equation.anchor, *points]]
    kept: list[Rest] = []
    for rest in filter(None, found):
        if rest.attracts.all() and not any(is_same_state(rest, other.root.x) for other in kept):
            kept.append(rest)
    return kept


def is_same_state(rest: Rest, x: AnyArray) -> bool:
    return bool(np.all(np.abs(rest.root.x - np.ravel(x)) <= 2 * SAFETY * rest.root.error))
