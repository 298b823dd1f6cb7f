"""What a long run that has neither come to rest nor closed up is doing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from .._display.tables import format_value
from .._equilibria.equilibrium import equilibrium
from .._equilibria.point import Equilibrium, kind_of
from .._errors import Status
from .._model.dynamics import Dynamics
from .._numerics.arrays import uniform
from .._numerics.tolerances import NEGLIGIBLE, ROUNDING
from .._roots.equation import Equation, equation_of
from .._trajectories.trajectory import Trajectory

HETEROCLINIC = "heteroclinic cycle"

_NUDGE = 1e-6  # off the saddle, as a share of an entry: far above its error, and still linear
_MOST_SADDLES = 32  # of a heteroclinic cycle
# The flow is tested for linearity at its last states, each drawn in by these factors.
_LAST_STATES, _INWARD = 64, 2.0 ** -np.arange(0, 8, 0.5)
_UNEXPLAINED = 1e-3  # the share of a state that the rightmost few modes may leave over


class Unsettled(NamedTuple):
    label: str
    message: str
    run: Trajectory


def _is_inside(x: np.ndarray, equation: Equation) -> bool:
    """Whether no entry is out of bounds by more than the eigenvector's rounding."""
    return bool(np.all(np.abs(equation.region.clip(x) - x) <= _NUDGE**2 * equation.scale))


def departures(saddle: Equilibrium) -> tuple[list[Array], float]:
    """The states just beside it along its most unstable direction, and the rate of growth there."""
    dynamics, x = Dynamics(saddle.model), np.asarray(saddle.x)
    equation, flat = equation_of(dynamics, x), x.ravel()
    values, vectors, _ = equation.modes(flat)
    direction = vectors[:, np.argmax(values.real)].real
    shares = np.abs(direction / np.where(equation.shared | (flat == 0), equation.scale, flat))
    direction = direction * (shares > ROUNDING * shares.max())  # what is absent stays so
    direction *= np.copysign(_NUDGE / shares.max(), max(direction, key=abs))
    starts = [
        start for start in (flat - direction, flat + direction) if _is_inside(start, equation)
    ]
    return [dynamics.space.project(start.reshape(x.shape)) for start in starts], values.real.max()


def cannot_leave(saddle: Equilibrium, start: np.ndarray) -> bool:
    """Whether `start` has no part along an unstable direction, as when the invaders are absent.

    Otherwise a run that stays at the saddle has only lost that part, by underflow or by rounding.
    """
    x = np.asarray(saddle.x)
    equation, way = equation_of(Dynamics(saddle.model), x), np.ravel(start - x)
    values, _, left = equation.modes(x.ravel())
    sizes, unstable = np.maximum(np.abs(x).ravel(), equation.scale), left[:, values.real > 0].T
    lengths = np.abs(way / sizes).max() * (np.abs(unstable) @ sizes)
    return bool(np.all(np.abs(unstable @ way) <= NEGLIGIBLE * lengths))


def linear_limit(run: Trajectory) -> Equilibrium | None:
    """The stable root within whose linear range the run ends, however weakly that is damped.

    There, the non-linear terms feed each mode at under half the rate at which it decays.
    """
    xs = np.asarray(run.xs)[-_LAST_STATES:]
    eq = equilibrium(run.model, guess=run.model.space.project(xs[-1]), throw=False)
    if eq.status is not Status.OK or not eq._simple or kind_of(eq) != "stable":
        return None
    if (x := np.asarray(eq.x)).shape != xs.shape[1:]:
        return None
    equation, x = equation_of(Dynamics(run.model), x), x.ravel()
    (values, right, left), jacobian = equation.modes(x), equation.linearise(x).jacobian
    offsets, sizes = xs.reshape(len(xs), -1) - x, np.maximum(np.abs(x), equation.scale)
    right = right / np.abs(right / sizes[:, None]).max(axis=0)
    readers = np.linalg.pinv(left.T @ right) @ left.T
    parts = offsets @ readers.T
    if np.abs((offsets - parts @ right.T) / sizes).max() > _UNEXPLAINED * np.abs(parts).max():
        return None
    for factor in _INWARD:
        feeds = (equation.drift(x + factor * offsets) - factor * (jacobian @ offsets)) @ readers.T
        if not np.all(np.abs(feeds / values.real).max(1) <= factor * np.abs(parts).max(1) / 2):
            return None
    return eq


def saddles_in_cycle(saddle: Equilibrium, follow: Callable, same: Callable) -> list[Equilibrium]:
    """Those that lead each to the next and back, from this one on; none if the chain ends."""
    chain = [saddle]
    while len(chain) < _MOST_SADDLES:
        ends = (follow(x) for x in departures(chain[-1])[0])
        onward = [end for end in ends if isinstance(end, Equilibrium) and kind_of(end) == "saddle"]
        if not onward:
            return []
        for k, earlier in enumerate(chain):
            if any(same(end, earlier) for end in onward):
                return chain[k:]
        chain.append(onward[0])
    return []


def heteroclinic(saddles: list[Equilibrium], run: Trajectory) -> Unsettled:
    places = ", ".join(format_value(np.round(saddle.x, 12)) for saddle in saddles[:4])
    return Unsettled(
        HETEROCLINIC,
        f"The flow tends to a heteroclinic cycle: it passes {len(saddles)} saddles in turn, and "
        f"stays longer at each. They include {places}. It has no period; look at mf.integrate.",
        run,
    )


def piling_up(run: Trajectory) -> Unsettled | None:
    """If some entries still grow at the end of the run, and the drift does not depend on them."""
    dynamics, xs = Dynamics(run.model), np.asarray(run.xs).reshape(len(run.ts), -1)
    earlier, later = np.diff(xs[len(xs) // 2 :: len(xs) // 4], axis=0)
    growing, equation = (
        (earlier * later > 0) & (2 * abs(later) > abs(earlier)),
        equation_of(dynamics),
    )
    growing &= np.abs(later) > np.abs(xs[-1]) / 10
    for x in xs[:: len(xs) // 8]:
        growing &= equation.linearise(x).jacobian.transposed_product(uniform(x.shape, 0, np)) == 0
    if not growing.any():
        return None
    names = np.compress(growing, run.model.state_names())
    return Unsettled(
        "unbounded growth",
        f"The flow cannot settle, for some entries grow for ever, and no rate reads them: "
        f"{', '.join(names[:8])}. Leave them out of the state; the rest will move as before.",
        run,
    )
