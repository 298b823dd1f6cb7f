"""Laws of large models, whose coefficients are parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import meanfield as mf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def two_vessels(x, p):
    """x[0] + volume·x[1] is conserved. The rest is a chain that the second vessel feeds."""
    return jnp.append((x[1] - x[0]) * jnp.array([1, -1 / p.volume]), -jnp.diff(x[1:]))


@pytest.fixture(scope="module")
def vessels():
    """Built where the law looks like a plain sum. All entries tend to 1 / (1 + volume)."""
    return mf.ode(two_vessels, np.eye(1, 1100)[0], {"volume": 1})


@pytest.mark.parametrize("volume", [1, 3, 1e-9])
def test_a_coefficient_has_its_present_value_and_its_derivative(vessels, volume):
    eq = mf.equilibrium(vessels.replace(volume=volume))
    assert_allclose(eq.x, 1 / (1 + volume))
    assert_allclose(mf.sensitivity(eq)["volume"], -1 / (1 + volume) ** 2, rtol=1e-6)


def test_a_coefficient_of_zero_has_its_derivative():
    def drift(x, p):
        return jnp.append(x[0] * jnp.array([-1, p.gain]), 1 - x[2:])

    eq = mf.equilibrium(mf.ode(drift, np.ones(300), {"gain": 0}))
    assert_allclose(mf.sensitivity(eq)["gain"], np.eye(300)[1], atol=1e-12)


def test_compiled_code_follows_a_coefficient(vessels):
    def level(volume):
        return mf.equilibrium(vessels.replace(volume=volume), vessels.initial_state()).x[-1]

    assert_allclose(jax.jit(jax.value_and_grad(level))(3.0), [1 / 4, -1 / 16])


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-12, 3e7, 8e9]])
def test_an_epidemic_that_ends_beside_idle_states(units):
    def drift(x, p):
        s, i, r = x[:3] / np.array(units)
        flows = jnp.array([p.beta * s * i, i, r / 100])
        return jnp.append((jnp.roll(flows, 1) - flows) * np.array(units), 1 - x[3:])

    model = mf.ode(drift, np.r_[np.multiply(units, [0.9, 0.1, 0]), np.ones(1100)], {"beta": 0.5})
    eq = mf.equilibrium(model)
    assert_allclose(eq.x[:3] / np.array(units), [1, 0, 0])
    assert eq.stability.eigenvalues[0] == pytest.approx(-1 / 100)


def test_a_law_too_long_to_sample_gives_the_root_and_no_derivative():
    def drift(x, p):
        return (x.mean() - x) / jnp.ones(1100).at[0].set(p.volume)

    model = mf.ode(drift, np.eye(1, 1100)[0], {"volume": 2})
    volumes = np.array([2.0, 50.0])
    assert_allclose(mf.sweep(model, {"volume": volumes}).x[:, -1], volumes / (volumes + 1099))
    eq = mf.equilibrium(model)
    assert_allclose(eq.x, 2 / 1101)
    with pytest.raises(mf.SolverError):
        mf.sensitivity(eq)

    def compiled(volume):
        return mf.equilibrium(model.replace(volume=volume), model.initial_state(), throw=False)

    assert jax.jit(compiled)(1.0).status == mf.Status.CONTINUUM
