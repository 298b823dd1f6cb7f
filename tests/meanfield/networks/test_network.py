"""Local rules on a graph, against reference values, EoN and the exact chain."""

import itertools
import pickle

import EoN
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import meanfield as mf

SIS = {"S -> I": lambda m, p: p.beta * m.I, "I -> S": lambda m, p: p.gamma}
SIR = {"S -> I": SIS["S -> I"], "I -> R": SIS["I -> S"]}
GLAUBER = {
    "down -> up": lambda m, p: 1 / (1 + jnp.exp(-2 * p.cold * (m.up - m.down))),
    "up -> down": lambda m, p: 1 / (1 + jnp.exp(2 * p.cold * (m.up - m.down))),
}
MIXED = {0: 0.1, 1: 0.2, 3: 0.4, 6: 0.3}
MEAN, SQUARE = (sum(k**power * MIXED[k] for k in MIXED) for power in (1, 2))


def sis(graph=3, closure="pair", rules=SIS, beta=1):
    return mf.network(rules, {"S": 0.9, "I": 0.1}, {"beta": beta, "gamma": 1}, graph, closure)


@pytest.mark.parametrize(
    ("closure", "later", "last"),
    [("pair", 0.4604963269, 0.6), ("neighbourhood", 0.4213430531, 0.5918596182)],
)
def test_sis_on_a_regular_graph(closure, later, last):
    model = pickle.loads(pickle.dumps(sis(closure=closure)))
    assert mf.integrate(model, [0, 3]).metrics["I"][-1] == pytest.approx(later, abs=1e-8)
    found = sorted(mf.equilibria(model), key=lambda eq: float(eq.metrics["I"]))
    assert_allclose([eq.metrics["I"] for eq in found], [0, last], atol=1e-10)
    assert [eq.stability.kind for eq in found] == ["saddle", "stable"]
    edges = model.edges(found[1].x)
    assert edges[0, 1] == pytest.approx(last / 3)  # infections balance recoveries
    assert_allclose(edges.sum(axis=1), model.by_degree(found[1].x)[0])


def test_glauber_dynamics_are_exact_on_the_bethe_lattice():
    model = mf.network(GLAUBER, {"down": 0.2, "up": 0.8}, {"cold": 0.7}, 3, "pair")
    assert mf.equilibrium(model).metrics["up"] == pytest.approx(0.9507403208, abs=1e-10)
    (point,) = mf.continuation(model, "cold", (0.3, 0.8)).points
    assert (point.kind, point.parameter) == ("branch", pytest.approx(np.arctanh(1 / 2), abs=1e-8))


@pytest.mark.parametrize(
    ("closure", "graph", "threshold"),
    [
        ("degree", MIXED, MEAN / SQUARE),
        ("pair", MIXED, MEAN / (SQUARE - MEAN)),
        ("node", nx.star_graph(4), 1 / 2),
    ],
)
def test_the_threshold_is_a_branch_point(closure, graph, threshold):
    (point,) = mf.continuation(sis(graph, closure), "beta", (0.05, 1)).points
    assert (point.kind, point.parameter) == ("branch", pytest.approx(threshold, rel=1e-7))
    if closure == "degree":
        assert point.sensitivity()["gamma"] == pytest.approx(threshold, rel=1e-6)


def test_against_eon():
    graph, ts = nx.barabasi_albert_graph(60, 2, seed=0), np.linspace(0, 5, 6)
    for closure, theirs in [
        ("pair", EoN.SIS_compact_pairwise_from_graph),
        ("neighbourhood", EoN.SIS_effective_degree_from_graph),
    ]:
        infected = theirs(graph, 0.5, 1, rho=0.1, tmax=5, tcount=6)[2] / 60
        assert_allclose(
            mf.integrate(sis(graph, closure, beta=0.5), ts).metrics["I"], infected, atol=1e-6
        )


@pytest.mark.parametrize("closure", ["pair", "neighbourhood"])
def test_an_outbreak_from_empty_classes_and_its_gradient(closure):
    """The final size on a regular tree is known from percolation, and both closures have it."""

    def exact(beta):
        passed, escape = beta / (beta + 1), 1.0
        for _ in range(300):
            escape = 1 - passed + passed * 0.99 * escape**2
        return 0.99 * escape**3

    start = {"S": 0.99, "I": 0.01, "R": 0}
    model = mf.network(SIR, start, {"beta": 2, "gamma": 1}, 3, closure)
    left = jax.value_and_grad(
        lambda b: mf.integrate(model.replace(beta=b), [0, 40]).metrics["S"][-1]
    )
    assert_allclose(left(2.0), [exact(2), (exact(2 + 1e-5) - exact(2 - 1e-5)) / 2e-5], rtol=1e-6)


def odd_graph(weighted):
    graph = nx.DiGraph([("a", "b"), ("b", "c"), ("c", "a"), ("a", "c"), ("d", "c"), ("a", "a")])
    graph.add_node("alone")
    nx.set_edge_attributes(graph, {("a", "c"): 0.3, ("d", "c"): 2.5} if weighted else {}, "weight")
    return graph


def voting(m, p):
    return p.beta * (m.I / m.degree) ** 2 + 0.1 * (m.I >= 2)


