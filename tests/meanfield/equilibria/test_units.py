"""No answer depends on the units of an entry, of time or of a parameter, nor on a range."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import POINT_FAMILIES, ROOT_FAMILIES, check_points, check_roots
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import meanfield as mf

drawn = settings(max_examples=int(os.environ.get("MODELS_PER_FAMILY", 5)))
IDLE = int(os.environ.get("IDLE_STATES", 0))
seeds = st.integers(0, 2**32)


@pytest.mark.parametrize("family", ROOT_FAMILIES)
@drawn
@given(seeds)
def test_equilibria_of_a_family(family, seed):
    model, *answer = ROOT_FAMILIES[family](np.random.default_rng(seed))
    check_roots(model.replace(idle=IDLE * (model.shape != "simplex")), *answer)


@pytest.mark.parametrize("family", POINT_FAMILIES)
@drawn
@given(seeds)
def test_bifurcations_of_a_family(family, seed):
    model, *answer = POINT_FAMILIES[family](np.random.default_rng(seed))
    check_points(model.replace(idle=IDLE), *answer)


def test_a_step_does_not_pass_over_a_narrow_s_by_chance():
    check_points(*POINT_FAMILIES["cubic"](np.random.default_rng(2253868)))


def places(diagram):
    return [(point.kind, point.parameter) for point in diagram.points]


def folds(*values, rel):
    return [("fold", pytest.approx(value, rel=rel, abs=0)) for value in values]


def test_a_large_entry_does_not_excuse_a_small_one():
    model = mf.ode(lambda x, p: [p.a - x[0] ** 2, 1e10 - x[1]], [0.1, 1e10], {"a": 1})
    assert_allclose(mf.equilibrium(model, guess=[0.1, 1e10]).x, [1, 1e10], rtol=1e-15)
    failed = mf.equilibrium(model.replace(a=-1), guess=[0.1, 1e10], throw=False)
    assert failed.status is mf.Status.NOT_CONVERGED


def test_capacities_far_apart():
    found = mf.equilibria(mf.ode(lambda x, p: x * (1 - x / np.array([1, 1e13])), [0.1, 0.1]))
    assert_allclose([eq.x for eq in found], [[0, 0], [0, 1e13], [1, 0], [1, 1e13]], rtol=1e-15)


def test_close_roots_are_resolved_or_said_not_to_be():
    def drift(x, p):
        y = x - 1
        expanded = x**3 - 3 * x**2 + (3 - p.gap**2) * x - (1 - p.gap**2)
        return -jnp.where(p.factored, y * (y - p.gap) * (y + p.gap), expanded)

    model = mf.ode(drift, [0.3], {"gap": 2e-6, "factored": 1}, mf.Box(0, 2))
    found = mf.equilibria(model)
    assert_allclose([eq.x[0] - 1 for eq in found], [-2e-6, 0, 2e-6], atol=1e-15)
    assert found.completeness.kind == "index sum passed"
    (blurred,) = found = mf.equilibria(model.replace(factored=0))
    assert blurred.stability.kind == "non-hyperbolic"
    assert "may stand for several" in found.completeness


def test_a_fractional_power_of_an_entry_that_rests_at_zero():
    def drift(x, p):
        m, protein, r = x
        return [p.basal + 40 * r**0.7 / (1 + r**0.7) - 0.6 * m, 28 * m - protein / 2, p.feed - r]

    model = mf.ode(drift, [1, 1, 1], {"basal": 1, "feed": 0}, mf.Box(0))
    (eq,) = mf.equilibria(model)
    assert_allclose(eq.x, [5 / 3, 280 / 3, 0], rtol=1e-14)
    assert_allclose(eq.stability.eigenvalues, [-0.5, -0.6, -1])
    with pytest.raises(mf.SolverError, match="'feed' is not finite") as caught:
        mf.sensitivity(eq)
    assert_allclose(caught.value.partial["basal"], [5 / 3, 280 / 3, 0])
    assert_allclose(jax.grad(lambda b: mf.equilibrium(model.replace(basal=b)).x[1])(1.0), 280 / 3)
    (branch,) = mf.continuation(model, "basal", (0.5, 2)).branches
    assert_allclose(branch.xs, np.outer(branch.parameter, [5 / 3, 280 / 3, 0]), rtol=1e-13)
    assert branch.stable.all()


def test_a_drift_that_fades_below_rounding_has_no_root_there():
    with pytest.raises(mf.SolverError, match="No equilibrium"):
        mf.equilibrium(mf.ode(lambda x, p: 1 - jnp.tanh(x), [0.0]))


def test_a_small_total_beside_a_large_one():
    enzyme = mf.reactions(
        {
            "S + E -> C": lambda x, p: x.S * x.E,
            "C -> S + E": lambda x, p: x.C,
            "C -> P + E": lambda x, p: x.C,
            "P -> S": lambda x, p: 1e-12 * x.P,
        },
        x0={"S": 1, "E": 1e-12, "C": 0, "P": 0},
    )
    s, e, c, p = mf.equilibrium(enzyme).x
    assert_allclose([e + c, s + c + p, s * e, c], [1e-12, 1, 2 * c, 1e-12 * p], rtol=1e-13)


def test_a_slow_mode_keeps_its_digits_beside_a_fast_one():
    matrix = np.array([[-2.0, 1], [1, -1]]) * np.array([[1e12], [1e-12]])
    stability = mf.equilibrium(mf.ode(lambda x, p: matrix @ (x - 1), [0, 0])).stability
    assert stability.kind == "stable"
    assert_allclose(stability.eigenvalues, [-0.5e-12, -2e12], rtol=1e-12)


def test_folds_that_a_wide_range_would_hide():
    def drift(x, p):
        switch = x**2 / (1 + x**2)
        return jnp.where(p.grazed, p.r * x * (1 - x / 1000) - switch, p.r + 1.6 * switch - x)

    model = mf.ode(drift, [1.0], {"r": 1, "grazed": 1}, mf.Box(0))
    assert places(mf.continuation(model, "r", (1e-5, 10))) == folds(0.003999984, 0.500501, rel=1e-6)
    switch = mf.continuation(model.replace(grazed=0), "r", (0, 1e4))
    assert places(switch) == folds(0.173740, 0.180573, rel=3e-6)


def test_folds_next_to_a_cusp_and_a_branch_point_that_is_none():
    model = mf.ode(
        lambda x, p: p.r + p.slope * x - x**3, [1.0], {"r": 0, "slope": 9e-8}, mf.Box(-5, 5)
    )
    fold = np.sqrt(4 * 9e-8**3 / 27)
    assert places(mf.continuation(model, "r", (-1, 1))) == folds(-fold, fold, rel=1e-9)
    # The pitchfork is broken, however slightly.
    broken = mf.continuation(model.replace(r=1e-12), "slope", (-1, 1))
    assert places(broken) == folds(3 * (1e-12 / 2) ** (2 / 3), rel=1e-9)
    assert len(broken.branches) == 2


def test_a_last_digit_does_not_excuse_two_equations_that_disagree():
    def drift(x, p):
        burning = p.D * (1 - x[0]) * jnp.exp(x[1])  # at x[0] = 1, a last digit makes this anything
        return [burning - x[0], 14 * burning - 3 * x[1]]

    reactor = mf.ode(drift, [0.0, 0], {"D": 0.29})
    (eq,) = found = mf.equilibria(reactor)
    assert found.completeness.kind == "search"
    assert_allclose(3 * eq.x[1], 14 * eq.x[0])
    # At a fold, x(1 − x) = 3/14 and D = x·exp(−14x/3)/(1 − x).
    x = 0.5 + np.sqrt(1 / 28) * np.array([1, -1])
    expected = folds(*(x * np.exp(-14 * x / 3) / (1 - x)), rel=1e-10)
    assert places(mf.continuation(reactor, "D", (0, 0.3)))[:2] == expected


@pytest.mark.parametrize("kinked", [0, 1])
def test_a_fold_at_zero_among_terms_that_are_not(kinked):
    def drift(x, p):
        return p.r - jnp.where(p.kinked, jnp.abs(x - 1), x**2 - 2 * x + 1)

    diagram = mf.continuation(mf.ode(drift, [0.5], {"r": 1, "kinked": kinked}), "r", (-1, 1))
    assert places(diagram) == [("fold", pytest.approx(0, abs=1e-10 if kinked else 1e-15))]
    assert len(diagram.branches) == 1


def test_a_branch_of_double_roots_is_owned_up_to():
    model = mf.ode(lambda x, p: -((x - p.r) ** 2) * (x - 5), [0.5], {"r": 1})
    diagram = mf.continuation(model, "r", (1, 2))
    assert len(diagram.branches) == 1
    assert "multiple all along" in repr(diagram)


def test_a_cusp_in_awkward_units():
    def drift(x, p):
        y = x / 1e-10 - 3
        return p.a / 1e7 + 1e5 * p.b * y - y**3

    diagram = mf.continuation(mf.ode(drift, [1.0], {"a": 0, "b": 1e-5}), "a", (-1e7, 1e7))
    assert_allclose(
        diagram.fold_curves("b", (-1e-5, 2e-5)).cusps / [1e7, 1e-5], [[0, 0]], atol=1e-9
    )


def test_the_calls_share_the_kernels_of_the_model(compilations):
    model = mf.ode(lambda x, p: p.r - x**3 - 0.25 * x, [0.5], {"r": 1})
    mf.equilibrium(model), mf.equilibrium(model, guess=[2.0]), mf.equilibria(model)
    mf.sensitivity(mf.equilibrium(model)), mf.equilibrium(model).stability
    jax.grad(lambda r: mf.equilibrium(model.replace(r=r)).x[0])(1.0)
    assert compilations().count("jit(dense_jacobian)") == 1
    assert compilations().count("jit(rounded_drift)") == 1
    assert "jit(_traced)" not in compilations()


def test_a_drift_that_only_tends_to_zero_at_a_bound_has_no_root_beside_it():
    gompertz = mf.ode(lambda x, p: x * jnp.log(p.K / x), [0.5], {"K": 2}, mf.Box(0, np.inf))
    assert [float(eq.x[0]) for eq in mf.equilibria(gompertz)] == [pytest.approx(2)]
