import jax
import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.stats as stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import slope

import meanfield as mf
from systems import ASIP

lattice = ASIP(1.5, [1, 2, 2, 4])


def test_reference_values():
    times = lattice.traversal_time, lattice.busy_period, lattice.draining_time
    assert_allclose([law.mean() for law in times], [2.25, 6.3515625, 1.6466604824], atol=1e-10)
    assert_allclose(
        [law.cdf(2) for law in times], [0.4981113103, 0.2091459073, 0.6701232297], atol=1e-10
    )
    assert_allclose(lattice.busy_period.laplace(0.7), 0.1308626466, atol=1e-10)
    assert_allclose(lattice.draining_time.cdf(0), 0.0949907236, atol=1e-10)
    assert_allclose(
        lattice.load.pmf([0, 1, 2, 3]), [0.09499072, 0.16432162, 0.18020585, 0.16029118], atol=1e-8
    )
    first = lattice.first_occupied.pmf([1, 2, 3, 4, np.inf])
    assert_allclose(first, [0.6, 0.17142857, 0.09795918, 0.03562152, 0.09499072], atol=1e-8)


@given(
    st.floats(-2, 1),
    st.lists(st.sampled_from([0.5, 1, 1 + 1e-9, 30]), min_size=4, max_size=4),
    st.floats(-1, 1.3),
)
def test_laws_against_the_chain_of_the_last_particle(decades, gates, scale):
    model = ASIP(10**decades, gates)
    onward = np.diag(gates[:-1], 1) - np.diag(gates)
    restart = 10**decades * (np.eye(1, 4) - np.eye(4))
    first = model.first_occupied.probabilities[1:]
    for law, chain in [
        (model.busy_period, mf.laws.PhaseType(np.eye(4)[0], onward + restart)),
        (model.draining_time, mf.laws.PhaseType(first, onward)),
    ]:
        x = model.busy_period.mean() * 10**scale
        for name in ("pdf", "cdf", "sf"):
            assert_allclose(getattr(law, name)(x), getattr(chain, name)(x), rtol=1e-7, atol=1e-290)
        assert_allclose(law.moment(3), chain.moment(3), rtol=1e-8)
        assert_allclose(law.laplace(model.arrival), chain.laplace(model.arrival), rtol=1e-9)


def test_against_the_simulated_lattice():
    run = lattice.simulate(np.arange(0, 3e5, 15), seed=1)
    seen = {name: run.metrics[name][0, 1:] for name in ("load", "first_occupied", "draining_time")}
    seen |= {"traversal_time": run.traversal_times[::30], "busy_period": run.busy_periods}
    for name, values in seen.items():
        law = getattr(lattice, name)
        for sample in (values, law.rvs(values.size, random_state=2)):
            shares = [np.mean(sample <= x) for x in (0, 1, 2, 4)]
            assert_allclose(shares, law.cdf([0, 1, 2, 4]), atol=2 / np.sqrt(values.size))
    exact = mf.equilibrium(lattice.with_covariances()).metrics["covariance"]
    load = run.estimate("load")
    assert abs(load.mean - lattice.load.mean()) < 2 * load.half_width
    labels = run.plot(show=["load", "occupancy[0]"]).get_legend_handles_labels()[1]
    assert {"load, mean", "occupancy[0], mean", "mean field"} <= set(labels)
    assert_allclose(np.cov(run.xs[0].T), exact, atol=0.15)
    assert_allclose(exact.sum(), lattice.load.var())
    np.testing.assert_array_equal(run.xs, lattice.simulate(run.ts, seed=1, replicas=2).xs[:1])


def test_moment_equations():
    model = lattice.with_covariances()
    eq, run = mf.equilibrium(model), mf.integrate(model, [0, 1, 100])
    assert_allclose(run.xs[-1], eq.x, atol=1e-8)
    # From empty, site 1 holds the arrivals since the last opening or the start.
    assert_allclose(
        run.metrics["covariance"][1, 0, 0], 1.5 * (1 - 1 / np.e) + 2.25 * (1 - 2 / np.e - np.e**-2)
    )
    assert_allclose(eq.stability.relaxation_time, 1)
    slopes = mf.sensitivity(mf.equilibrium(lattice), "occupancy")["gates"]
    assert_allclose(slopes, np.diag(-1.5 / lattice.gates**2))


