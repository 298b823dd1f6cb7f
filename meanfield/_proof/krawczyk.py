"""Krawczyk's operator, and what it proves of a box (Neumaier, 1990, chapter 5)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import EPS
from . import intervals as iv
from .algebra import with_shares
from .expressions import Expression
from .functions import jacobian
from .intervals import UNDERFLOW, Interval
from .tape import Tape

_INFLATIONS = 12  # Newton's steps from a guess, each with a box around it
_LOOSE = 4  # a box within this many times what rounding leaves is as small as it can be


class Step(NamedTuple):
    """For each box of a batch."""

    image: Interval  # holds every root of the box
    excluded: np.ndarray  # by the mean value theorem
    regular: np.ndarray  # every matrix of the Jacobian's enclosure is, so there is one root at most
    resolved: np.ndarray  # as far as rounding allows
    smear: np.ndarray  # how much each equation varies with each unknown


class Krawczyk:
    """K(X) = c − Y·f(c) + (I − Y·J(X))·(X − c), for a point c of X and any matrix Y."""

    def __init__(self, equations: Sequence[Expression], unknowns: Sequence[Expression]) -> None:
        equations = with_shares(equations)
        self._shape = len(equations), len(unknowns)
        self._values = Tape(equations, unknowns)
        self._slopes = Tape([*equations, *jacobian(equations, unknowns)], unknowns)

    def __len__(self) -> int:
        return len(self._values) + len(self._slopes)

    def _jacobian(self, boxes: Interval) -> Interval:
        """It is unbounded in an equation that may be undefined. An unknown that is fixed has no
        difference quotients, so where its slope is infinite any number will do."""
        (both, defined), (m, n) = self._slopes(boxes), self._shape
        slopes = Interval(*(end[:, m:].reshape(len(end), m, n) for end in both))
        fixed = (boxes.lower == boxes.upper)[:, None, :]
        slopes = iv.where(fixed & ~np.isfinite(slopes.upper - slopes.lower), iv.ONE, slopes)
        return iv.where(defined[:, :m, None], slopes, iv.EVERYTHING)

    def __call__(self, boxes: Interval) -> Step:
        centre, radius, slopes = boxes.centre, boxes.radius, self._jacobian(boxes)
        value, defined = self._values(Interval(centre, centre))
        value = iv.where(defined, value, iv.EVERYTHING)
        inverse = _inverse(slopes.centre, radius + EPS * np.abs(centre))
        product = iv.matrix_product(inverse, slopes.centre, slopes.radius)
        identity = np.eye(self._shape[1])
        defect = iv.absolute(iv.subtract(Interval(identity, identity), product)).upper
        newton = _times(inverse, value.centre, value.radius)
        move = iv.subtract(_times(defect, 0 * centre, radius), newton)
        sizes, regular = iv.absolute(slopes).upper, _contracts(defect)
        variation = _times(sizes, 0 * centre, radius)
        noise = _LOOSE * (newton.radius + EPS * np.abs(centre))
        lost = variation.upper <= _LOOSE * (np.where(defined, value.radius, 0.0) + UNDERFLOW)
        return Step(
            iv.add(Interval(centre, centre), move),
            np.any(~iv.add(value, variation).holds_zero, axis=1),
            regular,
            (regular & np.all(radius <= noise, axis=1))
            | np.all(lost & (variation.upper < np.inf), axis=1),
            np.where((sizes > 0) & (radius[:, None] > 0), sizes * radius[:, None], 0.0),
        )

    def roots_near(self, guesses: np.ndarray) -> tuple[Interval, np.ndarray]:
        """Small boxes, and which hold a root because K maps them into themselves.

        This is Rump's ε-inflation.
        """
        boxes, proved = Interval(guesses, guesses), np.zeros(len(guesses), bool)
        for _ in range(_INFLATIONS):
            centre = boxes.centre
            reach = 2 * boxes.radius + _LOOSE * EPS * np.abs(centre) + UNDERFLOW
            step = self(trial := Interval(centre - reach, centre + reach))
            boxes = iv.where(proved[:, None], boxes, step.image)
            proved |= step.regular & step.image.within(trial).all(axis=1)
            if np.all(proved | ~np.isfinite(boxes.radius).all(axis=1)):
                break
        return iv.meet(boxes, self(boxes).image), proved


def _times(matrix: np.ndarray, centre: np.ndarray, radius: np.ndarray) -> Interval:
    return iv.matrix_product(matrix, centre[..., None], radius[..., None]).at((..., 0))


def _inverse(matrix: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """About the inverse or, if there is none, zero. It need not be accurate for K to be valid."""
    count, rows, columns = matrix.shape
    if rows != columns:
        return np.zeros((count, columns, rows))
    terms = (np.abs(matrix) * np.where(sizes < np.inf, sizes, 0.0)[:, None]).max(axis=2)
    scales = np.where(terms > UNDERFLOW**0.5, terms, np.abs(matrix).max(axis=2))  # for the pivots
    scaled = np.nan_to_num(matrix / scales[..., None], posinf=0.0, neginf=0.0)
    solvable = np.isfinite(np.linalg.slogdet(scaled)[1])[:, None, None]
    inverse = np.linalg.inv(np.where(solvable, scaled, np.eye(rows))) / scales[:, None]
    return np.where(solvable & np.isfinite(inverse), inverse, 0.0)


def _contracts(defect: np.ndarray) -> np.ndarray:
    """Whether its spectral radius is under 1: it shrinks some positive vector in every entry."""
    weights = np.ones(defect.shape[:2])
    for _ in range(3 * defect.shape[1]):  # towards (I − 2·defect)⁻¹·1, which suits any units
        weights = 1 + 2 * (defect @ weights[..., None])[..., 0]
    return np.all(_times(defect, weights, 0 * weights).upper < weights, axis=1)
