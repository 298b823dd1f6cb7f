"""Newton's method for a periodic orbit, on a mesh that moves with it and is refined as needed.

Every interval's length is an unknown, so there are more unknowns than equations, and each step is
the one of least norm (Ben-Israel, 1966). That fixes the phase, and lets a sharp front carry its
mesh points along. The stages are eliminated first, as in AUTO (Doedel, Keller and Kernévez, 1991).
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from .._linalg.superlu import decompose
from .field import Field
from .floquet import log_multipliers
from .orbit import BUTCHER, STAGES, Orbit, equidistributed, intervals_needed, shortening

TOLERANCE = 3e-8  # within an interval, as a share of the swing. The period is far more accurate.
_SLACK = 1.25  # a mesh is kept until some interval is too long by this factor, or most too short
_MOST_INTERVALS, _MOST_HELD = 4000, 30_000_000  # and numbers in their stage matrices
_MOST_MESHES, _MOST_STEPS = 10, 10
# Newton's method ends at a step of the first size; or of the second, if rounding has stopped it.
_CONVERGED, _STAGNANT = 1e-9, 1e-6
_PIVOT = 1e-3  # so that the dense row is eliminated last; one refinement makes up for it
_RESOLVED = 1.2  # an interval's length times the rate of any mode that matters to the multipliers
# A mode does not matter if over a period it decays by more e-folds than the first number, and
# than the second times the growth of the others.
_FORGOTTEN, _OUTWEIGHED = 30.0, 10.0
_SMOOTH = 1e-3  # the linearised flow must carry the velocity along this well, or the drift jumps


class Condition(NamedTuple):
    """A linear equation for a change of the orbit and of p."""

    gradient: Orbit
    parameter: float
    value: float


Constraint = Callable[[Orbit, float], Condition]


def at_fixed_parameter(orbit: Orbit, p: float) -> Condition:
    return Condition(Orbit(0 * orbit.steps, 0 * orbit.values), 1.0, 0.0)


class Linearised:
    """The collocation equations near `orbit`, with one more condition."""

    def __init__(self, field: Field, orbit: Orbit, p: float, condition: Condition) -> None:
        count, _, d = orbit.values.shape
        velocities, slopes, self.states = field(p, orbit.points)
        self.orbit, self.scales, self._condition = orbit, field.scales(orbit, slopes), condition
        slopes = (slopes / self.scales[:, None]).reshape(count, STAGES, d, d + 1)
        self.jacobians, h = slopes[..., :d] * self.scales, orbit.steps[:, None, None]
        blocks = BUTCHER[:, None, :, None] * self.jacobians.transpose(0, 2, 1, 3)[:, None]
        matrices = np.eye(STAGES * d) - h * blocks.reshape(count, STAGES * d, -1)
        rise = h * BUTCHER @ (velocities / self.scales).reshape(orbit.values.shape)
        residual = (orbit.starts[:, None] - orbit.values) / self.scales + rise
        forces = np.stack([rise, h * BUTCHER @ slopes[..., d], residual], axis=-1)
        columns = np.broadcast_to(np.eye(d), (count, STAGES, d, d)), forces
        # How the stages answer to: the interval's start, its logarithmic length, p, and 1.
        self._responses = np.linalg.solve(
            matrices, np.concatenate(columns, axis=-1).reshape(count, STAGES * d, -1)
        )
        self.transfers = self._responses[:, -d:, :d]

    @cached_property
    def _row(self) -> np.ndarray:
        """The condition, in the same four things for each interval."""
        gradient = self._condition.gradient
        row = (
            (gradient.values * self.scales).reshape(len(self.transfers), 1, -1) @ self._responses
        )[:, 0]
        row[:, -3] += gradient.steps
        row[0, -2] += self._condition.parameter
        return row

    @cached_property
    def _factors(self) -> tuple[Callable, float]:
        """Of the conditions for the least norm, in the starts and lengths, p, and multipliers."""
        count, d, _ = self.transfers.shape
        own, p = np.arange(count * (d + 1)).reshape(count, d + 1), count * (d + 1)
        rows, last = p + 1 + np.arange(count * d).reshape(count, d, 1), p + 1 + count * d
        ends, size = self._responses[:, -d:], np.abs(self._row[:, :-2]).max()
        unit = 1 / (np.abs(ends[..., -2]).max() or 1.0)  # of p
        size = size + unit * abs(self._row[:, -2].sum())
        parts: list[tuple] = [
            (rows, own[:, None], ends[..., : d + 1]),
            (rows, np.roll(own, -1, axis=0)[:, :d, None], -1.0),
            (rows, p, unit * ends[..., -2:-1]),
            (last, own, self._row[:, : d + 1] / size),
            (last, p, unit * self._row[:, -2].sum() / size),
            (own, own, 0.5),
        ]
        i, j, values = (
            np.concatenate([a.ravel() for a in arrays])
            for arrays in zip(*(np.broadcast_arrays(*part) for part in parts))
        )
        matrix = scipy.sparse.csc_array((np.r_[values, values], (np.r_[i, j], np.r_[j, i])))
        factors = decompose(matrix, _PIVOT)

        def solve(gaps: np.ndarray, value: float) -> np.ndarray:
            b = np.r_[np.zeros(p + 1), gaps.ravel(), value / size]
            return (x := factors.solve(b)) + factors.solve(b - matrix @ x)

        return solve, unit

    def _solve(self, residual: float, value: float) -> tuple[Orbit, float]:
        (solve, unit), (count, d, _) = self._factors, self.transfers.shape
        gaps, value = (
            -residual * self._responses[:, -d:, -1],
            value - residual * self._row[:, -1].sum(),
        )
        solution = solve(gaps, value)
        own, p = solution[: count * (d + 1)].reshape(count, -1), unit * solution[count * (d + 1)]
        inputs = np.column_stack([own, np.tile([p, residual], (count, 1))])
        values = (self._responses @ inputs[..., None]).reshape(self.orbit.values.shape)
        return Orbit(own[:, -1], values * self.scales), p

    def newton(self) -> tuple[Orbit, float]:
        return self._solve(1.0, self._condition.value)

    def size_of(self, change: Orbit, dp: float) -> float:
        """In units of the swing. A change of p counts by what it does to the stages."""
        effects = change.values / self.scales, change.steps, dp * self._responses[..., -2]
        return max(np.abs(effect).max() for effect in effects)

    def tangent(self) -> tuple[Orbit, float]:
        """Along the family of cycles, as the left side of the condition rises by 1."""
        return self._solve(0.0, 1.0)

    def fastest_rates(self) -> np.ndarray:
        """In each interval, of the modes that matter to the multipliers."""
        rates = np.linalg.eigvals(self.jacobians[:, STAGES // 2])
        growth = self.orbit.steps @ rates.real.max(axis=1).clip(0)
        matter = rates.real * self.orbit.period > -_FORGOTTEN - _OUTWEIGHED * growth
        return np.abs(rates * matter).max(axis=1)

    @property
    def is_smooth(self) -> bool:
        after, steps = self.orbit.velocities / self.scales, self.orbit.steps
        carried = (self.transfers @ np.roll(after, 1, axis=0)[..., None])[..., 0]
        allowed = _SMOOTH * (np.abs(after).max(axis=1) + _SMOOTH / steps.mean())
        return bool(np.all(np.abs(carried - after).max(axis=1) <= allowed))


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A cycle at the parameter `p`, with the flat states at its points, and its tangent."""

    field: Field
    orbit: Orbit
    p: float
    states: np.ndarray
    scales: np.ndarray
    exponents: np.ndarray  # the logarithms of the multipliers, largest first
    tangent: tuple[Orbit, float]


