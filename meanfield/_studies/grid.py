"""The points of a sweep."""

import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _limits as limits
from .._equilibria.jumps import has_jumps, may_jump
from .._errors import ModelError
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import as_floats
from .._model.varied import Varied, at_point, read_parameters

_MOST_CORNERS = 64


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
        self.corners = list(itertools.islice(itertools.product(*ends), _MOST_CORNERS))
        self.middle = [v[len(v) // 2] for v in self.values]
        faults = [self.fault(model, corner) for corner in self.corners]
        if all(faults) and self.fault(model, self.middle):
            raise ModelError(faults[0])
        self.doubtful = any(faults) or any(values.ndim > 1 for values in self.values)

    def has_jumps(self, dynamics: Dynamics) -> bool:
        """Whether the drift is seen to jump in the middle of the grid, or at one of its corners."""
        models = (at_point(dynamics.model, self.axes, v) for v in [self.middle, *self.corners])
        return may_jump(dynamics) and any(has_jumps(Dynamics(model)) for model in models)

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
