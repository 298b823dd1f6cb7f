"""Branch and prune: shrinking and splitting boxes, until only small ones can still hold a root."""

from collections.abc import Iterable

import numpy as np

from .._numerics.tolerances import ROUNDING
from . import intervals as iv
from .algebra import System, with_shares
from .intervals import UNDERFLOW, Interval
from .krawczyk import Krawczyk
from .tape import Tape

_BATCH = 4096  # boxes; fewer for a long tape, whose values should fit in this many numbers:
_MOST_HELD = 10_000_000
_OVERHEAD = 400  # a step of a tape costs NumPy as much as this many boxes do
_PROGRESS = 0.25  # a box that shrinks to this share of its volume is not split, but tried again


def joined(parts: Iterable[Interval], width: int) -> Interval:
    nothing = Interval(np.zeros((0, width)), np.zeros((0, width)))
    return Interval(*map(np.concatenate, zip(nothing, *parts)))


class Cover:
    """Boxes in the unknowns of a system, outside which it has no root within `bounds`."""

    def __init__(self, system: System, bounds: Interval, sizes: np.ndarray) -> None:
        self._system, self._sizes = system, sizes[system.free]
        self._state = Tape(system.state, system.unknowns)
        self._all = Tape([*system.state, *with_shares(system.equations)], system.unknowns)
        self._krawczyk = Krawczyk(system.equations, system.unknowns)
        self._small: list[Interval] = []
        self._open = bounds.at((None, system.free))
        self.bounds = bounds

    @property
    def small(self) -> Interval:
        """Boxes of states that rounding keeps from being narrowed further."""
        return self._states(joined(self._small, self._sizes.size))

    @property
    def open(self) -> Interval:
        """Boxes of states on which work remains."""
        return self._states(self._open)

    def _states(self, boxes: Interval) -> Interval:
        states = iv.meet(self._state(boxes)[0], self.bounds)
        return states.at(~states.is_empty.any(axis=1))

    def confine(self, bounds: Interval) -> None:
        """Give up the states outside these narrower bounds."""
        self.bounds = bounds
        self._open = joined([self._open, *self._small], self._sizes.size)
        self._small = []

    def refine(self, budget: float) -> float:
        """Work until no box is open, or for about `budget` steps on a box. Returns those spent."""
        spent, length = 0.0, 3 * len(self._all) + len(self._krawczyk) + 4 * self._sizes.size**2 + 50
        batch = int(np.clip(_MOST_HELD // length, 1, _BATCH))
        while len(self._open.lower) and spent < budget:
            boxes, waiting = self._open.at(slice(batch)), self._open.at(slice(batch, None))
            self._open = joined([waiting, *self._round(boxes)], self._sizes.size)
            spent += length * (len(boxes.lower) + _OVERHEAD)
        return spent

    def _round(self, before: Interval) -> list[Interval]:
        wanted = Interval(*(np.pad(end, (0, len(self._system.equations))) for end in self.bounds))
        boxes, kept = self._all.narrow(before, wanted)
        before, boxes = before.at(kept), boxes.at(kept)
        if not (kept.any() and self._sizes.size):
            self._small.append(boxes)
            return []
        step = self._krawczyk(boxes)
        boxes = iv.meet(boxes, step.image)
        kept = ~step.excluded & ~boxes.is_empty.any(axis=1)
        cuts = _cuts(boxes, self._sizes)
        wide = boxes.radius > ROUNDING * np.abs(boxes.centre) + 4 * UNDERFLOW
        wide &= (boxes.lower < cuts) & (cuts < boxes.upper)
        small = step.resolved | ~wide.any(axis=1)
        self._small.append(boxes.at(kept & small))
        shares = np.where(wide & (boxes.radius < np.inf), boxes.radius / before.radius, 1.0)
        again, kept = shares.prod(axis=1) < _PROGRESS, kept & ~small
        axis = np.argmax(np.where(wide, _merits(step.smear, boxes, self._sizes), -1.0), axis=1)
        cut = np.arange(self._sizes.size) == axis[:, None]
        below = Interval(boxes.lower, np.where(cut, cuts, boxes.upper))
        above = Interval(np.where(cut, cuts, boxes.lower), boxes.upper)
        return [boxes.at(kept & again), below.at(kept & ~again), above.at(kept & ~again)]


def _cuts(boxes: Interval, sizes: np.ndarray) -> np.ndarray:
    """The middle of each side: on a logarithmic scale, far beyond an entry's typical size."""
    low, high = (np.arcsinh(end / sizes) for end in boxes)
    middle = np.where(high == np.inf, 2 * np.maximum(low, 0) + 2, (low + high) / 2)
    middle = np.where(low == -np.inf, 2 * np.minimum(high, 0) - 2, middle)
    middle = np.where((low == -np.inf) & (high == np.inf), 0.0, middle)
    return np.where(high - low > 1, sizes * np.sinh(middle), boxes.centre)


def _merits(smear: np.ndarray, boxes: Interval, sizes: np.ndarray) -> np.ndarray:
    """Of splitting each side: its shares in the variation of the equations.

    Where that variation is infinite, the relative width decides.
    """
    widths = np.nan_to_num(boxes.radius / (iv.absolute(boxes).upper + sizes), nan=1.0)
    infinite = np.isinf(smear).any(axis=2, keepdims=True)
    smear = np.where(infinite, (smear > 0) * widths[:, None], smear)
    shares = np.nan_to_num(smear / smear.max(axis=2, keepdims=True))
    return (shares / np.maximum(shares.sum(axis=2, keepdims=True), 1)).sum(
        axis=1
    ) + ROUNDING * widths
