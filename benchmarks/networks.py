"""SIS on a graph, beside EoN."""

import time

import networkx as nx
import numpy as np

import meanfield as mf

from .measure import peak_memory, report, timed


def sis(graph: nx.Graph, closure: str, beta: float) -> mf.Model:
    rules = {"S -> I": lambda m, p: p.beta * m.I, "I -> S": lambda m, p: 1}
    return mf.network(rules, {"S": 0.9, "I": 0.1}, {"beta": beta}, graph, closure)


def _equations() -> None:
    import EoN

    degrees = [k for k in range(1, 31) for _ in range(2 * round(300 / k**1.5))]
    graph, ts = nx.havel_hakimi_graph(degrees), np.linspace(0, 10, 101)
    model = sis(graph, "neighbourhood", 0.3)
    exact = mf.integrate(model, ts, rtol=1e-12, atol=1e-14).metrics["I"]
    ours = timed(lambda: mf.integrate(model, ts, rtol=1e-9).metrics["I"])
    started = time.perf_counter()
    theirs = EoN.SIS_effective_degree_from_graph(graph, 0.3, 1, rho=0.1, tmax=10, tcount=101)[2]
    spent = time.perf_counter() - started
    errors = (np.abs(shares - exact).max() for shares in (ours.result, theirs / len(graph)))
    report(
        "neighbourhoods, degrees to 30",
        ours,
        "EoN",
        spent,
        "errors {:.0e} and {:.0e}".format(*errors),
    )


def _simulation(n: int, end: float) -> None:
    import EoN

    graph = nx.random_regular_graph(5, n, seed=0)
    model = sis(graph, "pair", 0.5)
    ours = timed(lambda: mf.simulate(model, n, np.linspace(0, end, 11)).events.sum())
    started = time.perf_counter()
    events = len(EoN.Gillespie_SIS(graph, 0.5, 1, rho=0.1, tmax=2e4 / n)[0])
    theirs = 1e6 * (time.perf_counter() - started) / events
    report(
        f"1e6 events: {n:,} nodes", ours._replace(warm=1e6 * ours.warm / ours.result), "EoN", theirs
    )


def run() -> None:
    graph, started = nx.barabasi_albert_graph(100_000, 3, seed=0), time.perf_counter()
    eq = mf.equilibrium(sis(graph, "node", 0.3))
    kind, spent = eq.stability.kind, time.perf_counter() - started
    print(f"by node, 100,000 nodes: {kind}, {spent:.0f} s, peak {peak_memory():.0f} MB", flush=True)
    _equations()
    _simulation(1000, 2000)
    _simulation(10_000, 200)
