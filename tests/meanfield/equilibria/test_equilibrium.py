import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from drawn.rest import sir_network
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import cubic, finite_queue, lorenz, sir, sis, vessels

import meanfield as mf


@given(st.floats(0.01, 100).filter(lambda r: abs(r - 1) > 1e-3), st.floats(-9, 9))
def test_sis_is_stable_on_any_time_scale(ratio, decades):
    speed = 10**decades
    eq = mf.equilibrium(sis.replace(beta=ratio * speed, gamma=speed))
    assert_allclose(eq.metrics["I"], max(0, 1 - 1 / ratio), rtol=1e-12)
    assert eq.stability.kind == "stable"
    assert_allclose(eq.stability.relaxation_time, 1 / (speed * abs(ratio - 1)), rtol=1e-9)


def test_a_guess_gives_the_root_near_it_and_sets_the_totals():
    assert_allclose(mf.equilibrium(sis, guess=[0.999, 0.001]).x, [1, 0])
    doubled = mf.equilibrium(sis, guess={"S": 0.6, "I": 1.4})
    assert_allclose(doubled.x, [0.5, 1.5])
    assert_allclose(mf.equilibrium(sis.replace(beta=4), guess=doubled).x, [0.25, 1.75])


def test_an_unstable_start_is_left_and_an_unstable_root_beats_none():
    at_rest = jax.tree.map(lambda a: a * (a != 0.1), cubic)
    assert at_rest.initial_state() == 0
    assert mf.equilibrium(at_rest).stability.kind == "stable"
    assert mf.equilibrium(lorenz).stability.kind == "saddle"


def test_derivatives_under_jit_and_vmap():
    def infected(beta):
        return mf.equilibrium(sis.replace(beta=beta)).metrics["I"]

    betas = jnp.array([1.5, 4.0])
    both = jax.jit(jax.vmap(lambda b: (jax.grad(infected)(b), jax.hessian(infected)(b))))(betas)
    assert_allclose(both, [1 / betas**2, -2 / betas**3], rtol=1e-10)


def test_derivatives_follow_a_law_that_depends_on_the_parameters():
    def level(volume):
        return mf.equilibrium(vessels.replace(volume=volume)).x[0]

    volume = jnp.array([2.0, 3.0])
    assert_allclose(mf.sensitivity(mf.equilibrium(vessels))["volume"][0], [3 / 25, -2 / 25])
    assert_allclose(jax.hessian(level)(volume), jax.hessian(lambda v: v[0] / v.sum())(volume))


def test_a_traced_value_may_hide_in_a_closure():
    def root(a):
        return mf.equilibrium(mf.ode(lambda x, p: a - x**2, 1.0)).x

    assert_allclose(jax.grad(root)(4.0), 0.25)


def test_sensitivity_of_names_and_functions():
    eq = mf.equilibrium(sis)
    assert_allclose(list(mf.sensitivity(eq, "I").values()), [0.25, -0.5])
    assert_allclose(mf.sensitivity(eq, lambda x, p: p.gamma * x.I)["gamma"], 0, atol=1e-14)
    with pytest.raises(mf.ModelError, match=r"Unknown metric 'R'.*Known: S, I"):
        mf.sensitivity(eq, "R")
    with pytest.raises(mf.SolverError, match="bifurcation"):
        mf.sensitivity(mf.equilibrium(sis.replace(beta=1)), "I")


def test_on_a_continuum_the_answer_is_where_the_flow_ends():
    eq = mf.equilibrium(sir)
    assert_allclose(
        eq.metrics["S"], -scipy.special.lambertw(-1.98 * np.exp(-2)).real / 2, rtol=1e-8
    )
    assert eq.stability.kind == "non-hyperbolic"
    assert_allclose(
        mf.equilibrium(sir.replace(beta=50)).metrics["S"], 0.99 * np.exp(-50), rtol=1e-6
    )
    with pytest.raises(mf.SolverError, match="continuum"):
        jax.grad(lambda beta: mf.equilibrium(sir.replace(beta=beta)).metrics["S"])(2.0)


