import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from chains import changed, stationary
from hypothesis import given, settings
from hypothesis import strategies as st
from servers import bikes, finish, phases, queues, shorter_of_two, stealing, two_speeds

import meanfield as mf
from meanfield._numerics.folding import Folded
from systems import RandomChoice


def test_two_choices_has_the_published_equilibrium_and_bias():
    eq = mf.equilibrium(queues(shorter_of_two, params={"load": 0.9}))
    np.testing.assert_allclose(eq.metrics["jobs"][:9], mf.equilibrium(RandomChoice(0.9)).x[:9])
    terms = mf.refine(eq).coefficients["mean_jobs"]
    np.testing.assert_allclose(terms, [2.3526516396, 3.9864269872], rtol=1e-9)


def test_work_stealing_has_its_closed_form_and_its_derivative():
    eq = mf.equilibrium(stealing())
    np.testing.assert_allclose(eq.x[:4], [0.1, 0.36, 0.216, 0.1296], rtol=1e-10)
    # The mean is ρ(1 + r(1 − ρ))/((1 − ρ)(1 + r)).
    assert mf.sensitivity(eq, "mean_jobs")["probe"] == pytest.approx(-0.81 / 3.6, rel=1e-9)


def test_classes_keep_their_shares_and_text_has_no_mean():
    eq = mf.equilibrium(two_speeds())
    assert set(eq.metrics) == {"mean_jobs", "speed", "jobs"}
    np.testing.assert_allclose(eq.metrics["speed"], [0.25, 0.75])
    assert eq.metrics["mean_jobs"] == pytest.approx(0.25 * 1 + 0.75 * 0.25)
    assert eq.model.state_names()[:2] == ["speed=slow, jobs=0", "speed=fast, jobs=0"]


def test_bike_sharing_is_uniform_with_its_best_fleet():
    np.testing.assert_allclose(mf.equilibrium(bikes(10, 6.0)).x, 1 / 11, rtol=1e-10)


def test_two_unbounded_attributes_grow_together():
    moves = {
        "in": lambda s, x, p: (p.load, {"a": s.a + 1}),
        "on": lambda s, x, p: (s.a > 0, {"a": s.a - 1, "b": s.b + 1}),
        "out": lambda s, x, p: (2 * (s.b > 0), {"b": s.b - 1}),
    }
    both = {"both": lambda x, p: x.at_least(b=1, a=2)}
    eq = mf.equilibrium(mf.objects({"a": None, "b": None}, moves, {}, {"load": 0.5}, metrics=both))
    assert eq.x.size > 32**2
    found = [eq.metrics[name] for name in ("mean_a", "mean_b", "both")]
    np.testing.assert_allclose(found, [1, 1 / 3, 0.25 * 0.25], rtol=1e-9)


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_the_drift_is_the_sum_over_states_and_pairs(seed):
    random = np.random.default_rng(seed)
    labels, states = [0.5, 2.0, -1.0], list(itertools.product(range(2), range(3)))
    own, pair = random.random((2, 3)), random.random((3, 3)) * (random.random((3, 3)) < 0.6)
    after, values = random.integers(3, size=(3, 3)), np.array(labels)

    def place(member):
        return np.argmax(member.v[:, None] == values, axis=1)

    def move(s, x, p):
        rate = own[s.k, place(s)] * (p.a + x.at_least(v=s.v) + x.share(k=s.k, v=2.0))
        return [(rate, {"k": 1 - s.k}), (x.mean("v") ** 2, {"v": 2.0, "k": 0})]

    def meet(s, t, x, p):
        return pair[place(s), place(t)], {"v": values[after[place(s), place(t)]]}, {"k": s.k}

    model = mf.objects({"k": 2, "v": labels}, {"m": move}, {}, {"a": 0.3}, meetings={"n": meet})
    x, drift = random.dirichlet(np.ones(6)).reshape(2, 3), np.zeros((2, 3))

    def flow(rate, *ends):
        for source, target in ends:
            drift[source] -= rate
            drift[target] += rate

    for k, i in states:
        rate = own[k, i] * (0.3 + x[:, values >= values[i]].sum() + x[k, 1])
        flow(x[k, i] * rate, ((k, i), (1 - k, i)))
        flow(x[k, i] * (x.sum(axis=0) @ values) ** 2, ((k, i), (0, 1)))
        for m, j in states:
            flow(x[k, i] * x[m, j] * pair[i, j], ((k, i), (k, after[i, j])), ((m, j), (k, j)))
    np.testing.assert_allclose(jax.jit(model.drift)(x.ravel()), drift.ravel(), atol=1e-14)


