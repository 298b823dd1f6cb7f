"""`sweep`: the equilibrium at every point of a grid of parameter values."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _limits as limits
from .._display.tables import apart_from
from .._equilibria.equilibrium import read_guess
from .._errors import ModelError, Status
from .._lazy import xr
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import unknown
from .._numerics.arrays import padded
from .._numerics.tasks import read_executor, report_stop, run_tasks
from .grid import Grid
from .sweeper import Block, Sweeper

_TASKS = 16  # at least, so that every core has some
_COMPILED_FROM = 1000  # points of one model: they repay the seconds that compiling a search takes
_MOST_TOGETHER = 2**14  # entries of the Jacobians of the points that NumPy solves side by side


def sweep(
    model: Model,
    grid: Mapping[str, Any],
    executor: Any = None,
    *,
    guess: Any = None,
    stability: bool = False,
    count: bool = False,
    sensitivities: str | Sequence[str] = (),
) -> "xr.Dataset":
    """Find the equilibrium at each combination of parameter values, on every core.

    The dataset has each metric, or else `x`, and the `status`: an integer to compare with
    `mf.Status`. A point without an equilibrium has NaN. Ctrl-C returns the points that are done.

    Args:
        model: the model.
        grid: the values of each parameter, or of an entry such as `"arrival[0]"`. A size, such as
            a capacity, may be swept too, but compiles again for each value.
        executor: a `concurrent.futures.Executor` or a Dask client, to run on instead.
        guess: as in `equilibrium`, for every point.
        stability: add each equilibrium's `kind` and `unstable_dim`.
        count: add the numbers of `equilibria` and `stable_equilibria`, by a search at each point.
        sensitivities: metrics whose derivatives to add, with names like `d_blocking_d_arrival`.

    >>> import meanfield as mf
    >>> from systems import RandomChoice
    >>> print(mf.sweep(RandomChoice(0), {"load": [0.5, 0.9, 1.1]}).mean_queue.values.round(3))
    [0.633 2.353   nan]
    """
    points, executor = Grid(Dynamics(model), grid), read_executor(executor)
    wanted = (sensitivities,) if isinstance(sensitivities, str) else tuple(sensitivities)
    largest = read_guess(Dynamics(points.largest), guess)[0]
    unknowns = largest.reduced.size
    shapes = largest.reduced.metric_shapes or {"x": largest.shape}
    for metric in wanted:
        if metric not in shapes:
            raise ModelError(unknown("metric", metric, shapes))
    plain = ["status", *["kind", "unstable_dim"] * stability]
    plain += ["equilibria", "stable_equilibria"] * count
    labels = {
        name: label for label, name in apart_from(plain, zip(grid, grid), "parameter").items()
    }
    layout = _layout(model, shapes, [*labels.values()], plain, wanted)
    total = len(points.models) * points.points
    entries = sum(math.prod(shape) for _, _, shape in layout.values())
    limits.SWEEP.require(total * entries, "Sweep the grid in parts.")
    store = {key: np.full((total, *shape), np.nan) for key, (_, _, shape) in layout.items()}
    store["status"] = np.full(total, Status.INTERRUPTED, np.int8)
    store |= {"kind": np.full(total, "", "U14")} if stability else {}

    def keep(_: range, blocks: list[Block]) -> None:
        for places, columns in blocks:
            for key, values in columns.items() if places.size else ():
                store[key] = _widened(store[key], values.shape[1:])
                store[key][places] = _widened(values, store[key].shape[1:])

    # How the grid is cut depends on nothing else, so every executor gives the same numbers.
    width = int(np.clip(2**17 // (unknowns + sum(map(math.prod, shapes.values()))), 1, 1024))
    size = min(width, -(-points.points // _TASKS))
    has_extras = stability or count or wanted  # which take far longer than any search
    is_compiled = largest.has_solution or (points.points >= _COMPILED_FROM and not has_extras)
    if not is_compiled:
        width = int(np.clip(_MOST_TOGETHER // unknowns**2, 1, min(width, 256)))
        size = size if has_extras or executor else max(size, width)
    ends = range(points.points, total + 1, points.points)
    tasks = [
        range(i, min(i + size, end)) for end in ends for i in range(end - points.points, end, size)
    ]
    sweeper = Sweeper(points, width, is_compiled, guess, stability, count, wanted, tasks)
    cause = run_tasks(sweeper, tasks, keep, executor, "sweep")
    dataset = _dataset(points, labels, store, layout).assign_attrs(model=repr(model))
    report_stop(cause, dataset)
    return dataset


def _layout(model: Model, shapes: dict, axes: list[str], plain: list[str], wanted: tuple) -> dict:
    """For each result: its name in the dataset, and the names and lengths of its own axes."""

    def dims(name: str, shape: tuple) -> list[str]:
        return [f"{name}_index" + f"_{k}" * (len(shape) > 1) for k in range(len(shape))]

    layout: dict[str, tuple] = {name: (name, [], ()) for name in plain}
    for metric in wanted:
        for name, value in dict.items(model.params):
            key, across = f"d_{metric}_d_{name}", dims(f"d_{name}", value.shape)
            layout[key] = key, dims(metric, shapes[metric]) + across, shapes[metric] + value.shape
    ours = [*axes, *layout, *(dim for name in shapes for dim in dims(name, shapes[name]))]
    metrics = apart_from(ours, zip(shapes, shapes))
    return {
        f"metric {name}": (label, dims(name, shapes[name]), shapes[name])
        for label, name in metrics.items()
    } | layout


def _widened(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """With zeros at the levels that another point's cut-off has, or NaN in a row without values."""
    shape = tuple(map(max, shape, values.shape[1:]))
    if shape == values.shape[1:]:
        return values
    limits.SWEEP.require(
        len(values) * math.prod(shape),
        "Some point needs too many levels to list them for all. Leave it out.",
    )
    wide = padded(values, (len(values), *shape))
    wide[np.isnan(values).reshape(len(values), -1).all(axis=1)] = np.nan
    return wide


def _dataset(
    grid: Grid, labels: dict[str, str], store: dict[str, np.ndarray], layout: dict
) -> "xr.Dataset":
    from .._display.netcdf import savable

    axes = {labels[name]: v for name, v in [*grid.sizes.items(), *zip(grid.names, grid.values)]}
    lengths: dict[str, int] = {}
    for key, (_, dims, _) in layout.items():
        lengths |= {dim: max(n, lengths.get(dim, 0)) for dim, n in zip(dims, store[key].shape[1:])}
    variables = {}
    for key, (name, dims, _) in layout.items():
        values = _widened(store[key], tuple(lengths[dim] for dim in dims))
        variables[name] = (
            [*axes, *dims],
            values.reshape(*map(len, axes.values()), *values.shape[1:]),
        )
    coordinates: dict[str, Any] = {dim: np.arange(n) for dim, n in lengths.items()}
    for name, values in axes.items():
        coordinates[name] = values if values.ndim == 1 else np.arange(len(values))
        if values.ndim > 1:
            coordinates[f"{name}_values"] = (
                [name, *(f"{name}_entry_{k}" for k in range(values.ndim - 1))],
                values,
            )
    dataset = xr.Dataset(variables, coordinates)
    meanings = " ".join(status.name.lower() for status in Status)
    dataset["status"].attrs = {
        "flag_values": [int(status) for status in Status],
        "flag_meanings": meanings,
    }
    return savable(dataset.transpose(*labels.values(), ...))
