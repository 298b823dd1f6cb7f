"""`attractor`: where the flow from a given start ends up."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np

from .._cycles.collocated import SAVES
from .._cycles.cycle import Cycle
from .._cycles.forcing import read_forcing
from .._display.tables import format_value
from .._equilibria.equilibrium import equilibrium
from .._equilibria.flow_end import root_at_end
from .._equilibria.jumps import is_flow
from .._equilibria.point import Equilibrium, kind_of
from .._errors import ModelError, SolverError, Status, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.first_order import at_known_values
from .._numerics.arrays import padded
from .._numerics.compiling import untransformed
from .._roots.equation import equation_of
from .._trajectories.integrate import integrate
from .._trajectories.schedule import Schedule, read_schedule
from .._trajectories.trajectory import Trajectory
from .cycles import find_cycle, is_same_cycle
from .forced import follow_forced
from .unsettled import (
    HETEROCLINIC,
    Unsettled,
    cannot_leave,
    heteroclinic,
    linear_limit,
    piling_up,
    saddles_in_cycle,
)

_MOST_STEPS = 200_000  # in one stretch; each is four times as long as the last
_SLOW = 4000  # steps, after which a flow may be shown to converge before it has

# The tolerance of the first stretches, and of the later ones: the solver's own errors keep a weakly
# damped spiral turning, the more the weaker it is.
_RTOLS = [1e-10] * 5 + [1e-12] * 25
# As shares of each entry's size: how little the flow moves once at rest, and how near to a saddle
# it comes only if it can never leave.
_AT_REST, _STUCK = 1e-6, 1e-12


def attractor(
    model: Model, x0: Any = None, *, schedule: Schedule | None = None, period: Any = None
) -> Equilibrium | Cycle:
    """Follow the flow until it settles: on an `Equilibrium`, or on a `Cycle` with its `period`.

    `jax.grad` works through a cycle's period and its mean metrics.

    Args:
        model: the model.
        x0: the start; by default the model's own.
        schedule: as in `integrate`, but it must repeat. The result is then the periodic steady
            state, as a `Cycle` that starts at the time 0. Its period may be several of these.
        period: that of the schedule.

    Raises:
        SolverError: if it blows up, or does not settle, as on a heteroclinic cycle or in chaos.
            `partial` has the last stretch of the trajectory.

    >>> import meanfield as mf
    >>> import jax.numpy as jnp
    >>> rotor = mf.ode(lambda x, p: x * (1 - x @ x) + x[::-1] * jnp.array([-1, 1]), x0=[0.1, 0])
    >>> print(f"{mf.attractor(rotor).period:.6f}")
    6.283185
    """
    dynamics = Dynamics(model)
    programs = read_schedule(dynamics, schedule)
    known, fixed = at_known_values((model, programs), "attractor")
    if is_traced(x0):
        raise ModelError("An attractor has no derivative in x0. Make the start a parameter.")
    with untransformed():
        forcing = read_forcing(fixed, period)
        found = follow_forced(Dynamics(known), x0, forcing) if forcing else follow(known, x0)
    if isinstance(found, Unsettled):
        raise SolverError(found.message, found.run)
    if not is_traced((model, programs)):
        return found
    if not isinstance(found, Cycle):
        raise ModelError("The flow comes to rest here. For derivatives, call mf.equilibrium.")
    if (cutoff := Dynamics(found.model).cutoff) and cutoff != dynamics.cutoff:
        dynamics = dynamics.cut(cutoff.levels)
    return found._moving_with(dynamics, programs)


def follow(model: Model, x0: Any, explain: bool = True) -> Equilibrium | Cycle | Unsettled:
    """At known values. Unless it is to `explain`, it does not ask why a flow has not settled."""
    dynamics = Dynamics(model).fitting(x0)
    model, x = dynamics.model, dynamics.start if x0 is None else dynamics.read_state(x0, "x0")
    horizon, start = 50 * equation_of(dynamics).time_scale(x), np.asarray(x)
    run: Any = None
    for rtol in _RTOLS:
        try:
            run = integrate(model, np.linspace(0, horizon, SAVES), x, rtol=rtol)
        except SolverError as error:  # an entry that was lost beside a saddle may change its sign
            cause = run and explain and _explained(run, np.abs(start))
            if cause and cause.label == HETEROCLINIC:
                return cause
            return Unsettled(str(error.partial.status), str(error), error.partial)
        model, horizon = run.model, 4 * horizon
        x = np.asarray(run.xs)[-1].clip(*model.space.bounds(run.xs.shape[1:]))
        if found := _rest(run, x, np.abs(start)):
            is_end = kind_of(found) not in ("saddle", "unstable") or found._rest
            if is_end or cannot_leave(found, padded(start, found.x.shape)):
                return found
            break
        if cycle := find_cycle(run):
            return dataclasses.replace(cycle, _anchor=None if x0 is None else jax.device_put(x))
        if int(run.steps) > _SLOW and (found := linear_limit(run)):
            return found
        if int(run.steps) > _MOST_STEPS:
            break
    return (explain and _explained(run, np.abs(start))) or Unsettled(
        "unsettled",
        f"The flow had not settled on an equilibrium or a cycle after a time of {horizon / 3:.3g}. "
        f"It may be chaotic, quasi-periodic, or near a bifurcation: look at mf.integrate.",
        run,
    )


def _explained(run: Trajectory, start: np.ndarray) -> Unsettled | None:
    """Why a run does not settle, if it piles something up or lingers at a saddle."""
    if piling := piling_up(run):
        return piling
    late = np.asarray(run.xs)[SAVES // 2 :]
    sizes = _sizes(run.model, start, np.asarray(run.xs))
    moves = np.abs(np.diff(late, axis=0) / sizes).reshape(len(late) - 1, -1).max(axis=1)
    if moves.min() > _AT_REST:
        return None
    eq = equilibrium(run.model, guess=run.model.space.project(late[moves.argmin()]), throw=False)
    if eq.status is not Status.OK or kind_of(eq) != "saddle" or eq._rest:
        return None
    onward, same = partial(follow, run.model, explain=False), partial(is_same, start=start)
    if saddles := saddles_in_cycle(eq, onward, same):
        return heteroclinic(saddles, run)
    return Unsettled(
        "unsettled",
        f"The flow passes so near the saddle {format_value(eq.x)} that float64 cannot tell when it "
        f"leaves. To see where it may go from there, call mf.saddle_paths on that equilibrium.",
        run,
    )


def _sizes(model: Model, start: np.ndarray, states: np.ndarray) -> np.ndarray:
    """A size for each entry of these states. One that dies out has a share of what it had."""
    seen = np.abs(states).max(axis=0)
    start, equation = padded(start, seen.shape), equation_of(Dynamics(model), None)
    scale, shared = (np.reshape(a, seen.shape) for a in (equation.scale, equation.shared))
    return np.maximum(seen, np.where(shared, scale, _AT_REST * np.where(start > 0, start, scale)))


def _rest(run: Trajectory, end: np.ndarray, start: np.ndarray) -> Equilibrium | None:
    xs = np.asarray(run.xs)
    sizes, late = _sizes(run.model, start, xs), xs[len(xs) // 2 :]
    if np.any(np.ptp(late, axis=0) > _AT_REST * sizes):
        return None
    eq = equilibrium(run.model, guess=run.model.space.project(end), throw=False)
    is_sure = eq.status is Status.OK and (eq._simple or eq._rest)
    if not is_sure and is_flow(dynamics := Dynamics(run.model)):
        eq = root_at_end(dynamics, end, sizes) or eq
    if eq.status is not Status.OK:
        return None
    x = np.asarray(eq.x)[tuple(map(slice, sizes.shape))]  # the cut-off may have grown
    before, now = np.abs(late[[0, -1]] - x)
    # A slow passage by a saddle is no end, unless the flow can never leave it.
    stuck = np.all(now <= np.minimum(before + _STUCK / 10 * np.abs(x), _STUCK * sizes))
    near = np.all(now <= 10 * _AT_REST * sizes)
    return eq if near and (stuck or kind_of(eq) not in ("saddle", "unstable")) else None


def is_same(a: Any, b: Any, start: np.ndarray) -> bool:
    """Whether two attractors are one. `start` gives sizes to the entries that vanish."""
    if type(a) is not type(b) or isinstance(a, str):
        return isinstance(a, str) and a == b
    if isinstance(a, Cycle):
        return is_same_cycle(a, b)
    if a._root.shape != b._root.shape:
        return False
    roots = np.array([a._root, b._root])
    sizes = (
        np.abs(roots).max(axis=0) if a.model.reduction() else _sizes(a.model, np.abs(start), roots)
    )
    return bool(np.all(np.ptp(roots, axis=0) <= _AT_REST * sizes))
