"""The time cut into pieces, each within one step, and a function's greatest value in each.

A function is sampled at Chebyshev points, and its peak is that of the polynomial through them.
By the envelope theorem, the peak's gradient is the function's own at that time.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._numerics.tolerances import ROUNDING

DEGREE = 8
_NODES = chebyshev.chebpts2(DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))
_GRID = chebyshev.chebpts2(4 * DEGREE + 1)  # on which Newton's method for a peak starts
_NEWTON_STEPS = 4
_FEWEST = 32  # pieces, if there are limits: one may hold only one peak that counts
_PARTS = 4  # into which a rough piece is cut
_SHORTEST = 1e-6  # of the whole time: a piece that is still rough then holds a jump


class Pieces(NamedTuple):
    edges: np.ndarray
    steps: np.ndarray  # the one that each lies in
    nodes: np.ndarray  # the samples within a piece, from −1 to 1

    @staticmethod
    def of(ts: np.ndarray, sampled: bool) -> "Pieces":
        """Unless they are `sampled`, they are the steps, and only their ends are looked at."""
        pieces = Pieces(ts, np.arange(ts.size - 1), _NODES if sampled else np.ones(1))
        parts = np.ceil(_FEWEST * np.diff(ts) / (ts[-1] - ts[0]) - ROUNDING).astype(int)
        return pieces._divided(parts) if sampled else pieces

    @property
    def _is_short(self) -> np.ndarray:
        return np.diff(self.edges) <= _SHORTEST * np.ptp(self.edges)

    def _divided(self, parts: np.ndarray) -> "Pieces":
        ends = zip(self.edges, self.edges[1:], parts)
        starts = [np.linspace(start, end, count, endpoint=False) for start, end, count in ends]
        edges = np.concatenate([*starts, self.edges[-1:]])
        return Pieces(edges, np.repeat(self.steps, parts), self.nodes)

    def refined(self, rough: np.ndarray) -> "Pieces | None":
        """With those cut up that are rough, if any can be."""
        rough = rough & ~self._is_short
        return self._divided(np.where(rough, _PARTS, 1)) if rough.any() else None

    def times(self, nodes: np.ndarray) -> np.ndarray:
        """A row for each piece. They keep just inside it, for a parameter may jump at its ends."""
        start, end = self.edges[:-1, None], self.edges[1:, None]
        inside = np.minimum(ROUNDING * abs(self.edges).max(), (end - start) / 2)
        return np.clip(start + (end - start) * (nodes + 1) / 2, start + inside, end - inside)

    def peaks(self, samples: np.ndarray) -> np.ndarray:
        """Where each is greatest, from −1 to 1. The axes are the piece, a function and the node."""
        coefficients = np.moveaxis(samples @ _TO_COEFFICIENTS.T, -1, 0)
        best = np.argmax(chebyshev.chebval(_GRID, coefficients), axis=-1)
        low, at, high = (_GRID[np.clip(best + k, 0, _GRID.size - 1)] for k in (-1, 0, 1))
        derivatives = [chebyshev.chebder(coefficients, order) for order in (1, 2)]
        for _ in range(_NEWTON_STEPS):
            slope, bend = (chebyshev.chebval(at, c, tensor=False) for c in derivatives)
            at = np.clip(at - slope / np.where(bend < 0, bend, np.inf), low, high)
        # At a jump the polynomial overshoots, however short the piece.
        return np.where(self._is_short[:, None], _NODES[samples.argmax(axis=-1)], at)


def interpolation_weights(at: np.ndarray) -> np.ndarray:
    """Those of the samples, along a new last axis."""
    return chebyshev.chebvander(at, DEGREE) @ _TO_COEFFICIENTS


def interpolation_error(samples: np.ndarray) -> np.ndarray:
    """The size of the two highest terms."""
    return abs(samples @ _TO_COEFFICIENTS[-2:].T).sum(axis=-1)
