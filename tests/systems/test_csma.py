import itertools

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import as_plain_ode

import meanfield as mf
from meanfield._spectra.arnoldi import nearest_zero
from systems import CSMA

EDGES = [(0, c) for c in range(1, 10)] + [
    (1, 8),
    (2, 4),
    (2, 7),
    (2, 8),
    (4, 7),
    (5, 8),
    (6, 7),
    (8, 9),
]
KINDS = [0, 1, 2, 3, 4, 1, 1, 2, 5, 1]
first = CSMA(EDGES, [0.25] + [0.4] * 9, backoff=3, transmission=3)
second = first.replace(arrival=[0.5] + [0.4] * 9)
pair = CSMA(
    [("a", "b")], {"a": 0.2, "b": 0.1}, backoff=[1, 2], transmission=[1, 0.5], share=[0.3, 0.7]
)


def by_class(*values):
    return np.array(values)[KINDS]


def test_scenario_1():
    eq = mf.equilibrium(first)
    activity = by_class(0.47977697, 0.20512821, 0.31100083, 0.17021277, 0.25806452, 0.35902537)
    assert_allclose(eq.metrics["activity"], activity, atol=1e-8)
    assert_allclose(first.metrics(eq.x)["throughput"], first.arrival)
    run = mf.integrate(first, [0, 0.5, 2])
    assert_allclose(run.xs[1, 0, :4], [0.66108823, 0.24051371, 0.07385571, 0.01923743], atol=1e-8)
    assert_allclose(run.xs[2, 0, :4], [0.54401997, 0.25333397, 0.11531731, 0.05099648], atol=1e-8)


def test_scenario_2():
    with pytest.raises(mf.NoEquilibriumError, match=r"feasible.* class 0 needs activity 1\.317"):
        mf.equilibrium(second)
    assert len(mf.equilibria(second)) == 0
    needed = by_class(1.31704081, 0.23529412, 0.38009050, 0.19047619, 0.30769231, 0.44352917)
    assert_allclose(second.inverse_throughput_map(second.arrival / 3), needed, atol=1e-8)
    state = second.long_run()
    assert_allclose(
        state["activity"],
        by_class(1, 0.2249783, 0.3555946, 0.18365901, 0.29028645, 0.41354789),
        atol=1e-8,
    )
    assert_allclose(state["throughput"], [0.42205073] + [0.4] * 9, atol=1e-8)
    assert list(np.flatnonzero(state["saturated"])) == [0]
    queue = mf.integrate(second, [0, 300, 301]).metrics["mean_queue"][:, 0]
    assert_allclose(queue[2] - queue[1], state["growth"][0], rtol=1e-6)


def test_three_verdicts_on_a_complete_graph():
    # By (8): 0.2t < 1 − 0.4t for an equilibrium, and 0.4t < 1 for the capacity region.
    for scale, verdict in [(1, "equilibrium"), (2, "saturated"), (3, "outside capacity")]:
        room = pair.replace(arrival=scale * pair.arrival).headroom()
        assert room.verdict == verdict
        assert_allclose(room[1:], np.array([1 / 0.6, 2.5]) / scale, rtol=1e-9)
    with pytest.raises(
        mf.NoEquilibriumError, match="outside the capacity region: classes 'a', 'b'"
    ):
        mf.equilibrium(pair.replace(arrival=0.5))
    with pytest.raises(mf.NoEquilibriumError, match="outside the capacity region"):
        pair.inverse_throughput_map(0.6)


def test_an_odd_cycle_is_limited_by_more_than_its_cliques():
    with pytest.raises(mf.NoEquilibriumError, match=r"classes 0, 1, 2, 3, 4 would need .* 1.125"):
        mf.equilibrium(CSMA(nx.cycle_graph(5), 0.45, 100, 1))


@given(st.floats(0, 0.45), st.floats(0, 0.2), st.floats(-6, 6))
def test_closed_form_on_any_time_scale(a, b, decades):
    model = pair.replace(
        **{
            k: 10**decades * v
            for k, v in [
                ("arrival", np.array([a, b])),
                ("backoff", 5),
                ("transmission", pair.transmission),
            ]
        }
    )
    eq = mf.equilibrium(model)
    assert_allclose(eq.metrics["activity"], model.complete_graph_activity(), rtol=1e-11)
    assert eq.stability.kind == "stable"


