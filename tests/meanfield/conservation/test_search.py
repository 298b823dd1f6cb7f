import families
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import meanfield as mf
from meanfield._conservation.null_space import null_space
from meanfield._model.dynamics import Dynamics
from meanfield._roots.equation import equation_of


def coefficients(laws, size):
    return laws.echelon(np.ones(size)).coefficients


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(st.integers(0, 2**32 - 1), st.integers(1, 3), st.sampled_from([0, 6, 12]))
def test_the_null_space_in_any_units(seed, count, decades):
    random = np.random.default_rng(seed)
    laws = np.hstack([np.eye(count), random.integers(1, 4, (count, 6 - count))])
    basis, units = scipy.linalg.null_space(laws).T, 10 ** random.uniform(-decades, decades, 6)
    shares = random.standard_normal((30, len(basis))) * 10 ** random.uniform(-6, 6, (30, 1))
    found = coefficients(
        null_space(shares @ basis * units, abs(shares) @ abs(basis) * units).laws, 6
    )
    found = found * units / abs(found * units).max(axis=1, keepdims=True)
    assert len(found) == count
    assert_allclose(found @ basis.T, 0, atol=1e-12)


@pytest.mark.parametrize(("leak", "count"), [(0, 1), (1e-200, 0), (1, 0)])
def test_a_populations_laws_are_exact_however_slow_a_leak(leak, count):
    rates = {"2 A -> B": lambda x, p: x.A**2, "B -> 2 A": lambda x, p: x.B}
    rates["B ->"] = lambda x, p: p.leak * x.B
    laws = equation_of(Dynamics(mf.reactions(rates, {"A": 1, "B": 1}, {"leak": leak}))).laws
    found = coefficients(laws, 2)
    assert (found / found[:, :1]).tolist() == [[1, 2]] * count


def test_a_parameter_may_be_a_coefficient():
    model = mf.ode(
        lambda x, p: (x[1] - x[0]) * jnp.array([1, -1 / p.volume]), [1, 0], {"volume": 1}
    )
    ((first, second),) = coefficients(equation_of(Dynamics(model.replace(volume=np.pi))).laws, 2)
    assert second / first == pytest.approx(np.pi, rel=1e-13)


def test_idle_states_do_not_swamp_a_small_coefficient():
    model, *_ = families.replicator(np.random.default_rng(3))
    eq = mf.equilibrium(model.replace(idle=260))
    assert np.sum(eq.x[:4] / model.units) == pytest.approx(1, rel=1e-10)


@pytest.mark.filterwarnings("error::UserWarning")
def test_slow_entries_beside_a_fast_one_are_no_laws():
    speeds = np.r_[1e20, np.ones(1100)]
    eq = mf.equilibrium(mf.ode(lambda x, p: speeds * (2 - x), np.ones(1101)))
    assert_allclose(eq.x, 2)
    assert eq.stability.kind == "stable"