def _newton(field: Field, orbit: Orbit, p: float, constraint: Constraint) -> tuple | None:
    earlier, before = np.inf, 1.0  # near a Hopf point the second step may be the longer one
    for _ in range(_MOST_STEPS):
        try:
            local = Linearised(field, orbit, p, constraint(orbit, p))
            change, dp = local.newton()
        except (np.linalg.LinAlgError, RuntimeError):  # a singular matrix
            return None
        size = local.size_of(change, dp)
        orbit, p = orbit.moved(change), p + dp
        if size <= _CONVERGED or before / 4 < size <= _STAGNANT:
            return orbit, p, local
        if not size < max(earlier, before):
            return None
        earlier, before = before, size
    return None


@np.errstate(all="ignore")
def solve(field: Field, orbit: Orbit, p: float, constraint: Constraint) -> Solution | None:
    """The cycle near `orbit` that meets the constraint, if Newton's method finds it."""
    for _ in range(_MOST_MESHES):
        if (found := _newton(field, orbit, p, constraint)) is None:
            return None
        orbit, p, local = found
        excess = shortening(orbit.errors(local.scales), TOLERANCE)
        excess = np.maximum(excess, orbit.steps * local.fastest_rates() / _RESOLVED)
        needed = intervals_needed(orbit.steps, excess)
        count = int(np.ceil(_SLACK * needed.sum()))
        if excess.max() <= _SLACK and len(needed) <= _SLACK**2 * count:
            exponents = log_multipliers(local.transfers, orbit.velocities / local.scales)
            sound = local.is_smooth
            return (
                Solution(field, orbit, p, local.states, local.scales, exponents, local.tangent())
                if sound
                else None
            )
        if count > _MOST_INTERVALS or count * orbit.values[0].size ** 2 > _MOST_HELD:
            return None
        orbit = orbit.on(equidistributed(orbit.steps, needed, count))
    return None