def test_near_saturation_the_metrics_are_exact_under_jit_and_the_state_grows():
    model = pair.replace(backoff=[0.2 / 0.6 / 0.99, 2])
    assert_allclose(jax.jit(lambda m: mf.equilibrium(m).metrics["mean_queue"][0])(model), 99)
    assert_allclose(mf.equilibrium(model).x.sum(axis=1), 1, atol=1e-12)


def test_reduction_against_the_generic_solver():
    model = pair.replace(levels=40)
    fast, plain = mf.equilibrium(model), mf.equilibrium(as_plain_ode(model))
    assert_allclose(fast.x[:, :20], plain.x[:, :20], rtol=1e-9)
    for name, slopes in mf.sensitivity(fast, "waiting_time").items():
        assert_allclose(slopes, mf.sensitivity(plain, "waiting_time")[name], atol=1e-9)
    sparse = nearest_zero(*model.reduction().sparse_jacobian(fast._root)).eigenvalues
    assert_allclose(sparse, plain.stability.eigenvalues[:6], rtol=1e-8)


def test_relaxation_time_of_a_lone_class_converges_to_that_of_mm1():
    gap = (1 - np.sqrt(0.5)) ** 2  # transmissions are so short that back-off is the service
    time = mf.equilibrium(CSMA([], 0.5, 1, 1e9, levels=2000)).stability.relaxation_time
    assert 0 < 1 / time - gap < 8 / 2000**2


@pytest.mark.parametrize(
    "graph", [nx.petersen_graph(), nx.gnp_random_graph(14, 0.2, seed=3), nx.grid_2d_graph(4, 4)]
)
def test_elimination_against_enumeration(graph):
    model, n = CSMA(graph, 0.1, 2, 1), len(graph)
    activity = np.random.default_rng(0).uniform(0, 3, n) * (np.arange(n) != 2)
    sets = np.array(list(itertools.product([0, 1], repeat=n)))
    sets = sets[np.sum(sets @ nx.to_numpy_array(graph, model.classes) * sets, axis=1) == 0]
    weights = np.prod((2 * activity) ** sets, axis=1)
    assert_allclose(model.throughput_map(activity), weights @ sets / weights.sum(), rtol=1e-12)
    assert_allclose(
        sorted(model.activity_distribution(activity).values()), np.sort(weights) / weights.sum()
    )


def test_a_path_of_500_against_its_closed_form():
    def centre(arrival):
        return mf.equilibrium(CSMA(nx.path_graph(500), arrival, 1, 1)).metrics["activity"][250]

    # On a tree, σξ = ρ(1 − ρ)^(degree − 1) / Π(1 − ρ − ρ') over the neighbours.
    exact = jax.value_and_grad(lambda r: r * (1 - r) / (1 - 2 * r) ** 2)(0.1)
    assert_allclose(jax.value_and_grad(centre)(0.1), exact, rtol=1e-10)


def test_a_ten_by_ten_grid():
    model = CSMA(nx.grid_2d_graph(10, 10), 0.1, 1, 1)
    activity = mf.equilibrium(model).metrics["activity"].reshape(10, 10)
    assert_allclose(activity, activity.T[::-1], rtol=1e-10)
    with pytest.raises(mf.ModelError, match=r"2.03e\+18 listed activity states"):
        model.activity_distribution(1)


@pytest.mark.parametrize(
    ("extension", "arrival"), [({"buffer": 3}, 0.6), ({"backoff_factor": lambda n: n}, 0.25)]
)
def test_extensions_are_where_the_flow_goes(extension, arrival):
    model = CSMA([(0, 1)], arrival, [0.3, 1], 1, **extension)
    eq = mf.equilibrium(model)
    assert_allclose(eq.x, mf.integrate(model, [0, 1e4]).xs[-1], atol=1e-8)
    assert_allclose(eq.metrics["throughput"] + eq.metrics.get("loss_rate", 0), arrival)
    assert_allclose(model.queue_length(0).mean(), model.long_run()["mean_queue"][0])
    if "buffer" in extension:
        assert eq.x[0, -1] > 0.5
        assert eq.edge_mass == 0
    else:  # the queue is M/M/∞
        assert_allclose(eq.metrics["activity"], -np.expm1(-eq.metrics["mean_queue"]))


