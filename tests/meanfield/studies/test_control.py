import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from servers import queues

import meanfield as mf
from meanfield._control.transcription import Transcription

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cart(length=1.0, time=1.0, push=1.0):
    return mf.ode(lambda x, p: p.u * (length / time / push), float(length), {"u": 0})


def effort(length=1.0, push=1.0, weight=1.0):
    return lambda x, p: weight * ((x * (1 / length)) ** 2 + (p.u * (1 / push)) ** 2)


@settings(max_examples=6)
@given(st.tuples(*[st.integers(-7, 7).map(lambda k: 1.5 * 10.0**k)] * 4), st.booleans())
def test_the_regulator_has_its_reference_values_in_any_units(units, bounded):
    length, time, push, weight = units
    bounds = {"u": (-1e3 * push, 1e3 * push) if bounded else (None, None)}
    ts, cost = np.linspace(0, 2 * time, 21), effort(length, push, weight)
    plan = mf.control(cart(length, time, push), bounds, ts, cost)
    assert plan.converged and plan.value == pytest.approx(0.9644880937 * weight * time, rel=1e-9)
    assert plan.controls["u"][0] == pytest.approx(-0.9160147850 * push, rel=1e-6)


def test_a_plan_is_shown_and_stored():
    plan = mf.control(cart(), {"u": (None, None)}, ts := np.linspace(0, 2, 21), effort())
    u, xs = plan.controls["u"], plan.trajectory.xs
    assert_allclose(xs, 1 + np.r_[0, np.cumsum(u)] / 10, atol=1e-10)
    assert plan.trajectory.metrics["cost"][-1] == pytest.approx(plan.value)
    assert_allclose(plan.to_pandas(), np.column_stack([ts[1:], u]))
    assert [plan.schedule["u"](t) for t in (-1.0, 0.1, 5.0)] == [u[0], u[1], u[-1]]
    assert plan.plot().lines[-1].get_drawstyle() == "steps-post"
    again = pickle.loads(pickle.dumps(plan))
    assert repr(again) == repr(plan) and again.schedule["u"](0.15) == u[1]