def test_gradient_of_a_cdf():
    def cdf(arrival):
        return lattice.replace(arrival=arrival).busy_period.cdf(2)

    assert_allclose(jax.grad(cdf)(1.5), slope(cdf, 1.5, 1e-3), rtol=1e-7)


def test_long_lattices():
    busy = ASIP(1, np.ones(200)).busy_period
    # Only the last of very many attempts succeeds, and it takes about 100.
    assert_allclose(busy.cdf([400, 2.0**200]), [301 * 2.0**-200, 1 - 1 / np.e], rtol=1e-8)
    huge, x = ASIP(1, np.ones(10_000)), np.array([9000, 10_000, 10_300])
    assert_allclose(huge.busy_period.log_mean(), 10_000 * np.log(2))
    assert_allclose(huge.traversal_time.cdf(x), stats.gamma(10_000).cdf(x), rtol=1e-8)
    assert_allclose(huge.load.pmf(x), stats.nbinom(10_000, 0.5).pmf(x), rtol=1e-8)
    assert mf.equilibrium(huge).stability.relaxation_time == pytest.approx(1)


@pytest.mark.parametrize("load", [0.01, 1, 1 + 1e-9, 3, 40])
def test_balanced_busy_period_through_its_kinks(load):
    def cdf(u):
        rate = -load * mpmath.exp(-load)
        sums = [
            sum((rate * (u - k - j)) ** k / mpmath.factorial(k) for k in range(int(u) - j + 1))
            for j in (0, 1)
        ]
        return 1 - sums[0] + mpmath.exp(-load) * sums[1]

    law, x = (
        ASIP(load, [1]).limits("balanced")["busy_period"],
        [0.5, 1, 1.5, 2, 2.001, 3, 7.5, 13, 40],
    )
    with mpmath.workdps(80):
        load = mpmath.mpf(load)
        exact = [float(cdf(mpmath.mpf(u))) for u in x]
    assert_allclose(law.cdf(x), exact, rtol=1e-12)
    assert_allclose(law.mean(), np.expm1(float(load)) / float(load))


def test_balanced_limits_of_a_profile():
    found = ASIP.balanced(2, lambda u: 1 + u, 50).limits("balanced", lambda u: 1 + u)
    assert_allclose(found["traversal_time"].mean(), 1.5)
    assert_allclose(found["first_occupied"].sf([25, 99]), np.exp([-1.25, -3]))
    draining = found["draining_time"]
    assert_allclose(
        draining.moment(2), scipy.integrate.quad(lambda x: x * x * draining.pdf(x), 0, 1.5)[0]
    )
    assert_allclose(draining.laplace(1), 2 * np.exp(-1.5) - np.exp(-3))  # (36)


def test_each_regime_is_nearest_where_it_applies():
    gates = np.linspace(1, 2, 120)
    for regime, model in [
        ("large_system", ASIP(1, gates)),
        ("balanced", ASIP(1, 120 * gates)),
        ("heavy_traffic", ASIP(1e5, gates)),
    ]:
        table = model.distances(["busy_period", "first_occupied"])
        assert table[regime].max() < 0.1
        assert table[regime].max() < table.drop(columns=regime).max().max()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ASIP(1, [1, 0]), r"gates\[1\] is 0"),
        (lambda: ASIP(1, []), "at least one gate"),
        (lambda: ASIP(-1, [1]), "arrival is -1"),
        (lambda: ASIP.balanced(1, lambda u: 0.5 - u, 4), r"profile\(0.5\) is 0"),
        (lambda: lattice.limits("light"), "Known: heavy_traffic"),
        (lambda: lattice.simulate([0, 1e12]), "over the limit"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(mf.ModelError, match=message):
        build()


@pytest.mark.parametrize("arrival", [0.0, 1e-14, 1e-5, 1e-3])
def test_slope_of_the_mean_busy_period_in_light_traffic(arrival):
    slope = jax.grad(lambda rate: ASIP(rate, [1, 2]).busy_period.mean())(arrival)
    assert slope == pytest.approx(0.5, rel=1e-9)
