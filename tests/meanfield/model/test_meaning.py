"""A model means what its functions meant when it was built, and equal models share their code."""

import collections
import gc
import pickle
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import relaxation

import meanfield as mf

k = 1


def decay(x, p):
    return 1 - k * x


def inflow(t):
    return k + 0 * t


class Decay(mf.Model):
    def drift(self, x):
        return 1 - k * x

    def initial_state(self):
        return jnp.zeros(1)


def rest(model):
    by_root, by_flow = mf.equilibrium(model).x[0], mf.integrate(model, [0, 100]).xs[-1, 0]
    assert_allclose(by_root, by_flow, rtol=1e-7)
    return float(by_root)


def test_a_changed_global_reaches_new_models_only(monkeypatch):
    first, unused = mf.ode(decay, [0.0]), mf.ode(decay, [0.0, 0.0])
    assert rest(first) == pytest.approx(1)
    monkeypatch.setitem(globals(), "k", 2)
    assert [rest(m) for m in (mf.ode(decay, [0.0]), first, unused)] == pytest.approx([0.5, 1, 1])
    assert rest(pickle.loads(pickle.dumps(first))) == pytest.approx(1)


def test_a_schedule_is_read_at_each_call(monkeypatch):
    for value in (1, 2):
        monkeypatch.setitem(globals(), "k", value)
        run = mf.integrate(relaxation, [0, 100], schedule={"target": inflow})
        assert_allclose(run.xs[-1], value, rtol=1e-7)


def test_a_class_that_reads_a_changed_global_is_built_again_or_refused(monkeypatch):
    old = Decay()
    assert mf.equilibrium(old).x == pytest.approx(1)
    monkeypatch.setitem(globals(), "k", 2)
    assert mf.equilibrium(Decay()).x == pytest.approx(0.5)
    with pytest.raises(mf.ModelError, match="reads the variable 'k', which has changed"):
        mf.integrate(old, [0, 1, 2, 3])


def test_models_built_in_a_loop_keep_their_own_values_and_share_code(compiles_nothing):
    array, settings, models = np.zeros(1), types.SimpleNamespace(), []
    for c in (1.0, 2.0, 3.0):
        array[0] = settings.c = c
        models.append(mf.ode(lambda x, p: c + array + settings.c - x, [0.0]))  # noqa: B023
    assert rest(models[0]) == pytest.approx(3)
    with compiles_nothing():
        assert [rest(model) for model in models[1:]] == pytest.approx([6, 9])


def test_rates_metrics_and_cut_offs_that_grow_keep_their_values():
    def queue(levels):
        up = np.diff(np.eye(levels), axis=0)
        return mf.population(
            [*up, *-up],
            lambda x, p: jnp.append(load * x[:-1], x[1:]),
            np.eye(levels)[0],
            space=mf.Simplex(),
            metrics={"cost": lambda x, p: load * (x @ np.arange(levels))},
        )

    load = 0.8
    model = mf.unbounded(queue)
    load = 0.1
    eq = mf.equilibrium(model)
    assert eq.x.size > model.initial_state().size
    assert eq.metrics["cost"] == pytest.approx(0.8 * 4)


def test_a_cell_that_is_run_again_compiles_nothing(compiles_nothing):
    def cell():
        rates = {"S -> I": lambda x, p: p.beta * x.S * x.I, "I -> S": lambda x, p: 0.5 * x.I}
        model = mf.reactions(rates, {"S": 0.9, "I": 0.1}, {"beta": 2})
        eq, ts = mf.equilibrium(model), np.arange(4.0)
        mf.equilibria(model), mf.continuation(model, "beta", (1, 3)), mf.refine(eq)
        mf.integrate(model, ts, schedule={"beta": lambda t: 2 + t}), mf.simulate(model, 100, ts)
        jax.grad(lambda beta: mf.integrate(model.replace(beta=beta), ts).xs[-1, 1])(2.0)
        return mf.sensitivity(eq, lambda x, p: x.I)["beta"]

    cell()
    with compiles_nothing():
        assert cell() == pytest.approx(0.5 / 2**2)


def test_a_value_of_a_transformation_may_be_closed_over():
    def ends(level):
        model = mf.ode(lambda x, p: level**2 - x, [0.0])
        return mf.equilibrium(model).x[0] + mf.integrate(model, [0, 1]).xs[-1, 0]

    assert_allclose(jax.grad(ends)(3.0), 6 * (2 - np.exp(-1)), rtol=1e-7)


def test_old_models_and_their_compiled_code_are_let_go(monkeypatch):
    monkeypatch.setattr("meanfield._numerics.compiling._MOST_KEPT", 3)
    monkeypatch.setattr("meanfield._numerics.compiling._compiled", collections.OrderedDict())

    def solved(power):
        model = mf.ode(lambda x, p: 2 - x**power, [1.0])
        assert rest(model) == pytest.approx(2 ** (1 / power))
        return weakref.ref(model._drift.data)

    def operations():
        gc.collect()
        return sum(type(thing) is jax.extend.core.JaxprEqn for thing in gc.get_objects())

    first, _ = solved(1.01), solved(1.02)
    before = operations()
    solved(1.03), solved(1.04)
    assert operations() < before + 500  # each has over 2,000
    assert first() is None
