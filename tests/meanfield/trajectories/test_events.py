"""Impulses, hitting times, and long runs."""

import _thread
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import finite_queue, lorenz, relaxation, replicator, sis

import meanfield as mf
from systems import CSMA, LocalChoice, RandomChoice


def doses_left(ts, times, sizes, rate=1.0):
    ages = jnp.asarray(ts)[:, None] - jnp.asarray(times)
    return jnp.where(ages >= 0, jnp.exp(-rate * jnp.maximum(ages, 0)), 0) @ jnp.asarray(sizes)


@given(st.lists(st.integers(0, 12), min_size=4, max_size=4), st.floats(-12, 3), st.floats(-2, 8))
def test_a_save_comes_after_the_impulses_at_its_time(tenths, decades, speed):
    ts, times = np.arange(11) * 0.1, np.array(tenths) * 0.1
    sizes, rate = 10**decades * np.arange(1, 5), 10**speed
    run = mf.integrate(relaxation.replace(rate=rate), ts, impulses=list(zip(times, sizes)))
    exact = doses_left(ts, times, sizes, rate)
    assert_allclose(run.xs[:, 0], exact, rtol=1e-5, atol=1e-12 * sizes[0])


def test_derivatives_in_the_times_and_sizes_of_impulses():
    ts, point = np.array([0, 1.5, 4]), jnp.array([1.0, 1.0, 2.5, 3.0, 2.0, 0.5, 0.7])

    def level(v):
        run = mf.integrate(relaxation.replace(rate=v[6]), ts, impulses=list(zip(v[:3], v[3:6])))
        return run.xs.sum()

    def exact(v):
        return doses_left(ts, v[:3], v[3:6], v[6]).sum()

    assert_allclose(jax.grad(level)(point), jax.grad(exact)(point), rtol=1e-6)
    assert_allclose(jax.hessian(level)(point), jax.hessian(exact)(point), atol=1e-6)


def test_impulses_by_name_change_the_totals_with_any_solver():
    for solver in (None, diffrax.Dopri8()):
        run = mf.integrate(sis, [0, 5, 1e3], impulses=[(5, {"S": 1})], solver=solver)
        assert_allclose(run.xs.sum(axis=1), [1, 2, 2], rtol=1e-12)
        assert_allclose(run.xs[-1], [0.5, 1.5], rtol=1e-7)


