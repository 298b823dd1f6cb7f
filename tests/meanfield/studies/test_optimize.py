import warnings
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import sis

import meanfield as mf
from systems import ASIP, CSMA, RandomChoice

queue = RandomChoice(0.5, choices=1, levels=512)


def total_rate(eq):
    return eq.model.gates.sum()


def mean_load(eq):
    return eq.metrics["mean_load"]


@settings(max_examples=10)
@given(st.lists(st.floats(0.02, 50), min_size=5, max_size=5), st.floats(0.5, 200))
def test_equal_gates_are_best_for_a_fixed_total_rate(gates, total):
    best = mf.optimize(
        ASIP(2, gates), mean_load, {"gates": (0.01, None)}, [(total_rate, total, total)]
    )
    assert best.converged
    assert_allclose(best.model.gates, total / 5, rtol=1e-5)
    assert best.value == pytest.approx(2 * 25 / total)


def test_least_worst_delay_from_a_start_in_overload():
    network = CSMA(nx.path_graph(3), [0.2, 0.3, 0.1], backoff=0.2, transmission=1)
    budget = (lambda eq: eq.model.backoff.sum(), None, 5)
    best = mf.optimize(
        network, lambda eq: 2 * eq.metrics["waiting_time"].max(), {"backoff": (0.1, 9)}, budget
    )
    # The load fixes each product of back-off rate and activity, and the activities end equal.
    needed = network.inverse_throughput_map(network.arrival)
    assert best.converged
    assert_allclose(best.params["backoff"], 5 * needed / needed.sum(), rtol=1e-7)


def cost(eq):
    return eq.metrics["mean_queue"] - 100 * eq.model.load


@pytest.mark.parametrize(("bounds", "load"), [((0, 5), 0.9), ((0, 0.7), 0.7), ((0.92, 3), 0.92)])
def test_it_backs_away_from_overload_and_respects_bounds(bounds, load):
    best = mf.optimize(queue, cost, {"load": bounds})
    assert best.converged and best.to_pandas()["load"] == pytest.approx(load, abs=1e-6)


def test_it_says_when_there_is_no_optimum():
    with pytest.warns(UserWarning, match="no valid equilibrium"):
        assert not mf.optimize(queue, lambda eq: -eq.model.load, {"load": (0, 2)}).converged
    with pytest.warns(UserWarning, match="constraints"):
        assert not mf.optimize(queue, cost, {"load": (0, 0.5)}, [(cost, 1, None)]).converged
    with pytest.raises(mf.NoEquilibriumError):
        mf.optimize(queue, cost, {"load": (1, 2)})


def test_an_unstable_optimum_is_pointed_out():
    repeller = mf.ode(lambda x, p: x - p.a, [0.0], {"a": 1})
    with pytest.warns(UserWarning, match="not stable"):
        assert mf.optimize(repeller, lambda eq: eq.x, {"a": (0.5, 2)}).value == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("bounds", "constraints", "message"),
    [
        ({}, (), "at least one"),
        ({"lod": (0, 1)}, (), "Did you mean"),
        ({"load": (1, 0)}, (), "crossed"),
        ({"load": 1}, (), "pair"),
        ({"choices": (1, 3)}, (), "integer"),
        ({"load": (0, 1)}, [(cost, 1, 0)], "crossed"),
        ({"load": (0, 1)}, [lambda eq: cost(eq) <= 1], "True or False"),
        ({"load": (0, 1)}, [{"type": "eq", "fun": cost}], "function, low, high"),
    ],
)
def test_bad_input(bounds, constraints, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.optimize(queue, cost, bounds, constraints)


def test_threads_leave_the_warning_filters_alone():
    def best(target):
        def distance(eq):
            return (eq.metrics["I"] - eq.model.params.gamma) ** 2

        model = sis.replace(gamma=target)
        return mf.optimize(model, distance, {"beta": (1, 10)}).params["beta"]

    best(0.6)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(best, targets := np.linspace(0.6, 0.8, 8)))
    assert warnings.filters == before
    assert_allclose(found, targets / (1 - targets), rtol=1e-4)


def test_a_threshold_that_only_a_comparison_reads_is_not_converged():
    model = mf.ode(
        lambda x, p: (np.arange(9) < p.limit).sum() - p.b * x, [0.0], {"limit": 2.5, "b": 1}
    )

    def cost(eq):
        return (eq.x[0] - 5) ** 2 + (eq.model.params.b - 1) ** 2

    with pytest.warns(UserWarning, match="gradient in limit is zero"):
        assert not mf.optimize(model, cost, {"limit": (0, 9), "b": (0.1, 3)}).converged