def generator(graph, beta=1):
    """Of the exact chain of `voting` and recovery, and its states."""
    weights = nx.to_numpy_array(graph) * (1 - np.eye(len(graph)))
    states = np.array([*itertools.product([0, 1], repeat=len(graph))])
    infected = states @ weights
    rates = beta * (infected / np.maximum(weights.sum(axis=0), 1e-9)) ** 2 + 0.1 * (infected >= 2)
    flipped = np.arange(len(states))[:, None] ^ 2 ** np.arange(len(graph))[::-1]
    matrix = np.zeros((len(states),) * 2)
    np.put_along_axis(matrix, flipped, np.where(states, 1, rates), axis=1)
    return matrix - np.diag(matrix.sum(axis=1)), states


def product_law(x, states):
    return np.prod(np.where(states, x[:, 1], x[:, 0]), axis=1)


@pytest.mark.parametrize("weighted", [False, True])
def test_by_node_is_the_exact_drift_of_independent_nodes(weighted):
    graph, x = odd_graph(weighted), np.random.default_rng(0).dirichlet([1, 1], 5)
    matrix, states = generator(graph)
    model = sis(graph, "node", SIS | {"S -> I": voting})
    assert_allclose(jax.jit(model.drift)(x)[:, 1], product_law(x, states) @ matrix @ states)


@pytest.mark.parametrize("schedule", [None, {"beta": lambda t: 4 + 0 * t}])
def test_simulation_against_the_exact_chain(schedule):
    graph, x = odd_graph(True), np.tile([0.4, 0.6], (5, 1))
    matrix, states = generator(graph, 4)
    model = sis(graph, "node", SIS | {"S -> I": voting}, 1 if schedule else 4)
    sim = mf.simulate(
        model, graph, [0, 1], replicas=1500, x0={"S": 0.4, "I": 0.6}, schedule=schedule
    )
    exact = product_law(x, states) @ scipy.linalg.expm(matrix) @ states
    assert_allclose(sim.xs[:, -1, :, 1].mean(axis=0), exact, atol=4 * 0.5 / np.sqrt(1500))


def test_a_large_random_graph_follows_the_finest_closure():
    model, ts = sis(MIXED, "neighbourhood"), np.linspace(0, 4, 5)
    sim = mf.simulate(model, 40_001, ts)
    assert_allclose(sim.xs[0], mf.integrate(model, ts).xs, atol=0.025)
    assert_allclose(sim.metrics["I"][0], mf.integrate(model, ts).metrics["I"], atol=0.012)
    labels = sim.plot(show="I").get_legend_handles_labels()[1]
    assert labels[1:] == ["degree", "pair", "neighbourhood"]


def test_states_that_never_change_make_no_continuum():
    start = {"S": 0.6999995, "I": 0.1, "V": 0.2}
    eq = mf.equilibrium(mf.network(SIS, start, {"beta": 1, "gamma": 1}, 4, "pair"))
    assert eq.stability.kind == "stable"
    assert eq.metrics["V"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sis(rules={"S -> X": voting}), "Unknown state 'X'"),
        (lambda: sis(rules={"S -> I": lambda m, p: m.J}), "Unknown state 'J'"),
        (lambda: sis(rules={"S -> I": lambda m, p: 2 - m.I}), "is -1 for a node with .* 3 I"),
        (lambda: sis(rules={"S -> I": lambda m, p: m.node}), "needs closure='node'"),
        (lambda: sis().replace(gamma=-1), "not negative"),
        (lambda: mf.network(SIS, {"S": 1, "I": 1}, {"beta": 1, "gamma": 1}, 3), "sum to 2"),
        (lambda: sis({2: 0.5, 3: 0.6}), "sum to 1.1"),
        (lambda: sis(nx.Graph()), "no nodes"),
        (lambda: sis(2.5), "whole number"),
        (lambda: sis(closure="node"), "needs a networkx graph"),
        (lambda: sis(odd_graph(False)), "directed"),
        (lambda: sis(10**6, "neighbourhood"), "2,000,002 states .* closure='pair'"),
        (lambda: mf.simulate(sis(), 3, [0, 1]), "too few"),
        (lambda: mf.simulate(sis(nx.star_graph(4), "node"), 9, [0, 1]), "has 5 nodes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mf.ModelError, match=message):
        call()


@pytest.mark.parametrize(("weight", "needed"), [(0.1, 1), (1 / 3, 2), (0.7**0.5, 2)])
def test_the_unit_of_the_weights_does_not_matter(weight, needed):
    paths, rules = (
        nx.disjoint_union_all([nx.path_graph(4)] * 500),
        {"S -> I": lambda m, p: 1.0 * (p.least <= m.I)},
    )

    def ends(weight):
        nx.set_edge_attributes(paths, weight, "weight")
        model = mf.network(rules, {"S": 0.8, "I": 0.2}, {"least": needed * weight}, paths, "node")
        return mf.simulate(model, 2000, [0, 50]).metrics["I"][0, -1]

    assert ends(weight) == ends(1)
    assert ends(weight) == pytest.approx(1 - 0.8**4 if needed == 1 else 0.2 + 0.4 * 0.04, abs=0.05)


def test_parallel_edges_are_one_of_their_total_weight():
    rules = {"S -> I": lambda m, p: 1.0 * (m.I >= 2)}
    graphs = nx.MultiGraph([(0, 1), (0, 1)]), nx.Graph([(0, 1, {"weight": 2})])
    for graph in graphs:
        model = mf.network(rules, {"S": 0.8, "I": 0.2}, None, graph, "node")
        np.testing.assert_allclose(model.drift(model.initial_state())[:, 1], 0.8 * 0.2)