def test_no_root_is_an_error_or_a_status():
    model = mf.ode(lambda x, p: p.a + x, [1.0], {"a": 1}, mf.Box(0))
    with pytest.raises(mf.SolverError, match="No equilibrium"):
        mf.equilibrium(model)
    batch = jax.vmap(lambda a: mf.equilibrium(model.replace(a=a), throw=False))(jnp.array([1, -2]))
    assert list(batch.status) == [mf.Status.NOT_CONVERGED, mf.Status.OK]
    assert_allclose(batch.x, [[np.nan], [2]])


def test_tiny_entries_keep_their_relative_accuracy():
    def rates(x, p):
        tails = jnp.concatenate([jnp.ones(1), x, jnp.zeros(1)])
        return jnp.concatenate([p.load * (tails[:-2] ** 2 - x**2), x - tails[2:]])

    jumps = np.vstack([np.eye(20), -np.eye(20)])
    two_choices = mf.population(jumps, rates, np.zeros(20), {"load": 0.9})
    assert_allclose(mf.equilibrium(two_choices).x[:10], 0.9 ** (2 ** np.arange(1, 11) - 1), 1e-10)


@pytest.mark.parametrize(("size", "load"), [(300, 0.01), (1600, 0.5)])
def test_gap_of_a_long_chain_whose_tail_underflows(size, load):
    stability = mf.equilibrium(finite_queue(size, load)).stability
    gap = 1 + load - 2 * np.sqrt(load) * np.cos(np.pi / size)
    assert stability.kind == "stable"
    assert_allclose(stability.eigenvalues[0], -gap, rtol=1e-9)


def test_large_model_is_solved_and_differentiated_without_a_dense_matrix():
    eq = mf.equilibrium(finite_queue(2600, 0.9))
    assert_allclose(eq.x[:200], 0.1 * 0.9 ** np.arange(200), rtol=1e-9)
    assert_allclose(mf.sensitivity(eq, lambda x, p: jnp.arange(2600) @ x)["load"], 100, rtol=1e-7)


@pytest.mark.parametrize(
    ("rho", "kind", "unstable"),
    [(10, "stable", 0), (470 / 19, "non-hyperbolic", 0), (470 / 19 + 1e-8, "saddle", 2)],
)
def test_lorenz_at_its_hopf_point(rho, kind, unstable):
    stability = mf.equilibrium(lorenz.replace(rho=rho), guess=[7, 7, rho]).stability
    assert (stability.kind, stability.unstable_dim) == (kind, unstable)


def test_a_slow_mode_beside_a_fast_one_is_still_stable():
    model = mf.ode(lambda x, p: jnp.array([1e6, 1e-6]) * (1 - x), [0, 0])
    assert_allclose(mf.equilibrium(model).stability.relaxation_time, 1e6)


def test_no_derivative_in_a_rate_of_zero_that_holds_a_law_up():
    model = mf.ode(lambda x, p: [p.a - x[0], -p.leak * x[1]], [0, 1], {"a": 2, "leak": 0})
    with pytest.raises(mf.SolverError, match="'leak'") as caught:
        mf.sensitivity(mf.equilibrium(model))
    assert_allclose(caught.value.partial["a"], [1, 0])


def under_vmap(model, name, values):
    return jax.vmap(lambda v: mf.equilibrium(model.replace(**{name: v}), throw=False))(values)


@pytest.mark.parametrize("model", [sir, sir_network(4)], ids=["ode", "network"])
def test_compiled_code_gives_no_arbitrary_point_of_a_continuum(model):
    batch = under_vmap(model, "beta", np.geomspace(0.01, 50, 40))
    assert np.all(batch.status == mf.Status.CONTINUUM)


def test_compiled_code_keeps_a_multiple_root_that_is_isolated():
    def drift(x, p):
        y = x[0] - p.c[0]
        return [p.c[1] * y**2 + p.c[2] * y**3, 1 + y - x[1]]

    rows = np.array([[0, -1, 0], [0, 0, -1], [0.3, 0, -1], [0.3, -1, 0], [0.2, 1, 0], [1, 0, -1]])
    batch = under_vmap(mf.ode(drift, [1, 1], {"c": rows[0]}), "c", rows)
    assert_allclose(batch.x[:, 0], rows[:, 0], atol=1e-12)
