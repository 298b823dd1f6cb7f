"""The bound on rounding errors, against mpmath."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from meanfield._numerics.arrays import EPS
from meanfield._numerics.program import Code
from meanfield._numerics.rounding import rounding_error

NAMES = ["exp", "log", "log1p", "sin", "sqrt", "tanh"]
EXACT = SimpleNamespace(**{name: np.frompyfunc(getattr(mpmath, name), 1, 1) for name in NAMES})
EXACT.where, EXACT.maximum, EXACT.concatenate = np.where, np.maximum, np.concatenate
MATRIX = np.array([[1.0, -3, 2], [0.1, 0.7, -0.8], [-5, 0, 1e-3]])

FUNCTIONS = {
    "cancelling": lambda m, x: (x + 1) * (x + 1) - x * x - 2 * x - 1,
    "quotient": lambda m, x: x / (1 + x[::-1]) - 1 / x,
    "powers": lambda m, x: x**3 - m.sqrt(x) + x**0.7,
    "exp and log": lambda m, x: m.exp(-x) - 1 + m.log(x) * m.log1p(x),
    "flat": lambda m, x: 1 - m.tanh(x) + m.sin(x),
    "sums": lambda m, x: x.cumsum() - x.sum() * x.prod(),
    "matrix": lambda m, x: MATRIX @ (x * x) - x @ x,
    "moves": lambda m, x: m.concatenate([x[1:] / 3, -x[:1]]) + x[np.array([2, 2, 0])],
    "picks": lambda m, x: m.where(x > 1, abs(1 - x / 7), m.maximum(x / 3, 0.01)),
}


def bound_of(function):
    code = Code(jax.make_jaxpr(function)(np.ones(3)))
    return jax.jit(lambda x: (function(x), rounding_error(code, [x], EPS * jnp.abs(x))))


@functools.cache
def compiled(name):
    return bound_of(functools.partial(FUNCTIONS[name], jnp))


@pytest.mark.parametrize("name", FUNCTIONS)
@given(decades=st.tuples(*[st.floats(-8, 2)] * 3), moves=st.tuples(*[st.floats(-1, 1)] * 3))
def test_the_bound_holds_for_any_state_within_the_uncertainty(name, decades, moves):
    x = 1.01 * 10 ** np.array(decades)
    value, bound = map(np.asarray, compiled(name)(x))
    with mpmath.workdps(60):
        moved = np.array([a * (1 + mpmath.mpf(EPS) * move) for a, move in zip(x, moves)])
        assert np.all(abs(FUNCTIONS[name](EXACT, moved) - value) <= bound)


@pytest.mark.parametrize(
    ("function", "roundings"),
    [
        (lambda x: -x[::-1], lambda x: x[::-1]),
        (lambda x: x * x, lambda x: 3 * x**2),
        (lambda x: x - 1, lambda x: x + abs(x - 1)),
        (lambda x: 2 / x, lambda x: 4 / x),
        (jnp.exp, lambda x: (x + 1) * np.exp(x)),
        (lambda x: MATRIX @ x, lambda x: abs(MATRIX) @ x + abs(MATRIX @ x)),
        (lambda x: jnp.zeros(3).at[np.array([0, 0, 2])].add(x), lambda x: [7, 0, 14]),
        (lambda x: jnp.take(x, np.array([0, 1, 9]), fill_value=5), lambda x: [0.5, 3, 0]),
        (lambda x: 0 * x + 1, lambda x: 0 * x),
    ],
)
def test_the_bound_is_that_of_first_order_analysis(function, roundings):
    x = np.array([0.5, 3, 7])
    assert_allclose(bound_of(function)(x)[1] / EPS, roundings(x), rtol=1e-12)


def test_the_bound_scales_with_the_units():
    bound, x = bound_of(lambda x: x * x[::-1] / x.sum() - MATRIX @ x), np.array([0.5, 3, 7])
    assert_allclose(bound(2.0**-200 * x)[1], 2.0**-200 * bound(x)[1], rtol=1e-14)


def test_an_infinite_slope_or_a_branch_that_is_not_taken_leaves_it_finite():
    bound = bound_of(lambda x: jnp.sqrt(x) + jnp.where(x > 0, 1 / x, 0))
    assert np.isfinite(bound(np.array([0.0, 1, 2]))[1]).all()


def test_an_inner_solver_is_sampled():
    value, bound = bound_of(lambda x: jnp.linalg.solve(MATRIX, x))(np.array([0.5, 3, 7]))
    with mpmath.workdps(60):
        exact = np.array(list(mpmath.lu_solve(MATRIX.tolist(), [0.5, 3, 7])))
        assert np.all(abs(exact - np.asarray(value)) <= np.asarray(bound))
    assert np.all(bound < 1e-10 * np.abs(value).max())
