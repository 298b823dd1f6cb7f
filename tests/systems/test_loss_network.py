import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import figure_1, plain_figure_1, slope

import meanfield as mf
from systems import LossNetwork

LOADS = [[0.8406938553, 9.8088556800], [3.7123842092, 9.1831706941], [14.9870422381, 9.0000030396]]
BLOCKING = [
    [0.8088556800, 0.9175382220],
    [0.1831706962, 0.9800536546],
    [0.0453725284, 0.9999996623],
]
SLOPES = [[-0.23209969323, 0.019139353388], [0.021711027952, 0.0066165403884]]


def by_load(model):
    return sorted(mf.equilibria(model), key=lambda eq: float(eq.metrics["load"][0]))


@pytest.mark.parametrize("model", [figure_1, plain_figure_1], ids=["reduced", "plain"])
def test_figure_1(model):
    found = by_load(model)
    assert [eq.stability.kind for eq in found] == ["stable", "saddle", "stable"]
    assert_allclose([eq.metrics["load"] for eq in found], LOADS, atol=1e-10)
    assert_allclose([eq.metrics["blocking"] for eq in found], BLOCKING, atol=1e-10)
    rightmost = [eq.stability.eigenvalues[0] for eq in found]
    assert_allclose(rightmost, [-0.3612751234, 0.1477400676, -0.3932520192], atol=1e-10)
    g = np.array([figure_1.lyapunov(eq.x) for eq in found])
    assert_allclose(g, [-2.4446718684, -2.0346750925, -2.6971132434], atol=1e-10)
    assert_allclose(g - [figure_1.energy(load) for load in LOADS], 9.8327707091, atol=1e-10)
    assert 1e-22 < found[0].x.min() < 1e-20
    assert_allclose(mf.sensitivity(found[0], "blocking")["arrival"], SLOPES, rtol=1e-9)


@pytest.mark.parametrize("model", [figure_1, plain_figure_1], ids=["reduced", "plain"])
@pytest.mark.parametrize(("fold", "inward"), [(0.0154716686560, 1), (1.1314102347251, -1)])
def test_twins_just_short_of_a_fold(model, fold, inward):
    for offset, count in [(1e-10, 3), (-1e-10, 1)]:
        found = mf.equilibria(model.replace(arrival=[fold + inward * offset, 9]))
        assert (len(found), found.completeness.kind) == (count, "index sum passed")


@settings(max_examples=6)
@given(st.floats(-2, 0.5), st.floats(0, 2), st.floats(0.3, 3), st.sampled_from([0, 0.01, 0.3]))
def test_theorem_3_and_the_reduction_on_random_networks(light, heavy, transfer, service):
    params = {"arrival": [10**light, 10**heavy], "transfer": [1, transfer], "service": service}
    network = figure_1.replace(**params)
    reduced, plain = by_load(network), by_load(plain_figure_1.replace(**params))
    assert len(reduced) == len(plain)
    for eq, twin in zip(reduced, plain):
        assert_allclose(eq.x, twin.x, rtol=1e-8)
        curvatures = np.linalg.eigvalsh(network.energy_hessian(eq.metrics["load"]))
        assert eq.stability.kind == twin.stability.kind
        assert twin.stability.unstable_dim == eq.hessian().negative_dim == np.sum(curvatures < 0)


three = LossNetwork([2, 1, 0.5], [1, 0, 2], [0.5, 0.3, 0], demand=[2, 3, 5], capacity=11)


def test_drift_against_the_transitions():
    states = [tuple(n) for n in three.states]
    x = dict(zip(states, np.random.default_rng(0).dirichlet(np.ones(len(states)))))
    change = dict.fromkeys(states, 0.0)
    for n in states:
        for k, unit in enumerate(np.eye(3, dtype=int)):
            entering = three.arrival[k] + three.transfer[k] * sum(m[k] * x[m] for m in states)
            leaving = (three.transfer[k] + three.service[k]) * n[k]
            for m, rate in [(tuple(n + unit), entering), (tuple(n - unit), leaving)]:
                if min(m) >= 0 and np.dot(m, [2, 3, 5]) <= 11:
                    change[n] -= rate * x[n]
                    change[m] += rate * x[n]
    assert_allclose(three.drift(np.array(list(x.values()))), list(change.values()), atol=1e-14)


