import itertools
import math
from fractions import Fraction as F

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import as_plain_ode, slope

import meanfield as mf
from meanfield._spectra.arnoldi import nearest_zero
from systems import LocalChoice, RandomChoice, light_traffic_series
from systems.balancing._contribution import local_choice


@pytest.mark.parametrize(
    ("load", "degree", "law", "mean"),
    [
        (0.7, 2, [0.335116512, 0.227112739, 0.097726075], 1.2553239625),
        (0.9, 2, [0.159120384, 0.195018934, 0.186625313], 2.99985920),
        (0.9, 4, [0.166451105, 0.227587907, 0.235614091], 2.54239416),
    ],
)
def test_pair_approximation_reference_values(load, degree, law, mean):
    eq = mf.equilibrium(LocalChoice(load, degree))
    assert_allclose(eq.metrics["queue_length"][:4], [1 - load, *law], atol=1e-9)
    assert_allclose(eq.metrics["mean_queue"], mean, atol=1e-8)


def test_pair_equilibrium_against_the_generic_solver_down_to_1e_30():
    model = LocalChoice(0.2, levels=24)
    fast, plain = mf.equilibrium(model), mf.equilibrium(as_plain_ode(model))
    law = fast.metrics["queue_length"]
    assert law[17] < 1e-30
    assert_allclose(law[:18], plain.metrics["queue_length"][:18], rtol=1e-8)
    sparse = nearest_zero(*model.reduction().sparse_jacobian(fast._root)).eigenvalues
    assert_allclose(sparse[:2], plain.stability.eigenvalues[:2], rtol=1e-6)


def test_heavy_load_is_stable_and_differentiable():
    def mean(load):
        return mf.equilibrium(LocalChoice(load)).metrics["mean_queue"]

    eq = mf.equilibrium(LocalChoice(0.99))
    assert eq.metrics["queue_length"][-1] < 1e-30
    assert_allclose(eq.model.drift(eq.x), 0, atol=1e-14)
    assert eq.stability.kind == "stable"
    assert_allclose(jax.grad(mean)(0.7), slope(mean, 0.7, 1e-3), rtol=1e-8)


def test_pair_trajectory_from_empty_has_the_right_gradient():
    def mean(load):
        return mf.integrate(LocalChoice(load, levels=9), [0, 0.5], rtol=1e-10, atol=1e-10).metrics[
            "mean_queue"
        ][-1]

    assert_allclose(jax.grad(mean)(0.5), slope(mean, 0.5, 1e-3), rtol=1e-7)


def test_pairs_and_states_convert():
    model, law = LocalChoice(0.5, levels=3), np.array([0.5, 0.3, 0.2])
    x = model.state(np.outer(law, law))
    assert_allclose(model.metrics(x)["queue_length"], law)
    assert_allclose(model.pairs(x), np.outer(law, law))


@given(st.floats(0.01, 0.99), st.sampled_from([2, 3]))
def test_random_choice_tails_balance(load, choices):
    eq = mf.equilibrium(RandomChoice(load, choices))
    tail = np.cumsum(eq.metrics["queue_length"][::-1])[::-1]
    assert_allclose(tail[1:], load * tail[:-1] ** choices, rtol=1e-11, atol=1e-300)
    assert eq.stability.kind == "stable"


def test_random_choice_flow_reaches_its_closed_form():
    run = mf.integrate(RandomChoice(0.9), [0, 2000])
    assert_allclose(run.metrics["mean_queue"][-1], 2.3526516396, rtol=1e-8)
    slopes = mf.sensitivity(mf.equilibrium(RandomChoice(0.9)), "queue_length")["load"]
    assert_allclose(slopes[:2], [-1, 1 - 3 * 0.9**2])


def test_relaxation_time_converges_to_that_of_mm1():
    gap = (1 - np.sqrt(0.5)) ** 2
    for levels in (100, 4000):
        time = mf.equilibrium(RandomChoice(0.5, 1, levels)).stability.relaxation_time
        assert 0 < 1 / time - gap < 8 / levels**2


@pytest.mark.parametrize(
    "model", [LocalChoice(1), RandomChoice(1.2), RandomChoice(1, 1, levels=100)]
)
def test_overload(model):
    with pytest.raises(mf.NoEquilibriumError, match="Lower the load"):
        mf.equilibrium(model)
    assert len(mf.equilibria(model)) == 0


def test_series_to_order_12():
    series = light_traffic_series(12)
    assert series[0] == [1, -1] + [0] * 11
    assert series[1][:8] == [0, 1, 0, F(-3, 2), F(11, 8), F(-7, 3), F(1609, 432), F(-39625, 6912)]
    assert series[2][5:8] == [F(47, 24), F(-2137, 432), F(158297, 20736)]
    assert series[3][5:8] == [F(3, 8), F(11, 9), F(-20683, 10368)]
    for m in range(2, 7):  # Proposition 4
        assert series[m][: 2 * m] == [0] * (2 * m - 1) + [F(12, 2 ** (2 * m - 1))]
    assert [sum(column) for column in zip(*series)] == [1] + [0] * 12


