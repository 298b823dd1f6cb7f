"""The run that ends where it starts, with its derivatives in the controls.

With M the derivative of the end in the start, a change g of the end needs a change v of the start
with v − M·v = g. These systems share one subspace, which grows by their residuals (block GMRES).
"""

from typing import NamedTuple

import numpy as np

from .._conservation.laws import Echelon
from .._cycles.cycle import NEUTRAL
from .._cycles.period_map import entry_sizes
from .._errors import Status
from .shooting import AT_ONCE, Run, RunFailed, Shooting

_NEWTON_STEPS = 12
_SOLVED = 10  # times rtol: the gap of a turn that closes, and the residual of those systems


class Linearised(NamedTuple):
    """A run's outputs, and their derivatives for a change of each control by its unit."""

    run: Run
    values: np.ndarray
    slopes: np.ndarray


def closed_turn(
    shooting: Shooting, laws: Echelon, x: np.ndarray, u: np.ndarray, rtol: float
) -> Linearised:
    """By Newton's method, after one turn of the flow from `x`: that alone may forget the start."""
    x = shooting.run(x, u, rtol).states[-1]
    for _ in range(_NEWTON_STEPS):
        run = shooting.run(x, u, rtol)
        sizes = entry_sizes(run.states)
        ends, slopes = run.slopes_in_controls()
        gap = run.states[-1] - x
        moves, changes = _closing(run, laws, sizes, np.vstack([gap, ends]))
        if np.all(abs(gap) <= _SOLVED * rtol * sizes):
            return Linearised(run, run.values + changes[:, :, 0], slopes + changes[:, :, 1:])
        x = _within_bounds(x, moves[0], *shooting.bounds, rtol * sizes)
    raise RunFailed(Status.NOT_CONVERGED)


def _within_bounds(
    x: np.ndarray, move: np.ndarray, lower: np.ndarray, upper: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """The move is shortened rather than clipped, which would change the conserved totals."""
    room = np.where(move < 0, x - lower, upper - x).clip(0) + slack
    return x + move / max((abs(move) / room).max(), 1)


def _closing(
    run: Run, laws: Echelon, sizes: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row g of `gaps`, the change v of the start, and what that does to the outputs."""
    free = ~laws.dependent
    residuals = wanted = (gaps / sizes)[:, free]
    tolerance = _SOLVED * run.rtol * np.linalg.norm(wanted, axis=1).max()
    basis = images = np.zeros((0, count := free.sum()))
    weights, slopes = np.zeros((len(gaps), 0)), run.values[:, :, None][:, :, :0]
    while len(basis) < count and (run.is_cheap or np.linalg.norm(residuals, 2) > tolerance):
        new = np.eye(count) if run.is_cheap else _further(basis, residuals)
        ends, changes = run.slopes_in_start(laws.tangent(new * sizes[free]))
        basis, images = np.vstack([basis, new]), np.vstack([images, (ends / sizes)[:, free]])
        slopes = np.concatenate([slopes, changes], axis=2)
        if not np.isfinite(images).all():
            raise RunFailed(Status.STALLED)
        weights = np.linalg.lstsq((basis - images).T, wanted.T)[0].T
        residuals = wanted - weights @ (basis - images)
    if len(basis) == count and np.any(abs(np.linalg.eigvals(images @ basis.T)) > 1 - NEUTRAL):
        raise RunFailed(Status.NOT_CONVERGED)  # the flow does not stay on this turn
    return laws.tangent(weights @ basis * sizes[free]), weights @ slopes


def _further(basis: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Orthonormal rows for the basis, in the main directions of the residuals."""
    main = np.linalg.svd(residuals, full_matrices=False)[2][:AT_ONCE]
    return np.linalg.qr(np.vstack([basis, main]).T)[0].T[len(basis) :]
