import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import finite_queue, relaxation, replicator, robertson, sirs, sis, slope, vessels

import meanfield as mf


def infected(ts, beta, gamma, start):
    growth = np.exp((gamma - beta) * ts)
    return 1 / (growth / start + beta * (1 - growth) / (beta - gamma))


@given(st.floats(1.1, 50), st.floats(-9, 9), st.floats(-13, -1))
def test_sis_follows_its_closed_form_on_any_time_scale(beta, decades, seed):
    speed, start = 10**decades, 10**seed
    ts = np.linspace(0, 40 / (beta - 1), 21)
    run = mf.integrate(sis.replace(beta=beta * speed, gamma=speed), ts / speed, [1 - start, start])
    assert_allclose(run.metrics["I"], infected(ts, beta, 1, start), rtol=1e-6)
    assert_allclose(run.xs.sum(axis=1), 1, atol=1e-13)


def test_robertson_over_twenty_decades():
    ts = np.r_[0, np.geomspace(1e-6, 1e14, 200)]
    run = mf.integrate(robertson, ts)
    drift = jax.jit(robertson.drift)
    exact = scipy.integrate.solve_ivp(
        lambda t, x: drift(x), ts[[0, -1]], [1, 0, 0], "LSODA", ts, rtol=1e-12, atol=1e-16
    )
    assert_allclose(run.xs, exact.y.T, rtol=1e-7, atol=1e-9)
    assert_allclose(run.xs.sum(axis=1), 1, rtol=0, atol=1e-14)
    assert run.xs.min() >= -1e-10
    assert run.steps < 1000


def test_a_law_that_depends_on_parameters_holds_over_a_very_long_run():
    run = mf.integrate(vessels, [0, 1e-12, 1e15])
    assert_allclose(run.xs[-1], [0.4, 0.4], rtol=1e-13)


def test_large_stiff_model_without_a_dense_matrix():
    run = mf.integrate(finite_queue(2600, 0.5), [0, 1e9])
    assert_allclose(run.xs[-1, :20], 0.5 ** np.arange(1, 21), atol=1e-9)
    assert abs(run.xs[-1].sum() - 1) < 1e-13


@pytest.mark.parametrize("solver", [diffrax.Dopri8(), diffrax.Kvaerno5()])
def test_chosen_solver(solver):
    ts = np.linspace(0, 10, 7)
    run = mf.integrate(sis, ts, solver=solver)
    assert_allclose(run.metrics["I"], infected(ts, 2, 1, 0.01), rtol=1e-5)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: jnp.where((t >= 500) & (t < 500.001), 1.0, 0.0),
        lambda t: jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([500, 500.001]), t)],
        lambda t: (t > 1) * (t % 500 < 0.001),
    ],
)
def test_no_pulse_is_stepped_over(pulse):
    run = mf.integrate(relaxation, [0, 501], schedule={"target": pulse}, atol=1e-14)
    assert_allclose(run.xs[-1], np.exp(-0.999) - np.exp(-1), rtol=1e-7)


def test_smooth_schedule_on_a_stiff_model_and_its_metrics():
    ts, rate = np.linspace(0, 20, 51), 1e6
    run = mf.integrate(relaxation.replace(rate=rate), ts, schedule={"target": jnp.sin})
    exact = rate * (rate * np.sin(ts) - np.cos(ts) + np.exp(-rate * ts)) / (1 + rate**2)
    assert_allclose(run.xs[:, 0], exact, atol=1e-8)
    assert_allclose(run.metrics["gap"], np.sin(ts) - exact, atol=1e-8)


def test_gradient_in_the_time_of_a_step_and_in_a_save_time():
    def end(switch, stop):
        step = {"target": lambda t: jnp.where(t < switch, 0.0, 1.0)}
        return mf.integrate(relaxation, jnp.array([0, stop]), schedule=step).xs[-1, 0]

    assert_allclose(jax.grad(end, (0, 1))(1.0, 3.0), np.exp(-2) * np.array([-1, 1]), rtol=1e-6)


