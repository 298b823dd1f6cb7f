"""The task that solves a range of the points of a sweep."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._equilibria.equilibria import equilibria
from .._equilibria.equilibrium import completed, read_guess
from .._equilibria.point import Equilibrium, kind_of
from .._equilibria.sensitivity import jacobians
from .._errors import SolverError, Status
from .._model.dynamics import Dynamics
from .._model.varied import at_point
from .._numerics.arrays import rows_of
from .._numerics.tasks import STRETCH, Watch
from .batch import Rows, follow_together, row_of, search_each, search_together
from .grid import Grid

_MOST_FOLLOWED = 64  # unknowns
_FEWEST_FOLLOWED = 8  # points

# The places of some points within the grid, and by name their values.
Block = tuple[np.ndarray, dict[str, np.ndarray]]
Found = Iterator[tuple[np.ndarray, Rows]]


class _Posed(NamedTuple):
    """One of the grid's models, as `read_guess` gives it."""

    dynamics: Dynamics
    start: Array | None
    anchor: Array | None


@dataclasses.dataclass
class Sweeper:
    grid: Grid
    width: int  # the rows of a call
    is_compiled: bool
    guess: Any
    stability: bool
    count: bool
    sensitivities: tuple[str, ...]
    tasks: dataclasses.InitVar[list[range]]

    def __post_init__(self, tasks: list[range]) -> None:
        """Settle what all the tasks share."""
        self._has_jumps = self.grid.has_jumps(Dynamics(self.grid.largest))
        self._first_roots: dict[int, np.ndarray] = {}
        posed = self._posed(0)
        if self.is_compiled and len(self.grid.models) == 1 and _can_follow(posed.dynamics):
            firsts = np.array([task.start for task in tasks])
            found = dict(zip(firsts.tolist(), self._together(posed, firsts).root))
            self._first_roots = {i: x for i, x in found.items() if np.isfinite(x).all()}

    def __call__(self, points: range, watch: Watch) -> list[Block]:
        posed, left, blocks, done = self._posed(points.start), np.array(points), [], 0
        if self.grid.doubtful:
            model = posed.dynamics.model
            bad = np.array([bool(self.grid.fault(model, self.grid.at(place))) for place in left])
            blocks.append((left[bad], {"status": np.full(bad.sum(), Status.INVALID_INPUT)}))
            left = left[~bad]
        for places, rows in self._method(posed, left)(posed, left):
            for block in self._completed(posed, places, rows):
                blocks.append(block)
                if not watch((done := done + block[0].size) / len(points)):
                    return blocks
        return blocks

    def _posed(self, place: int) -> _Posed:
        model = self.grid.models[place // self.grid.points]
        return _Posed(*read_guess(Dynamics(model), self.guess))

    def _method(self, posed: _Posed, places: np.ndarray) -> Any:
        if self.is_compiled and not _can_follow(posed.dynamics):
            return self._in_turn
        is_followed = self.is_compiled and places.size > _FEWEST_FOLLOWED
        return self._root_to_root if is_followed else self._side_by_side

    def _padded(self, places: np.ndarray) -> tuple:
        return self.grid.at(np.resize(places, self.width))

    def _together(self, posed: _Posed, places: np.ndarray) -> Rows:
        return search_together(posed.dynamics, self.grid.axes, self.grid.at(places), *posed[1:])

    def _side_by_side(self, posed: _Posed, places: np.ndarray) -> Found:
        for first in range(0, places.size, self.width):
            yield (part := places[first : first + self.width]), self._together(posed, part)

    def _root_to_root(self, posed: _Posed, places: np.ndarray) -> Found:
        """Points that this fails on get a search of their own."""
        if (first := self._first_roots.get(places[0])) is None:
            first = self._together(posed, places[:1]).root[0]
        values = self._padded(places)
        rows = follow_together(posed.dynamics, self.grid.axes, values, places.size, first)
        hit = rows.code != Status.NOT_CONVERGED
        yield places[hit], rows_of(rows, hit)
        yield from self._side_by_side(posed, places[~hit])

    def _in_turn(self, posed: _Posed, left: np.ndarray) -> Found:
        """In compiled code, as many at a time as leave room for Ctrl-C."""
        size = 1
        while left.size:
            started, places, left = time.perf_counter(), left[:size], left[size:]
            values, count = self._padded(places), np.asarray(places.size)
            rows = search_each(posed.dynamics, self.grid.axes, values, count, *posed[1:])
            yield places, rows_of(jax.device_get(rows), slice(places.size))
            size *= 4 if time.perf_counter() - started < STRETCH / 4 else 1

    def _completed(self, posed: _Posed, places: np.ndarray, rows: Rows) -> Iterator[Block]:
        """The points that need no more, and then the others one by one."""
        again = _needs_more(posed.dynamics, rows) | self._has_jumps
        done = ~(again | (self.stability or self.count or bool(self.sensitivities)))
        yield places[done], _columns(rows_of(rows, done))
        for i in np.flatnonzero(~done):
            here = at_point(posed.dynamics.model, self.grid.axes, self.grid.at(places[i]))
            row = rows_of(rows, i)
            fields = row.metrics, 0 * row.edge_mass, row.edge_mass, row.root, posed.anchor
            eq = Equilibrium(here, *fields, row.code, row.simple)
            eq = completed(eq, posed.start) if again[i] else eq
            found = _columns(row_of(eq) if again[i] else row) | self._extras(eq)
            yield places[i : i + 1], {k: np.asarray(v)[None] for k, v in found.items()}

    def _extras(self, eq: Equilibrium) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        if self.stability and eq.status is Status.OK:
            extras["kind"] = kind = kind_of(eq)
            if kind != "unclassified":
                extras["unstable_dim"] = float(eq.stability.unstable_dim)
        if self.count and eq.status is not Status.INVALID_INPUT:
            try:
                found = equilibria(eq.model)
            except SolverError:
                found = None
            if found is not None and found.completeness.kind not in (
                "continuum",
                "index sum failed",
            ):
                extras["equilibria"] = float(len(found))
                extras["stable_equilibria"] = float(sum(kind_of(e) == "stable" for e in found))
        for metric in self.sensitivities if eq.status is Status.OK else ():
            extras |= {f"d_{metric}_d_{name}": v for name, v in jacobians(eq, metric).items()}
        return extras


def _can_follow(dynamics: Dynamics) -> bool:
    is_small = dynamics.reduced.size <= _MOST_FOLLOWED
    return dynamics.is_unique and not dynamics.has_solution and is_small


def _needs_more(dynamics: Dynamics, rows: Rows) -> np.ndarray:
    """The points that only an uncompiled `equilibrium` settles, as by growing the cut-off."""
    again, cutoff = rows.code == Status.CONTINUUM, dynamics.cutoff
    if dynamics.reduction is None:
        again |= ~rows.simple | (rows.code == Status.NOT_CONVERGED)
    if cutoff is not None and cutoff.free:
        again |= rows.code == Status.CUT_OFF
        if dynamics.reduction is None:
            again |= (rows.code == Status.OK) & (rows.edge_mass > cutoff.negligible)
    return again


def _columns(rows: Rows) -> dict[str, Any]:
    """The metrics' names are marked, since a user's may be any."""
    return {
        "status": rows.code,
        **{f"metric {name}": value for name, value in rows.metrics.items()},
    }
