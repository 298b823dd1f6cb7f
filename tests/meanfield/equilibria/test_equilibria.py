import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import cubic, lorenz, replicator, sir, sirs, sis

import meanfield as mf


def kinds(model):
    return [eq.stability.kind for eq in mf.equilibria(model)]


@given(st.floats(-3, 3).filter(lambda r: abs(abs(r) - 2 / 3) > 1e-6), st.floats(-9, 9))
def test_cubic_against_its_companion_matrix(r, decades):
    roots = np.roots([-1 / 3, 0, 1, r])
    found = mf.equilibria(cubic.replace(r=r, speed=10**decades))
    assert_allclose([eq.x[0] for eq in found], np.sort(roots[roots.imag == 0].real), atol=1e-10)


@pytest.mark.parametrize("speed", [1, 1e-6])
def test_either_side_of_a_fold_and_on_it(speed):
    model = cubic.replace(speed=speed)
    assert kinds(model.replace(r=2 / 3 - 1e-12)) == ["stable", "unstable", "stable"]
    assert kinds(model.replace(r=2 / 3)) == ["non-hyperbolic", "stable"]
    assert kinds(model.replace(r=2 / 3 + 1e-12)) == ["stable"]


def test_boundary_points_count_by_their_stability():
    for beta, expected in [(2, ["stable", "unstable"]), (0.5, ["stable"])]:
        found = mf.equilibria(sis.replace(beta=beta))
        assert [eq.stability.kind for eq in found] == expected
        assert found[-1].x[1] == 0
        assert found.completeness.kind == "index sum passed"


def test_an_unbounded_space_gets_a_search_alone():
    found = mf.equilibria(lorenz)
    assert_allclose([eq.x[0] for eq in found], np.sqrt(72) * np.array([-1, 0, 1]))
    assert found.completeness.kind == "search"


competition = mf.ode(
    lambda x, p: x * (1 - p.matrix @ x), np.full(5, 0.1), {"matrix": np.eye(5)}, mf.Box(0, 1.5)
)


@given(st.integers(0, 1000))
@example(32)
@example(259)
def test_competing_species_against_every_subset(seed):
    matrix = np.eye(5) + np.random.default_rng(seed).uniform(0, 1.6, (5, 5)) * (1 - np.eye(5))
    subsets = [list(s) for k in range(6) for s in itertools.combinations(range(5), k)]
    alive = {
        tuple(s) for s in subsets if np.all(np.linalg.solve(matrix[s][:, s], np.ones(len(s))) > 0)
    }
    found = mf.equilibria(competition.replace(matrix=matrix))
    assert sorted(tuple(np.flatnonzero(eq.x)) for eq in found) == sorted(alive)
    assert found.completeness.kind == "index sum passed"


def test_nine_roots_hidden_in_forty_dimensions():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]

    def drift(x, p):
        y = turn @ x
        return jnp.append(y[:2] - y[:2] ** 3, (y[0] ** 2 - y[2:]) * np.arange(1, 39)) @ turn

    found = mf.equilibria(mf.ode(drift, np.full(40, 0.1)))
    assert sorted(eq.stability.unstable_dim for eq in found) == [0] * 4 + [1] * 4 + [2]


def test_a_continuum_is_named_and_isolated_points_are_kept():
    found = mf.equilibria(sir)
    assert (len(found), found.completeness.kind) == (0, "continuum")
    found = mf.equilibria(mf.ode(lambda x, p: x * (1 - x @ x), [0.1, 0.2]))
    assert "continuum" in repr(found)
    assert_allclose([eq.x for eq in found], [[0, 0]])


def test_a_drift_that_underflows_has_no_root_there():
    found = mf.equilibria(mf.ode(lambda x, p: x * jnp.exp(-x), [1.0], space=mf.Box(0)))
    assert ([eq.x[0] for eq in found], found.completeness.kind) == ([0], "search")


def test_the_index_sum_owns_up_to_a_missed_root():
    # The drift changes sign by a jump that repels, where no root can be found.
    model = mf.ode(lambda x, p: jnp.where(x < 0.5, 0.2, 0.8) - x, [0.2], space=mf.Box(0, 1))
    found = mf.equilibria(model)
    assert found.completeness.kind == "index sum failed"


def test_it_refuses_to_be_traced():
    with pytest.raises(mf.ModelError, match="guess=eq"):
        jax.jit(mf.equilibria)(cubic)


def test_new_values_compile_nothing(compiles_nothing):
    def use(model):
        mf.integrate(model, [0, 1e6])
        mf.sensitivity(mf.equilibrium(model), "I")
        return kinds(model)

    use(sis.replace(beta=0.5))
    with compiles_nothing():
        assert len(use(sis.replace(beta=np.float32(3), gamma=2))) == 2


def test_replicator_dynamics_live_on_their_simplex():
    (centre,) = [eq for eq in mf.equilibria(replicator) if eq.stability.kind == "stable"]
    assert_allclose(centre.stability.eigenvalues, [-1 / 3, -1 / 3])
    found = mf.equilibria(replicator.replace(payoff=np.eye(3)))
    assert (len(found), found.completeness.kind) == (7, "index sum passed")
    assert mf.equilibria(replicator.replace(payoff=0)).completeness.kind == "continuum"


@pytest.mark.parametrize("waning", [1, 1e-11, 1e-13])
def test_time_scales_far_apart_make_no_false_roots(waning):
    found = mf.equilibria(sirs.replace(waning=waning))
    assert_allclose([eq.metrics["I"] for eq in found], [0.5 * waning / (1 + waning), 0], rtol=1e-9)


def test_bratus_far_saddle():
    def drift(x, p):
        return jnp.diff(jnp.pad(x, 1), 2) * 41**2 + p.heat * jnp.exp(x)

    model = mf.ode(drift, np.zeros(40), {"heat": 1})
    assert kinds(model) == kinds(model.replace(heat=0.01)) == ["stable", "saddle"]
