import pickle
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
from servers import queues, stealing, two_speeds

import meanfield as mf
from systems import CSMA, LocalChoice, RandomChoice

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def measured(model, n, end, group=None, **options):
    return mf.sojourn(mf.simulate(model, n, [0, end], sojourns=True, **options), group)


def assert_agree(seen, law, tolerance):
    assert abs(seen.mean() - law.mean()) < 2 * seen.half_width < tolerance * law.mean()
    shares = [0.5, 0.9, 0.99]
    np.testing.assert_allclose(seen.ppf(shares), law.ppf(shares), rtol=tolerance)


def test_twenty_servers_have_the_reference_delays_and_one_plot():
    seen = measured(RandomChoice(0.9), 20, 6e4)
    assert abs(seen.mean() - 2.851) < 2 * seen.half_width < 0.12
    assert seen.ppf(0.99) == pytest.approx(9.69, rel=0.03)
    assert seen.jobs == pytest.approx(18 * (6e4 - seen.warmup), rel=0.01)
    ax = seen.plot()
    labels = ["limit", "with 1/n at n = 20", "simulated at n = 20"]
    assert [line.get_label() for line in ax.get_lines()] == labels and ax.get_yscale() == "log"
    assert repr(pickle.loads(pickle.dumps(seen))) == repr(seen)
    with pytest.warns(UserWarning, match="Too few jobs"):
        seen.ppf(1 - 1e-8)


@pytest.mark.parametrize(
    ("model", "n"),
    [(RandomChoice(0.9), 20), (LocalChoice(0.7), 10), (CSMA([(0, 1)], 0.2, 2, 1), 10)],
)
def test_recording_changes_no_path(model, n):
    ts = np.linspace(0, 5000, 600)
    plain, recorded = (mf.simulate(model, n, ts, 3, sojourns=flag) for flag in (False, True))
    np.testing.assert_array_equal(plain.xs, recorded.xs)
    np.testing.assert_array_equal(plain.events, recorded.events)


def test_the_delays_do_not_depend_on_the_saves_or_the_executor():
    with ThreadPoolExecutor(1) as one:
        options = [([0, 3e3], None), (np.linspace(0, 3e3, 1000), one)]
        runs = [
            mf.simulate(RandomChoice(0.9), 20, ts, replicas=3, executor=executor, sojourns=True)
            for ts, executor in options
        ]
    np.testing.assert_array_equal(runs[0]._tally.ended, runs[1]._tally.ended)


def test_a_short_run_does_not_favour_short_jobs():
    """Among the jobs that arrive and leave within it, the mean is a tenth too short."""
    x0 = 0.2 * 0.8 ** np.arange(64)
    seen = measured(RandomChoice(0.8, 1), 40_000, 80, x0=x0 / x0.sum())
    assert seen.mean() == pytest.approx(5, rel=0.02)
    assert seen.sf(20.0) == pytest.approx(np.exp(-4), rel=0.05)


def test_a_cut_off_that_grows_loses_no_job():
    sim = mf.simulate(RandomChoice(0.9, 1), 50, [0, 1.5e4], sojourns=True)
    assert sim.xs.shape[-1] > 64
    assert_agree(mf.sojourn(sim), mf.laws.Exponential(0.1), 0.15)


@pytest.mark.parametrize("discipline", ["fifo", "sharing"])
def test_stolen_jobs_have_the_law_of_the_limit(discipline):
    model = stealing(0.8, 2, discipline=discipline, levels=48)
    assert_agree(measured(model, 400, 2000), mf.sojourn(mf.equilibrium(model)), 0.06)


def test_sharing_in_batches_has_the_law_of_the_limit():
    def pairs(s, x, p):
        return p.load / 2, {"jobs": np.minimum(s.jobs + 2, 7)}

    model = queues(pairs, jobs=8, discipline="sharing")
    assert_agree(measured(model, 50, 2e4), mf.sojourn(mf.equilibrium(model)), 0.03)


def test_each_group_has_its_own_law():
    sim = mf.simulate(two_speeds(levels=40), 40, [0, 2e4], sojourns=True)
    for group, rate in [("slow", 0.4), ("fast", 1.6)]:
        assert_agree(mf.sojourn(sim, group), mf.laws.Exponential(rate), 0.07)


def test_a_packet_waits_as_conservation_says_and_is_then_sent():
    seen = measured(CSMA(nx.empty_graph(1), 0.3, 1, 1), 4, 1e6)
    assert abs(4 * seen.mean() - (4.3 / 0.4 + 1)) < 8 * seen.half_width < 0.15


def test_a_ring_obeys_littles_law():
    sim = mf.simulate(LocalChoice(0.7), 10, np.linspace(0, 1e5, 10_001), sojourns=True)
    seen = mf.sojourn(sim)
    assert 0.7 * seen.mean() == pytest.approx(
        sim.estimate("mean_queue", seen.warmup).mean, rel=0.01
    )


def test_a_scheduled_peak_is_no_warm_up():
    peak = {"load": lambda t: 0.2 + 0.6 * (t < 1000)}
    with pytest.warns(UserWarning, match="arrivals from t = 400 on"):
        seen = measured(RandomChoice(0.5, 1), 100, 2000, schedule=peak)
    assert seen.mean() == pytest.approx((480 * 5 + 200 * 1.25) / 680, rel=0.1)


def test_a_run_without_a_steady_state_is_called_so():
    with pytest.warns(UserWarning, match="Little's law.*Simulate for longer"):
        measured(RandomChoice(1.3), 20, 100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.sojourn(mf.simulate(RandomChoice(0.9), 20, [0, 1])), "sojourns=True"),
        (lambda: measured(RandomChoice(0.0), 20, 1), "No job"),
        (lambda: measured(RandomChoice(0.9), 20, 0), "Give two"),
        (lambda: measured(RandomChoice(0.9), 10**7, 1), "servers whose jobs"),
        (lambda: measured(RandomChoice(0.9), 20, 2, impulses=[(1, np.zeros(64))]), "impulse"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mf.ModelError, match=message):
        call()
