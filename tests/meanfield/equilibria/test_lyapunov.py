import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import figure_1, sis

import meanfield as mf


def test_a_true_function_holds_and_a_nearly_true_one_does_not():
    # The function g of another network, given as a parameter so that both share one compilation.
    model = mf.ode(
        lambda x, p: figure_1.drift(x),
        figure_1.initial_state(),
        {"arrival": [0.68, 9]},
        mf.Simplex(),
        lyapunov=lambda x, p: figure_1.replace(**p).lyapunov(x),
    )
    assert mf.check_lyapunov(model).holds
    wrong = model.replace(arrival=[0.69, 9])
    check = mf.check_lyapunov(wrong)
    x = check.worst_state
    assert not check.holds
    assert x.min() >= 0
    assert_allclose(x.sum(), 1)
    assert jax.grad(wrong.lyapunov)(x) @ wrong.drift(x) > 0


def test_climbing_finds_a_rise_that_samples_miss():
    def drift(x, p):
        return x * (1.01 * jnp.exp(-jnp.sum((x - 0.7) ** 2)) - 1)

    model = mf.ode(drift, np.zeros(8), space=mf.Box(-2, 2))
    check = mf.check_lyapunov(model, lambda x, p: x @ x)
    assert not check.holds
    assert np.sum((check.worst_state - 0.7) ** 2) < np.log(1.01)


def test_a_missing_function_is_named():
    with pytest.raises(mf.ModelError, match="no Lyapunov function"):
        mf.check_lyapunov(sis)


def test_hessian_ignores_directions_off_the_tangent_space():
    curvature = mf.equilibrium(sis).hessian(lambda x, p: x.I**2 - 9 * (x.S + x.I) ** 2)
    assert curvature.kind == "minimum"
    assert_allclose(curvature.eigenvalues, [1])


def test_hessian_eigenvalues_over_twenty_decades():
    eq = mf.equilibria(figure_1)[0]
    x, counts, n = np.asarray(eq.x), figure_1.states, 22
    with mpmath.workdps(60):
        weights = mpmath.diag([1 / mpmath.mpf(float(load)) for load in eq.metrics["load"]])
        full = mpmath.diag([1 / mpmath.mpf(share) for share in x])
        full -= mpmath.matrix(counts) * weights * mpmath.matrix(counts.T)
        centring = mpmath.eye(n) - mpmath.ones(n) / n
        exact = sorted(map(float, mpmath.eigsy(centring * full * centring, eigvals_only=True)))
    assert_allclose(eq.hessian().eigenvalues, exact[1:], rtol=1e-8)


def test_a_narrow_wedge_beside_a_stiff_saddle():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    matrix = turn * np.r_[0.01, -np.logspace(0, 4, 9)] @ turn.T
    assert not mf.check_lyapunov(mf.ode(lambda x, p: matrix @ x, np.ones(10)), lambda x, p: x @ x)
