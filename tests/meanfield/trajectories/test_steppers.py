"""Single steps of each method, against closed forms and the order conditions."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

from meanfield._trajectories.steppers import explicit
from meanfield._trajectories.steppers.base import Polynomial
from meanfield._trajectories.steppers.rosenbrock import rodas5p_step

SCRIPT = Path(__file__).parents[3] / "scripts" / "stabilised_tableau.py"
START, NO_NOISE = np.ones(1), np.zeros(1)


def rodas(f, h):
    def resolvent(shift):
        slope = jax.jacfwd(f, 1)(0.0, START)[0, 0]
        return (lambda b: b / (shift - slope),) * 2

    return rodas5p_step(f, 0.0, h, START, resolvent, NO_NOISE)


def runge_kutta(stabilised):
    method = explicit.RungeKutta(stabilised)
    return lambda f, h: method.step(f, 0.0, h, START, f(0.0, START), NO_NOISE)


METHODS = {
    "Tsit5": runge_kutta(None),
    "Tsit5 beside the stabilised": runge_kutta(np.False_),
    "stabilised": runge_kutta(np.True_),
    "Rodas5P": rodas,
}


def dense(step, h, share):
    return Polynomial(0.0, h, START, step.k, step.weights).evaluate(share * h)[0]


def amplification(name, z):
    return jax.jit(jax.vmap(lambda z: METHODS[name](lambda t, y: z * y, 1.0).y1[0]))(z)


@pytest.mark.parametrize(
    ("name", "h", "order", "dense_order", "estimate_order"),
    [
        ("Tsit5", 0.2, 5, 4, 4),
        ("Tsit5 beside the stabilised", 0.2, 5, 4, 4),
        ("stabilised", 0.01, 4, 3, 3),
        ("Rodas5P", 0.02, 5, 4, 4),
    ],
)
def test_orders_of_convergence(name, h, order, dense_order, estimate_order):
    def f(t, y):
        return y**2 + t if order == 4 or name == "Rodas5P" else jnp.cos(t) * y

    @jax.jit
    def results(h):
        step = METHODS[name](f, h)
        return step.y1[0], dense(step, h, 0.3), step.error[0], dense(step, h, 1.0)

    def errors(h):
        options = {"rtol": 3e-14, "atol": 1e-15}
        end, inside = (
            scipy.integrate.solve_ivp(jax.jit(f), (0, t), np.array(START), "DOP853", **options).y[
                0, -1
            ]
            for t in (h, 0.3 * h)
        )
        y1, between, estimate, dense_end = results(h)
        assert dense_end == pytest.approx(float(y1), rel=1e-14)
        return np.array([y1 - end, between - inside, estimate])

    local_orders = np.log2(np.abs(errors(h) / errors(h / 2)))
    assert_allclose(local_orders[1:], np.array([dense_order, estimate_order]) + 1, atol=0.3)
    # Tsit5's leading error term is so small that the next one shows until rounding does.
    assert order + 1 - 0.3 < local_orders[0] < order + 2


def test_rodas5p_is_stable_on_the_left_and_damps_the_fastest_modes():
    z = -np.geomspace(1e-3, 1e12, 200)
    factors = amplification("Rodas5P", z)
    assert np.abs(factors).max() < 1
    assert np.abs(z * factors)[z < -1e3].max() < 100  # R(z) falls like 1/z


def test_rodas5p_follows_a_slow_solution_with_any_stiffness():
    """Prothero and Robinson's equation, whose solution is cos t."""

    @jax.vmap
    def errors(rate):
        step = rodas(lambda t, y: -rate * (y - jnp.cos(t)) - jnp.sin(t), 0.1)
        return step.y1[0] - np.cos(0.1), dense(step, 0.1, 0.5) - np.cos(0.05), step.error[0]

    end, middle, estimate = np.abs(jax.jit(errors)(np.geomspace(1, 1e12, 13)))
    assert end.max() < 1e-7 and end[-1] < 1e-13
    assert middle.max() < 1e-6 and np.all(middle < 3 * estimate)


def test_stabilised_method_has_order_4_and_a_long_stability_interval():
    assert np.abs(amplification("stabilised", np.linspace(-44, -0.4, 200))).max() < 0.75
    exact = scipy.integrate.solve_ivp(
        lambda t, x: x**2 + t, (0, 0.02), [1], "DOP853", [0.01, 0.02], rtol=1e-13, atol=1e-15
    )
    step = jax.jit(lambda h: METHODS["stabilised"](lambda t, x: x**2 + t, h).y1[0])
    short, long = (step(h) - x for h, x in zip(exact.t, exact.y[0]))
    assert_allclose(long / short, 2**5, rtol=0.1)


def test_the_script_derives_the_stabilised_tableau():
    script, tableau = runpy.run_path(str(SCRIPT)), explicit.STABILISED
    stages = tableau.a[2:, 2:][np.tril_indices(5, -1)]
    a = script["butcher"](stages)
    assert_allclose(script["SUBSTEPS"], explicit.SUBSTEPS, rtol=0)
    assert_allclose(script["derive_stages"](), stages, rtol=1e-10)
    assert_allclose(script["derive_error"](a), tableau.error[2:], rtol=1e-10)
    assert [len(script["trees"](order)) for order in range(1, 6)] == [1, 1, 2, 4, 9]
    assert_allclose(script["defects"](a, 1, 2, 3, 4), 0, atol=1e-15)
    z = -tableau.stability_boundary * np.r_[np.linspace(1e-3, 1, 1000), 1.01]
    sizes = np.abs(script["stability"](a, z))
    assert sizes[:-1].max() < 1 < sizes[-1]