def test_gradients_with_many_save_times_and_from_an_equilibrium():
    ts = np.linspace(0, 10, 1001)

    def total(values):
        start = jnp.array([1 - values[1], values[1]])
        return mf.integrate(sis.replace(beta=values[0]), ts, start).metrics["I"].sum()

    # At I = 0 the state never moves, so its own error would allow any step.
    points = jnp.array([[2.0, 0.01], [2.0, 0.0]])
    exact = [
        [
            slope(lambda beta: infected(ts, beta, 1, 0.01).sum(), 2.0),
            slope(lambda start: infected(ts, 2, 1, start).sum(), 0.01),
        ],
        [0, np.exp(ts).sum()],
    ]
    assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(points), exact, rtol=1e-6)


def test_forward_mode_and_hessian_through_a_stiff_run():
    def left(slow):
        return mf.integrate(robertson.replace(slow=slow), [0, 40], rtol=1e-11, atol=1e-14).xs[-1, 0]

    first = jax.jit(jax.jacfwd(left))
    assert_allclose(first(0.04), slope(left, 0.04, 1e-4), rtol=1e-6)
    assert_allclose(jax.hessian(left)(0.04), slope(first, 0.04, 1e-4), rtol=1e-6)


growth = mf.ode(
    lambda x, p: p.a * x**2 - p.b - p.c * jnp.where(x > 0.5, 1, jnp.where(p.c > 0, jnp.nan, 0)),
    [1],
    {"a": 0, "b": 0, "c": 0},
    mf.Box(0),
)


@pytest.mark.parametrize(
    ("params", "message", "status"),
    [
        ({"a": 1}, r"blows up at t = (1\.0000|0\.9999)", mf.Status.BLOW_UP),
        ({"b": 1}, r"leaves the state space at t = 1\b", mf.Status.LEFT_SPACE),
        ({"c": 0.5}, r"too small to go on at t = (1\b|0\.9999)", mf.Status.STALLED),
    ],
)
def test_failures_give_the_time_and_keep_the_rest(params, message, status):
    model, ts = growth.replace(**params), [0, 0.5, 2000]
    with pytest.raises(mf.SolverError, match=message) as caught:
        mf.integrate(model, ts)
    run = mf.integrate(model, ts, throw=False)
    assert run.status is status
    assert np.isnan(run.xs[2]).all()
    assert_allclose(caught.value.partial.xs, run.xs[:2])