def test_an_object_does_not_meet_itself():
    def pair_off(s, t, x, p):
        return 3.0 * s.on * t.on, {"on": 0}, {"on": 0}

    def moves(counts, n):
        on = counts[0]
        return [
            (changed(counts, (0, 1)), n - on),
            (changed(counts, (0, -2)), 3 * on * (on - 1) / n),
        ]

    def exact(n):
        states, law = stationary((n // 3,), lambda counts: moves(counts, n))
        return law @ states[:, 0] / n

    model = mf.objects({"on": 2}, {"up": lambda s, x, p: (1, {"on": 1})}, meetings={"m": pair_off})
    seen = mf.simulate(model, 4, np.linspace(0, 4e4, 40_001)).estimate("mean_on")
    assert abs(seen.mean - exact(4)) < 2 * seen.half_width < 0.01
    limit, bias = np.asarray(mf.refine(mf.equilibrium(model)).coefficients["mean_on"])
    assert bias == pytest.approx(2000 * (exact(2000) - limit), rel=2e-3)


def test_a_rate_may_depend_on_the_size():
    def without_replacement(s, x, p, n):
        longer = x.at_least(jobs=s.jobs) + x.at_least(jobs=s.jobs + 1)
        return p.load * (n * longer - 1) / (n - 1) * (s.jobs < 3), {"jobs": s.jobs + 1}

    model, x = queues(without_replacement, jobs=4), np.array([0.5, 0.5, 0, 0])
    assert model.rates(x, 2)[0] == pytest.approx(0.7)  # of two servers, the idle one always wins
    assert model.rates(x)[0] == pytest.approx(0.7 * 0.75)


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (None, [1, 0, 0, 0]),
        ({"k": 1, "c": "b"}, [0, 0, 0, 1]),
        ({"k": [0.5, 0.5], "c": {"b": 0.2, "a": 0.8}}, [0.4, 0.1, 0.4, 0.1]),
        ([(0.3, {"k": 1}), (0.7, {"c": "b"})], [0, 0.7, 0.3, 0]),
        (lambda p: {"k": {1: p.a, 0: 1 - p.a}}, [0.75, 0, 0.25, 0]),
    ],
)
def test_starts(x0, expected):
    flip = {"flip": lambda s, x, p: (p.a, {"k": 1 - s.k})}
    model = mf.objects({"k": 2, "c": ["a", "b"]}, flip, x0, {"a": 0.25})
    np.testing.assert_allclose(model.initial_state(), expected)


def test_a_start_past_the_first_cut_off_lengthens_it():
    model = queues()
    assert mf.objects({"jobs": None}, {"f": finish}, {"jobs": 100}).initial_state()[100] == 1
    assert mf.simulate(model, 3, [0, 0.1], x0={"jobs": 70}).metrics["mean_jobs"][0, 0] == 70


def test_a_model_keeps_its_meaning_at_a_longer_cut_off_and_is_compiled_once(compiles_nothing):
    factor = 1.0

    def build(load):
        return queues(
            lambda s, x, p: (factor * p.load, {"jobs": s.jobs + 1}), params={"load": load}
        )

    model = build(0.7)
    factor = 0.1
    assert mf.equilibrium(model).metrics["mean_jobs"] == pytest.approx(7 / 3, rel=1e-9)
    factor = 1.0
    with compiles_nothing():
        mf.equilibrium(build(0.71))


def test_overload_and_a_fixed_cut_off_are_reported():
    with pytest.raises(mf.NoEquilibriumError, match="grow without bound"):
        mf.equilibrium(queues().replace(load=1.2))
    with pytest.raises(mf.SolverError, match="Pass more levels"):
        mf.equilibrium(queues().replace(load=0.9, levels=64))


def test_a_rate_that_is_zero_only_by_its_parameters_is_checked_at_each_value():
    def arrive(s, x, p):
        return p.load * (s.jobs < p.room), {"jobs": s.jobs + 1}

    model = queues(arrive, jobs=6, params={"load": 1, "room": 3})
    assert mf.equilibrium(model.replace(room=5)).metrics["mean_jobs"] == pytest.approx(2.5)
    with pytest.raises(mf.ModelError, match=r"'arrive' from \(jobs=5\) leaves the range"):
        model.replace(room=6)


def as_printed(s, x, p):
    joining = x.at_least(jobs=s.jobs) ** 2 - x.at_least(jobs=s.jobs + 1) ** 2
    return p.load * joining / x.share(jobs=s.jobs), {"jobs": s.jobs + 1}