def test_delays():
    wait = 0.5 * 30 / 0.2  # ξ = 1/3, with 30 of the 100 nodes in the class
    assert_allclose(pair.queue_length("a").pmf([0, 2]), [2 / 3, 2 / 27])
    assert_allclose(pair.waiting_time("a").mean(), 0.5)
    assert_allclose(pair.waiting_time("a", 100).sf(wait), np.exp(-1))
    assert_allclose(pair.sojourn_time("a", 100).mean(), wait + 1)
    weights, total = pair.pseudo_conservation(1e9)
    assert_allclose(
        weights @ np.array([pair.waiting_time(c, 1e9).mean() for c in "ab"]), total, rtol=1e-8
    )
    tuned = pair.replace(backoff=pair.backoff_for({"a": 10, "b": 40}, n=100))
    assert_allclose([tuned.waiting_time(c, 100).mean() for c in "ab"], [10, 40])


def test_order_of_classes():
    assert CSMA(nx.Graph([(2, 0), (0, 1)]), 0.1, 1, 1).classes == (0, 1, 2)
    assert CSMA([(0, 1)], [0.1] * 4, 1, 1).classes == (0, 1, 2, 3)
    assert CSMA([("y", "x")], {"x": 0.1, "y": 0.1, "alone": 0}, 1, 1).classes == ("x", "y", "alone")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"graph": [(1, 1)]}, "Class 1 has a self-loop"),
        ({"graph": [(0, 7)]}, "unknown class 7"),
        ({"graph": [0, 1]}, "list of pairs"),
        ({"backoff": {0: 1, 1: 1, 5: 1}}, "no value for class|Lengths differ"),
        ({"share": [0.5, 0.6]}, "shares sum to 1.1"),
        ({"backoff": 0}, r"backoff\[0\] is 0"),
        ({"levels": 8, "buffer": 3}, "not both"),
        ({"backoff_factor": lambda n: 3 - n}, r"backoff_factor\(3\) is 0"),
        ({"graph": nx.grid_2d_graph(30, 30), "arrival": 0.1}, "width 30"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(mf.ModelError, match=message):
        CSMA(**{"graph": [(0, 1)], "arrival": [0.1, 0.1], "backoff": 1, "transmission": 1} | change)


def test_a_factor_that_grows_slowly_still_reaches_capacity():
    room = CSMA([(0, 1)], 0.4, 0.05, 1, backoff_factor=np.log1p).headroom()
    assert room.equilibrium == pytest.approx(room.capacity)


@pytest.mark.parametrize("shift", [1e-9, 1.0, 1e6])
def test_the_resolvent_inverts_the_shifted_jacobian(shift):
    model = CSMA(nx.path_graph(3), [0.3, 0, 2], [1, 2, 30], 2, buffer=5, backoff_factor=np.sqrt)
    x, v = np.random.default_rng(0).dirichlet(np.ones(6), (2, 3))
    b = shift * (v - x) - jax.jvp(model.drift, (x,), (v - x,))[1]
    assert_allclose(model.resolvent(x, shift)(b), v - x, atol=1e-12)


def test_a_stiff_run_and_its_gradient_end_at_those_of_the_equilibrium():
    def network(load):
        speeds = np.array([0.01, 1, 100])
        return CSMA(nx.path_graph(3), load * speeds, 3 * speeds, 3 * speeds, levels=24)

    def flow(load):
        run = mf.integrate(network(load), [0, 1e4])
        return run.metrics["mean_queue"][-1, 0], run.steps

    (value, steps), gradient = jax.value_and_grad(flow, has_aux=True)(0.4)
    exact = jax.value_and_grad(lambda load: mf.equilibrium(network(load)).metrics["mean_queue"][0])
    assert_allclose([value, gradient], exact(0.4), rtol=1e-7)
    assert steps < 2000


def test_tables_and_series_are_read_by_their_labels():
    edges = pd.DataFrame({"fr": ["a", "b"], "to": ["b", "c"]})
    network = CSMA(edges, pd.Series({"c": 0.3, "a": 0.1, "b": 0.2}), 3, 3)
    assert dict(zip(network.classes, network.arrival.tolist())) == {"a": 0.1, "b": 0.2, "c": 0.3}
    changed = network.replace(backoff=pd.Series({"b": 2, "c": 3, "a": 1}))
    assert dict(zip(network.classes, changed.backoff.tolist())) == {"a": 1, "b": 2, "c": 3}
    with pytest.raises(mf.ModelError):
        CSMA(edges, pd.Series({"a": 0.1, "b": 0.2}), 3, 3)
