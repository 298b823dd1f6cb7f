"""The steps of the root finders, one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import meanfield as mf
from meanfield._model.dynamics import Dynamics
from meanfield._roots.deflation import Deflation
from meanfield._roots.equation import equation_of
from meanfield._roots.newton import DampedNewton
from meanfield._roots.pseudo_transient import CAREFUL, PseudoTransient

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

CIRCLE = mf.ode(lambda x, p: [4 - x[0] ** 2 - x[1] ** 2, 1 - x[0] * x[1]], [2.0, 0.5])


def steps(method, model, x, count):
    equation = equation_of(Dynamics(model))
    states = [method.start(equation, equation.linearise(np.array(x, float)))]
    for _ in range(count):
        states.append(method.step(equation, states[-1]))
    return states[1:]


def test_a_full_step_is_newtons():
    x, y = 2.0, 0.4
    exact = np.array([x, y]) + np.linalg.solve(
        [[2 * x, 2 * y], [y, x]], [4 - x**2 - y**2, 1 - x * y]
    )
    assert_allclose(steps(DampedNewton(), CIRCLE, [x, y], 1)[0].local.x, exact, rtol=1e-14)


def test_convergence_is_quadratic_and_ends_at_rounding():
    root = np.sqrt([2 + 3**0.5, 2 - 3**0.5])
    states = steps(DampedNewton(), CIRCLE, [2.2, 0.3], 7)
    errors = np.array([np.abs(state.local.x - root).max() for state in states])
    assert np.all(errors[1:4] < errors[:3] ** 2 + 1e-15)
    assert errors[-1] < 1e-15 and states[-1].done and not states[2].done


def test_a_step_that_would_diverge_is_refused_and_damped():
    states = steps(DampedNewton(), mf.ode(lambda x, p: jnp.arctan(1 - x), [4.0]), [4.0], 12)
    assert states[0].local.x == 4 and states[0].damping <= 0.5
    assert_allclose(states[-1].local.x, 1, rtol=1e-15)


def test_a_step_restores_a_conserved_total_and_stays_in_the_space():
    rates = {"A -> B": lambda x, p: x.A, "B -> A": lambda x, p: 3 * x.B}
    (state,) = steps(DampedNewton(), mf.reactions(rates, {"A": 1, "B": 1}), [0.2, 0.3], 1)
    assert_allclose(state.local.x, [1.5, 0.5], rtol=1e-14)
    (state,) = steps(DampedNewton(), mf.ode(lambda x, p: -1 - x, [1.0], space=mf.Box(0)), [1], 1)
    assert 0 < state.local.x <= 1


@given(st.floats(-12, 12), st.floats(-12, 12))
def test_the_steps_have_no_units(state, speed):
    unit, params = np.array([10**state, 1]), {"unit": 10**state, "speed": 10**speed}

    def drift(x, p):
        return [p.speed * (4 - (x[0] / p.unit) ** 2 - x[1] ** 2), 1 - x[0] / p.unit * x[1]]

    scaled = steps(DampedNewton(), mf.ode(drift, unit * [2, 0.5], params), unit * [0.9, 0.8], 5)
    for ours, plain in zip(scaled, steps(DampedNewton(), CIRCLE, [0.9, 0.8], 5)):
        assert_allclose(ours.local.x / unit, plain.local.x, rtol=1e-9)


@pytest.mark.parametrize("method", [DampedNewton(), PseudoTransient(CAREFUL)])
def test_a_batch_and_compiled_code_take_the_steps_of_one_start(method):
    starts, equation = [[2.2, 0.3], [0.9, 0.8], [-3, 0.1]], equation_of(Dynamics(CIRCLE))
    alone = [steps(method, CIRCLE, x, 3)[-1].local.x for x in starts]
    assert_allclose(steps(method, CIRCLE, starts, 3)[-1].local.x, alone, rtol=1e-12)

    @jax.jit
    def compiled(equation, x):
        first = method.start(equation, equation.linearise(x))
        return jax.lax.fori_loop(0, 3, lambda _, s: method.step(equation, s), first).local.x

    assert_allclose([compiled(equation, np.array(x)) for x in starts], alone, rtol=1e-12)


def test_a_pseudo_transient_step_is_implicit_eulers():
    model, method = mf.ode(lambda x, p: 1 - 2 * x, [0.52]), PseudoTransient(CAREFUL)
    equation = equation_of(Dynamics(model))
    first = method.start(equation, equation.linearise(np.array([0.52])))
    h = 1 / first.shift
    assert_allclose(method.step(equation, first).local.x, (0.52 + h) / (1 + 2 * h), rtol=1e-14)


def test_a_deflated_root_is_not_found_again():
    model, start = mf.ode(lambda x, p: (x - 1) * (3 - x), [1.0]), np.array([[1.2]])
    hidden = np.array([[[1.0]]]), np.array([[True]]), np.array([False])
    deflation = Deflation.of(equation_of(Dynamics(model)), start, *hidden)
    assert_allclose(steps(DampedNewton(), model, start, 20)[-1].local.x, [[1]])
    assert_allclose(steps(DampedNewton(deflation), model, start, 20)[-1].local.x, [[3]])
