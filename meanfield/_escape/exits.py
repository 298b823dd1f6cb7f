"""The ways out of a stable state: the saddles on the edge of its basin, and its extinctions."""

from typing import NamedTuple

import numpy as np
import scipy

from .._equilibria.equilibria import equilibria_with_totals
from .._equilibria.point import Equilibrium, kind_of
from .._errors import ModelError, SolverError
from .._flow.attractors import attractor, is_same
from .._flow.unsettled import departures
from .._model.dynamics import Dynamics
from .._numerics.tolerances import NEGLIGIBLE
from .._roots.equation import equation_of
from .hamiltonian import Hamiltonian
from .minimum_action import Crossing


class Exit(NamedTuple):
    point: Equilibrium
    beyond: object  # the attractor on its far side; itself at an extinction; None if unknown
    crossing: Crossing


def flat(eq: Equilibrium) -> np.ndarray:
    return np.ravel(np.asarray(eq.x))


def exits_of(start: Equilibrium, wanted: Equilibrium | None) -> list[Exit]:
    """All of them, or those that are `wanted` or that lead there."""
    if wanted is None or kind_of(wanted) == "stable":
        points = list(equilibria_with_totals(Dynamics(start.model), start._anchor))
    else:
        points = [wanted]
    exits = [found for point in points if (found := _exit(start, point))]
    if wanted is None:
        return exits
    return [e for e in exits if e.point is wanted or is_same(e.beyond, wanted, flat(start))]


def _exit(start: Equilibrium, point: Equilibrium) -> Exit | None:
    if kind_of(point) == "stable":
        return None
    if (crossing := _crossing(start, point)) is None:
        return None
    # No rate leads back from an extinction, so the number of unstable directions does not matter.
    is_extinct = np.any(_diffusion(crossing.hamiltonian, crossing.end).diagonal() == 0)
    if not (is_extinct or point.stability.unstable_dim == 1):
        return None
    ends = [_end(point, x) for x in departures(point)[0]]
    others = [end for end in ends if not is_same(end, start, flat(start))]
    if len(others) == len(ends) or not (is_extinct or others):
        return None
    return Exit(point, point if is_extinct else others[0], crossing)


def _end(point: Equilibrium, x: object) -> object:
    try:
        return attractor(point.model, x)
    except SolverError:  # the flow blows up, or is chaotic
        return None


def _diffusion(hamiltonian: Hamiltonian, x: np.ndarray) -> np.ndarray:
    return hamiltonian.in_momentum(x[None], 0 * x[None])[2][0]


def _crossing(start: Equilibrium, end: Equilibrium) -> Crossing | None:
    """None if no jumps lead there, as when a species that is absent would have to appear."""
    dynamics, a, b = Dynamics(start.model), flat(start), flat(end)
    everything = Hamiltonian(dynamics, a, np.ones(a.size, bool))
    moving = _diffusion(everything, a).diagonal() > 0
    for _ in range(a.size):  # a jump that is idle at the start may wake on the way
        woken = _diffusion(everything, np.where(moving, (a + b) / 2, a)).diagonal() > 0
        moving |= woken
    equation = equation_of(dynamics, a)
    totals = equation.laws.echelon(a).coefficients
    misses = np.r_[(a - b)[~moving], totals @ (a - b)]
    if not moving.any() or np.any(np.abs(misses) > NEGLIGIBLE * np.abs([a, b]).max()):
        return None
    hamiltonian, laws = Hamiltonian(dynamics, a, moving), totals[:, moving]
    if len(laws):
        order = scipy.linalg.qr(laws.T, pivoting=True)[2]
        laws = laws[order[: np.linalg.matrix_rank(laws)]]
    diffusion = _diffusion(hamiltonian, (a + b)[moving] / 2)
    if np.any(np.abs(laws @ diffusion) > NEGLIGIBLE * np.abs(laws) @ np.abs(diffusion)):
        raise ModelError(
            "The drift keeps a total that single jumps change. That total wanders freely in the "
            "random system, so no state is metastable. Use mf.simulate."
        )
    lower, upper = equation.region.lower[moving], equation.region.upper[moving]
    return Crossing(hamiltonian, laws, lower, upper, a[moving], b[moving])
