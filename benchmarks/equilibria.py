"""Equilibria of small and of very large systems."""

import time

import jax
import networkx as nx
import numpy as np
from scipy.integrate import RK23, RK45

import meanfield as mf
from systems import CSMA, LocalChoice, LossNetwork, light_traffic_series

from . import rivals
from .measure import report, timed


def pair_approximation(load: float = 0.95, levels: int = 64, accuracy: float = 1e-8) -> None:
    """The rival steps in time until its mean queue is right, and is told when that is."""
    ours = timed(lambda: mf.equilibrium(LocalChoice(load)).metrics["mean_queue"])
    drift, lengths = rivals.pair_approximation(load, levels), np.arange(levels).repeat(levels)
    times = {}
    for method in (RK23, RK45):
        start = time.perf_counter()
        solver = method(drift, 0, np.eye(1, levels**2)[0], 1e5, rtol=1e-8, atol=1e-12)
        while abs(lengths @ solver.y / float(ours.result) - 1) > accuracy:
            solver.step()
        times[method.__name__] = time.perf_counter() - start
    best = min(times, key=times.__getitem__)
    report("equilibrium: pair approximation, load 0.95", ours, best, times[best])


def large_csma(name: str, graph: nx.Graph) -> None:
    def delay(arrival: float) -> jax.Array:
        return mf.equilibrium(CSMA(graph, arrival, 1, 1)).metrics["waiting_time"].mean()

    report(f"equilibrium and gradient: CSMA, {name}", timed(lambda: jax.value_and_grad(delay)(0.1)))


def run() -> None:
    pair_approximation()
    large_csma("path of 500", nx.path_graph(500))
    large_csma("10 x 10 grid", nx.grid_2d_graph(10, 10))
    report("light_traffic_series(12)", timed(lambda: len(light_traffic_series(12))))
    small = LossNetwork([0.68, 9], 1, 0, [1, 20], 20)
    report("equilibria: loss network, 22 states", timed(lambda: mf.equilibria(small)))
    demand = [1, 2, 3, 5, 8, 13, 21, 34, 55, 89]
    huge = LossNetwork(np.linspace(900, 10, 10), 1, np.linspace(0, 1, 10), demand, 10_000)
    name = "loss network, C = 10,000, K = 10"
    report(f"equilibrium: {name}", timed(lambda: mf.equilibrium(huge)))
    report(f"equilibria: {name}", timed(lambda: mf.equilibria(huge)))
