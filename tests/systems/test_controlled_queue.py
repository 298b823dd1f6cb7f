import jax
import mpmath
import numpy as np
import pytest
import scipy.stats as stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import meanfield as mf
from meanfield import laws
from systems import ControlledQueue, busy_period


def test_reference_densities():
    markovian = busy_period(laws.Exponential(0.9), laws.Exponential(1))
    assert_allclose(
        markovian.pdf([1, 10, 1000]), [0.227762688875, 0.00921415580733, 6.93353235247e-7], 1e-11
    )
    erlang = busy_period(0.9, laws.Erlang(2, 2))
    assert_allclose(
        erlang.pdf([1, 10, 100]), [0.290168162681, 0.0106979175236, 0.000249450121302], 1e-9
    )


def test_closed_form_and_takacs_near_load_1():
    with mpmath.workdps(40):
        load, t = mpmath.mpf(0.9999), 10**9
        exact = mpmath.exp(-(1 + load) * t) * mpmath.besseli(1, 2 * t * load**0.5) / (t * load**0.5)
    closed, general = busy_period(0.9999, 1), busy_period(0.9999, laws.Gamma(1, 1))
    assert_allclose(closed.pdf(1e9), float(exact), rtol=1e-10)
    x = [1e-3, 1, 1e3, 1e6]
    assert_allclose(general.pdf(x), closed.pdf(x), rtol=1e-8)
    assert_allclose(general.sf(x), closed.sf(x), rtol=1e-8)


@given(st.floats(0.05, 0.999), st.floats(0.2, 30))
def test_gamma_service_against_the_ballot_series_and_the_papers_moments(load, shape):
    service, n = laws.Gamma(shape, shape), np.arange(1, 3000)[:, None]
    law, x = busy_period(load, service), np.array([0.3, 1, 7, 40])
    terms = stats.poisson.pmf(n - 1, load * x) / n * stats.gamma.pdf(x, n * shape, scale=1 / shape)
    assert_allclose(law.pdf(x), terms.sum(axis=0), rtol=1e-8)
    b2, b3, b4, slack = *map(service.moment, (2, 3, 4)), 1 - load
    fourth = b4 / slack**5 + 10 * load * b2 * b3 / slack**6 + 15 * load**2 * b2**3 / slack**7
    assert_allclose([law.mean(), law.moment(4)], [1 / slack, fourth], rtol=1e-9)


def test_forward_equation_and_samples_agree():
    law = busy_period(0.8, laws.Hyperexponential([0.9, 0.1], [2, 0.25]))
    run = mf.integrate(law.forward_equation(), [0, 1, 10, 100])
    assert_allclose(run.metrics["pdf"], law.pdf(run.ts), atol=1e-8)
    assert_allclose(run.metrics["sf"], law.sf(run.ts), atol=1e-8)
    assert_allclose(np.mean(law.rvs(40_000, 0) > 10), run.metrics["sf"][2], atol=0.006)


def test_deterministic_service_is_borels_law():
    law, n = busy_period(9.99, laws.Deterministic(0.1)), np.arange(1, 20_001)
    tail = 1 - np.cumsum(stats.poisson.pmf(n - 1, 0.999 * n) / n)
    assert_allclose(law.sf([0.05, 0.1, 0.3, 409.6, 2000]), [1, *tail[[0, 2, 4095, -1]]], rtol=1e-9)
    assert_allclose(law.ppf(0.5), 0.2)


def test_gradient_of_a_moment_and_of_the_transform():
    def values(rate):
        law = busy_period(rate, laws.Erlang(2, 2))
        return law.moment(2), law.laplace(0.5)

    (_, g), slopes = jax.jvp(values, (0.5,), (1.0,))
    outer = -8 / (2.5 + 0.5 * (1 - g)) ** 3  # B′ at the fixed point
    assert_allclose(slopes, [4.5 / 0.5**4, outer * (1 - g) / (1 + 0.5 * outer)], rtol=1e-9)


def test_heavy_traffic_form_says_what_it_is():
    weights = (1 + np.sqrt(0.6) * np.array([1, -1])) / 2
    law = busy_period(laws.Hyperexponential(weights, 1.4 * weights), 1)
    assert not law.exact
    assert "Approximation" in repr(law)
    assert_allclose(0.3 * law.mean(), 1.912, atol=5e-4)
    poisson = busy_period(laws.Hyperexponential([0.5, 0.5], [0.999, 0.999]), 1)
    assert_allclose(poisson.sf(1e5), busy_period(0.999, 1).sf(1e5), rtol=3e-3)


def test_controller_follows_equation_2_and_owns_up_to_its_budget():
    queue = ControlledQueue(2, laws.Erlang(2, 7), lambda u: 1 / (1 + u) ** 0.5)
    run = queue.simulate(200_000, seed=3)
    longest = np.maximum.accumulate(np.r_[0, run.busy_periods[:-1]])
    assert_allclose(run.loads, 2 / (2 + (1 + longest) ** -0.5))
    assert run.cut_short[0] > 0
    assert "cut 1 short" in repr(run)
    assert_allclose(run.busy_periods, queue.simulate(200_000, seed=3).busy_periods)


def test_a_constant_controller_gives_the_mg1_law():
    run = ControlledQueue(0.9, laws.Erlang(2, 5), lambda u: 0.1).simulate(1_000_000)
    x = [1, 10, 100]
    shares = [np.mean(run.busy_periods > t) for t in x]
    assert_allclose(shares, busy_period(0.9, laws.Erlang(2, 2)).sf(x), atol=0.004)
    with pytest.raises(mf.SolverError, match="near enough to 1"):
        run.tail_exponent()


@pytest.mark.parametrize("pair", [(1, 1), (laws.Erlang(3, 3), laws.Deterministic(1))])
def test_the_exponent_is_three_halves(pair):
    fit = ControlledQueue(*pair).simulate(100_000, replicas=100).tail_exponent()
    assert fit.low < -1.5 < fit.high < fit.low + 0.06


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: busy_period(1.1, 1), "load is 1.1"),
        (lambda: busy_period(stats.expon(), 1), "meanfield.laws"),
        (lambda: busy_period(0.5, laws.Poisson(1)), "positive times"),
        (lambda: busy_period(0.5, laws.Gamma(1.5, 2)).forward_equation(), "phase type"),
        (lambda: ControlledQueue(1, 1, lambda u: 1 + u), "phi rises"),
        (lambda: ControlledQueue(1, 1, lambda u: 1 - u), "must be positive"),
        (lambda: ControlledQueue(1).simulate(0), "events is 0"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(mf.ModelError, match=message):
        build()


@pytest.mark.parametrize(("load", "shape"), [(0.9, 50), (0.9, 2000), (0.3, 200)])
def test_nearly_constant_services_leave_ripples(load, shape):
    t, n = np.array([[3.0], [35.0], [70.3], [150.0]]), np.arange(1, 1000)
    terms = stats.poisson(load * t).pmf(n - 1) / n * stats.gamma(shape * n, 0, 1 / shape).pdf(t)
    law = busy_period(load, mf.laws.Gamma(shape, shape))
    assert law.pdf(t[:, 0]) == pytest.approx(terms.sum(axis=1), rel=1e-8, abs=0)


def test_the_far_tail_keeps_its_digits_in_heavy_traffic():
    t = np.geomspace(1e2, 1e8, 4)
    inverted, closed = (busy_period(0.999, law).pdf(t) for law in (laws.Gamma(1 + 1e-15, 1), 1))
    assert_allclose(inverted, closed, rtol=1e-8)
