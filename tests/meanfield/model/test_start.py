"""A start that is a function of the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.testing import assert_allclose
from zoo import infection, outbreak

import meanfield as mf

endemic = mf.reactions(
    infection | {"I -> S": lambda x, p: x.I},
    x0=lambda p: {"S": 0.9 * p.total, "I": 0.1 * p.total},
    params={"beta": 2, "total": 1},
)


def test_the_boarding_school_against_scipy():
    in_bed = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]) / 763
    days = np.arange(1.0, 15)

    def curve(t, beta, gamma, seed):
        def drift(x, _):
            return [-beta * x[0] * x[1], (beta * x[0] - gamma) * x[1]]

        return scipy.integrate.odeint(drift, [1 - seed, seed], t, rtol=1e-12, atol=1e-14)[:, 1]

    values, covariance = scipy.optimize.curve_fit(curve, days, in_bed, [1.7, 0.5, 0.003])
    found = mf.fit(outbreak, days, {"I": in_bed}, ["beta", "gamma", "seed"])
    assert_allclose(found.to_pandas().estimate, values, rtol=1e-4)
    assert_allclose(found.covariance, covariance, rtol=1e-2)


def test_a_total_that_is_fitted_may_start_far_below_the_data():
    ts = np.linspace(0, 3, 13)
    data = {"I": mf.integrate(outbreak.replace(total=5), ts).metrics["I"]}
    assert mf.fit(outbreak, ts, data, ["total"]).params["total"] == pytest.approx(5)


def test_every_analysis_reaches_the_conserved_total():
    # I = total − 1/β, past a branch point at total = 1/β.
    eq = mf.equilibrium(endemic.replace(total=3))
    assert_allclose(eq.x, [0.5, 2.5])
    assert_allclose(list(mf.sensitivity(eq, "I").values()), [0.25, 1])
    assert_allclose(mf.sweep(endemic, {"total": [0.2, 1, 4]}).I, [0, 0.5, 3.5], atol=1e-12)
    (point,) = mf.continuation(endemic, "total", (0.1, 2)).points
    assert point.parameter == pytest.approx(0.5)
    assert_allclose(mf.simulate(endemic.replace(total=3), 10, [0, 1]).xs.sum(axis=2), 3)


def test_in_a_plain_ode_and_with_levels():
    decay = mf.ode(lambda x, p: -x, lambda p: p.size**2, {"size": 3})
    slope = jax.grad(lambda size: mf.integrate(decay.replace(size=size), [0, 1]).xs[-1])(2.0)
    assert slope == pytest.approx(4 / np.e)

    def drifting(levels):
        up, first = np.diff(np.eye(levels), axis=0), np.eye(levels)[0]
        return mf.population(up, lambda x, p: x[:-1], lambda p: p.mass * first, {"mass": 1})

    last = mf.integrate(mf.unbounded(drifting).replace(mass=2), [0, 60]).xs[-1]
    assert last @ jnp.arange(last.size) == pytest.approx(120)


def test_a_start_outside_the_space_is_refused():
    with pytest.raises(mf.ModelError, match="state space"):
        outbreak.replace(seed=2)
    with pytest.raises(mf.ModelError, match="Unknown parameter 'sed'"):
        mf.ode(lambda x, p: -x, lambda p: p.sed, {"seed": 1})
