import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from servers import (
    bikes,
    phase_type_tail,
    phases,
    poisson,
    queues,
    shorter_of_two,
    steal,
    stealing,
    two_speeds,
)

import meanfield as mf
from systems import CSMA, LocalChoice, RandomChoice

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def law_of(model, **options):
    return mf.sojourn(mf.equilibrium(model), **options)


@pytest.mark.parametrize(
    ("build", "limit", "corrected"),
    [
        (lambda: RandomChoice(0.9), (2.6140573773, 8.7909702050), (2.83553, 9.45782)),
        (phases, (3.0486863897, 22.0704278740), (3.33993, 23.31181)),
    ],
)
def test_two_choices_has_the_reference_mean_and_percentile(build, limit, corrected):
    for n, expected, error in [(None, limit, 1e-10), (20, corrected, 5e-6)]:
        law = law_of(build(), n=n)
        np.testing.assert_allclose([law.mean(), law.ppf(0.99)], expected, rtol=0, atol=error)


@pytest.mark.parametrize("choices", [3, 6])
def test_the_far_tail_of_many_choices_keeps_its_digits(choices):
    tail = 0.95 ** ((choices ** np.arange(9.0) - 1) / (choices - 1))
    ts, found = np.array([[0.0], [1], [30], [300]]), -np.diff(tail**choices)
    expected = scipy.stats.gamma.sf(ts, np.arange(1, 9)) @ found
    np.testing.assert_allclose(law_of(RandomChoice(0.95, choices)).sf(ts[:, 0]), expected, 1e-9)


def test_a_plain_queue_has_an_exponential_law_with_all_its_methods():
    law, exact = law_of(queues()), mf.laws.Exponential(0.3)
    ts = np.array([-1, 0, 1e-3, 10, 130, np.inf])
    for name in ("sf", "pdf", "cdf"):
        np.testing.assert_allclose(getattr(law, name)(ts), getattr(exact, name)(ts), 1e-9, 1e-30)
    assert law.var() == pytest.approx(exact.var()) and law.laplace(2 + 1j) == pytest.approx(
        0.3 / (2.3 + 1j)
    )
    assert law.rvs(4000, 0).mean() == pytest.approx(1 / 0.3, rel=0.05)
    assert "99th percentile  15.3506" in repr(law) and len(law.to_pandas()) > 100
    with pytest.warns(UserWarning, match="At t = 500 the tail.*more levels"):
        law.sf([1, 500])


def test_256_levels_with_four_phases_match_pollaczek_and_khinchine():
    speed, odds = np.array([3, 2, 1, 0.5]), np.array([0.3, 0.3, 0.3, 0.1])
    law = law_of(phases(poisson, 1.0, speed, odds, levels=256))
    # The wait is of phase type too: a geometric sum of residual services.
    residual, service = odds / speed, -np.diag(speed)
    generator = np.block(
        [
            [service + np.outer(speed, residual), np.outer(speed, odds) * 0.25],
            [0 * service, service],
        ]
    )
    ts = np.array([1, 30, 100.0])
    expected = phase_type_tail(np.append(residual, 0.25 * odds), generator, ts)
    np.testing.assert_allclose(law.sf(ts), expected, rtol=1e-9)
    assert expected[-1] < 1e-7


def test_processor_sharing_has_its_variance():
    law = law_of(queues(discipline="sharing"))
    np.testing.assert_allclose([law.mean(), law.var()], np.array([1, 2.7 / 1.3 / 0.3]) / 0.3, 1e-9)


def test_each_job_of_a_batch_counts_and_lost_ones_do_not():
    def three(s, x, p):
        return p.load, {"jobs": np.minimum(s.jobs + 3, 4)}

    eq = mf.equilibrium(queues(three, jobs=5))
    places = np.convolve(eq.x, np.ones(3))[:4]
    expected = scipy.stats.gamma.sf(2.0, np.arange(1, 5)) @ places / places.sum()
    assert mf.sojourn(eq).sf(2.0) == pytest.approx(expected, rel=1e-12)


def test_a_stolen_job_is_followed():
    assert law_of(stealing()).mean() == pytest.approx(2.5, rel=1e-12)
    # With room for two, a waiting job is served or stolen. Either way its service starts then.
    stolen = {"params": {"probe": 5}, "meetings": {"steal": steal}}
    eq = mf.equilibrium(
        queues(lambda s, x, p: (s.jobs < 2, {"jobs": s.jobs + 1}), **stolen, jobs=3)
    )
    generator = np.array([[-1, 0], [(rate := 1 + 5 * eq.x[0]), -rate]])
    expected = phase_type_tail(eq.x[:2] / eq.x[:2].sum(), generator, [2.0])
    np.testing.assert_allclose(mf.sojourn(eq).sf([2.0]), expected, rtol=1e-12)


def test_groups_are_classes_and_mix_by_their_arrivals():
    eq = mf.equilibrium(two_speeds())
    slow, fast = np.exp(-0.4 * 3), np.exp(-1.6 * 3)
    groups = "slow", {"speed": "fast"}, None
    found = [mf.sojourn(eq, group).sf(3.0) for group in groups]
    np.testing.assert_allclose(found, [slow, fast, 0.25 * slow + 0.75 * fast], rtol=1e-10)
    with pytest.raises(mf.ModelError, match="Did you mean 'slow'"):
        mf.sojourn(eq, "slo")