@pytest.mark.parametrize("arrival", [[2, 1, 0.5], [0, 1, 0.5], [2, 0, 0]])
def test_classes_without_transfers_or_arrivals(arrival):
    network = three.replace(arrival=arrival)
    eq = mf.equilibrium(network)
    assert_allclose(eq.x, mf.integrate(network, [0, 1e5]).xs[-1], atol=1e-9)
    assert_allclose(eq.metrics["load"][1], arrival[1] / 0.3)
    nudged = mf.equilibrium(network.replace(arrival=np.add(arrival, [1e-7, 0, 0])))
    assert_allclose(mf.sensitivity(eq)["arrival"][:, 0], (nudged.x - eq.x) / 1e-7, atol=1e-6)


def test_energy_and_lyapunov_function_without_transfers():
    assert mf.check_lyapunov(three).holds
    assert_allclose(jax.grad(three.energy)(mf.equilibrium(three).metrics["load"]), 0, atol=1e-12)


def test_second_derivative():
    def blocking(arrival):
        return mf.equilibrium(three.replace(arrival=arrival)).metrics["blocking"][0]

    first = jax.jit(jax.grad(blocking))
    assert_allclose(jax.hessian(blocking)(1.0), slope(first, 1.0, 1e-3), rtol=1e-8)


def test_erlangs_formula_at_a_capacity_that_would_overflow():
    found = mf.equilibria(LossNetwork([6000, 3900], 0, 1, demand=1, capacity=10_000))
    poisson = scipy.stats.poisson(9900)
    assert found.completeness.kind == "theorem"
    assert_allclose(found[0].metrics["blocking"], poisson.pmf(10_000) / poisson.cdf(10_000), 1e-10)


def test_seven_million_states():
    network = LossNetwork([600, 120, 12], [1, 0.5, 2], 0.5, demand=[1, 5, 40], capacity=2000)
    eq = mf.equilibrium(network)
    assert eq.stability.kind == "stable"
    assert_allclose(eq.metrics["load"], [1118.538760926, 205.0692195483, 5.7412877673], rtol=1e-10)
    assert_allclose(eq.metrics["blocking"], [0.0364141333, 0.1703365358, 0.7950617080], atol=1e-10)
    limit = network.large_capacity_limit()
    assert_allclose(limit["decay"], 0.0358338689, atol=1e-10)
    assert_allclose(limit["load"], [1121.0774, 206.1792, 5.9318], atol=1e-4)
    assert network.replace(arrival=1).large_capacity_limit()["decay"] == 0
    for needs_states in [lambda: eq.x, lambda: mf.integrate(network, jnp.arange(2))]:
        with pytest.raises(mf.ModelError, match=r"20,711,253 listed numbers"):
            needs_states()


def test_new_values_compile_nothing(compiles_nothing):
    def use(arrival):
        network = LossNetwork(arrival, 1, 0, [1, 20], 20)
        mf.integrate(network, [0, 100])
        return [eq.stability.relaxation_time for eq in mf.equilibria(network)]

    assert len(use([3, 9])) == 1
    with compiles_nothing():
        assert len(use(np.array([0.5, 8.0]))) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival": [-1, 9]}, r"arrival\[0\] is -1"),
        ({"service": np.nan}, r"service\[0\] is nan"),
        ({"arrival": [1, 2, 3]}, "arrival has 3, .*demand has 2"),
        ({"transfer": [1, 0]}, r"transfer\[1\] and service\[1\] are both 0"),
        ({"demand": [1, 2.5]}, r"demand\[1\] is 2.5"),
        ({"capacity": 0}, "capacity is 0"),
        ({"capacity": 1e12}, "over the limit"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"arrival": [1, 9], "transfer": 1, "service": 0, "demand": [1, 20], "capacity": 20}
    with pytest.raises(mf.ModelError, match=message):
        LossNetwork(**good | change)
