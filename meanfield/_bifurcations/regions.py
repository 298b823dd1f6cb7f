"""The cells into which curves cut a rectangle, and the parts of them where a test holds."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product

import numpy as np

_COARSE, _FINE = 2, 6  # samples along each side of a cell; and where those disagree
_LEAST_ROWS = 24


def regions(
    curves: Sequence[np.ndarray], xs: tuple, ys: tuple, test: Callable[[float, float], bool]
) -> Iterator[np.ndarray]:
    """Polygons that cover the points of the rectangle that pass the test.

    The test should change mostly on the curves. Any other edge is drawn roughly.
    """
    for cell in _cells(curves, xs, ys):
        for count in (_COARSE, _FINE):
            parts = [_part(cell, i, j, count) for i, j in product(range(count), repeat=2)]
            passed = [test(*_middle(part)) for part in parts]
            if len(set(passed)) == 1:
                break
        for y, left, right in [cell] if all(passed) else (p for p, ok in zip(parts, passed) if ok):
            yield np.column_stack([np.r_[left, right[::-1]], np.r_[y, y[::-1]]])


def _monotone(curve: np.ndarray) -> Iterator[np.ndarray]:
    """Its pieces between turns of y, each rising."""
    turns = np.flatnonzero(np.diff(np.diff(curve[:, 1]) > 0)) + 1
    for start, stop in pairwise([0, *turns, len(curve) - 1]):
        piece = curve[start : stop + 1]
        yield piece if piece[0, 1] < piece[-1, 1] else piece[::-1]


def _cells(curves: Sequence[np.ndarray], xs: tuple, ys: tuple) -> Iterator[np.ndarray]:
    """Each as rows of y, of its left edge and of its right edge. No piece ends within a cell."""
    pieces = [piece for curve in curves for piece in _monotone(curve)]
    levels = np.unique(np.concatenate([ys, *(piece[:, 1] for piece in pieces)]))
    for low, high in pairwise(
        np.unique([*ys, *(y for piece in pieces for y in piece[[0, -1], 1])])
    ):
        y = np.union1d(
            levels[(low <= levels) & (levels <= high)], np.linspace(low, high, _LEAST_ROWS)
        )
        crossing = [piece for piece in pieces if piece[0, 1] <= low and high <= piece[-1, 1]]
        edges = [np.interp(y, piece[:, 1], piece[:, 0]) for piece in crossing]
        for left, right in pairwise(np.sort([*edges, *np.outer(xs, np.ones(y.size))], axis=0)):
            yield np.array([y, left, right])


def _part(cell: np.ndarray, row: int, column: int, count: int) -> np.ndarray:
    last = cell.shape[1] - 1
    y, left, right = cell[:, row * last // count : (row + 1) * last // count + 1]
    return np.array([y, *(left + (right - left) * k / count for k in (column, column + 1))])


def _middle(cell: np.ndarray) -> tuple[float, float]:
    y, left, right = cell[:, cell.shape[1] // 2]
    return (left + right) / 2, y
