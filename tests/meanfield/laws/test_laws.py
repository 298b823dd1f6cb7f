import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.stats as stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import meanfield as mf
from meanfield import laws

QS = np.array([1e-4, 0.1, 0.4, 0.7, 0.999])
ERLANG = stats.gamma(3, scale=0.5)


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (laws.Exponential(2), stats.expon(scale=0.5)),
        (laws.Gamma(0.4, 3), stats.gamma(0.4, scale=1 / 3)),
        (laws.Hyperexponential([0.3, 0.7], [2, 2]), stats.expon(scale=0.5)),
        (laws.Normal(-1, 2), stats.norm(-1, 2)),
        (laws.PhaseType.of(laws.Erlang(3, 2)), ERLANG),
        (laws.Hypoexponential([2, 2 + 1e-12, 2]), ERLANG),
        (laws.FromLaplace(lambda s, rate: (rate / (rate + s)) ** 3, 2), ERLANG),
        (laws.Geometric(0.7), stats.geom(0.3, loc=-1)),
        (laws.Poisson(30), stats.poisson(30)),
        (laws.Tabulated(stats.binom(9, 0.3).pmf(range(10))), stats.binom(9, 0.3)),
        (laws.MixedPoisson(40, laws.Hypoexponential([2, 2])), stats.nbinom(2, 2 / 42)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_against_scipy(law, twin):
    x, discrete = twin.ppf(QS), isinstance(law, laws.Discrete)
    for name in ["pmf" if discrete else "pdf", "cdf", "sf"]:
        assert_allclose(getattr(law, name)(x), getattr(twin, name)(x), rtol=1e-8)
    assert_allclose(law.ppf(QS), x, rtol=1e-8)
    assert_allclose([law.mean(), law.var(), law.moment(3)], [*twin.stats(), twin.moment(3)])
    assert_allclose(law.cdf([-1e9, np.inf, 1e300, -np.inf, 1e300]), [0, 1, 1, 0, 1], atol=1e-11)
    transform = law.pgf(np.exp(-0.3)) if discrete else law.laplace(0.3)
    exact = twin.expect(lambda x: np.exp(-0.3 * x), lb=twin.ppf(1e-300), ub=twin.isf(1e-14))
    assert_allclose(transform, exact, rtol=1e-7)
    if isinstance(law, laws.FromLaplace):  # its samples are quantiles, so each can be checked
        exact = twin.ppf(np.random.default_rng(0).random(QS.size))
        return assert_allclose(law.rvs(QS.size, random_state=0), exact, rtol=1e-8)
    samples = law.rvs(2000, random_state=0)
    assert abs(samples.mean() - twin.mean()) < 4 * twin.std() / np.sqrt(2000)


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4), st.floats(-3, 2))
def test_inversion_against_the_chain_far_into_both_tails(decades, scale):
    law = laws.Hypoexponential(10 ** np.array(decades))
    chain, x = laws.PhaseType.of(law), law.mean() * 10**scale
    for name in ("pdf", "cdf", "sf"):
        assert_allclose(getattr(law, name)(x), getattr(chain, name)(x), rtol=1e-8)


def test_many_unequal_phases_against_their_closed_form():
    # With the rates 1, …, n the sum has the law of the greatest of n unit exponentials.
    x = np.array([6.0, 9, 14])
    assert_allclose(laws.Hypoexponential(np.arange(1, 5001)).cdf(x), (-np.expm1(-x)) ** 5000, 1e-8)


def test_atoms():
    law = laws.PhaseType([0.6], [[-2]])
    assert_allclose(law.cdf([-1, 0, 1]), [0, 0.4, 1 - 0.6 * np.exp(-2)])
    assert_allclose(law.ppf([0.1, 0.4, 0.7]), [0, 0, np.log(2) / 2], atol=1e-15)
    assert_allclose(law.plot().lines[-1].get_xydata(), [[0, 0.4]])
    twin = laws.FromLaplace(lambda s: 0.4 + 1.2 / (2 + s), atom=0.4)
    assert laws.distance(law, twin) < 1e-9
    assert laws.distance(laws.Normal(1, 1e-4), laws.Deterministic(1)) == pytest.approx(0.5)
    assert laws.distance(laws.Normal(1, 1e-4), laws.Deterministic(1), scale=1) < 1e-3


def test_forward_equation():
    law = laws.PhaseType([0.5, 0.3], [[-3, 2], [1, -2]])
    run = mf.integrate(law.forward_equation(), [0, 1, 4])
    assert_allclose(run.metrics["cdf"], law.cdf(run.ts), rtol=1e-7)


@pytest.mark.parametrize(
    "family", [laws.Hypoexponential, lambda r: laws.PhaseType.of(laws.Hypoexponential(r))]
)
def test_gradients(family):
    def cdf(rate, x):
        return 1 - (3 * mpmath.exp(-rate * x) - rate * mpmath.exp(-3 * x)) / (3 - rate)

    def ours(rate):
        law = family(jnp.array([rate, 3]))
        return jnp.stack([law.cdf(1.0), law.ppf(float(cdf(1, 1)))])

    in_rate, in_x = (float(mpmath.diff(cdf, (1, 1), order)) for order in [(1, 0), (0, 1)])
    assert_allclose(jax.jacfwd(ours)(1.0), [in_rate, -in_rate / in_x], rtol=1e-8)


def test_a_kink_is_refused_and_does_not_ring():
    triangle = laws.FromLaplace(lambda s: ((1 - jnp.exp(-s)) / s) ** 2)
    assert_allclose([triangle.mean(), triangle.var()], [1, 1 / 6])
    assert_allclose(triangle.pdf(0.5), 0.5, rtol=1e-8)
    with pytest.raises(mf.SolverError, match="not smooth"):
        triangle.pdf(1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: laws.Exponential(0), "rate is 0"),
        (lambda: laws.Erlang(1.5, 1), "whole number"),
        (lambda: laws.Hyperexponential([0.5, 0.6], [1, 2]), "sum to 1.1"),
        (lambda: laws.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never absorbed"),
        (lambda: laws.FromLaplace(lambda s: 2 / (1 + s)), "is 2 at s = 0"),
        (lambda: laws.Exponential(1).ppf(1.5), "probability"),
        (lambda: laws.Exponential(1).moment(-1), "whole number"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(mf.ModelError, match=message):
        build()


def test_a_missing_point_leaves_the_others_alone():
    law = laws.PhaseType([0.5, 0.3], [[-1, 1], [0, -2]])
    assert law.cdf([1, np.nan]) == pytest.approx([float(law.cdf(1.0)), np.nan], nan_ok=True)


def test_arrivals_in_a_gamma_time_are_negative_binomial():
    law, k = laws.MixedPoisson(2, laws.Gamma(2.5, 1)), np.array([0, 1, 5, 200])
    assert law.pmf(k) == pytest.approx(stats.nbinom(2.5, 1 / 3).pmf(k), rel=1e-9, abs=0)
    assert law.sf(k) == pytest.approx(stats.nbinom(2.5, 1 / 3).sf(k), rel=1e-9, abs=0)


def test_poisson_has_a_slope_at_rate_zero():
    assert jax.jacrev(lambda r: laws.Poisson(r).pmf([0, 1, 2]))(0.0) == pytest.approx([-1, 1, 0])
