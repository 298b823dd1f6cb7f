"""Drifts with jumps, kinks and infinite slopes, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import idle_queue, relaxation, robertson

import meanfield as mf

draining = {
    "guarded": mf.ode(lambda x, p: -(jnp.maximum(x, 0) ** p.power), [1.0], {"power": 0.5}),
    "box": mf.ode(lambda x, p: -(x**p.power), [1.0], {"power": 0.5}, mf.Box(0)),
    "reaction": mf.reactions(
        {"A -> B": lambda x, p: x.A**p.power}, {"A": 1, "B": 0}, {"power": 0.5}
    ),
    "where": mf.ode(lambda x, p: jnp.where(x > 0, -(x**p.power), 0), [1.0], {"power": 0.5}),
}


@pytest.mark.parametrize("name", draining)
@given(st.floats(0.05, 0.95), st.floats(-6, 6))
def test_a_power_below_one_empties_in_finite_time(name, power, decades):
    model, start = draining[name].replace(power=power), 10**decades
    shares = np.array([0, 0.5, 0.9, 1.5, 1000])
    ts = shares * start ** (1 - power) / (1 - power)
    xs = mf.integrate(model, ts, start * model.initial_state()).xs[:, 0]
    exact = np.maximum(1 - shares, 0) ** (1 / (1 - power))
    assert_allclose(xs / start, exact, rtol=1e-5, atol=1e-10)


def test_the_square_root_of_a_maximum_and_its_gradient_after_the_end():
    model = mf.ode(lambda x, p: -p.k * jnp.sqrt(jnp.maximum(x, 0)), [1.0], {"k": 1})
    xs, slopes = jax.jvp(
        lambda k: mf.integrate(model.replace(k=k), [0, 1, 3]).xs[:, 0], (1.0,), (1.0,)
    )
    assert_allclose([xs, slopes], [[1, 0.25, 0], [0, -0.5, 0]], atol=1e-8)


def test_a_tank_that_is_fed_less_and_less_follows_its_inflow():
    model = mf.ode(lambda x, p: [x[1] - jnp.sqrt(x[0]), -x[1]], [1, 1], space=mf.Box(0))
    run = mf.integrate(model, [0, 30, 500])
    assert_allclose(run.xs[1], [np.exp(-60), np.exp(-30)], rtol=1e-4)
    assert_allclose(run.xs[2], 0, atol=1e-10)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t, a, w: (t > a) * (t < a + w),
        lambda t, a, w: jnp.abs(t - a - w / 2) < w / 2,
        lambda t, a, w: (t - a) * (t - a - w) <= 0,
        lambda t, a, w: jnp.floor((t - a) / 100) - jnp.floor((t - a - w) / 100),
        lambda t, a, w: jax.nn.relu(2 - 4 * jnp.abs(t - a - w / 2) / w) > 0,
        lambda t, a, w: jax.lax.cond(
            t > a, lambda: jax.lax.cond(t < a + w, lambda: 1.0, lambda: 0.0), lambda: 0.0
        ),
    ],
)
def test_no_pulse_is_missed_when_time_is_a_state(pulse):
    model = mf.ode(
        lambda x, p: [pulse(x[1], p.start, p.width) / p.width - x[0], 1],
        [1, 0],
        {"start": 1, "width": 0.05},
    )
    assert mf.integrate(model, [0, 2]).xs[-1, 0] == pytest.approx(0.5125669289, abs=1e-8)
    for start, width in [(0.3, 1e-3), (1.7, 1e-5), (1.234, 0.5)]:
        end = mf.integrate(model.replace(start=start, width=width), [0, 2]).xs[-1, 0]
        assert_allclose(end, np.exp(-2) + np.exp(start - 2) * np.expm1(width) / width, rtol=1e-7)


def test_a_tent_and_a_train_of_pulses_are_not_missed():
    model = mf.ode(
        lambda x, p: [1, jnp.maximum(0, 0.01 - jnp.abs(x[0] - 40)), jnp.sin(x[0]) > 0.9999],
        np.zeros(3),
    )
    exact = [100, 1e-4, 16 * 2 * np.arccos(0.9999)]
    assert_allclose(mf.integrate(model, [0, 100]).xs[-1], exact, rtol=1e-7)


@pytest.mark.parametrize(
    ("response", "exact"),
    [
        (lambda x, k: (x / k) ** 0.8, lambda t: -0.8 * t**0.8),
        (lambda x, k: 1 / (1 + (k / x) ** 2.5), lambda t: -2.5 * t**2.5 / (1 + t**2.5) ** 2),
        (
            lambda x, k: jnp.sqrt(jnp.maximum(x - 0.5, 0) / k),
            lambda t: -(max(t - 0.5, 0) ** 0.5) / 2,
        ),
    ],
)
def test_gradient_of_a_response_that_starts_at_zero(response, exact):
    model = mf.ode(lambda x, p: [1, response(x[0], p.K)], [0, 0], {"K": 1})
    slopes = jax.grad(lambda model: mf.integrate(model, [0, 1]).xs[-1, 1])(model)
    assert_allclose(slopes.params.K, scipy.integrate.quad(exact, 0, 1, points=[0.5])[0], rtol=1e-6)
    # A start further on is the same as a later end.
    assert_allclose(slopes.initial_state(), [response(1.0, 1.0), 1], rtol=1e-6)


def test_an_infinite_derivative_is_a_failure_and_a_resting_base_is_none():
    model = mf.ode(lambda x, p: [p.a * jnp.sqrt(x[1]) + p.a, -x[1]], [0, 0], {"a": 1}, mf.Box(0))

    def end(a, start, throw=True):
        run = mf.integrate(model.replace(a=a), [0, 1], jnp.array([0, start]), throw=throw)
        return run.xs[-1, 0], run.status

    assert jax.grad(end, has_aux=True)(1.0, 0.0) == (pytest.approx(1), mf.Status.OK)
    assert jax.grad(end, 1, has_aux=True)(1.0, 0.0, False)[1] != mf.Status.OK
    with pytest.raises(mf.SolverError, match="derivative of it is not finite"):
        jax.grad(end, 1, has_aux=True)(1.0, 0.0)


def test_a_hill_function_that_starts_at_zero_is_fitted():
    def hill(x, p):
        return (x[0] / p.K) ** p.n / (1 + (x[0] / p.K) ** p.n)

    model = mf.ode(
        lambda x, p: [1 - x[0], hill(x, p) - x[1]],
        [0, 0],
        {"K": 0.5, "n": 0.8},
        metrics={"protein": lambda x, p: x[1], "response": hill},
    )
    ts = np.linspace(0, 5, 11)
    fitted = mf.fit(
        model.replace(K=1, n=0.6), ts, dict(mf.integrate(model, ts).metrics), ["K", "n"]
    )
    assert_allclose([fitted.params["K"], fitted.params["n"]], [0.5, 0.8], rtol=1e-5)


def test_join_the_idle_queue_slides():
    run = mf.integrate(idle_queue, [0, 1, 5, 10, 20, 40])
    # From SciPy's Radau, with x / (x + 1e-7) for x > 0.
    assert_allclose(run.metrics["queue"], [3, 2.9, 2.5, 2, 1.02374, 0.9], atol=1e-4)
    # While no server is idle, the mean falls at exactly the rate 1 − load.
    assert_allclose(run.metrics["queue"][:4], [3, 2.9, 2.5, 2], rtol=1e-7)
    assert_allclose(run.xs.sum(axis=1), 1, atol=1e-13)


def test_the_refinement_refuses_a_sliding_flow_and_a_jump_beside_an_equilibrium():
    with pytest.raises((mf.ModelError, mf.SolverError), match="jump"):
        mf.refine(mf.integrate(idle_queue, [0, 10, 40]))
    with pytest.raises(mf.ModelError, match="jump"):
        mf.refine(mf.equilibrium(idle_queue))


def test_the_refinement_holds_for_sizes_that_stay_clear_of_a_jump_and_passes_a_guard():
    def rates(x, p):
        return [jnp.where(x[0] < 2, 1, 0), jnp.where(x[0] > 0, x[0], 0)]

    model = mf.population([[1], [-1]], rates, [0], metrics={"square": lambda x, p: x[0] ** 2})
    for result in (mf.equilibrium(model), mf.integrate(model, [0, 40])):
        refined = mf.refine(result)  # the count is Poisson, with a deviation of 1/√n
        assert_allclose(np.ravel(refined.metrics(50)["square"])[-1], 1 + 1 / 50, rtol=1e-7)
        with pytest.raises(mf.ModelError, match=r"jump.*holds from n = 1[67] on"):
            refined.metrics(10)


def tandem_drift(x, p):
    served = p.service * (x > 0)
    return jnp.append(p.arrival, served[:-1]) - served


tandem = mf.ode(tandem_drift, np.ones(4), {"arrival": 1, "service": np.ones(4)}, mf.Box(0))


@given(st.lists(st.floats(0.5, 3), min_size=5, max_size=5), st.integers(0, 15))
def test_fluid_queues_in_tandem_follow_the_reflection_map(rates, empty):
    start, ts = 1.0 * (empty >> np.arange(4) & 1), np.linspace(0, 8, 40_001)
    run = mf.integrate(tandem.replace(arrival=rates[0], service=rates[1:]), ts[::4000], start)
    arrived = rates[0] * ts
    for i in range(4):
        net = start[i] + arrived - rates[i + 1] * ts
        queue = net - np.minimum.accumulate(np.minimum(net, 0))
        assert_allclose(run.xs[:, i], queue[::4000], atol=1e-9)
        arrived = start[i] + arrived - queue


def test_a_priority_queue_is_served_with_what_the_first_class_leaves():
    def drift(x, p):
        return p.arrival - jnp.array([x[0] > 0, (x[0] <= 0) & (x[1] > 0)])

    model = mf.ode(drift, [0.6, 0], {"arrival": [0.4, 0.3]}, mf.Box(0))
    surge = {"arrival": lambda t: jnp.array([0.4, jnp.where(t < 3, 0.3, 0.8)])}
    run = mf.integrate(model, [0, 1, 1.5, 3, 5], schedule=surge)
    assert_allclose(run.xs, [[0.6, 0], [0, 0.3], [0, 0.15], [0, 0], [0, 0.4]], atol=1e-9)


@pytest.mark.parametrize(
    "service", [lambda x: jnp.sign(x), lambda x: jnp.where(x == 0, 0, 1), lambda x: x.astype(bool)]
)
def test_a_queue_empties_and_fills_again_however_it_is_written(service):
    model = mf.ode(lambda x, p: p.arrival - service(x), [0.25], {"arrival": 0}, mf.Box(0))
    run = mf.integrate(model, [0, 0.2, 1.5, 3], schedule={"arrival": lambda t: t / 2})
    assert_allclose(run.xs[:, 0], [0.25, 0.06, 0, 0.25], atol=1e-9)


def test_joining_the_shortest_of_three_fluid_queues():
    model = mf.ode(lambda x, p: jax.nn.one_hot(jnp.argmin(x), 3), [0, 1, 3])
    run = mf.integrate(model, [0, 3, 8])
    assert_allclose(run.xs, [[0, 1, 3], [2, 2, 3], [4, 4, 4]], atol=1e-7)


@pytest.mark.parametrize("least", [lambda x: x == x.min(), lambda x: x <= jnp.sort(x)[0]])
def test_the_shortest_queues_share_their_arrivals(least):
    model = mf.ode(lambda x, p: least(x) / least(x).sum(), np.zeros(3))
    for start in [*itertools.permutations([1, 2, 3]), (0.7, 0.31, 0.1), (0, 0, 0), (1, 0, 0)]:
        assert_allclose(mf.integrate(model, [0, 6], start).xs[-1], sum(start) / 3 + 2, rtol=1e-7)


@pytest.mark.parametrize(
    ("bump", "width"),
    [
        (lambda t: jnp.exp(-(t**2)), 2 * np.log(2) ** 0.5),
        (lambda t: 1 / jnp.cosh(t), 2 * np.arccosh(2)),
        (lambda t: jax.nn.sigmoid(20 * (t + 1)) * jax.nn.sigmoid(20 * (1 - t)), 2),
    ],
)
def test_a_threshold_on_a_bump_that_is_flat_far_away(bump, width):
    model = mf.ode(lambda x, p: [bump(x[1] - p.centre) > 0.5, 1], [0, 0], {"centre": 0})
    for centre in (30, 7.7, 555):
        run = mf.integrate(model.replace(centre=centre), [0, 600])
        assert_allclose(run.xs[-1, 0], width, rtol=1e-7)


def test_the_derivative_of_the_time_at_which_a_tank_empties():
    model = mf.ode(
        lambda x, p: [-p.k * x[0] ** p.power, x[0] > 0], [4, 0], {"k": 0.5, "power": 0.5}, mf.Box(0)
    )

    def busy(k, power, atol=None):
        return mf.integrate(model.replace(k=k, power=power), [0, 90], atol=atol).xs[-1, 1]

    def emptied(k, power):
        return mf.hitting_time(model.replace(k=k, power=power), lambda x, p: x[0], 90).time

    for k, power in itertools.product((0.3, 0.5, 7.0), (0.25, 0.4, 0.5, 0.75)):
        exact = -(4 ** (1 - power)) / (1 - power) / k**2
        assert_allclose([jax.grad(f)(k, power) for f in (busy, emptied)], exact, rtol=1e-5)
    with pytest.raises(mf.SolverError, match="cannot be told"):
        jax.hessian(busy)(0.5, 0.5)


def test_second_derivatives_across_the_end_of_sliding():
    # Arrivals at the rate a·t outgrow the server at t = 1/a.
    model = mf.ode(lambda x, p: [p.a * x[1] - (x[0] > 0), 1], [0.1, 0], {"a": 0.5})
    curvature = jax.hessian(lambda a: mf.integrate(model.replace(a=a), [0, 4]).xs[-1, 0])(0.5)
    assert_allclose(curvature, 1 / 0.5**3, rtol=1e-6)  # of 8a − 4 + 1/(2a)


def test_a_trespass_within_one_long_step_is_noticed_at_a_save():
    ts = np.linspace(0, 10, 11)
    with pytest.raises(mf.SolverError, match="leaves the state space") as caught:
        mf.integrate(mf.ode(lambda x, p: [2 * (x[1] - 5), 1], [24, 0], space=mf.Box(0)), ts)
    assert caught.value.partial.xs.min() > -1e-6
    with pytest.raises(mf.SolverError, match="jump 0 turns negative"):
        mf.integrate(mf.population(np.eye(2), lambda x, p: [(x[1] - 5) ** 2 - 1, 1], [1, 0]), ts)


def test_derivatives_into_sliding():
    # The queue empties at 1/(1 − a), and the output is what has arrived or what could be served.
    model = mf.ode(lambda x, p: [p.a - (x[0] > 0), (x[0] > 0) * x[2], 1], [1, 0, 0], {"a": 0.5})

    def output(a):
        return mf.integrate(model.replace(a=a), [0, 4]).xs[-1, 1]

    def exact(a):
        return (1 - a) / (1 - a) ** 2 / 2 + a * 8

    assert_allclose(jax.value_and_grad(output)(0.5), jax.value_and_grad(exact)(0.5), rtol=1e-7)
    assert_allclose(jax.hessian(output)(0.5), jax.hessian(exact)(0.5), rtol=1e-6)
    rates = jnp.array([0.2, 0.6])
    assert_allclose(jax.vmap(output)(rates), exact(rates), rtol=1e-7)


def test_second_derivatives_through_a_jump_and_a_kink():
    model = mf.ode(
        lambda x, p: [p.a, jnp.where(x[0] < 1, 1, 3), jnp.minimum(x[0], 1)], np.zeros(3), {"a": 2}
    )
    curvature = jax.hessian(lambda a: mf.integrate(model.replace(a=a), [0, 2]).xs[-1])(2.0)
    assert_allclose(curvature, [0, -4 / 2**3, -1 / 2**3], atol=1e-7)  # of 6 − 2/a and 2 − 1/(2a)


def test_guards_of_empty_entries_cost_few_steps():
    def drift(x, p):
        flow = jnp.where(x > 0, x, 0)
        return jnp.append(0, flow[:-1]) - flow

    ts = np.linspace(0, 200, 5)
    run = mf.integrate(mf.ode(drift, np.eye(100)[0]), ts)
    assert_allclose(run.xs, scipy.stats.poisson.pmf(np.arange(100), ts[:, None]), atol=1e-8)
    assert run.steps < 1500


def test_a_thousand_jumps_and_one_at_the_very_end():
    square = {"target": lambda t: jnp.floor(10 * t) % 2}
    run = mf.integrate(relaxation, np.linspace(0, 100, 11), schedule=square)
    assert_allclose(run.xs[-1], 1 / (1 + np.exp(-0.1)), rtol=1e-8)


def test_a_transient_far_below_the_grain_of_the_clock():
    step = {"target": lambda t: jnp.where(t < 1e6, 0.0, 1.0)}
    run = mf.integrate(relaxation.replace(rate=1e14), [0, 1e6, 2e6], schedule=step)
    assert_allclose(run.xs[:, 0], [0, 0, 1], atol=1e-9)


@pytest.mark.parametrize(
    "model", [robertson, mf.ode(lambda x, p: robertson.drift(x), [1, 0, 0], space=mf.Box(0))]
)
def test_robertson_keeps_its_relative_accuracy(model):
    ts = np.array([0, 1e15, 1e18, 1e25])
    assert_allclose(mf.integrate(model, ts).xs[1:, 0], 1e8 / 3e7 / 0.04**2 / ts[1:], rtol=1e-5)


def test_a_rate_that_turns_negative_is_named():
    model = mf.reactions(
        {"0 -> A": lambda x, p: 1.0, "0 -> B": lambda x, p: 1e-9 * (1 - x.A)}, {"A": 0, "B": 1}
    )
    with pytest.raises(mf.SolverError, match=r"'0 -> B' turns negative at t = 1(\.0|\b)") as caught:
        mf.integrate(model, [0, 0.5, 2])
    assert_allclose(caught.value.partial.xs[:, 0], [0, 0.5])
    assert mf.integrate(model, [0, 2], throw=False).status is mf.Status.INVALID_INPUT
    filling = mf.reactions({"0 -> A": lambda x, p: 1 - x.A}, {"A": 0})  # which only tends to zero
    assert_allclose(mf.integrate(filling, [0, 1e6]).xs[-1], 1, rtol=1e-8)
