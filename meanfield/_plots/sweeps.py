"""`plot_sweep`: lines over one parameter, and phase diagrams over two."""

from typing import Any

import numpy as np

from .._display import figures
from .._display.tables import entries
from .._errors import ModelError, Status
from .._lazy import Axes, xr
from .._model.params import unknown

_PHASES = ("stable_equilibria", "equilibria", "kind", "unstable_dim", "status")
_MOST_LINES = 8


def plot_sweep(dataset: "xr.Dataset", ax: "Axes | None" = None, show: str | None = None) -> "Axes":
    """Draw a variable of a `sweep`, or an entry such as `"blocking[0]"`.

    One parameter gives lines, and two give a map, or a line for each of a few values of the second.
    A map of a count, `"kind"` or `"status"` is a phase diagram. Points with no value are grey.

    >>> import meanfield as mf
    >>> table = mf.sweep(mf.ode(lambda x, p: p.inflow - x, [0], {"inflow": 1}), {"inflow": [1, 2]})
    >>> mf.plot_sweep(table).get_xlabel()
    'inflow'
    """
    from .._display.netcdf import with_own_names

    dataset = with_own_names(dataset)
    dims = [str(dim) for dim in dataset["status"].dims if dataset.sizes[dim] > 1]
    if len(dims) not in (1, 2):
        raise ModelError(
            f"The sweep varies {len(dims)} parameters. Leave one or two, with dataset.sel."
        )
    dataset = dataset.squeeze([dim for dim in dataset["status"].dims if dim not in dims])
    arrays = {str(name): array.transpose(*dims, ...).values for name, array in dataset.items()}
    metrics = sorted(
        (name for name in arrays if name not in _PHASES), key=lambda name: arrays[name].size
    )
    show = show or next(
        name for name in [*_PHASES[: 3 * (len(dims) - 1)], *metrics] if name in arrays
    )
    series = dict(
        entries({name: arrays[name] for name in arrays if show.startswith(name)}, len(dims))
    )
    series = {name: v for name, v in series.items() if name == show or name.startswith(f"{show}[")}
    if not series:
        raise ModelError(unknown("variable", show, arrays))
    x, *others = (dataset[dim].values for dim in dims)
    if others and (show in _PHASES or len(others[0]) > _MOST_LINES):
        name, values = next(iter(series.items()))
        return (_phases if show in _PHASES else _map)(
            figures.axes(ax, *dims), x, others[0], name, values.T
        )
    ax = figures.axes(ax, dims[0], show)
    kinds = arrays.get("kind", np.full(arrays["status"].shape, "stable")).reshape(len(x), -1)
    suffixes = [f", {dims[1]} = {y:g}" for y in others[0]] if others else [""]
    for name, values in series.items():
        for suffix, y, kind in zip(suffixes, values.reshape(len(x), -1).T, kinds.T):
            unstable = np.isin(kind, ["saddle", "unstable"])
            solid = np.ma.masked_array(y, unstable)
            (line,) = ax.plot(
                x, solid, marker="." * (len(x) < 30), label=figures.plain(name + suffix)
            )
            if unstable.any():
                near = np.convolve(unstable, np.ones(3))[1:-1] > 0
                ax.plot(x, np.ma.masked_array(y, ~near), "--", color=line.get_color())
    return figures.legend(ax)


def _map(ax: "Axes", x: Any, y: Any, name: str, values: np.ndarray) -> "Axes":
    ax.set_facecolor("0.85")
    # A few huge values beside an overload would leave the rest one colour.
    top = np.nanquantile(values, 0.98) if np.isfinite(values).any() else 1
    mesh = ax.pcolormesh(x, y, values, shading="nearest", vmax=top)
    ax.figure.colorbar(mesh, ax=ax, label=figures.plain(name), extend="max")
    return ax


def _phases(ax: "Axes", x: Any, y: Any, name: str, values: np.ndarray) -> "Axes":
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    kinds, numbers = np.unique(values, return_inverse=True)
    labels = [
        str(Status(k)) if name == "status" else f"{k:g}" if k.dtype == float else str(k)
        for k in kinds
    ]
    colours = ["0.85" if label in ("", "nan") else f"C{i}" for i, label in enumerate(labels)]
    style: dict = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(kinds) - 0.5}
    ax.pcolormesh(x, y, numbers.reshape(values.shape), shading="nearest", **style)
    patches = [Patch(color=c, label="none" if c == "0.85" else k) for c, k in zip(colours, labels)]
    ax.legend(handles=patches, title=name, fontsize="small")
    return ax
