"""The verifier, on points that no search has chosen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import meanfield as mf
from meanfield._model.dynamics import Dynamics
from meanfield._roots.equation import equation_of
from meanfield._roots.verify import verify

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def verdict(model, x):
    return verify(equation_of(Dynamics(model)), np.array(x, float))


@given(st.floats(-12, 12), st.floats(-12, 12))
def test_a_root_passes_and_a_near_miss_fails_in_any_units(state, speed):
    params = {"unit": 10**state, "speed": 10**speed}
    model = mf.ode(lambda x, p: p.speed * (2 - (x / p.unit) ** 2), [10**state], params)
    exact = 2**0.5 * 10**state
    root = verdict(model, exact * np.array([[1], [1 + 1e-7], [-1]]))
    assert root.verified.tolist() == [True, False, True] and root.simple[::2].all()
    assert root.sign[::2].tolist() == [1, -1]
    assert 1e-16 < root.error[0] / exact < 1e-14
    assert root.correction[1] / exact == pytest.approx(-1e-7, rel=1e-6)


@pytest.mark.parametrize(
    ("drift", "x", "verified", "simple"),
    [
        (lambda x: -((x - 1) ** 2), [1], True, False),
        (lambda x: -((x - 1) ** 3), [1], True, False),
        (lambda x: (1 - x[0] * x[1]) * jnp.array([x[0], 1]), [2, 0.5], True, False),
        (lambda x: (x - 1) * (x - 1.000001), [1], True, True),
        (lambda x: (x - 1) ** 2 + 1e-20, [1], False, None),
        (lambda x: 1 - jnp.tanh(x), [40], False, None),
        (lambda x: jnp.exp(-x), [800], False, None),
        (lambda x: jnp.sqrt(x) - 1, [-1], False, None),
        (lambda x: jnp.array([1e12 * (1 - x[0]), 1e-12 * (1 - x[1])]), [1, 1.001], False, None),
    ],
    ids=["double", "triple", "curve", "pair", "miss", "faded", "underflow", "nan", "slow"],
)
def test_verdicts(drift, x, verified, simple):
    root = verdict(mf.ode(lambda x, p: drift(x), np.linspace(0.5, 0.7, len(x))), x)
    assert root.verified == verified
    assert simple is None or root.simple == simple


def test_a_root_must_have_the_totals_and_lie_in_the_space():
    rates = {"A -> B": lambda x, p: x.A * x.B, "B -> A": lambda x, p: x.B}
    root = verdict(mf.reactions(rates, {"A": 1, "B": 2}), [[1, 2], [3, 0], [1, 1]])
    assert root.verified.tolist() == [True, True, False] and root.simple[:2].all()
    assert not verdict(mf.reactions(rates, {"A": 0.2, "B": 0.3}), [1, -0.5]).verified


def test_compiled_code_gives_the_same_verdicts():
    equation = equation_of(Dynamics(mf.ode(lambda x, p: x**2 * (2 - x), [1.0])))
    points = np.array([[0.0], [2.0], [2.001]])
    compiled = jax.jit(jax.vmap(verify, (None, 0)))(equation, points)
    for root in (verify(equation, points), compiled):
        assert root.verified.tolist() == [True, True, False]
        assert root.simple[:2].tolist() == [False, True]


def test_a_pole_is_no_root():
    found = mf.equilibria(mf.ode(lambda x, p: jnp.tan(x), [1.0], space=mf.Box(0, 10)))
    assert [eq.x[0] for eq in found] == pytest.approx(np.pi * np.arange(4))
