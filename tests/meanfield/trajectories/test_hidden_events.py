"""Events that no single change of sign shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import meanfield as mf
from meanfield._trajectories.driver import stretches


def slope_of(model, time, entry=-1):
    return jax.grad(lambda a: mf.integrate(model.replace(a=a), [0, time]).xs[-1, entry])(1.0)


def test_an_event_that_another_sets_off_moves_with_it():
    chain = mf.ode(lambda x, p: [1, x[0] > p.a, x[1], x[2] > 0], np.zeros(4), {"a": 1})
    assert slope_of(chain, 3) == pytest.approx(-1)


def test_a_jump_in_a_short_loop_is_seen():
    def drift(x, p):
        return lax.fori_loop(0, 2, lambda i, c: c + 1.0 * (x > p.a), jnp.ones(1))

    assert slope_of(mf.ode(drift, [0.0], {"a": 1}), 2) == pytest.approx(-2)


def test_a_derivative_across_an_unseen_jump_is_refused():
    def drift(x, p):
        def turn(state):
            return state[0] + 1, state[1] + 1.0 * (x > p.a)

        return p.a * lax.while_loop(lambda state: state[0] < 2, turn, (0, jnp.ones(1)))[1]

    model = mf.ode(drift, [0.0], {"a": 1})
    assert slope_of(model, 0.5) == pytest.approx(0.5)
    with pytest.raises(mf.SolverError, match="cannot be seen"):
        slope_of(model, 2)


@pytest.mark.parametrize(("horizon", "count", "compiled"), [(10, 40, True), (12, 60, False)])
def test_a_stepped_input_with_saves_on_its_breaks(horizon, count, compiled):
    model, ts = mf.ode(lambda x, p: p.u - x, [0.0], {"u": 0}), np.linspace(0, horizon, count + 1)

    def states(u):
        steps = {"u": lambda t: u[jnp.clip((t / horizon * count).astype(int), 0, count - 1)]}
        return mf.integrate(model, ts, schedule=steps).xs[:, 0]

    levels, exact = np.random.default_rng(0).random(count), [0.0]
    for level in levels:
        exact.append(level + (exact[-1] - level) * np.exp(-horizon / count))
    assert_allclose((jax.jit(states) if compiled else states)(jnp.array(levels)), exact, atol=1e-7)


def test_a_zero_at_the_horizon_and_one_that_only_touches():
    falling = mf.ode(lambda x, p: -p.speed + 0 * x, [3.0], {"speed": 1, "level": 1, "gap": 0})

    def time(horizon=5.0, **params):
        def target(x, p):
            return (x[0] - p.level) ** 2 + p.gap

        return mf.hitting_time(falling.replace(**params), target, horizon).time

    assert_allclose([time(), time(horizon=2), time(speed=0.7)], [2, 2, 2 / 0.7], rtol=1e-7)
    assert time(gap=1e-10) == time(horizon=1.999) == np.inf
    assert jax.grad(lambda speed: time(speed=speed))(1.0) == pytest.approx(-2)
    assert mf.hitting_time(falling, lambda x, p: x[0], 3).time == pytest.approx(3)
    assert not mf.hitting_time(falling, lambda x, p: x[0], 3 - 1e-5).reached


def test_a_state_that_grazes_is_a_hit_and_a_deep_trough_is_none():
    def drift(x, p):
        return [x[1], -x[0], 40 * x[1] * x[2]]

    model = mf.ode(drift, [0.0, -1, 1], {"graze": 1})

    def time(graze):
        def target(x, p):
            return jnp.where(p.graze, x[0] + 1, x[2])

        return mf.hitting_time(model.replace(graze=graze), target, 3).time

    assert (time(1), time(0)) == (pytest.approx(np.pi / 2, abs=1e-3), np.inf)


def test_many_impulses_in_any_order():
    model, random = mf.ode(lambda x, p: -x, [0.0]), np.random.default_rng(0)
    times, sizes = random.integers(0, 1500, 2000) / 100, random.random(2000)
    run = mf.integrate(model, [0, 15], impulses=list(zip(times, sizes)))
    assert run.xs[-1, 0] == pytest.approx(sizes @ np.exp(times - 15))


def test_long_lists_of_times_are_recorded_in_windows(monkeypatch):
    monkeypatch.setattr(stretches, "_WINDOW", 2**16)
    model, ts = (
        mf.ode(lambda x, p: x**2, [1.0], metrics={"y": lambda x, p: 1 / x[0]}),
        np.linspace(0, 2, 300_001),
    )
    run = mf.integrate(model, ts / 4)
    assert_allclose(run.metrics["y"], 1 - run.ts, rtol=1e-6)
    with pytest.raises(mf.SolverError, match="blows up") as caught:
        mf.integrate(model, ts)
    assert len(caught.value.partial.ts) == pytest.approx(150_000, abs=1)
    assert np.isfinite(caught.value.partial.xs).all()