def rising(rate, **options):
    return lambda: queues(lambda s, x, p: (rate(s, x, p), {"jobs": s.jobs + 1}), **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: queues(jobs=5), r"'arrive' from \(jobs=4\) leaves the range.*0.7"),
        (
            lambda: queues(serve=lambda s, x, p: (1, {"jobs": s.jobs - 1})),
            r"'finish' from \(jobs=0",
        ),
        (lambda: queues(as_printed), r"'arrive' from \(jobs=1\) is 0/0.*empty"),
        (lambda: queues(lambda s, x, p: (1, {"job": 0})), "'arrive'.*Unknown attribute 'job'"),
        (lambda: queues(lambda s, x, p: (1, {"jobs": p.load})), "depends on the parameters"),
        (lambda: queues(lambda s, x, p: 1), "must return"),
        (rising(lambda s, x, p: 3 - s.jobs), r"from \(jobs=4\) is -1.*negative"),
        (rising(lambda s, x, p: s.job), "Unknown attribute 'job'"),
        (rising(lambda s, x, p: x.share(job=1)), "Unknown attribute 'job'"),
        (rising(lambda s, x, p: x.jobs), "whole population"),
        (rising(lambda s, x, p: 1 if s.jobs else 0), "uses `if`"),
        (rising(lambda s, x, p: p.r[s.jobs], params={"r": [1, 2]}), r"jobs=2\) indexes an array"),
        (lambda: two_speeds(lambda s, x, p: (s.speed == "fsat", {"jobs": 1})), "mean 'fast'"),
        (lambda: mf.objects({"a": 10**9, "b": 10**9}, {}), "states of an object are over"),
        (lambda: stealing(levels=5000), "5,000 states of an object that has meetings"),
        (lambda: mf.objects({"a": 0}, {}), "must be a number of values"),
        (lambda: mf.objects({"jobs": 3}, {"f": finish}, {"jobs": 5}), "not among its values"),
        (lambda: mf.objects({"jobs": 2}, {"f": finish}, {"jobs": [0.5, 0.6]}), "must be 1"),
        (lambda: queues(discipline="lifo"), "Unknown discipline"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(mf.ModelError, match=message) as error:
        build()
    assert "heck the values" not in str(error.value)


def test_zeros_are_those_that_no_argument_can_change():
    k = np.arange(4)

    def rates(a):
        scaled = jnp.minimum(k, 1) * a / 2
        return [scaled, jnp.where(k > 1, a, 0)[::-1] + scaled, (k > a) * a, jnp.exp(scaled)]

    found = [np.flatnonzero(mask).tolist() for mask in Folded(rates, 9.0).zeros()]
    assert found == [[0], [], [], []]
    assert Folded(lambda a: jnp.where(k > 1, a, 0)[::-1], 1.0).zeros()[0].tolist() == [0, 0, 1, 1]


def test_running_sums_leave_a_large_model_sparse():
    model = phases(levels=384)
    assert mf.equilibrium(model)._equation().form.name == "LIFTED"
    eq, short = mf.equilibrium(model), mf.equilibrium(phases())
    assert eq.metrics["mean_jobs"] == pytest.approx(0.8 * 3.0486863897, rel=1e-9)
    np.testing.assert_allclose(eq.x[:60], short.x[:60], rtol=1e-8)
    slopes = [mf.sensitivity(found, "mean_jobs")["speed"] for found in (eq, short)]
    np.testing.assert_allclose(*slopes, rtol=1e-8)


def test_an_unstable_root_of_a_model_with_running_sums_is_passed_over():
    def drift(x, p):  # the first entry leaves 0, and the others follow it
        return jnp.append(x[0] - x[0] ** 3, jnp.cumsum(x)[:-1] / x.size - x[1:])

    eq = mf.equilibrium(mf.ode(drift, np.zeros(700)))
    assert eq._equation().form.name == "LIFTED"
    np.testing.assert_allclose(abs(eq.x[1:]), (1 + 1 / 700) ** np.arange(699) / 700, rtol=1e-9)


def test_no_error_quotes_a_cut_off_that_was_only_tried():
    def build(levels):
        mf.laws.PhaseType(np.eye(2 * levels)[0], -np.eye(2 * levels))
        up = np.diff(np.eye(levels), axis=0)
        rates = lambda x, p: jnp.append(p.load * x[:-1], x[1:])  # noqa: E731
        return mf.population([*up, *-up], rates, np.eye(levels)[0], {"load": 0.5})

    model = mf.unbounded(build)
    assert mf.equilibrium(model).x[0] == pytest.approx(0.5)
    with pytest.raises(mf.ModelError, match="cut-off moved to 300 levels: 600 phases"):
        model.replace(levels=300)
