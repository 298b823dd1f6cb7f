"""Each system's true process and its refinement, against exact chains and reference values."""

import _thread

import networkx as nx
import numpy as np
import pytest
from chains import changed, queues_on_a_graph, stationary
from numpy.testing import assert_allclose

import meanfield as mf
from systems import ASIP, CSMA, ControlledQueue, LocalChoice, LossNetwork, RandomChoice

network = LossNetwork([0.7, 1.2], [1, 2], [0.5, 0.3], [1, 2], 2)


def check(model, n, end, exact, precision):
    sim = mf.simulate(model, n, np.linspace(0, end, 20_001), replicas=2)
    for metric, value in exact.items():
        found = sim.estimate(metric)
        assert np.all(np.abs(found.mean - value) < 1.7 * found.half_width)
        assert np.all(found.half_width < precision * np.array(value))


def test_loss_network_of_five_nodes():
    check(network, 5, 4e4, {"customers": [0.5079657412, 0.2646230811]}, 0.01)


def test_loss_network_refined():
    refined = mf.refine(mf.equilibrium(network), order=2)
    assert_allclose(refined.coefficients["customers"][1], [0.01776095, 0.01494984], atol=1e-8)
    errors = refined.metrics([5, 20])["customers"] - np.array(
        [[0.5079657412, 0.2646230811], [0.5043198184, 0.2613108853]]
    )
    assert_allclose(errors[0] / errors[1], 4**3, rtol=0.4)  # what is left is of order 1/n³


def test_random_choice():
    check(RandomChoice(0.9), 10, 3e5, {"mean_queue": 2.8003}, 0.01)
    terms = mf.refine(mf.equilibrium(RandomChoice(0.9, levels=12)), order=2).coefficients
    assert_allclose(terms["mean_queue"][:2], [2.3526516396, 3.9864269872], atol=1e-9)
    # The reference solves for the third moments only to a relative residual of 1e-5.
    assert terms["mean_queue"][2] == pytest.approx(5.3227816, rel=3e-5)


@pytest.mark.parametrize("graph", [nx.cycle_graph(3), nx.path_graph(3)], ids=["ring", "path"])
def test_local_choice_on_three_queues(graph):
    states, law = queues_on_a_graph(graph, 0.5, 12)
    n = 3 if nx.is_regular(graph) else graph
    check(LocalChoice(0.5), n, 1e5, {"mean_queue": law @ states.mean(axis=1)}, 0.02)


def test_a_long_ring():
    check(LocalChoice(0.7), 1000, 2000, {"mean_queue": 1.256}, 0.01)


def test_csma_with_a_node_in_each_class():
    arrival, backoff, transmission = [0.3, 0.2, 0.4], [1, 2, 1.5], [1, 2, 3]

    def moves(state):  # the three buffers, then who is sending
        for c in range(3):
            free = not any(state[3 + max(c - 1, 0) : 3 + c + 2])
            yield changed(state, (c, 1)), arrival[c] * (state[c] < 2)
            yield changed(state, (c, -1), (3 + c, 1)), backoff[c] * state[c] ** 0.5 * free
            yield changed(state, (3 + c, -1)), transmission[c] * state[3 + c]

    states, law = stationary((0,) * 6, moves)
    model = CSMA(nx.path_graph(3), arrival, backoff, transmission, buffer=2, backoff_factor=np.sqrt)
    check(
        model,
        3,
        3e4,
        {"mean_queue": law @ states[:, :3], "throughput": law @ states[:, 3:] * transmission},
        0.05,
    )


@pytest.mark.parametrize(
    ("model", "n", "end", "metric"),
    [
        (CSMA(nx.path_graph(3), [0.5, 0.2, 0.4], 2, 3, [0.5, 0.3, 0.2]), 20_000, 2, "mean_queue"),
        (LocalChoice(0.8, degree=3), 10_000, 4, "mean_queue"),
        (RandomChoice(1.5, choices=3), 2000, 20, "mean_queue"),
        (ASIP(1.5, [1, 2, 2, 4]), 20_000, 2, "occupancy"),
    ],
)
def test_a_large_system_follows_the_limit_on_its_clock(model, n, end, metric):
    ts = np.linspace(0, end, 5)
    limit = mf.integrate(model, ts).metrics[metric]
    assert_allclose(mf.simulate(model, n, ts).metrics[metric][0], limit, atol=0.08 * limit.max())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.refine(mf.equilibrium(LocalChoice(0.5))), "closure"),
        (lambda: mf.refine(mf.equilibrium(RandomChoice(0.9, 1)), order=2), "limit of 128"),
        (lambda: mf.simulate(network, 1, [0, 1]), "at least 2"),
        (lambda: mf.simulate(CSMA([(0, 1)], 0.2, 1, 1, [0.99, 0.01]), 9, [0, 1]), "have none"),
        (lambda: mf.simulate(LocalChoice(0.5, 3), 7, [0, 1]), "even"),
        (lambda: mf.simulate(LocalChoice(0.5), nx.DiGraph([(0, 1)]), [0, 1]), "undirected"),
        (lambda: mf.simulate(ControlledQueue(1), 1, [0, 1]), "own simulate"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mf.ModelError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: ASIP(1, [1, 2]).simulate(np.linspace(0, 5e4, 11), replicas=1000),
        lambda: ControlledQueue(1, mf.laws.Exponential(1)).simulate(10**6, replicas=10**5),
    ],
)
def test_ctrl_c_keeps_what_a_systems_own_simulator_has_done(call, monkeypatch):
    monkeypatch.setattr("tqdm.tqdm.update", lambda *_: _thread.interrupt_main())
    with pytest.warns(UserWarning, match="Interrupted"):
        assert repr(call())
