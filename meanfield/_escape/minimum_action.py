"""The path of least action between two states, on finer and finer meshes.

Newton's method moves each node across the path. A logarithmic barrier keeps it off the boundary,
and shrinks with the error of the mesh. Between rounds the nodes are spread out again.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._numerics.arrays import EPS
from .hamiltonian import Hamiltonian
from .segments import Derivatives, Polygon, midpoints, polygon

_FIRST_SIDES, _MOST_SIDES = 32, 4096
_MOST_HELD = 20_000_000  # numbers in the Hessians of all the sides
_BEND = 0.2  # of the first paths, as a share of the room beside them
_ROUNDS, _STEPS = 40, 6  # on one mesh, and of Newton's method in one round
# With N sides the action is off by about 1/N² of itself. As shares of that: what the barrier may
# add, and what Newton's method may leave.
_BARRIER, _CONVERGED = 1e-2, 1e-2
# Of the Gauss–Newton part, which is added to the Hessian: the least that counts, and the most.
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e6


class Level(NamedTuple):
    """The best path on one mesh, and whether Newton's method converged there."""

    path: Polygon
    converged: bool


@dataclasses.dataclass(frozen=True)
class Crossing:
    """The paths from `start` to `end` within bounds, which keep the totals of `laws`."""

    hamiltonian: Hamiltonian
    laws: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def first_paths(self) -> list[Polygon]:
        """Two that bend opposite ways, for the straight one may be stationary by symmetry alone."""
        shares = _graded(_FIRST_SIDES)[:, None]
        line = (1 - shares) * self.start + shares * self.end
        bend = np.random.default_rng(0).uniform(-1, 1, line.shape[1]) * np.sin(np.pi * shares[1:-1])
        bend *= _BEND * np.minimum(self._room(line[1:-1]), np.abs(self.end - self.start).max())
        zero = np.zeros((_FIRST_SIDES, line.shape[1]))
        signs = (1, -1) if self.freedom > 1 else ()
        paths = [self._polygon(self._moved(line, sign * bend), zero) for sign in signs]
        return [*filter(None, paths)] or [*filter(None, [self._polygon(line, zero)])]

    @property
    def freedom(self) -> int:
        return self.start.size - len(self.laws)

    def levels(self, path: Polygon | None) -> Iterator[Level]:
        """The best path near this one, and then on each mesh with twice as many sides."""
        while path is not None:
            yield (level := self._minimised(path))
            sides = 2 * len(path.times)
            if sides > _MOST_SIDES or sides * (2 * self.start.size) ** 2 > _MOST_HELD:
                return
            path = self._remeshed(level.path, sides)

    def _polygon(self, nodes: np.ndarray, momenta: np.ndarray) -> Polygon | None:
        return polygon(self.hamiltonian, self.laws, nodes, momenta)

    def _room(self, xs: np.ndarray) -> np.ndarray:
        return np.minimum(xs - self.lower, self.upper - xs)

    def _remeshed(self, path: Polygon, sides: int) -> Polygon | None:
        old, new = np.r_[0, np.cumsum(_lengths(path))], _graded(sides)
        nodes = scipy.interpolate.PchipInterpolator(old / old[-1], path.nodes)(
            new
        )  # which stays within the bounds
        nodes[[0, -1]] = self.start, self.end
        known = midpoints(old) / old[-1]
        momenta = scipy.interpolate.make_interp_spline(known, path.momenta, 1)(
            midpoints(new).clip(*known[[0, -1]])
        )
        return self._polygon(self._moved(nodes, 0 * nodes[1:-1]), momenta)

    def _moved(self, nodes: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The inner nodes go by `step`, which bends so that it never reaches a bound."""
        xs = nodes[1:-1]
        xs = xs + step / (1 + np.abs(step) / np.where(step < 0, xs - self.lower, self.upper - xs))
        xs = xs + (self.restorers(xs) @ ((self.start - xs) @ self.laws.T)[..., None])[..., 0]
        return np.vstack([self.start, xs, self.end])

    def restorers(self, xs: np.ndarray) -> np.ndarray:
        """For each state, a column for each total: a move that raises it by 1, and spares the
        entries that are near a bound."""
        weights = np.minimum(self._room(xs), np.abs([self.start, self.end]).max())
        moves = weights[..., None] * self.laws.T
        return moves @ np.linalg.inv(self.laws @ moves)

    def _minimised(self, path: Polygon) -> Level:
        if self.freedom == 1:
            return Level(path, True)
        damping = 0.0
        for _ in range(_ROUNDS):
            before, error = path.action, abs(path.action) / len(path.times) ** 2
            descent = _Descent(self, path, _BARRIER * error / path.nodes.size, damping)
            converged = any(descent.step() <= _CONVERGED * error for _ in range(_STEPS))
            path, damping = descent.path, descent.damping
            if converged and abs(path.action - before) <= error:
                return Level(path, True)
            path = self._remeshed(path, len(path.times)) or path
        return Level(path, False)


def _scales(path: Polygon) -> np.ndarray:
    """How far each entry moves while the action is spent. Far less than that cannot matter."""
    weights, xs = np.abs(path.costs), path.midpoints
    variances = np.average((xs - np.average(xs, 0, weights)) ** 2, 0, weights)
    return np.sqrt(variances) + abs(path.action)


def _lengths(path: Polygon) -> np.ndarray:
    """Of the sides, in the measure that a mesh spreads evenly.

    One part is the distance. The other is √|Δθ·Δx|, which grows where the midpoint rule errs.
    """
    distances = np.linalg.norm(np.diff(path.nodes, axis=0) / _scales(path), axis=1)
    areas = np.sum(np.diff(path.momenta, axis=0) * np.diff(path.midpoints, axis=0), axis=1)
    densities = np.sqrt(np.abs(areas)) / midpoints(distances)
    bends = distances * midpoints(np.pad(densities, 1, "edge"))
    return distances / distances.sum() + 2 * bends / bends.sum() + EPS


def _graded(sides: int) -> np.ndarray:
    """Shares of the length. They crowd at the ends, where the path turns or a rate vanishes."""
    return np.sin(np.linspace(0, np.pi / 2, sides + 1)) ** 2


class _Descent:
    """Levenberg–Marquardt steps, in which each inner node keeps to a plane across the path."""

    def __init__(self, crossing: Crossing, path: Polygon, barrier: float, damping: float) -> None:
        self._crossing, self._barrier = crossing, barrier
        self.path, self.damping = path, damping
        self._tangents = (path.nodes[2:] - path.nodes[:-2]) / _scales(path) ** 2

    def _gaps(self, path: Polygon) -> np.ndarray:
        xs = path.nodes[1:-1]
        return np.stack([xs - self._crossing.lower, self._crossing.upper - xs])

    def _merit(self, path: Polygon | None) -> float:
        if path is None:
            return np.inf
        gaps = self._gaps(path)
        return path.action - self._barrier * np.log(gaps[gaps < np.inf]).sum()

    def step(self) -> float:
        """Take one. Returns what it expected to gain, or infinity if it had to be damped."""
        gradient, exact, positive = self._with_barrier(self.path.derivatives())
        basis = self._basis(positive[0])
        slope, merit = (basis.mT @ gradient[..., None]).ravel(), self._merit(self.path)
        hessian, convex = _banded(basis, *exact), _banded(basis, *positive)
        self.damping = self.damping / 10 if self.damping > 10 * _LEAST_DAMPING else 0.0
        while self.damping < _MOST_DAMPING and np.isfinite(hessian).all():
            try:
                move = -scipy.linalg.solveh_banded(
                    hessian + self.damping * convex, slope, lower=True
                )
            except np.linalg.LinAlgError:
                pass
            else:
                shift = (basis @ move.reshape(len(basis), -1, 1))[..., 0]
                nodes = self._crossing._moved(self.path.nodes, shift)
                trial = self._crossing._polygon(nodes, self.path.momenta)
                expected = np.inf if self.damping else -(slope @ move) / 2
                if trial and self._merit(trial) <= merit:
                    self.path = trial
                    return expected
                if expected <= self._barrier:  # too little to tell from rounding
                    return expected
            self.damping = max(4 * self.damping, _LEAST_DAMPING)
        return np.inf

    def _with_barrier(self, sides: Derivatives) -> tuple[np.ndarray, tuple, tuple]:
        """The gradient at the inner nodes, and the diagonal and lower blocks of both matrices."""
        (below, above), d = 1 / self._gaps(self.path), self.path.nodes.shape[1]
        walls = self._barrier * (below**2 + above**2)[..., None] * np.eye(d)
        hessian, convex = (
            (m[:-1, d:, d:] + m[1:, :d, :d] + walls, m[1:-1, d:, :d])
            for m in (sides.hessian, sides.convex)
        )
        gradient = sides.gradient[:-1, d:] + sides.gradient[1:, :d]
        return gradient + self._barrier * (above - below), hessian, convex

    def _basis(self, blocks: np.ndarray) -> np.ndarray:
        """For each node, the moves that keep its plane and the totals, scaled by these blocks."""
        scales, laws = np.diagonal(blocks, axis1=1, axis2=2)[..., None] ** -0.5, self._crossing.laws
        normals = np.concatenate([scales * laws.T, scales * self._tangents[..., None]], axis=2)
        return scales * np.linalg.qr(normals, "complete")[0][..., len(laws) + 1 :]


def _banded(basis: np.ndarray, diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A symmetric block-tridiagonal matrix in these bases, in LAPACK's lower band storage."""
    count, _, width = basis.shape
    columns = np.zeros((count, 3 * width, width))
    columns[:, :width] = basis.mT @ diagonal @ basis
    columns[:-1, width : 2 * width] = basis[1:].mT @ below @ basis[:-1]
    offset, column = np.ogrid[: 2 * width, :width]
    return columns[:, offset + column, column].transpose(1, 0, 2).reshape(2 * width, -1)
