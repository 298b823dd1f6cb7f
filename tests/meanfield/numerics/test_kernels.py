import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import meanfield as mf
from meanfield._numerics.kernels import Kernel


def _mixed(weights, x, y):
    return {"outer": jnp.outer(weights * x, y), "positive": x.sum() > 0}


@pytest.mark.parametrize("batch", [(), (0,), (1,), (7,), (256,), (257,), (3, 200)])
def test_any_batch_gives_the_rows_one_by_one(batch):
    x, y = np.random.default_rng(0).standard_normal((*batch, 3)), np.array([1.0, -2])
    result = Kernel(_mixed, np.array([1.0, 2, 3]))(x, y)
    assert_allclose(result["outer"], (x * [1, 2, 3])[..., None] * y, rtol=1e-15)
    assert_array_equal(result["positive"], x.sum(axis=-1) > 0, strict=True)


def test_one_compilation_serves_every_batch_and_every_fixed_value(compiles_nothing):
    Kernel(_mixed, np.ones(2))(np.ones(2), np.ones(1))
    with compiles_nothing():
        result = Kernel(_mixed, np.array([2.0, 3]))(np.ones((300, 2)), np.ones((300, 1)))
    assert_array_equal(result["outer"][-1], [[2], [3]])


def test_a_kernel_runs_on_known_values_inside_jit():
    kernel, seen = Kernel(_mixed, np.ones(2)), []
    jax.jit(lambda: seen.append(kernel(np.ones(2), np.array([5.0]))["outer"]))()
    assert_array_equal(seen, [[[5], [5]]])


def test_every_search_shares_the_kernels_of_a_model(compilations):
    model = mf.ode(lambda x, p: p.a - x**11 - x, [0.0], {"a": 2})
    assert mf.equilibrium(model).stability.kind == "stable"
    assert len(mf.equilibria(model)) == 1
    assert jax.grad(lambda a: mf.equilibrium(model.replace(a=a)).x[0])(2.0) == pytest.approx(1 / 12)
    names = compilations()
    assert names.count("jit(dense_jacobian)") == names.count("jit(rounded_drift)") == 1
    assert "jit(_traced)" not in names