@pytest.mark.parametrize("ring", [None, 1, 2, 30])
def test_series_without_choice_is_geometric(ring):
    series = light_traffic_series(4, ring, lambda n, i: 1)
    assert series == [[(k == m) - (k == m + 1) for k in range(5)] for m in range(5)]


def test_series_against_the_exact_chain_for_a_lopsided_rule():
    def rule(n, i):
        return 1 / 3 + (n[i] < n[(i + 1) % 3])

    states, load = [n for n in itertools.product(range(9), repeat=3) if sum(n) < 9], 0.02
    rates = np.zeros((len(states),) * 2)
    for (a, n), i, step in itertools.product(enumerate(states), range(3), (1, -1)):
        if (m := (*n[:i], n[i] + step, *n[i + 1 :])) in states:
            rates[a, states.index(m)] = load * rule(n, i) if step == 1 else 1
    law = scipy.linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    exact = np.bincount([n[0] for n in states], law / law.sum())
    summed = [
        sum(c * load**k for k, c in enumerate(row)) for row in light_traffic_series(8, 3, rule)
    ]
    assert_allclose(summed[:4], exact[:4], atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LocalChoice(0.5, degree=0), "degree is 0"),
        (lambda: RandomChoice(0.5, choices=1.5), "choices is 1.5"),
        (lambda: RandomChoice(-0.5), "load is -0.5"),
        (lambda: RandomChoice([0.5, 0.6]), "one number"),
        (lambda: RandomChoice(0.5, levels=1), "levels is 1"),
        (lambda: LocalChoice(0.5).state([[0.5, 0.5], [0, 0]]), "symmetric"),
        (lambda: light_traffic_series(30), "over the limit"),
        (lambda: light_traffic_series(3, 4, lambda n, i: i), "alike"),
        (lambda: light_traffic_series(3, None, lambda n, i: sum(n)), "beyond"),
        (lambda: light_traffic_series(3, None, lambda n, i: math.pi), "Fraction"),
        (lambda: light_traffic_series(3, joint=True), "Pass ring"),
        (lambda: light_traffic_series(4, 200, joint=True), "over the limit"),
        (lambda: LocalChoice(0.5, 3).with_contribution(local_choice), "degree 2"),
        (lambda: LocalChoice(0.5).with_contribution(lambda n, i: n[i - 1]), "those two alike"),
        (lambda: LocalChoice(0.5).with_contribution(lambda n, i: sum(n)), "read only"),
        (lambda: LocalChoice(0.5).with_contribution(lambda n, i: 1 - n[i]), "must be a rate"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(mf.ModelError, match=message):
        build()


def test_joint_series_has_the_papers_coefficients_and_no_product_form():
    alpha = light_traffic_series(3, ring=6, joint=True)
    assert len(alpha) == math.comb(9, 3)
    assert alpha[0, 0, 0, 0, 0, 0][:3] == [1, -6, 18]  # Proposition 2
    assert alpha[0, 0, 1, 0, 0, 0] == [0, 1, -6, 18]
    assert alpha[0, 1, 2, 0, 0, 0][3] == F(3, 8)
    both = [sum(a[2] for n, a in alpha.items() if n[0] and n[other]) for other in (1, 3)]
    assert both == [F(3, 2), 1]


def test_joint_series_without_choice_is_a_product():
    for n, terms in light_traffic_series(4, 3, lambda n, i: 1, joint=True).items():
        powers = range(5 - sum(n))
        assert terms == [0] * sum(n) + [(-1) ** k * math.comb(3, k) for k in powers]


def softly(n, i):
    return sum(1 / (1 + math.exp(n[i] - other)) for other in (n[i - 1], n[(i + 1) % len(n)]))


def test_a_ring_with_a_contribution_function_against_its_exact_chain():
    states, load = list(itertools.product(range(12), repeat=3)), 0.3
    place, rates = {n: a for a, n in enumerate(states)}, np.zeros((len(states),) * 2)
    for n, i, step in itertools.product(states, range(3), (1, -1)):
        if (m := (*n[:i], n[i] + step, *n[i + 1 :])) in place:
            rates[place[n], place[m]] = load * softly(n, i) if step == 1 else 1
    law = np.linalg.solve(rates.T - np.diag(rates.sum(axis=1)) + 1, np.ones(len(states)))
    ring = LocalChoice(load).with_contribution(softly)
    seen = mf.simulate(ring, 3, np.linspace(0, 2e5, 100_001)).estimate("mean_queue")
    assert abs(seen.mean - law @ np.array(states)[:, 0]) < 2 * seen.half_width < 0.01


def test_the_contribution_of_local_choice_gives_its_pair_approximation():
    own = LocalChoice(0.6, levels=5)
    general = own.with_contribution(local_choice).replace(load=0.6)
    x = np.random.default_rng(0).dirichlet(np.ones(15))
    assert_allclose(general.drift(x), own.drift(x), atol=1e-15)
    assert_allclose(general.queue_rates(x)[1], own.queue_rates(x)[1])


def test_the_distance_to_the_equilibrium_is_zero_there_and_needs_one():
    model = RandomChoice(0.9, levels=12)
    assert model.lyapunov(mf.equilibrium(model).x) < 1e-14
    with pytest.raises(mf.ModelError, match="Lower the load"):
        mf.check_lyapunov(RandomChoice(1.1))
