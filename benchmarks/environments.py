"""The cost of averaging over an environment of 2,000 states, by the shape of its graph."""

from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import meanfield as mf

from .measure import report, timed

GRAPHS = {
    "path": nx.path_graph(2000),
    "tree": nx.full_rary_tree(2, 2000),
    "lattice": nx.convert_node_labels_to_integers(nx.grid_2d_graph(40, 50)),
    "random, degree 3": nx.random_regular_graph(3, 2000, seed=0),
}


def modulated(graph: nx.Graph) -> mf.Model:
    """A source that is on in one state. The population speeds up every move to a later one."""
    edges = np.array(graph.to_directed().edges)

    def rates(x: Any, p: Any) -> Any:
        return jnp.concatenate([1 + (edges[:, 0] < edges[:, 1]) * x, jnp.ones(1), x])

    jumps = np.append(np.zeros(len(edges)), [1, -1])
    return mf.population(jumps, rates, [0.0], environment=[*edges, (0, 0), None])


def run() -> None:
    for name, graph in GRAPHS.items():
        drift, x = jax.jit(modulated(graph).drift), np.full(1, 0.01)
        report(f"drift: {name}", timed(lambda drift=drift, x=x: drift(x)))
