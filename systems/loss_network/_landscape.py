"""The picture of the energy φ."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .._figures import axes
from ._network import Network
from ._occupancy import admission

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# On each axis. A point takes capacity × classes operations, so a large network gets few.
_POINTS, _FEW_POINTS, _CHEAP = 81, 25, 2000


def _span(low: float, high: float, points: int) -> np.ndarray:
    """The loads on one axis, around those of the equilibria.

    A well's width goes with the root of its load, and so do the margin and the steps.
    """
    margin = 0.25 * (high - low) + min(1.5 * np.sqrt(high), 0.9 * high) or 1.0
    return np.linspace(max(0.05 * low, low - margin) ** 0.5, (high + margin) ** 0.5, points) ** 2


def plot_landscape(net: Network, ax: "Axes | None") -> "Axes":
    found = mf.equilibria(net)
    loads = np.array([eq.metrics["load"] for eq in found])
    energies = np.array([net.energy(load) for load in loads])
    ax = axes(ax)
    points = _POINTS if net.capacity * len(net.demand) <= _CHEAP else _FEW_POINTS
    spans = [_span(own.min(), own.max(), points) for own in loads.T[:2]]
    grid = np.stack(np.meshgrid(*spans), axis=-1)
    heights = jax.lax.map(lambda shown: _lowest(net, shown, loads), grid.reshape(-1, len(spans)))
    heights = np.reshape(heights, grid.shape[:-1])
    if len(spans) == 1:
        ax.plot(spans[0], heights)
        ax.plot(loads[:, 0], energies, "ko", label="stable")
        ax.set(xlabel=_label(net, 0), ylabel="energy φ")
        ax.legend()
        return ax
    # Levels crowd near the bottom, where the valleys and the passes are.
    top = max(np.quantile(heights, 0.9), energies.max() + 0.1 * np.ptp(energies))
    levels = energies.min() + (top - energies.min()) * np.linspace(0, 1, 21) ** 1.5
    filled = ax.contourf(*spans, heights, levels, cmap="viridis", extend="max")
    ax.contour(*spans, heights, levels[1:], colors="white", linewidths=0.3, linestyles="solid")
    label = "energy φ" if len(net.demand) == 2 else "energy φ, least over the other loads"
    ax.figure.colorbar(filled, ax=ax, label=label, format="%.4g")
    found.plot(ax)
    ax.set(xlabel=_label(net, 0), ylabel=_label(net, 1))
    for marker in ax.lines[-len(found) :]:
        marker.set_markeredgecolor("white" if marker.get_label() == "stable" else "black")
    return ax


def _label(net: Network, k: int) -> str:
    return f"load ρ of the customers of size {net.demand[k]} (load[{k}])"


def _lowest(net: Network, shown: Array, loads: np.ndarray) -> Array:
    """φ at the loads shown, with the others brought downhill from those of each equilibrium."""
    if shown.size == loads.shape[1]:
        return net.energy(shown)

    def descend(_: Array, load: Array) -> Array:
        # Iterating (7) lowers φ at every step.
        _, accepted = admission(load, net.demand, net.capacity)
        better = (net.arrival + net.transfer * load * accepted) / (net.transfer + net.service)
        return better.at[:2].set(shown)

    def height(load: Array) -> Array:
        return net.energy(jax.lax.fori_loop(0, 40, descend, load.at[:2].set(shown)))

    return jnp.min(jax.lax.map(height, loads))
