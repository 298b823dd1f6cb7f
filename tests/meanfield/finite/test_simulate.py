import _thread
import dataclasses
import threading

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from chains import generator, population_moves, stationary
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from zoo import cubic, finite_queue, gene, gene_rates, sir, sis

import meanfield as mf

servers = mf.population([[1], [-1]], lambda x, p: [p.arrival, x[0]], [0], {"arrival": 2})


def test_the_law_at_a_time_is_that_of_the_exact_chain():
    def rates(x):
        return [2 * x[0] * x[1], x[1]]

    states, matrix = generator((5, 1, 0), population_moves([[-1, 1, 0], [0, -1, 1]], rates, 6))
    law = scipy.linalg.expm(1.5 * matrix.toarray())[0]
    sim = mf.simulate(sir, 6, [0, 1.5], replicas=3000, x0=[5 / 6, 1 / 6, 0])
    seen = np.all(np.round(6 * sim.xs[:, 1, None]) == states, axis=2).sum(axis=0)
    assert scipy.stats.chisquare(seen, 3000 * law).pvalue > 0.001


def test_a_seed_fixes_the_run_whatever_the_times_and_replicas():
    coarse = mf.simulate(sis, 500, [0, 4, 8], seed=3, replicas=2)
    fine = mf.simulate(sis, 500, np.linspace(0, 16, 1025), seed=3, replicas=300)
    assert_array_equal(coarse.xs, fine.xs[:2, [0, 256, 512]])
    assert not np.array_equal(coarse.xs, mf.simulate(sis, 500, [0, 4, 8], seed=4, replicas=2).xs)


def test_other_sizes_rates_and_times_compile_nothing(compiles_nothing):
    mf.simulate(sis, 200, [0, 1])
    other = sis.replace(beta=3)
    with compiles_nothing():
        sim = mf.simulate(other, 1e5, np.linspace(0, 6, 7), replicas=2)
    assert_allclose(sim.xs[0], mf.integrate(other, sim.ts).xs, atol=0.03)
    assert sim.to_pandas().loc[(1, 6.0), "I"] == sim.xs[1, -1, 1]
    assert sum(len(line.get_xdata()) == 7 for line in sim.plot().lines) == 2 * 2 + 2
    many = mf.simulate(other, 1e3, sim.ts, replicas=5)
    ax = many.plot(show="I")
    assert_allclose(ax.lines[0].get_ydata(), many.metrics["I"].mean(axis=0))
    assert len(ax.collections) == 1 and "5 to 95 %" in ax.get_legend_handles_labels()[1]


@pytest.mark.filterwarnings("ignore:Nothing can happen")
@given(st.integers(1, 60), st.lists(st.floats(0.01, 1), min_size=3, max_size=3), st.integers(0, 99))
def test_counts_stay_whole_and_keep_their_total(n, start, seed):
    sim = mf.simulate(sir, n, np.linspace(0, 200, 9), seed, x0=np.divide(start, sum(start)))
    counts = n * sim.xs[0]
    assert_allclose(counts, np.round(counts), atol=1e-12)
    assert_allclose(counts.sum(axis=1), n)
    assert counts.min() >= 0 and counts[-1, 1] == 0
    assert sim.absorbed[0] < 200


def test_a_jump_that_would_go_negative_is_not_made():
    pairs = mf.reactions({"2 A -> 0": lambda x, p: x.A**2}, {"A": 1})
    sim = mf.simulate(pairs, 7, [0, 1e3])
    assert sim.xs[0, -1] == pytest.approx(1 / 7)
    assert "not made" in repr(sim)
    ends = mf.simulate(pairs, 1, [0, 1e15], replicas=100, x0=[3]).absorbed  # one jump, at rate 9
    assert scipy.stats.kstest(9 * ends, "expon").pvalue > 0.001


def test_rates_may_depend_on_the_size():
    pairs = mf.reactions({"2 A -> 0": lambda x, p, n: x.A * (x.A - 1 / n)}, {"A": 1})
    # Two particles meet at the rate 2·1·(1/2).
    assert (
        scipy.stats.kstest(mf.simulate(pairs, 2, [0, 99], replicas=500).absorbed, "expon").pvalue
        > 0.001
    )


@pytest.mark.filterwarnings("ignore:The run is too short")
@pytest.mark.parametrize(("end", "times", "replicas"), [(1500, 1001, 1), (150, 101, 6)])
def test_the_interval_covers_the_exact_mean(end, times, replicas):
    model = gene.replace(gain=0.5)
    states, law = stationary(
        (1,),
        population_moves([[1], [-1]], lambda x: np.multiply(gene_rates(x, 0.5), [x[0] < 20, 1]), 5),
    )
    sim = mf.simulate(model, 5, np.linspace(0, end, times), replicas=300 * replicas, x0=[3])
    found = [dataclasses.replace(sim, xs=xs).estimate() for xs in np.split(sim.xs, 300)]
    assert 0.92 <= np.mean([abs(e.mean - law @ states / 5) <= e.half_width for e in found]) <= 0.985


def test_estimate_says_when_it_cannot_be_trusted():
    with pytest.warns(UserWarning, match="too short"):
        mf.simulate(servers, 1000, np.linspace(0, 3, 101), replicas=10).estimate()
    with pytest.warns(UserWarning, match="absorbed"):
        mf.simulate(sir, 200, np.linspace(0, 100, 101)).estimate("I")
    with pytest.warns(UserWarning, match="never changed"):
        mf.simulate(servers.replace(arrival=1e-9), 1, np.linspace(0, 9, 99)).estimate()
    with pytest.raises(mf.ModelError, match="Save more times"):
        mf.simulate(servers, 10, [0, 10]).estimate()