def test_failures_under_transformations():
    def run(beta, throw):
        return mf.integrate(sis.replace(beta=beta), [0, 1], throw=throw)

    batch = jax.vmap(lambda beta: run(beta, False))(jnp.array([2.0, -1.0]))
    assert list(batch.status) == [mf.Status.OK, mf.Status.INVALID_INPUT]
    with pytest.raises(Exception, match="a rate is negative"):
        jax.jit(lambda beta: run(beta, True).xs)(-1.0).block_until_ready()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ts": [0, 2, 1]}, r"ts\[2\] is 1, but must be sorted"),
        ({"ts": [0, np.nan]}, "finite"),
        ({"ts": 10}, "start and the times"),
        ({"x0": [1, 2, 3]}, r"x0 has shape \(3,\)"),
        ({"x0": {"S": 1}}, "no value for I"),
        ({"x0": [1.5, -0.5]}, r"x0\[1\] is -0.5"),
        ({"rtol": 0}, "rtol is 0"),
        ({"schedule": {"delta": jnp.sin}}, "Known: beta, gamma"),
        ({"schedule": {"beta": lambda t: 1 if t < 1 else 2}}, "schedule of 'beta' uses a Python"),
        ({"schedule": {"beta": lambda t: 0.5 - t}}, r"At t = 0\.50.*The rate of"),
        ({"solver": diffrax.Euler()}, "error estimate"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.integrate(sis, **{"ts": [0, 1]} | options)


def test_a_run_bound_by_stability_takes_few_steps_and_stays_right():
    sizes = np.arange(100)
    model = mf.population(
        np.vstack([np.diff(np.eye(100), axis=0), -np.diff(np.eye(100), axis=0)]),
        lambda x, p: jnp.concatenate([20 * x[:-1], (sizes * x)[1:]]),
        np.eye(100)[0],
    )
    ts = np.linspace(0, 20, 301)
    run = mf.integrate(model, ts)
    assert_allclose(run.xs, scipy.stats.poisson.pmf(sizes, -20 * np.expm1(-ts)[:, None]), atol=3e-9)
    assert run.xs.min() > -1e-10
    assert run.steps < 600  # Tsit5 alone needs over 1,100


def test_an_epidemic_returns_on_time_from_far_below_any_absolute_tolerance():
    def logarithmic(t, y):
        s, i = y[0], np.exp(min(y[1], 1))
        return [1e-3 * (1 - s - i) - 2 * s * i, 2 * s - 1]

    ts = np.linspace(0, 3000, 301)
    exact = scipy.integrate.solve_ivp(
        logarithmic, (0, 3000), [0.99, np.log(0.01)], "DOP853", ts, rtol=1e-12, atol=1e-13
    ).y[1]
    assert exact.min() < np.log(1e-40)
    assert_allclose(
        np.log(mf.integrate(sirs.replace(waning=1e-3), ts).metrics["I"]), exact, atol=1e-3
    )


def test_an_empty_start_in_tiny_units():
    ts = np.array([0, 1, 5, 50.0])
    run = mf.integrate(relaxation.replace(target=1e-12), ts)
    assert_allclose(run.xs[:, 0], -1e-12 * np.expm1(-ts), rtol=1e-7)


def test_a_simplex_that_repels_is_kept():
    assert_allclose(mf.integrate(replicator, [0, 100, 1000]).xs[1:], 1 / 3, rtol=1e-7)


def test_gradient_through_a_jump_in_the_drift_and_in_a_table():
    model = mf.ode(lambda x, p: jnp.where(x < p.c, p.a, p.b), [0.0], {"a": 1, "b": 3, "c": 1})

    def end(model, switch):
        table = {"b": lambda t: jnp.array([model.params.b, 5])[jnp.searchsorted(switch, t)]}
        return mf.integrate(model, [0, 3], schedule=table).xs[-1, 0]

    # The end is c + b·(switch − c/a) + 5·(3 − switch).
    slopes, in_switch = jax.grad(end, (0, 1))(model, jnp.array([2.0]))
    assert_allclose([*slopes.params.values(), in_switch[0]], [3, 1, -2, -2], rtol=1e-6)


def test_rounding_errors_in_the_drift_of_a_decayed_entry_do_not_stall_the_run():
    run = mf.integrate(mf.ode(lambda x, p: 1 - jnp.exp(x), [1.0]), [0, 200])
    assert run.steps < 3000
    assert abs(run.xs[-1, 0]) < 1e-14


def test_the_derivative_in_the_time_of_a_jump_that_falls_on_a_save_time():
    def last(when):
        step = {"target": lambda t: jnp.where(t < when, 0.0, 1.0)}
        return mf.integrate(relaxation, [0, 1, 2], schedule=step).xs[-1, 0]

    assert float(jax.jacfwd(last)(1.0)) == pytest.approx(-np.exp(-1))


@pytest.mark.parametrize("guarded", [False, True])
def test_many_inputs_in_both_modes_and_to_second_order(guarded):
    def drift(x, p):  # the branch that is not taken makes JAX's own reverse mode NaN
        return -p.rates * x + guarded * jnp.where(x > 0, 0 * p.rates, jnp.log(-x * p.rates))

    rates, ts = np.linspace(0.5, 2, 70), np.linspace(0, 2, 41)
    model = mf.ode(drift, np.ones(70), {"rates": rates})

    def total(rates):
        return mf.integrate(model.replace(rates=rates), ts).xs.sum()

    def exact(rates):
        return jnp.exp(-ts[:, None] * rates).sum()

    assert_allclose(jax.grad(total)(rates), jax.grad(exact)(rates), rtol=1e-6)
    if not guarded:
        for derivative in (lambda f: f, jax.grad):
            ours, right = (jax.jvp(derivative(f), (rates,), (rates,))[1] for f in (total, exact))
            assert_allclose(ours, right, rtol=1e-6)


def test_the_gradient_in_many_save_times_and_in_the_first():
    ts = np.linspace(1, 3, 300)
    slopes = jax.grad(lambda ts: mf.integrate(relaxation, ts, [1.0]).xs.sum())(ts)
    assert_allclose(slopes, jax.grad(lambda ts: jnp.exp(ts[0] - ts).sum())(ts), rtol=1e-6)


def test_a_class_may_close_over_what_is_differentiated():
    def end(rate):
        class Decay(mf.Model):
            def drift(self, x):
                return -rate * x

            def initial_state(self):
                return jnp.ones(1)

        return mf.integrate(Decay(), [0, 1]).xs[-1, 0]

    assert jax.grad(end)(2.0) == pytest.approx(-np.exp(-2))
