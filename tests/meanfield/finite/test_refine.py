import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from chains import generator, population_moves, stationary
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import cubic, gene, sis, slope

import meanfield as mf

JUMPS = np.array([[2, 0], [-2, 1], [0, -1], [-1, 0]])


def dimer_rates(x, p, n):
    return [p["source"] * n / (n - 1), x[0] * (x[0] - 1 / n), x[1] * (1 + x[0]), x[0]]


def mixed(x, p=None):
    return x[1] / (1 + x[0] ** 2)


dimers = mf.population(JUMPS, dimer_rates, [0, 0], {"source": 0.5}, metrics={"mixed": mixed})
SIZES = np.array([20, 24, 28, 32, 40, 48, 56])


def dimer_moves(n):
    moves = population_moves(JUMPS, lambda x: dimer_rates(x, {"source": 0.5}, n), n)
    return lambda state: [(new, rate) for new, rate in moves(state) if max(new) < 14 + 1.2 * n]


def test_two_orders_against_the_exact_chains():
    eq, values = mf.equilibrium(dimers), []
    for n in SIZES:
        states, law = stationary((n // 2, n // 6), dimer_moves(n))
        x = states.T / n
        values.append([*x @ law, mixed(x) @ law, *n * np.cov(x, aweights=law, ddof=0).ravel()])
    exact = np.polynomial.polynomial.polyfit(1 / SIZES, values, 6)
    refined = mf.refine(eq, order=2)
    assert_allclose(refined.bias, exact[1, :2], rtol=1e-5)
    assert_allclose(refined.covariance.ravel(), exact[0, 3:], atol=1e-6, rtol=0)
    assert_allclose(refined.coefficients["mixed"], exact[:3, 2], rtol=1e-3)
    assert_allclose(100 * (refined.mean(10) - eq.x - refined.bias / 10), exact[2, :2], rtol=1e-3)
    assert refined.to_pandas().shape == (3, 1)


def test_along_a_trajectory_against_the_master_equation():
    values = []
    for n in SIZES:
        states, matrix = generator((0, 0), dimer_moves(n))
        law = scipy.sparse.linalg.expm_multiply(0.7 * matrix.T, np.eye(1, len(states))[0])
        seen = mixed(states.T / n)
        values.append([seen @ law, n * np.cov(seen, aweights=law, ddof=0)])
    exact = np.polynomial.polynomial.polyfit(1 / SIZES, values, 5)
    refined = mf.refine(mf.integrate(dimers, [0, 0.7]))
    assert_allclose(refined.coefficients["mixed"][:, 1], exact[:2, 0], rtol=1e-5)
    assert_allclose(refined.std(1)["mixed"][1] ** 2, exact[0, 1], rtol=1e-5)
    assert len(refined.plot(n=50).collections) == 1


@given(st.floats(1.001, 100))
def test_sis_in_closed_form_on_its_conserved_line(beta):
    refined = mf.refine(mf.equilibrium(sis.replace(beta=beta), guess=[1 / beta, 1 - 1 / beta]))
    assert_allclose(refined.covariance, np.array([[1, -1], [-1, 1]]) / beta, rtol=1e-9)
    assert_allclose(refined.bias, np.array([1, -1]) / (beta - 1), rtol=1e-9)


def test_derivative_in_a_parameter():
    def mean(source):
        return mf.refine(mf.equilibrium(dimers.replace(source=source))).metrics(5)["mixed"]

    assert jax.grad(mean)(0.5) == pytest.approx(float(slope(mean, 0.5, 1e-3)), rel=1e-7)


def test_a_schedule_must_be_passed_again():
    servers = mf.population([[1], [-1]], lambda x, p: [p.arrival, x[0]], [0], {"arrival": 2})
    schedule = {"arrival": lambda t: 1 + jnp.sin(t)}
    run = mf.integrate(servers, [0, 1, 5], schedule=schedule)
    # The counts are Poisson.
    assert_allclose(mf.refine(run, schedule=schedule).covariance[:, 0], run.xs, rtol=1e-6)
    with pytest.raises(mf.ModelError, match="schedule"):
        mf.refine(run)


def test_one_of_several_stable_equilibria_is_local():
    low, saddle, _ = mf.equilibria(gene)
    with pytest.warns(UserWarning, match="local"):
        assert "local" in repr(mf.refine(low))
    with pytest.raises(mf.ModelError, match="not stable"):
        mf.refine(saddle)


def one_state(rates, **options):
    return mf.equilibrium(mf.population([[1], [-1]], rates, [0.5], **options))


@pytest.mark.parametrize(
    ("eq", "message"),
    [
        (lambda: mf.equilibrium(cubic), "no jumps"),
        (lambda: mf.equilibrium(sis.replace(beta=1)), "non-hyperbolic"),
        (lambda: one_state(lambda x, p: [1.0, jnp.maximum(x[0], 2 * x[0] - 1)]), "kink"),
        (lambda: one_state(lambda x, p, n: [1 + n**-0.5, x[0]]), "powers of 1/n"),
        (lambda: sis, "takes one result"),
    ],
)
def test_refusals(eq, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.refine(eq())
