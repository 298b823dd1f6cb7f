import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import figure_1, sis

import meanfield as mf
from meanfield._equilibria import curvature
from systems import LocalChoice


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
    found = mf.equilibrium(sis).hessian(lambda x, p: x.I**2 - 9 * (x.S + x.I) ** 2)
    assert found.kind == "minimum"
    assert_allclose(found.eigenvalues, [1])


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


def test_extreme_eigenvalues_match_the_dense_ones_over_twenty_decades(monkeypatch):
    for eq in mf.equilibria(figure_1):
        dense = eq.hessian()
        with monkeypatch.context() as patch:
            patch.setattr(curvature, "DENSE_LIMIT", 0)
            large = eq.hessian()
        assert (large.kind, large.negative_dim) == (dense.kind, dense.negative_dim)
        assert_allclose(large.eigenvalues, dense.eigenvalues[[0, -1]], rtol=1e-8)


@pytest.mark.parametrize(
    ("first", "rest", "kind", "negative", "ends"),
    [
        (1, 1, "minimum", 0, [2, 2]),
        (-1, -1, "maximum", 18_527, [-2, -2]),
        (-3, 1, "saddle", 3, [-6, 2]),
        (5, 0, "degenerate", 0, [0, 10]),
    ],
)
def test_hessian_of_the_pair_approximation_under_heavy_load(first, rest, kind, negative, ends):
    eq = mf.equilibrium(LocalChoice(0.95))
    weights = np.where(np.arange(eq.x.size) < 3, first, rest)
    found = eq.hessian(lambda x, p: weights @ x**2)
    assert (found.kind, found.negative_dim) == (kind, negative)
    assert_allclose(found.eigenvalues, ends, rtol=1e-9)


def test_a_large_hessian_says_what_it_does_not_have():
    eq = mf.equilibrium(LocalChoice(0.95))
    weights = np.where(np.arange(eq.x.size) % 2, 1, -1)
    found = eq.hessian(lambda x, p: weights @ x**2)
    assert found.kind == "saddle" and "at least 8" in repr(found) and found.plot().lines
    for name, message in [("negative_dim", "At least 8"), ("matrix", "not formed")]:
        with pytest.raises(mf.ModelError, match=message):
            getattr(found, name)
