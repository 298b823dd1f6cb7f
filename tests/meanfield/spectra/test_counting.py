"""Unstable eigenvalues are counted, and new laws are seen, at every size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import meanfield as mf
from meanfield._bifurcations.curve import ImplicitCurve
from meanfield._bifurcations.points import bifurcations
from meanfield._bifurcations.tracer import trace
from meanfield._model.dynamics import Dynamics
from meanfield._model.varied import read_varied
from meanfield._spectra.cayley import survivor


def rotors(x, p):
    """1,000 blocks, of which one turns. With a `link` they form one ring."""
    a = jnp.asarray(-np.geomspace(1e-4, 1e4, 1000)).at[500].set(p.a)
    w, (u, v) = 1.0 * (np.arange(1000) == 500), x.T
    return jnp.stack([a * u - w * v + p.link * jnp.roll(v, 1), w * u + a * v + p.link * u], 1)


blocks = mf.ode(rotors, np.zeros((1000, 2)), {"a": 0.1, "link": 0})


@pytest.mark.parametrize("link", [0, 1e-6])
def test_an_oscillation_among_slow_modes(link):
    stability = mf.equilibrium(blocks.replace(link=link), np.zeros((1000, 2))).stability
    assert (stability.kind, stability.unstable_dim) == ("saddle", 2)
    assert_allclose(stability.eigenvalues[:2], [0.1 + 1j, 0.1 - 1j], atol=1e-5)
    damped = mf.equilibrium(blocks.replace(link=link, a=-1e-5)).stability
    assert damped.relaxation_time == pytest.approx(1e5, rel=1e-4)


def test_its_hopf_point():
    varied, low, high = read_varied(blocks, "a", (-0.5, 0.6))
    curve = ImplicitCurve(Dynamics(blocks), varied, low, high)
    (point,) = trace(curve, curve.seed(np.zeros(2000), -0.3, np.ones(2000)), bifurcations).points
    assert (point.kind, point.node.p) == ("hopf", pytest.approx(0, abs=1e-10))


@given(st.integers(0, 2**32), st.booleans())
def test_a_vector_survives_just_where_an_eigenvalue_is_unstable(seed, is_unstable):
    random = np.random.default_rng(seed)
    rates, turns = 10 ** random.uniform(-3, 3, (2, 15))
    rates[0] *= -1 if is_unstable else 1
    matrix = scipy.linalg.block_diag(*([[-a, w], [-w, -a]] for a, w in zip(rates, turns)))
    basis = np.eye(30) + random.normal(size=(30, 30)) / 10
    matrix = basis @ matrix @ np.linalg.inv(basis)

    def resolvent(shift):
        return np.linalg.inv(shift * np.eye(30) - matrix).dot

    left = survivor(resolvent, random.standard_normal(30), np.linalg.norm(matrix))
    assert (left is not None) == is_unstable


def test_an_invasion_through_a_mean_of_empty_entries():
    def drift(x, p):
        healthy, ill = x
        return jnp.stack([1 - healthy - 50 * ill, p.beta * healthy * ill.mean() - ill])

    start = np.outer([1, 0], np.ones(800))
    stability = mf.equilibrium(mf.ode(drift, start, {"beta": 3}), start).stability
    assert stability.eigenvalues[0] == pytest.approx(2)


def test_the_search_passes_over_a_saddle_with_two_unstable_directions():
    model = mf.ode(
        lambda x, p: jnp.concatenate([x[:2] - x[:2] ** 3, p.b - x[2:]]), np.zeros(258), {"b": 1}
    )
    compiled = jax.jit(lambda b: mf.equilibrium(model.replace(b=b)).x)
    for x in (mf.equilibrium(model).x, compiled(1.0)):
        assert_allclose(np.abs(x), 1)


def test_a_zero_rate_adds_a_law():
    def chains(x, p):
        flow = jnp.diff(x) * jnp.ones(300).at[82].set(p.k)
        return jnp.diff(jnp.pad(flow, 1))

    means = np.repeat([3.0, 1.0], [83, 218])
    waves = np.concatenate([np.cos(np.pi * (np.arange(n) + 0.5) / n) for n in (83, 218)])
    model = mf.ode(chains, means + waves, {"k": 1})
    for guess in (means + waves, None):
        eq = mf.equilibrium(model.replace(k=0), guess)
        assert_allclose(eq.x, means)
        assert eq.stability.kind == "stable"
    with pytest.raises(mf.SolverError, match="jumps with it"):
        mf.sensitivity(eq)
    swept = mf.sweep(model, {"k": [0, 1]}).x
    assert_allclose(swept, [means, np.full(301, means.mean())])


def test_a_law_that_cannot_be_used_is_owned_up_to():
    def drift(x, p):
        flows = jnp.diff(x[:140].reshape(-1, 2)) * jnp.array([1, -2])
        return jnp.append(flows, 1 - x[140:])

    with pytest.warns(UserWarning, match="over 64 totals"):
        mf.equilibrium(mf.ode(drift, np.ones(1101)), np.ones(1101))
