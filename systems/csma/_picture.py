"""The interference graph, drawn with each class's activity."""

from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from .._figures import axes
from ._capacity import long_run
from ._network import Network

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_activity(net: Network, ax: "Axes | None") -> "Axes":
    ax = axes(ax)
    state, count = long_run(net), len(net.classes)
    graph = nx.empty_graph(count)
    graph.add_edges_from(net.graph.edges)
    tidy = nx.is_connected(graph) and count <= 200
    places = nx.kamada_kawai_layout(graph) if tidy else nx.circular_layout(graph)
    points, saturated = np.array([places[i] for i in range(count)]), np.asarray(state["saturated"])
    nx.draw_networkx_edges(graph, places, ax=ax, edge_color="0.6")
    size = min(600, 12_000 / count)
    dots = ax.scatter(
        points[:, 0], points[:, 1], size, state["activity"], cmap="YlOrRd", vmin=0, vmax=1, zorder=2
    )
    dots.set_edgecolor("0.3")
    if saturated.any():
        ring = {"facecolors": "none", "edgecolors": "black", "linewidths": 2.5, "zorder": 3}
        ax.scatter(points[saturated, 0], points[saturated, 1], size, label="saturated", **ring)  # type: ignore[arg-type]
        ax.legend(markerscale=min(1, 9 / np.sqrt(size)), fontsize="small")
    for label, point, busy in zip(net.classes if count <= 40 else (), points, state["activity"]):
        colour = "white" if busy > 0.7 else "black"
        ax.text(
            point[0], point[1], str(label), ha="center", va="center", color=colour, parse_math=False
        )
    ax.figure.colorbar(dots, ax=ax, label="activity ξ")
    ax.set_axis_off()
    return ax
