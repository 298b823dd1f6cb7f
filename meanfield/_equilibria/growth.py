"""Growing the cut-off of an equilibrium until the mass at the edge is negligible."""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import ModelError, Status, is_traced
from .._model.cutoff import LADDER, UNMOVED, Cutoff, pad_levels
from .._model.dynamics import Dynamics
from .._model.reduction import Reduction
from .._numerics.compiling import jit
from .._numerics.tasks import progress_line
from .point import Equilibrium, assemble
from .solve import solve

_MOST_SOLVED = 20_000  # unknowns, where each cut-off needs a new solve
_MOST_LEVELS = 2**17
_HEAVY = 1e-2  # with more mass at the edge, the tail's rate of decay is not yet to be trusted
_LEAST_STRIDE = 32  # levels: a search that fails to go further than this has another cause
_SLOWEST_DECAY = 1e-9  # keeps the extrapolation finite


def grow(eq: Equilibrium, probing: bool = False, negligible: float = 1.0) -> Equilibrium:
    """`eq` at a cut-off that is large enough, or else with a status that says why there is none.

    A fixed cut-off stays. With `probing`, it is still checked whether it alone makes the root.
    `negligible` asks for less mass at the edge than the model does.
    """
    dynamics = Dynamics(eq.model)
    cutoff = dynamics.cutoff
    if cutoff is None or eq.status not in (Status.OK, Status.CUT_OFF):
        return eq
    if not cutoff.free:
        if probing and eq.status is Status.CUT_OFF:
            with contextlib.suppress(ModelError):  # from a size that the user did not ask for
                grown = _solve_again(eq, cutoff)
                return grown if grown.status is Status.NO_EQUILIBRIUM else eq
        return eq
    cutoff = cutoff._replace(negligible=min(negligible, cutoff.negligible))
    if float(eq.edge_mass) <= cutoff.negligible:
        return eq
    if dynamics.reduction is None or (tails := _tails(dynamics.reduction, eq._root)) is None:
        return _solve_again(eq, cutoff)
    rungs = [n for n, tail in zip(LADDER, np.asarray(tails)) if tail <= cutoff.negligible]
    longer = dynamics.cut(min([*rungs, _MOST_LEVELS]))
    if is_traced(eq):
        return jit(assemble)(
            longer, eq._root.ravel(), None, eq.residual, Status.OK.value, eq._simple
        )
    return assemble(longer, np.asarray(eq._root).ravel(), None, eq.residual, simple=eq._simple)


@jit
def _tails(reduction: Reduction, root: Array) -> Array | None:
    return lax.stop_gradient(reduction.tail(root, jnp.array(LADDER) - 1))


def _solve_again(eq: Equilibrium, cutoff: Cutoff) -> Equilibrium:
    """Follow the root through longer and longer cut-offs."""
    with progress_line("equilibrium") as say:
        return _follow(eq, cutoff, say)


def _follow(eq: Equilibrium, cutoff: Cutoff, say: Callable[[str], None]) -> Equilibrium:
    levels, mass, reduced = cutoff.levels, float(eq.edge_mass), eq.model.reduction() is not None
    rate, flat, stride = -math.log(min(mass, 0.5)) / levels, 0, _MOST_LEVELS
    while mass > cutoff.negligible:
        # Go to where a geometric tail would be negligible, but not blindly far.
        wanted = levels + math.log(mass / cutoff.negligible) / max(rate, _SLOWEST_DECAY)
        larger = cutoff.at_least(min(wanted, (2 if mass > _HEAVY else 4) * levels))
        larger = min(larger, levels + stride)
        if larger > _MOST_LEVELS or (
            not reduced and eq._root.size * larger > _MOST_SOLVED * levels
        ):
            break
        say(f"{levels} levels leave a mass of {mass:.1g} at the edge; trying {larger}")
        longer, root, anchor = Dynamics(eq.model).cut(larger), eq._root, eq._anchor
        if not reduced:
            root = pad_levels(root, longer.shape)
            anchor = None if anchor is None else pad_levels(anchor, root.shape)
        new = solve(longer, root, anchor)
        if new.status not in (Status.OK, Status.CUT_OFF):
            # A search moves the front of a long queue by only so many levels.
            if (stride := min(stride, larger - levels) // 2) < _LEAST_STRIDE:
                break
            continue
        rate = math.log(mass / max(float(new.edge_mass), sys.float_info.min)) / (larger - levels)
        flat = flat + 1 if float(new.edge_mass) > UNMOVED * mass else 0
        eq, levels, mass = new, larger, float(new.edge_mass)
        if flat == 2 and eq.status is Status.CUT_OFF:
            return dataclasses.replace(eq, _code=jnp.asarray(int(Status.NO_EQUILIBRIUM)))
    return eq