def test_ctrl_c_returns_the_best_plan_so_far(monkeypatch):
    evaluate, values = Transcription.evaluate, []

    def interrupted(*args):
        if len(values) == 3:
            raise KeyboardInterrupt
        values.append((point := evaluate(*args)).value)
        return point

    monkeypatch.setattr(Transcription, "evaluate", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        plan = mf.control(cart(), {"u": (None, None)}, np.linspace(0, 2, 21), effort())
    assert not plan.converged and plan.value == pytest.approx(min(values)) and plan.value < 2


sir = mf.reactions(
    {
        "S + I -> 2 I": lambda x, p: p.beta * x.S * x.I,
        "I -> R": lambda x, p: x.I,
        "S -> R": lambda x, p: p.u * x.S,
    },
    {"S": 0.99, "I": 0.01, "R": 0},
    {"beta": 2.5, "u": 0},
)


def doses(x, p):
    return p.u


def infected(x, p):
    return x.I


def vaccinate(least, most, steps=200):
    ts = np.linspace(0, 10, steps + 1)
    return mf.control(sir, {"u": (0, 0.4)}, ts, infected, budgets=[(doses, least, most)])


@pytest.mark.parametrize("least", [None, 0.8])
def test_vaccination_is_all_at_once(least):
    plan = vaccinate(least, 0.8)
    assert plan.converged and plan.value == pytest.approx(0.2082476422, abs=1e-9)
    assert_allclose(plan.controls["u"], 0.4 * (np.arange(200) < 40), atol=1e-9)


def test_an_infeasible_problem_names_the_constraint():
    with pytest.warns(UserWarning, match=r"budgets\[0\] \(doses\) is 4, below its limit of 5"):
        assert not vaccinate(5, None).converged


def test_a_plan_goes_into_the_other_calls():
    plan, ts = vaccinate(None, 0.8), [0, 1, 3]
    run = mf.integrate(sir, ts, schedule=plan.schedule)
    assert_allclose(run.xs, plan.trajectory.xs[[0, 20, 60]], atol=1e-7)
    refined = mf.refine(run, schedule=plan.schedule)
    xs = mf.simulate(sir, 2000, ts, replicas=200, schedule=plan.schedule).xs
    assert np.all(
        abs(xs.mean(axis=0) - refined.mean(2000)) <= 4 * xs.std(axis=0) / 200**0.5 + 1e-12
    )


def test_a_limit_holds_between_the_steps():
    ts, bounds = np.linspace(0, 20, 6), {"beta": (0.5, 2.5)}
    plan = mf.control(
        sir, bounds, ts, lambda x, p: (2.5 - p.beta) ** 2, limits=[(infected, None, 0.1)]
    )

    def peaks(betas):
        """SIR keeps S + I − log(S)/β, and I is greatest at S = 1/β."""
        x, found = [0.99, 0.01], []
        for b in betas:
            flow = lambda t, x, b=b: [-b * x[0] * x[1], (b * x[0] - 1) * x[1]]  # noqa: E731
            end = scipy.integrate.solve_ivp(flow, (0, 4), x, "DOP853", rtol=1e-12, atol=1e-14).y[
                :, -1
            ]
            top = np.clip(1 / b, end[0], x[0])
            found.append(sum(x) - top + np.log(top / x[0]) / b)
            x = end
        return np.array(found)

    betas = plan.controls["beta"]
    assert plan.converged and peaks(betas).max() == pytest.approx(0.1, abs=1e-8)
    assert plan.trajectory.metrics["I"][2:].max() < 0.0999
    other = scipy.optimize.minimize(
        lambda b: 4 * np.sum((2.5 - b) ** 2),
        0.98 * betas,
        bounds=[bounds["beta"]] * 5,
        constraints={"type": "ineq", "fun": lambda b: 0.1 - peaks(b)},
        tol=1e-11,
    )
    assert plan.value == pytest.approx(other.fun, rel=1e-7)
    with pytest.warns(UserWarning, match=r"limits\[0\] \(infected\) is 0.01 at t = .*above"):
        mf.control(
            sir, bounds, ts, lambda x, p: (2.5 - p.beta) ** 2, limits=[(infected, None, 0.005)]
        )


def test_entries_uneven_steps_a_final_cost_and_a_limit_that_jumps():
    """x follows v[1] wherever the speed limit allows, and the last entry is not controlled."""
    model = mf.ode(lambda x, p: p.v.sum(), 0.0, {"v": [0, 0, 1], "most": 1})
    plan = mf.control(
        model,
        {"v[1]": (0, 9), "v[0]": (None, None)},
        [1, 2, 4, 4.5],
        lambda x, p: p.v[0] ** 2,
        final=lambda x, p: -x,
        limits=lambda x, p: p.most - p.v[1],
        schedule={"most": lambda t: jnp.where((t >= 2) & (t < 2.7), 2 - t / 2, 3.0)},
    )
    assert plan.converged
    assert_allclose(plan.controls["v[1]"], [3, 0.65, 3], rtol=1e-5)
    assert_allclose(plan.schedule["v"](3.0), [0.5, 0.65, 1], rtol=1e-5)


def test_a_tank_that_empties_and_a_stiff_gauge():
    """The level falls at the rate u until it is 0: one step costs 1/(2u) + 4u²."""

    def drift(x, p):
        return jnp.stack([-jnp.where(x[0] > 0, p.u + 0.1, 0) + 0.1, 1e7 * (x[0] - x[1])])

    tank = mf.ode(drift, [1.0, 1.0], {"u": 1})
    plan = mf.control(tank, {"u": (0.1, 2)}, [0, 4], lambda x, p: x[1] + p.u**2)
    assert plan.converged and plan.controls["u"][0] == pytest.approx(16 ** (-1 / 3), rel=1e-6)


def calls(q, p):
    return p.demand - jnp.minimum(q, p.agents) - jnp.maximum(q - p.agents, 0) / 4


def wages_and_waiting(q, p):
    return p.agents + 4 * jnp.maximum(q - p.agents, 0)


def test_the_best_shifts_against_scipy():
    centre = mf.ode(calls, 0.0, {"demand": 1, "agents": 1.2})
    day, ts = {"demand": lambda t: 1 + jnp.sin(np.pi * t / 12) / 2}, np.array([6, 14, 22, 30])
    plan = mf.control(
        centre, {"agents": (0, 3)}, ts, wages_and_waiting, schedule=day, periodic=True
    )

    def cost(shifts):
        def flow(t, y, s):
            waiting = max(y[0] - s, 0)
            return [1 + np.sin(np.pi * t / 12) / 2 - y[0] + 3 * waiting / 4, s + 4 * waiting]

        y = [1, 0]
        for k in [0, 1, 2] * 3:
            y = [y[0], y[1] * (k > 0)]
            y = scipy.integrate.odeint(
                flow, y, ts[k : k + 2], (shifts[k],), tfirst=True, rtol=1e-12, atol=1e-12
            )[-1]
        return y[1]

    shifts = plan.controls["agents"]
    assert plan.converged and plan.value == pytest.approx(cost(shifts), rel=1e-8)
    assert_allclose([cost(shifts + h) - cost(shifts - h) for h in 1e-4 * np.eye(3)], 0, atol=2e-8)
    assert plan.trajectory.xs[0] == pytest.approx(plan.trajectory.xs[-1], abs=1e-8)
    assert plan.schedule["agents"](2.0) == shifts[2] and "demand" in plan.schedule


def test_a_periodic_queue_grows_its_cut_off():
    """With no schedule the best load is constant: the least of ρ/(1 − ρ) − 16ρ is at ρ = 3/4."""
    plan = mf.control(
        queues(),
        {"load": (0, 2)},
        [0, 10, 30],
        lambda x, p: x.mean("jobs") - 16 * p.load,
        periodic=True,
    )
    assert plan.converged and plan.value == pytest.approx(30 * (3 - 12), rel=1e-8)
    assert_allclose(plan.controls["load"], 0.75, rtol=1e-6)


def test_a_threshold_is_not_converged():
    model = mf.ode(lambda x, p: (np.arange(9) < p.u).sum() - x, 0.0, {"u": 2.5})
    with pytest.warns(UserWarning, match="gradient in u is zero"):
        assert not mf.control(model, {"u": (0, 9)}, [0, 1, 2], lambda x, p: (x - 5) ** 2).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"v": (0, 1)}}, "Unknown parameter"),
        ({"ts": [0, 1, 1]}, "no time twice"),
        ({"ts": np.arange(5000)}, "over the limit"),
        ({"cost": None}, "nothing to minimise"),
        ({"cost": "x"}, "must be a function"),
        ({"cost": lambda x, p: jnp.ones(2)}, "one number"),
        ({"limits": [lambda x, p: x < 1]}, "True or False"),
        ({"budgets": [(doses, 1, 0)]}, "crossed"),
        ({"budgets": [(doses, [0, 0], None)]}, "another length"),
        ({"schedule": {"u": lambda t: t}}, "is a control"),
        ({"schedule": {"beta": lambda t: t}, "model": sir, "periodic": True}, "does not repeat"),
    ],
)
def test_refusals(options, message):
    usual = {"model": cart(), "bounds": {"u": (0, 1)}, "ts": [0, 1], "cost": doses}
    with pytest.raises(mf.ModelError, match=message):
        mf.control(**usual | options)


def test_it_cannot_be_transformed():
    with pytest.raises(mf.ModelError, match="cannot run under"):
        jax.grad(lambda end: mf.control(cart(), {"u": (0, 1)}, [0, end], doses).value)(1.0)