def test_a_batch_arrival_wakes_a_queue_that_was_sliding():
    queue = mf.ode(lambda x, p: 0.5 - (x > 0), [0.0], space=mf.Box(0))
    run = mf.integrate(queue, [0, 1, 2, 4], impulses=[(1, 1)])
    assert_allclose(run.xs[:, 0], [0, 1, 0.5, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("model", "impulses", "message"),
    [
        (sis, [1, 2], "must list pairs"),
        (sis, [(1, {"R": 1})], "Unknown state 'R'"),
        (sis, [(1, [1, 2, 3])], r"has shape \(3,\)"),
        (sis, [(-1, {"S": 1})], "no earlier than the start"),
        (sis, [(np.nan, {"S": 1})], "is nan"),
        (sis, [(1, {"S": np.inf})], "must be finite"),
        (replicator, [(1, [0.1, 0, 0])], "does not stay on a Simplex"),
    ],
)
def test_bad_impulses_are_named(model, impulses, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.integrate(model, [0, 2], impulses=impulses)


def test_an_impulse_that_takes_more_than_there_is():
    with pytest.raises(mf.SolverError, match=r"leaves the state space at t = 5\b") as caught:
        mf.integrate(sis, [0, 4, 5, 1e3], impulses=[(5, {"S": -1})])
    assert caught.value.partial.ts.size == 2


def test_simulate_and_fit_take_impulses():
    decay = mf.reactions({"A ->": lambda x, p: p.rate * x.A}, {"A": 0}, {"rate": 1})
    ts, doses = np.arange(6.0), [(0, {"A": 1}), (2, {"A": 2}), (2.5, [0.5])]
    exact = doses_left(ts, [0, 2, 2.5], [1, 2, 0.5])
    runs = mf.simulate(decay, 1000, ts, replicas=40, impulses=doses)
    assert_allclose(runs.xs.mean(axis=0)[:, 0], exact, atol=4 * np.sqrt(1 / 40_000))
    fitted = mf.fit(decay.replace(rate=2), ts, {"A": exact}, ["rate"], impulses=doses)
    assert fitted.params["rate"] == pytest.approx(1, rel=1e-6)
    drops = [(t, {"A": 0.04}) for t in np.linspace(0, 4, 100)]
    assert mf.simulate(decay.replace(rate=0), 10, ts, impulses=drops).xs[0, -1] == 4
    with pytest.raises(mf.SolverError, match="impulse at t = 1 takes more"):
        mf.simulate(decay, 10, ts, impulses=[(1, {"A": -1})])


def test_impulses_in_the_built_in_systems():
    ts, ring = np.linspace(0, 4, 9), LocalChoice(0.5, levels=8)
    batch = np.array([-0.2, 0, 0.2])
    for model, change in [(RandomChoice(0.5), batch), (CSMA([], [0.2], 3, 3), batch[None])]:
        runs = mf.simulate(model, 4000, ts, replicas=4, impulses=[(1, change)])
        limit = mf.integrate(model, ts, impulses=[(1, change)])
        assert_allclose(runs.xs.mean(axis=0)[..., :4], limit.xs[..., :4], atol=0.02)
        dashed = [line for line in runs.plot(show="x").lines if line.get_linestyle() == "--"]
        assert_allclose(dashed[0].get_ydata(), limit.xs.reshape(9, -1)[:, 0], atol=1e-6)
    with pytest.raises(mf.ModelError, match="cannot be simulated with impulses"):
        mf.simulate(ring, 100, ts, impulses=[(2, 0 * ring.initial_state())])


def time_to(share, beta):
    """Until that share of the SIS model is infected."""
    level = 1 - 1 / beta
    return jnp.log(share * (level - 0.01) / 0.01 / (level - share)) / (beta - 1)


def test_a_hitting_time_and_its_derivatives():
    def hit(v):
        return mf.hitting_time(sis.replace(beta=v[1]), lambda x, p: x.I - v[0], 100)

    point = jnp.array([0.3, 2.0])
    assert hit(point).reached
    assert_allclose(hit(point).x, [0.7, 0.3], rtol=1e-12)
    assert_allclose(jax.jacfwd(lambda v: hit(v).metrics["I"])(point), [1, 0], atol=1e-9)
    for derivative in (lambda f: f, jax.grad, jax.hessian):
        exact = derivative(lambda v: time_to(*v))(point)
        assert_allclose(derivative(lambda v: hit(v).time)(point), exact, rtol=1e-6)
    batch = jax.jit(jax.vmap(hit))(jnp.array([[0.3, 2], [0.6, 2], [0.01, 2]]))
    assert_allclose(batch.time, [time_to(0.3, 2), np.inf, 0], rtol=1e-7)
    assert batch.reached.tolist() == [True, False, True]
    assert_allclose(batch.x[1], 0.5, rtol=1e-7)


def test_when_the_backlog_clears():
    queue = mf.ode(lambda x, p: p.arrival - (x > 0), [3.0], {"arrival": 0.25}, mf.Box(0))

    def cleared(arrival):
        model = queue.replace(arrival=arrival)
        return mf.hitting_time(model, lambda x, p: x, 50, impulses=[(1, 3)]).time

    assert_allclose(jax.value_and_grad(cleared)(0.25), [8, 6 / 0.75**2], rtol=1e-8)
    tank = mf.ode(lambda x, p: -jnp.sqrt(x), [1.0], space=mf.Box(0))
    assert mf.hitting_time(tank, lambda x, p: x[0], 5).time == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("target", [0.0, 1.0])
def test_a_level_that_is_only_approached_is_not_hit(target):
    model = relaxation.replace(target=target)
    hit = mf.hitting_time(model, lambda x, p: x[0] - p.target, 1e4, x0=[2.0])
    assert not hit.reached and hit.time == np.inf
    assert "Not reached" in repr(hit)


def test_a_brief_excursion_a_tiny_level_and_a_jump_over_it_are_hit():
    rotor = mf.ode(lambda x, p: [x[1], -x[0]], [0, 1])
    hit = mf.hitting_time(rotor, lambda x, p: x[0] - 0.99999, 100)
    assert hit.time == pytest.approx(np.arcsin(0.99999), rel=1e-5)
    hit = mf.hitting_time(relaxation, lambda x, p: x[0] - 1e-30, 100, [1.0])
    assert hit.time == pytest.approx(30 * np.log(10), rel=1e-6)
    slope = jax.value_and_grad(
        lambda t: mf.hitting_time(relaxation, lambda x, p: x[0] - 1, 9, impulses=[(t, 2)]).time
    )
    assert slope(3.0) == (3, 1)


def test_a_cut_off_grows_under_forward_mode():
    model = mf.unbounded(lambda levels: finite_queue(levels, 3.0))

    def mean(rate):
        x = mf.integrate(model.replace(load=rate), [0, 30]).xs[-1]
        return x @ jnp.arange(x.size)

    assert_allclose(jax.jacfwd(mean)(3.0), 30 - 1 / 4, rtol=1e-6)  # of (λ − 1)t + 1/(λ − 1)


def test_a_cut_off_grows_on_the_way_to_a_hit():
    model = mf.unbounded(lambda levels: finite_queue(levels, 3.0))
    hit = mf.hitting_time(model, lambda x, p: x @ jnp.arange(x.size) - 80, 100)
    assert hit.time == pytest.approx(39.75, rel=1e-6)  # the mean tends to 2t + 1/2


@pytest.mark.parametrize(
    ("function", "horizon", "message"),
    [
        (lambda x, p: x[0] > 1, 1, "returned a test"),
        (lambda x, p: x * 2, 1, r"shape \(2,\)"),
        (0.5, 1, "must be a function"),
        (lambda x, p: x[0], np.inf, "horizon is inf"),
        (lambda x, p: x[0], [0, 1], "one number"),
    ],
)
def test_bad_hitting_times_are_named(function, horizon, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.hitting_time(sis, function, horizon)


def test_a_long_run_shows_progress_and_ctrl_c_stops_the_work(capsys):
    ts = np.linspace(0, 3e6, 100_001)
    mf.integrate(lorenz, ts * 1e-9)
    threading.Timer(4, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        mf.integrate(lorenz, ts)
    assert "integrate:" in capsys.readouterr().err
    partial = caught.value.partial
    assert partial.status is mf.Status.INTERRUPTED
    assert 1 < partial.ts.size < ts.size and np.isfinite(partial.xs).all()
    # Work that went on in the background would hold up the next computation for many minutes.
    assert mf.integrate(lorenz, ts * 1e-9).status is mf.Status.OK


def test_how_a_run_is_cut_into_stretches_does_not_change_it(monkeypatch):
    ts = np.linspace(0, 300, 7)
    first = mf.integrate(lorenz, ts).xs
    monkeypatch.setattr("meanfield._trajectories.driver.stretches._FIRST_SEGMENTS", 1)
    np.testing.assert_array_equal(mf.integrate(lorenz, ts).xs, first)
