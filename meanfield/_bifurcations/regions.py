"""A region of the plane as polygons, from its sections and from curves that bound it in part."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

_ROWS = 65  # the least in a slab, at which a section may be taken
_VISIBLE = 2e-3  # a share of the picture's width
_ON_CURVE = 1e-2  # of that width too: the curves are polygons, and miss an exact point by less

Section = Callable[[float], np.ndarray]  # at a height y, the rising ends of the region's intervals


def regions(
    curves: Sequence[np.ndarray], xs: tuple, ys: tuple, section: Section
) -> Iterator[np.ndarray]:
    """Polygons that cover the region, within the rectangle `xs` × `ys`."""
    pieces = [piece for curve in curves for piece in _monotone(curve)]
    levels = np.unique(np.concatenate([ys, *(piece[:, 1] for piece in pieces)]))
    for low, high in pairwise(np.unique([*ys, *(y for p in pieces for y in p[[0, -1], 1])])):
        if high - low <= _VISIBLE**2 * (abs(low) + abs(high)):
            continue
        within = levels[(low <= levels) & (levels <= high)]
        y = np.union1d(within, np.linspace(low, high, _ROWS))
        crossing = [piece for piece in pieces if piece[0, 1] <= low and high <= piece[-1, 1]]
        known = [np.interp(y, piece[:, 1], piece[:, 0]) for piece in crossing]
        yield from _slab(y, np.array([*known, *np.outer(xs, np.ones(y.size))]), section)


def _monotone(curve: np.ndarray) -> Iterator[np.ndarray]:
    """Its pieces between turns of y, each rising."""
    turns = np.flatnonzero(np.diff(np.diff(curve[:, 1]) > 0)) + 1
    for start, stop in pairwise([0, *turns, len(curve) - 1]):
        piece = curve[start : stop + 1]
        yield piece if piece[0, 1] < piece[-1, 1] else piece[::-1]


def _slab(y: np.ndarray, known: np.ndarray, section: Section) -> Iterator[np.ndarray]:
    """The polygons among the rows `y`, all of which each `known` curve crosses.

    Between two sections, an edge follows a known curve or else a straight line. The stretch is
    halved until the section in its middle bears that out.
    """
    width, last = known[-1, 0] - known[-2, 0], y.size - 1

    @cache
    def ends(row: int) -> np.ndarray:
        return section(y[np.clip(row, 1, last - 1)])  # curves meet in the outermost rows

    def edges(a: int, b: int) -> np.ndarray:
        """For each end of the section at `a`: its place in every row, on the way to `b`."""
        there = ends(b) if ends(b).size == ends(a).size else ends(a)
        pairs, rows = np.column_stack([ends(a), there]), np.clip([a, b], 1, last - 1)
        straight = pairs[:, :1] + np.diff(pairs) * (y - y[a]) / (y[b] - y[a])
        gaps = np.abs(pairs[:, None] - known[:, rows]).max(axis=2) / width
        return np.where(gaps.min(axis=1)[:, None] < _ON_CURVE, known[gaps.argmin(axis=1)], straight)

    def polygons(a: int, b: int) -> Iterator[np.ndarray]:
        middle, sides = (a + b) // 2, edges(a, b)
        if b - a > 1 and not (
            ends(a).size == ends(middle).size == ends(b).size
            and np.all(np.abs(sides[:, middle] - ends(middle)) <= _VISIBLE * width)
        ):
            yield from (*polygons(a, middle), *polygons(middle, b))
            return
        heights = y[a : b + 1]
        for left, right in sides[:, a : b + 1].reshape(-1, 2, heights.size):
            yield np.column_stack([np.r_[left, right[::-1]], np.r_[heights, heights[::-1]]])

    return polygons(0, last)