def test_a_schedule_of_steps_is_exact():
    def pulses(t):
        return jnp.where((t > 1) & (t < 1 + 1e-7), 1e7, 2.0 * (jnp.floor(3 * t) % 2))

    ts, schedule = np.linspace(0, 2, 7), {"arrival": pulses}
    sim = mf.simulate(servers, 10, ts, replicas=1000, schedule=schedule)
    mean = mf.integrate(servers, ts, schedule=schedule).xs  # the counts are Poisson
    assert np.all(np.abs(sim.xs.mean(axis=0) - mean) <= 4 * np.sqrt(np.abs(mean) / 1e4))


def seasons(t):
    """A wave that touches zero, a short bump, and a step."""
    return 2 + 2 * jnp.sin(7 * t) + 300 * jnp.exp(-(((t - 1.3) / 0.002) ** 2)) + 3 * (t > 0.4)


def test_a_smooth_schedule_is_exact():
    ts, inputs = np.linspace(0, 2, 7), {"schedule": {"arrival": seasons}}
    counts = np.round(5 * mf.simulate(servers, 5, ts, replicas=1500, **inputs).xs[:, 1:, 0])
    for t, seen in zip(ts[1:], counts.T):  # they are Poisson
        s = np.linspace(0, t, 100_001)
        mean = 5 * np.trapezoid(seasons(s) * np.exp(s - t), s)
        assert abs(seen.mean() - mean) < 4 * np.sqrt(mean / 1500)
        assert seen.var() == pytest.approx(mean, rel=0.15)
    fine = mf.simulate(servers, 5, np.linspace(0, 2, 601), replicas=3, **inputs)
    assert_array_equal(np.round(5 * fine.xs[:, 100::100, 0]), counts[:3])


def test_a_rate_that_outruns_its_schedule_is_refused():
    fast = mf.population([[1]], lambda x, p: [jnp.sin(p.clock) ** 20], [0], {"clock": 0})
    with pytest.raises(mf.SolverError, match="varies quickly"):
        mf.simulate(fast, 1000, [0, 1], schedule={"clock": lambda t: 1e5 * (1 + t)})


def test_a_cut_off_grows_or_is_reported():
    queue = mf.unbounded(lambda levels: finite_queue(levels, 2.0))
    sim = mf.simulate(queue, 40, [0, 90], replicas=2)
    assert np.mean(sim.xs[:, 1] @ np.arange(sim.xs.shape[2])) == pytest.approx(91, abs=7)
    with pytest.raises(mf.SolverError, match="more levels") as error:
        mf.simulate(queue.replace(levels=64), 40, [0, 1, 90])
    assert np.isnan(error.value.partial.xs[0]).any(axis=1).tolist() == [False, False, True]


def test_a_negative_rate_is_named():
    logistic = mf.reactions({"A -> 2 A": lambda x, p: x.A * (0.95 - x.A)}, {"A": 0.5})
    with pytest.raises(mf.SolverError, match="A -> 2 A"):
        mf.simulate(logistic, 10, [0, 1e3])


def test_ctrl_c_keeps_what_is_done():
    mf.simulate(servers, 1, [0, 1])
    threading.Timer(1.0, _thread.interrupt_main).start()
    with pytest.warns(UserWarning, match="Interrupted"):
        sim = mf.simulate(servers, 1000, [0, 10, 1e12], replicas=64)
    assert sim.xs[0, 1] == pytest.approx(2, abs=0.3)
    assert np.isnan(sim.xs[:, 2]).all()


def test_switching_times_against_the_exact_mean():
    low, _, high = mf.equilibria(gene)
    found = mf.switching_times(low, high, [6, 12, 2000], horizon=150, replicas=200)
    for i, n in enumerate([6, 12]):
        up, down = n * np.array(gene_rates([np.arange(np.ceil(n * high.x[0] - 1e-6)) / n], 1))
        matrix = np.diag(up + down) - np.diag(up[:-1], 1) - np.diag(down[1:], -1)
        exact = np.linalg.solve(matrix, np.ones(len(up)))[round(n * float(low.x[0]))]
        assert found.low[i] < exact < found.high[i]
    assert found.to_pandas().never[2000] == 200
    assert found.low[2] == pytest.approx(200 * 150 / -np.log(0.025))
    assert found.high[2] == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.simulate(cubic, 10, [0, 1]), "no jumps"),
        (lambda: mf.simulate(sis, 0, [0, 1]), "n is 0"),
        (lambda: mf.simulate(sis, 10.5, [0, 1]), "whole number"),
        (lambda: mf.simulate(sis, 10, [1, 0]), "sorted"),
        (lambda: mf.simulate(sis, 10, [0, 1], seed=None), "seed"),
        (lambda: mf.simulate(sis, 10, [0, 1], x0=[2, -1]), "state space"),
        (lambda: mf.simulate(sis, 10, np.arange(1e4), replicas=10**6), "over the limit"),
        (lambda: mf.simulate(sis, 10, [0, 1], executor=4), "executor"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mf.ModelError, match=message):
        call()


def test_replicas_in_batches_are_those_that_run_one_by_one():
    model = mf.population([1, -1], lambda x, p: [x[0], 1.2 * x[0]], [0.2])
    many, few = (mf.simulate(model, 10, [0, 1, 5], replicas=count) for count in (5000, 300))
    np.testing.assert_array_equal(many.xs[:300], few.xs)
    np.testing.assert_array_equal(many.events[:300], few.events)
    assert many.xs[:, -1].mean() == pytest.approx(0.2 * np.exp(-1), rel=0.15)
