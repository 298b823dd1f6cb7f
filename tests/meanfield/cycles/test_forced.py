import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from servers import queues

import meanfield as mf
from systems import LocalChoice


def calls(q, p):
    return p.demand - jnp.minimum(q, p.agents) - jnp.maximum(q - p.agents, 0) / 4


centre = mf.ode(
    calls,
    0.0,
    {"demand": 1, "agents": 1.2},
    metrics={"waiting": lambda q, p: jnp.maximum(q - p.agents, 0)},
)
daily = {"demand": lambda t: 1 + jnp.sin(2 * np.pi * t / 24) / 2}


def test_the_call_centre_has_its_reference_values():
    day = mf.attractor(centre, schedule=daily, period=24)
    assert day.period == 24 and day.stable and "demand" in day.to_pandas()
    assert day.orbit.xs[0] == pytest.approx(0.8774997885, abs=1e-9)
    assert day.metrics["waiting"] == pytest.approx(0.2096479675, abs=1e-9)
    slopes = mf.sensitivity(day, "waiting")
    assert slopes["agents"] == pytest.approx(-1.264874, abs=1e-6) and slopes["demand"] == 0
    assert repr(pickle.loads(pickle.dumps(day))) == repr(day)


def test_derivatives_reach_a_stepped_schedule_the_orbit_and_a_conserved_total():
    rates = {"A -> B": lambda x, p: p.on * x.A, "B -> A": lambda x, p: (1 - p.on) * x.B}
    model = mf.reactions(rates, lambda p: {"A": p.total, "B": 0}, {"on": 0, "total": 1})

    def found(total, share):
        schedule = {"on": lambda t: t % 1 < share}
        cycle = mf.attractor(model.replace(total=total), schedule=schedule, period=1)
        return jnp.stack([cycle.metrics["B"], cycle.orbit.xs[0, 1]])

    def exact(total, share):
        return total * jnp.stack([share, jnp.expm1(share) / np.expm1(1)])

    slopes = [jax.jacrev(function, (0, 1))(2.0, 0.3) for function in (found, exact)]
    np.testing.assert_allclose(*slopes, rtol=1e-8)


def test_a_seasonal_epidemic_may_take_several_years_or_die_out():
    rates = {
        "S + I -> 2 I": lambda x, p: p.beta * x.S * x.I,
        "I -> R": lambda x, p: 100 * x.I,
        "R -> S": lambda x, p: 0.02 * x.R,
        "I -> S": lambda x, p: 0.02 * x.I,
    }
    model = mf.reactions(rates, {"S": 0.06, "I": 1e-4, "R": 0.9399}, {"beta": 1800})

    def seasons(mean, swing):
        return {"beta": lambda t: mean * (1 + swing * jnp.cos(2 * np.pi * t))}

    for swing, years in [(0.02, 1), (0.075, 2)]:
        cycle = mf.attractor(model, schedule=seasons(1800.0, swing), period=1)
        assert cycle.period == years and ("twice" in repr(cycle)) == (years == 2)
        run = mf.integrate(model, np.arange(1025.0), rtol=1e-10, schedule=seasons(1800.0, swing))
        assert np.abs(run.xs[-2:, 1] / cycle.orbit.xs[0, 1] - 1).min() < 1e-6
    extinct = mf.attractor(model, schedule=seasons(50.0, 0.1), period=1)
    assert extinct.metrics["I"] == 0 and extinct.multipliers[0] == pytest.approx(np.exp(-0.02))


def test_the_flow_chooses_among_several_states_however_slow_it_is():
    model = mf.ode(lambda x, p: 0.01 * (x - x**3 + p.push), 0.05, {"push": 0})
    wobble = {"push": lambda t: jnp.cos(2 * np.pi * t)}
    for x0 in (0.05, -0.05):
        cycle = mf.attractor(model, x0, schedule=wobble, period=1)
        assert cycle.orbit.xs[0] == pytest.approx(np.sign(x0), abs=1e-4)


def test_a_long_queue_matches_its_matrix_exponentials():
    shifts = {"load": lambda t: jnp.where(t % 10 < 5, 1.1, 0.6)}
    cycle = mf.attractor(queues(), schedule=shifts, period=10)
    size = cycle.orbit.xs.shape[1]

    def carried(load):
        generator = np.diag(np.full(size - 1, load), 1) + np.eye(size, k=-1)
        return scipy.linalg.expm(5 * (generator - np.diag(generator.sum(axis=1))))

    matrix = carried(1.1) @ carried(0.6)
    law = np.linalg.solve((matrix.T - np.eye(size) + 1), np.ones(size))
    np.testing.assert_allclose(cycle.orbit.xs[0], law, atol=1e-9)
    root = np.sqrt(0.85) ** np.arange(size)
    second = np.sort(np.linalg.eigvals(root[:, None] * matrix / root).real)[-2]
    assert size > 128 and cycle.multipliers[0] == pytest.approx(second, abs=1e-5)
    assert cycle.metrics["jobs"][0] == pytest.approx(0.15, rel=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": daily, "period": 12}, "does not repeat with the period 12"),
        ({"schedule": {"demand": lambda t: 1 + (t > 100)}, "period": 24}, "does not repeat"),
        ({"schedule": daily}, "both a schedule and its period"),
        ({"period": 24}, "both a schedule and its period"),
        ({"schedule": daily, "period": -24}, "positive"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.attractor(centre, **options)


def test_an_empty_tail_does_not_hide_the_multipliers():
    demand = {"load": lambda t: 0.25 + jnp.sin(2 * np.pi * t) / 20}
    cycle = mf.attractor(LocalChoice(0.25, levels=24), schedule=demand, period=1)
    # The reference is from the whole monodromy matrix, at 12 levels.
    assert cycle.multipliers[0] == pytest.approx(0.53646058, abs=1e-6)
