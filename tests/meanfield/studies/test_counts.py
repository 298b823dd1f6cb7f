import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import meanfield as mf
from meanfield._studies.noise import Poisson

DAYS = np.arange(15.0)
IN_BED = np.array([np.nan, 3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
RATES = {
    "S + I -> 2 I": lambda x, p: p.beta * x.S * x.I / 763,
    "I ->": lambda x, p: p.gamma * x.I,
}
school = mf.reactions(RATES, {"S": 762, "I": 1}, {"beta": 1.5, "gamma": 0.5})


def infected(beta, gamma):
    def drift(t, x):
        return [-beta * x[0] * x[1] / 763, (beta * x[0] / 763 - gamma) * x[1]]

    options = {"t_eval": DAYS, "rtol": 1e-11, "atol": 1e-11}
    return scipy.integrate.solve_ivp(drift, (0, 14), [762, 1], "LSODA", **options).y[1]


def deviance(beta, gamma, k=None):
    mean, seen = infected(beta, gamma)[1:], IN_BED[1:]
    law = scipy.stats.poisson(mean) if k is None else scipy.stats.nbinom(k, k / (k + mean))
    return -2 * law.logpmf(seen).sum()


def least(function, start):
    return scipy.optimize.minimize(function, start, method="Nelder-Mead", tol=1e-6)


def fitted(data, **options):
    with warnings.catch_warnings(action="ignore"):
        return mf.fit(school, DAYS, {"I": data}, ["beta", "gamma"], **options)


@pytest.mark.parametrize("noise", ["poisson", "negative binomial"])
def test_the_influenza_of_1978_matches_scipy(noise):
    found = fitted(IN_BED, noise=noise)
    ours = [*found.params.values(), *found.dispersion.values()]
    best = least(lambda v: deviance(*v), np.multiply(ours, 1.02))
    np.testing.assert_allclose(ours, best.x, rtol=2e-5)
    assert found.converged and ("vary 5" in repr(found)) == (noise == "poisson")
    high = pickle.loads(pickle.dumps(found)).intervals()["beta"][1]
    rise = least(lambda v: deviance(high, *v), best.x[1:]).fun - best.fun
    expected = 3.8415 if noise == "poisson" else 14 * np.log1p(2.178813**2 / 12)
    assert rise == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("noise", ["poisson", "negative binomial", "normal"])
def test_intervals_and_bands_cover_the_truth(noise):
    random, mean, covered, inside = np.random.default_rng(0), infected(1.7, 0.45), [], []
    draw = {
        "poisson": lambda: random.poisson(mean, (2, 15)),
        "negative binomial": lambda: random.negative_binomial(10, 10 / (10 + mean), (2, 15)),
        "normal": lambda: random.normal(mean, 5, (2, 15)),
    }[noise]
    for _ in range(6):
        found = fitted(draw(), noise=noise)
        ends = found.intervals(0.5)
        covered += [ends[k][0] < v < ends[k][1] for k, v in (("beta", 1.7), ("gamma", 0.45))]
        (_, low, high), new = found._prediction(DAYS)[0], draw()
        inside += [(low <= new) & (new <= high)]
    assert 3 <= sum(covered) <= 9 and 0.88 < np.mean(inside) < 0.995


def test_the_plot_has_a_smooth_curve_the_data_and_a_band():
    ax = fitted(IN_BED, noise="poisson").plot()
    assert sorted(len(line.get_xdata()) for line in ax.get_lines()) == [15, 400]
    assert len(ax.collections) == 1 and ax.get_ylabel() == "I"


def test_each_point_may_have_its_own_sigma_which_follows_its_row():
    sigma = 1 + np.sqrt(np.nan_to_num(IN_BED))
    best = scipy.optimize.least_squares(
        lambda v: ((infected(*v) - IN_BED) / sigma)[1:],
        [1.7, 0.5],
        "3-point",
        ftol=1e-14,
        diff_step=1e-4,
    )
    table = pd.DataFrame({"day": DAYS, "I": IN_BED}).sample(frac=1, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        by_label = mf.fit(school, None, table, ["beta", "gamma"], sigma=pd.Series(sigma))
    for found in (fitted(IN_BED, sigma=sigma), fitted(IN_BED, sigma={"I": sigma}), by_label):
        assert np.all(abs([*found.params.values()] - best.x) < 1e-3 * found.stderr["gamma"])
        np.testing.assert_allclose(found.covariance, np.linalg.inv(best.jac.T @ best.jac), 1e-4)


def test_an_end_that_the_data_do_not_set_is_the_bound():
    early = np.where(DAYS < 4, IN_BED, np.nan)
    assert fitted(early, noise="poisson").intervals()["gamma"][0] < 1e-5


@given(st.integers(0, 50), st.floats(-8, 2), st.sampled_from([0, 1e-8, 0.3]), st.booleans())
def test_a_counts_residual_is_the_root_of_its_deviance(count, gap, spread, above):
    mean = (count or 1) * np.exp(10**gap * (2 * above - 1) / 20)
    noise = Poisson(np.array([[float(count)]]), np.zeros(1, int), np.ones(1), 1)
    (residual,), (slope,) = (a[0] for a in noise.scaled(np.array([mean]), np.array([spread])))
    score = scipy.integrate.quad(lambda m: (m - count) / (m + spread * m**2), count, mean)[0]
    assert residual == pytest.approx(np.sign(mean - count) * np.sqrt(2 * score), rel=1e-6)
    assert residual * slope == pytest.approx((mean - count) / (mean + spread * mean**2), rel=1e-6)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (IN_BED / 763, {"noise": "poisson"}, "counts are whole numbers"),
        (-IN_BED, {"noise": "negative binomial"}, "counts are whole numbers"),
        (IN_BED, {"noise": "poison"}, "Did you mean 'poisson'"),
        (IN_BED, {"noise": "poisson", "sigma": 1}, "sigma is for normal"),
        (IN_BED, {"sigma": [1, 2]}, r"has shape \(2,\)"),
        (IN_BED, {"sigma": IN_BED - 3}, "positive"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(mf.ModelError, match=message):
        fitted(data, **options)
