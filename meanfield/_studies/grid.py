"""The points of a sweep, and the task that solves a range of them."""

import dataclasses
import itertools
import math
import operator
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .. import _limits as limits
from .._equilibria.equilibria import equilibria
from .._equilibria.equilibrium import completed, read_guess
from .._equilibria.jumps import has_jumps
from .._equilibria.point import Equilibrium, kind_of
from .._equilibria.sensitivity import jacobians
from .._errors import ModelError, SolverError, Status
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import as_floats
from .._model.varied import Varied, at_point, read_parameters
from .._numerics.tasks import STRETCH, Watch
from .batch import Rows, follow_together, row_of, search_each, search_together

_MOST_FOLLOWED = 64  # unknowns
_FEWEST_FOLLOWED = 8  # points


# The places of some points within the grid, and by name their values.
Block = tuple[np.ndarray, dict[str, np.ndarray]]


class Grid:
    """Sizes, such as a capacity, vary slowest: each choice of them is another model."""

    def __init__(self, dynamics: Dynamics, grid: Any) -> None:
        if not isinstance(grid, Mapping) or not grid:
            raise ModelError("The grid must be a dictionary such as {'load': [0.5, 0.7, 0.9]}.")
        model = dynamics.model
        structure = dynamics.size_names + ["levels"] * (dynamics.cutoff is not None)
        lengths = {name: operator.length_hint(grid[name], 1) for name in grid}
        limits.SIZES.require(
            math.prod(lengths[name] for name in grid if name in structure),
            "Each compiles anew, so take fewer, as from np.geomspace.",
        )
        limits.SWEEP.require(math.prod(lengths.values()), "Sweep the grid in parts.")
        self.names = [name for name in grid if name not in structure]
        self.axes: tuple[Varied, ...] = read_parameters(dynamics, self.names)
        self.values = [_axis(grid[name], name) for name in self.names]
        for varied, values in zip(self.axes, self.values):
            if values.shape[1:] not in ((), varied.shape(model)):
                raise ModelError(
                    f"Each value of {varied} must be a number or have shape {varied.shape(model)}, "
                    f"not {values.shape[1:]}."
                )
        self.sizes = {
            name: _axis(grid[name], name).astype(int) for name in grid if name in structure
        }
        for name, sizes in self.sizes.items():
            if sizes.ndim > 1 or np.any(sizes != np.asarray(grid[name])):
                raise ModelError(f"The values of {name} must be whole numbers.")
        choices = itertools.product(*(sizes.tolist() for sizes in self.sizes.values()))
        # The largest first, for its own limits refuse at once what would take long to come to.
        self.largest = model.replace(**{name: int(v.max()) for name, v in self.sizes.items()})
        self.models = [model.replace(**dict(zip(self.sizes, choice))) for choice in choices]
        self.points = math.prod(map(len, self.values))  # of each model
        # A compiled call cannot make a model's own checks. If the corners pass them, the rest will.
        ends = [(v.min(), v.max()) if v.ndim == 1 else v[[0, -1]] for v in self.values]
        faults = [
            self.fault(model, corner) for corner in itertools.islice(itertools.product(*ends), 64)
        ]
        if all(faults) and self.fault(model, [v[len(v) // 2] for v in self.values]):
            raise ModelError(faults[0])
        self.doubtful = any(faults) or any(values.ndim > 1 for values in self.values)

    def fault(self, model: Model, values: Any) -> str:
        try:
            at_point(model, self.axes, values).replace()
        except ModelError as error:
            return str(error)
        return ""

    def at(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        indices = np.unravel_index(places % self.points, [len(v) for v in self.values] or [1])
        return tuple(values[i] for values, i in zip(self.values, indices)) or (places,)


def _axis(values: Any, name: str) -> np.ndarray:
    axis = np.asarray(as_floats(values, f"The grid of {name}"))
    if not axis.ndim or not axis.size or not np.isfinite(axis).all():
        raise ModelError(f"The grid of {name} must list finite values, but is {values!r:.80}.")
    return axis


@dataclasses.dataclass
class Sweeper:
    grid: Grid
    width: int  # the rows of a call
    is_compiled: bool
    guess: Any
    stability: bool
    count: bool
    sensitivities: tuple[str, ...]

    def __call__(self, points: range, watch: Watch) -> list[Block]:
        given = Dynamics(self.grid.models[points.start // self.grid.points])
        dynamics, start, anchor = read_guess(given, self.guess)
        model, left, size, blocks = dynamics.model, np.array(points), 1, []

        jumps = has_jumps(dynamics)

        def padded(places: np.ndarray) -> tuple:
            return self.grid.at(np.resize(places, self.width))

        def together(places: np.ndarray) -> Rows:
            return search_together(dynamics, self.grid.axes, self.grid.at(places), start, anchor)

        def keep(places: np.ndarray, rows: Rows) -> None:
            again = _needs_more(dynamics, rows) | jumps
            done = ~(again | (self.stability or self.count or bool(self.sensitivities)))
            blocks.append((places[done], _columns(jax.tree.map(lambda a: a[done], rows))))
            for i in np.flatnonzero(~done):
                if not watch((len(points) - left.size + i) / len(points)):
                    return
                here = at_point(model, self.grid.axes, self.grid.at(places[i]))
                row = jax.tree.map(operator.itemgetter(i), rows)
                fields = row.metrics, 0 * row.edge_mass, row.edge_mass, row.root, anchor
                eq = Equilibrium(here, *fields, row.code, row.simple)
                eq = completed(eq, start) if again[i] else eq
                found = _columns(row_of(eq) if again[i] else row) | self._extras(eq)
                blocks.append(
                    (places[i : i + 1], {k: np.asarray(v)[None] for k, v in found.items()})
                )

        if self.grid.doubtful:
            bad = np.array([bool(self.grid.fault(model, self.grid.at(place))) for place in left])
            blocks.append((left[bad], {"status": np.full(bad.sum(), Status.INVALID_INPUT)}))
            left = left[~bad]
        follows = self.is_compiled and _can_follow(dynamics)
        if follows and left.size > _FEWEST_FOLLOWED:
            first = together(left[:1]).root[0]
            rows = follow_together(dynamics, self.grid.axes, padded(left), left.size, first)
            hit = rows.code != Status.NOT_CONVERGED
            keep(left[hit], jax.tree.map(lambda a: a[hit], rows))
            left = left[~hit]
        while (
            (follows or not self.is_compiled) and left.size and watch(1 - left.size / len(points))
        ):
            keep(left[: self.width], together(left[: self.width]))
            left = left[self.width :]
        while left.size and watch(1 - left.size / len(points)):
            started, places = time.perf_counter(), left[:size]
            count = np.asarray(places.size)
            rows = search_each(dynamics, self.grid.axes, padded(places), count, start, anchor)
            keep(places, jax.tree.map(lambda a, count=count: np.asarray(a)[:count], rows))
            left = left[size:]
            size *= 4 if time.perf_counter() - started < STRETCH / 4 else 1
        return blocks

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