def test_jobs_that_cross_between_groups_count_where_they_arrive():
    eq = mf.equilibrium(two_speeds(params={"probe": 3}, meetings={"steal": steal}, levels=32))
    slow, fast = (mf.sojourn(eq, group).mean() for group in ("slow", "fast"))
    assert 0.4 * (0.25 * slow + 0.75 * fast) == pytest.approx(
        float(eq.metrics["mean_jobs"]), rel=1e-9
    )
    assert abs(0.4 * 0.25 * slow / (eq.x[::2] @ np.arange(32)) - 1) > 0.01  # which it holds


def test_csma_has_the_papers_exponential_law_on_the_odes_clock():
    net = CSMA([("a", "b")], {"a": 0.2, "b": 0.3}, 2, 1, share={"a": 0.25, "b": 0.75})
    assert law_of(net, group="b").sf(4.0) == pytest.approx(net.waiting_time("b").sf(4 * 0.3 / 0.75))


@pytest.mark.parametrize("options", [{"buffer": 3}, {"backoff_factor": np.sqrt}])
def test_csmas_variants_have_their_mean_wait(options):
    eq = mf.equilibrium(CSMA([(0, 1)], [0.2, 0.3], 0.8, 1, **options))
    assert mf.sojourn(eq, 1).mean() == pytest.approx(eq.metrics["waiting_time"][1] * 0.5 / 0.3)


def test_local_choice_finds_each_length_as_often_as_it_leaves_the_next():
    eq = mf.equilibrium(LocalChoice(0.7))
    found = np.asarray(eq.metrics["queue_length"])[1:] / 0.7
    expected = scipy.stats.gamma.sf(5.0, np.arange(1, found.size + 1)) @ found
    assert mf.sojourn(eq).sf(5.0) == pytest.approx(expected, rel=1e-9)


def test_phases_a_million_times_apart_are_followed():
    law = law_of(phases(poisson, 0.1, (1e6, 0.5), (0.5, 0.5), jobs=None, levels=16))
    second = 0.5 * 2 / 0.5**2
    assert law.mean() == pytest.approx(1 + 5e-7 + 0.1 * second / 2 / (0.9 - 5e-8), rel=1e-8)
    assert law.sf(1.0) == pytest.approx(
        (0.5 + 0.05) / 1 * np.exp(-(0.5 - 0.05) / 1 * 1.0), rel=1e-5
    )


def slope(function, at, step=1e-5):
    return float(function(at + step) - function(at - step)) / (2 * step)


def test_a_corrected_percentile_has_its_derivative():
    def percentile(load):
        return law_of(RandomChoice(load), n=20).ppf(0.99)

    assert jax.grad(percentile)(0.8) == pytest.approx(slope(percentile, 0.8), rel=1e-7)


def test_a_derivative_sees_a_dependence_that_is_zero_at_the_value():
    def serve(s, x, p):
        return (s.jobs > 0) * (1 + p.hurry * s.jobs), {"jobs": s.jobs - 1}

    model = queues(serve=serve, params={"load": 0.2, "hurry": 0.0}, levels=24)

    def tail(hurry):
        return law_of(model.replace(hurry=hurry)).sf(3.0)

    expected = slope(tail, 0.0)
    assert jax.grad(tail)(0.0) == pytest.approx(expected, rel=1e-6)


def test_a_law_is_found_under_jit():
    tail = jax.jit(lambda load: law_of(RandomChoice(load, 1)).sf(2.0))
    assert tail(0.4) == pytest.approx(np.exp(-1.2), rel=1e-10)


def test_a_threshold_is_seen_under_jit_or_else_refused():
    def build(offset):
        def serve(s, x, p):
            return (s.jobs > 0) * jnp.where(s.jobs >= p.at - offset, 3, 1), {"jobs": s.jobs - 1}

        return queues(lambda s, x, p: (s.jobs < 11, {"jobs": s.jobs + 1}), serve, 12, {"at": 3})

    for offset in (0, 1e6):
        model = build(offset).replace(at=9 + offset)
        eq = mf.equilibrium(model)
        tail = jax.jit(lambda eq: mf.sojourn(eq).sf(20.0))
        if not offset:
            assert tail(eq) == pytest.approx(float(mf.sojourn(eq).sf(20.0)), rel=1e-12)
    with pytest.raises(Exception, match="could not be foreseen"):
        tail(eq)


def test_a_correction_that_is_not_small_is_called_so():
    with pytest.warns(UserWarning, match="mean delay, the correction is over half"):
        law_of(RandomChoice(0.9), n=2)


def test_littles_law_catches_rates_that_do_not_match_the_drift():
    class Mistaken(RandomChoice):
        def queue_rates(self, x):
            return x, self.load * jnp.ones_like(x), 1.0

    with pytest.raises(mf.SolverError, match="Little's law"):
        law_of(Mistaken(0.9))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: law_of(stealing(), n=20), "sojourns=True"),
        (lambda: law_of(queues(shorter_of_two, discipline="sharing"), n=20), "sojourns=True"),
        (lambda: law_of(CSMA([(0, 1)], 0.2, 2, 1), n=20), "sojourns=True"),
        (lambda: law_of(LocalChoice(0.7), n=20), "mf.simulate"),
        (lambda: law_of(RandomChoice(0.9), n=-1), "number of servers"),
        (lambda: law_of(RandomChoice(0.9), group=1), "all servers are alike"),
        (lambda: law_of(RandomChoice(0.0)), "No job arrives"),
        (lambda: law_of(bikes()), "no queue"),
        (lambda: law_of(mf.ode(lambda x, p: -x, [1.0])), "what becomes of a job"),
        (lambda: mf.sojourn(RandomChoice(0.9)), "one result"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mf.ModelError, match=message):
        call()
