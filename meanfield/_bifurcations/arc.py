"""Points of a curve, and the cubic that joins two of them, in coordinates that have no units.

Each coordinate u is charted as asinh(u / threshold). Above the threshold that is a logarithm, so a
step is a factor and no decade is skipped. Below, it is linear, so u can pass through zero.
"""

import dataclasses
from functools import cached_property

import numpy as np
import scipy

from .._numerics.tolerances import TINY
from .._roots.tolerances import ACCURACY
from .._spectra.spectrum import Spectrum

# The trapezoidal rule on the tangents must explain a step in each coordinate. What it leaves over
# is a feature that the step has passed, or a jump to another branch.
_DEFECT, _DEFECT_SHARE = 5e-4, 0.03  # allowed: so much in the chart, and this share of the move
_GROSS_SHARE = 0.3  # but never more than this share, however small the move
_ERROR_MARGIN = 30  # nor need it be less than this many times the points' own errors
# Near a branch point, a tangent's error is that of the point over its distance, and an eigenvalue
# is as small as the parameter's move. Both keep their signs over arcs of this many errors.
_LEAST_MOVE, _LEAST_PARAMETER_MOVE = 1e7, 1e4
_MOST_CANDIDATES = 64  # that are compared, from the fastest to the slowest


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A point `u` = (unknowns, parameter) of the curve."""

    u: np.ndarray
    tangent: np.ndarray  # of any length
    threshold: np.ndarray  # below which each coordinate is charted linearly
    error: np.ndarray  # of each coordinate, as a share of its unit
    eigenvalues: np.ndarray  # rightmost first, or numbers with their signs
    tolerance: np.ndarray | float = 0.0  # a real part within this of zero is not unstable
    trouble: str | None = None  # why it is no equilibrium of the model
    floor_error: np.ndarray | float = 0.0  # the same, of those that are too small to be followed

    @property
    def p(self) -> float:
        return float(self.u[-1])

    @cached_property
    def units(self) -> np.ndarray:
        """How far each coordinate moves, here, for a step of 1 in the chart."""
        return np.hypot(self.u, self.threshold)

    @cached_property
    def unstable(self) -> int:
        return int(Spectrum(self.eigenvalues, self.tolerance, self.eigenvalues.size).unstable_dim)

    @cached_property
    def _charted(self) -> np.ndarray:
        return np.arcsinh(self.u / self.threshold)

    def moved(self, move: np.ndarray) -> np.ndarray:
        """The point that lies `move` from here in the chart. A small move loses no digits."""
        return self.u + 2 * self.threshold * np.cosh(self._charted + move / 2) * np.sinh(move / 2)

    def move_to(self, u: np.ndarray) -> np.ndarray:
        """The inverse of `moved`."""
        middle = (np.arcsinh(u / self.threshold) + self._charted) / 2
        return 2 * np.arcsinh((u - self.u) / (2 * self.threshold * np.cosh(middle)))

    def reversed(self) -> "Node":
        return dataclasses.replace(self, tangent=-self.tangent)


class Arc:
    """The curve from `a` to `b` as a function of one `independent` coordinate, in the chart of `a`.

    By default that is the coordinate in which all the others are smoothest. At a fold it is one of
    the unknowns, however sharp the turn (Rheinboldt's local parametrisation).
    """

    def __init__(self, a: Node, b: Node, independent: int | None = None) -> None:
        self.a, self.b, self.move = a, b, a.move_to(b.u)
        there = np.hypot(b.u, a.threshold)  # the units at b, in the chart of a
        self._tangents = np.array([a.tangent / a.units, b.tangent / there])
        # An entry that rests at zero has tiny units of its own, in which any error looks large.
        first, last = (_ERROR_MARGIN * node.error + node.floor_error for node in (a, b))
        self._noise = ACCURACY + first + last * np.minimum(b.units / there, 1.0)
        self.independent = self._smoothest() if independent is None else independent
        speeds = self._tangents[:, self.independent, None]
        self.slopes = self._tangents * (
            self.move[self.independent] / np.where(speeds == 0, np.inf, speeds)
        )
        self.variation = np.abs(self.slopes).sum(axis=0) / 2

    def _smoothest(self) -> int:
        monotone = (self._tangents * self.move > 0).all(axis=0) & (np.abs(self.move) > self._noise)
        if not (candidates := np.flatnonzero(monotone)).size:
            return int(np.argmax(np.abs(self._tangents[0])))
        if candidates.size > _MOST_CANDIDATES:
            candidates = candidates[np.argsort(-np.abs(self.move[candidates]))]
            candidates = candidates[
                np.linspace(0, candidates.size - 1, _MOST_CANDIDATES).astype(int)
            ]
            candidates = np.append(candidates, [monotone.size - 1] * monotone[-1].item()).astype(
                int
            )
        lengths = self.move[candidates, None] / self._tangents[:, candidates].T / 2
        defects = np.abs(self.move - lengths @ self._tangents)
        shares = defects / (lengths @ np.abs(self._tangents) + self._noise)
        return int(candidates[np.argmin(shares.max(axis=1))])

    @cached_property
    def error(self) -> float:
        """The defect of the trapezoidal rule, as a multiple of what is allowed.

        Across an S it can vanish by chance. So it counts as no less than that of an exponential
        whose slope changes as much.
        """
        defect = np.abs(self.move - self.slopes.sum(axis=0) / 2)
        allowed = _DEFECT + _DEFECT_SHARE * self.variation
        length = self.variation.max() + TINY
        expected = np.ptp(self.slopes, axis=0) ** 2 / (12 * length)
        measured = defect / (np.minimum(allowed, _GROSS_SHARE * self.variation) + self._noise)
        return float(np.max(np.maximum(measured, expected / (allowed.max() + self._noise))))

    @cached_property
    def finest(self) -> float:
        """The least share of this arc across which signs can still be trusted."""
        errors = np.maximum(self.a.error, self.b.error)
        worst = errors.max()
        whole = min(_LEAST_MOVE * worst, _ERROR_MARGIN * np.sqrt(worst)) / self.variation.max()
        # At a turn, the parameter moves with the square of the step.
        return max(whole, np.sqrt(_LEAST_PARAMETER_MOVE * errors[-1] / (self.variation[-1] + TINY)))

    def _move_at(self, s: float) -> np.ndarray:
        first, last = self.slopes - self.move
        return s * self.move + s * (1 - s) * ((1 - s) * first - s * last)

    def at(self, s: float) -> np.ndarray:
        """The point at the fraction `s` of the arc, by Hermite's interpolation."""
        return self.a.moved(self._move_at(s))

    def heading(self, s: float) -> float:
        """The slope of the parameter there."""
        first, last = self.slopes[:, -1] - self.move[-1]
        return self.move[-1] + (1 - s) * (1 - 3 * s) * first - s * (2 - 3 * s) * last

    def fraction_at(self, p: float) -> float:
        """Where the parameter is `p`, which lies between its values at the ends."""
        wanted = self.a.move_to(np.append(self.a.u[:-1], p))[-1]
        return scipy.optimize.brentq(lambda s: self._move_at(s)[-1] - wanted, 0, 1, xtol=ACCURACY)

    def nearest(self, u: np.ndarray) -> tuple[float, float]:
        """The fraction at which the cubic passes `u`, and by what share of its move it misses."""
        move = self.a.move_to(u)
        if (
            not -ACCURACY
            <= (s := move[self.independent] / self.move[self.independent])
            <= 1 + ACCURACY
        ):
            return s, np.inf
        misses = (np.abs(move - self._move_at(s)) - self._noise) / (self.variation + TINY)
        return s, misses.max()
