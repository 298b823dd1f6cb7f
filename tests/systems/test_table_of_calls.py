"""Each cell of the table in docs/systems.md works, or gives its reason and advice that works."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import figure_1

import meanfield as mf
from systems import ASIP, CSMA, ControlledQueue, LocalChoice, LossNetwork, RandomChoice

TS = np.linspace(0, 2, 5)


class Case(NamedTuple):
    """A small model, a parameter whose value is 0.1, and a metric that rises with it."""

    model: Any
    parameter: str
    metric: str

    @property
    def eq(self):
        return mf.equilibrium(self.model)

    @property
    def entry(self):
        return self.parameter + "[0]" * np.ndim(getattr(self.model, self.parameter))

    def value(self, result):
        return float(np.sum(result.metrics[self.metric]))

    def at(self, value):
        return self.model.replace(**{self.parameter: value})

    def at_rest(self, value=0.1):
        return pytest.approx(self.value(mf.equilibrium(self.at(value))), rel=0.05)

    @property
    def with_many_levels(self):
        return self.model.replace(levels=80)

    @property
    def with_every_equilibrium(self):
        return mf.equilibria(figure_1 if isinstance(self.model, LossNetwork) else self.model)


CASES = {
    "LossNetwork": Case(LossNetwork([0.1], 1, 1, [1], 3), "arrival", "blocking"),
    "CSMA": Case(CSMA([], {"a": 0.1}, 8, 8, levels=8), "arrival", "mean_queue"),
    "RandomChoice": Case(RandomChoice(0.1, levels=6), "load", "mean_queue"),
    "LocalChoice": Case(LocalChoice(0.1, levels=7), "load", "mean_queue"),
    "ASIP": Case(ASIP(0.1, [2, 3, 4]), "arrival", "mean_load"),
    "ControlledQueue": Case(ControlledQueue(0.1), "phi", ""),
}


def squares(x, p):
    return jnp.sum(x**2)


def total(case):
    return lambda x, p: jnp.sum(case.model.metrics(x)[case.metric])


def integrate(case):
    run = mf.integrate(case.model, 20 * TS)
    assert np.sum(run.metrics[case.metric][-1]) == case.at_rest()


def hitting_time(case):
    half = case.value(case.eq) / 2
    hit = mf.hitting_time(case.model, lambda x, p: total(case)(x, p) - half, 40)
    assert case.value(hit) == pytest.approx(half, rel=1e-3)


def sensitivity(case):
    assert np.sum(mf.sensitivity(case.eq, case.metric)[case.parameter]) > 0


def equilibria(case):
    assert [eq.stability.kind for eq in mf.equilibria(case.model)] == ["stable"]


def prove(case):
    assert mf.equilibria(case.model, prove=True).completeness.kind in ("proof", "theorem")


def check_lyapunov(case):
    assert mf.check_lyapunov(case.model).holds


def hessian(case):
    assert case.eq.hessian().kind == "minimum"


def continuation(case):
    diagram = mf.continuation(case.model, case.entry, (0.09, 0.1))
    assert len(diagram.branches) == 1 and not diagram.points


def attractor(case):
    assert case.value(mf.attractor(case.model)) == case.at_rest()


def periodic(case):
    schedule = {case.parameter: lambda t: 0.1 + 0.01 * jnp.sin(2 * np.pi * t)}
    assert case.value(mf.attractor(case.model, schedule=schedule, period=1)) == case.at_rest()


def basins(case):
    assert list(mf.basins(case.model, 2).shares) == [1]


def hysteresis(case):
    loop = mf.hysteresis(case.model, case.entry, (0.09, 0.1), 100)
    assert np.sum(loop.up.metrics[case.metric][-1]) == case.at_rest()


def phase_portrait(case):
    assert mf.phase_portrait(case.model).lines


def saddle_paths(case):
    found = case.with_every_equilibrium
    assert len(mf.saddle_paths(found[len(found) // 2]).ends) == 2


def switching_times(case):
    found = case.with_every_equilibrium
    assert mf.switching_times(found[0], found[-1], 2, 1e4, replicas=2).switched.all()


def escape(case):
    assert mf.escape(case.with_every_equilibrium[0]).action > 0


def simulate(case):
    assert mf.simulate(case.model, 100, TS).events > 0


def refine(case):
    assert np.sum(mf.refine(case.eq).metrics(1e6)[case.metric]) == case.at_rest()


def refine_run(case):
    refined = mf.refine(mf.integrate(case.model, 20 * TS))
    assert np.sum(refined.metrics(1e6)[case.metric][-1]) == case.at_rest()


def sojourn(case, n=None):
    # Little's law, to which CSMA adds a transmission.
    assert mf.sojourn(case.eq, n=n).mean() * 0.1 >= 0.99 * case.value(case.eq)


def sweep(case):
    values = mf.sweep(case.model, {case.entry: [0.09, 0.1]})[case.metric]
    assert float(values[-1].sum()) == case.at_rest()


def optimize(case):
    best = mf.optimize(case.model, lambda eq: eq.metrics[case.metric].sum(), span(case))
    assert best.converged and case.value(best.equilibrium) == case.at_rest(0.05)


def span(case):
    return {case.parameter: (0.05, 0.1)}


def control(case):
    plan = mf.control(case.model, span(case), [0, 1], total(case))
    assert plan.converged and np.allclose(plan.controls[case.parameter], 0.05)


def fit(case):
    data = {case.metric: mf.integrate(case.model, TS).metrics[case.metric]}
    found = mf.fit(case.at(0.09), TS, data, [case.parameter])
    assert np.allclose(found.params[case.parameter], 0.1, rtol=1e-3)


def equations(case):
    model = case.with_many_levels if hasattr(case.model, "levels") else case.model
    assert len(mf.equations(model).to_sympy()) == model.initial_state().size


CALLS = {
    "integrate": [integrate],
    "hitting_time": [hitting_time],
    "equilibrium, sensitivity": [sensitivity],
    "equilibria": [equilibria],
    "equilibria(prove=True)": [prove],
    "check_lyapunov": [check_lyapunov],
    "eq.hessian()": [hessian],
    "continuation": [continuation],
    "attractor": [attractor],
    "attractor(schedule=, period=)": [periodic],
    "basins": [basins],
    "hysteresis": [hysteresis],
    "phase_portrait": [phase_portrait],
    "saddle_paths, switching_times": [saddle_paths, switching_times],
    "escape": [escape],
    "simulate": [simulate],
    "refine of an equilibrium": [refine],
    "refine of a trajectory": [refine_run],
    "sojourn": [sojourn],
    "sojourn(n=)": [lambda case: sojourn(case, 100)],
    "sweep, optimize": [sweep, optimize],
    "control": [control],
    "fit": [fit],
    "equations": [equations],
}

# For each note: what the error says, and a test of its advice. That of `simulate` has its own row.
NOTES = {
    "a": ("no mean-field equation.*own simulate", None),
    "b": ("16,256 unknowns.*whatever.*Leave out prove", None),
    "c": ("no Lyapunov function built in. Pass one", lambda c: c.eq.hessian(squares).kind),
    "d": ("kink.*Pass a smooth one", lambda c: c.eq.hessian(squares).kind == "minimum"),
    "e": ("unbounded.*pass the starts", lambda c: mf.basins(c.model, [[1, 1, 1]]).shares[0] == 1),
    "f": ("2 degrees of freedom.*Plot a trajectory", lambda c: mf.integrate(c.model, TS).plot()),
    "g": ("no other equilibrium|whether there is one|nothing to switch to", None),
    "h": ("closure, not a limit in N.*mf.simulate", None),
    "i": ("exact.*with_covariances", lambda c: mf.equilibrium(c.model.with_covariances())),
    "j": ("two time scales.*mf.simulate", None),
    "k": ("never wait.*blocking", None),
    "l": ("batches.*traversal_time", lambda c: c.model.traversal_time.mean() > 0),
    "m": (
        "not known.*sojourns=True",
        lambda c: mf.sojourn(mf.simulate(c.model, 2, [0, 5e3], sojourns=True)).mean() > 0,
    ),
    "n": ("fewer levels.*4", lambda c: mf.equations(c.model.replace(levels=4)).latex()),
}


def cells():
    page = (Path(__file__).parents[2] / "docs" / "systems.md").read_text(encoding="utf-8")
    rows = [re.split(r" ?\| ?", line.replace("`", ""))[1:-1] for line in page.splitlines()]
    header, _, *body = (row for row in rows if len(row) == 1 + len(CASES))
    assert [row[0] for row in body] == list(CALLS)
    return [(name, row[0], row[k]) for k, name in enumerate(header) if k for row in body]


@pytest.mark.parametrize(("system", "call", "cell"), cells())
def test_cell(system, call, cell):
    case = CASES[system]
    for function in CALLS[call]:
        if cell == "yes":
            function(case)
            continue
        message, advice = NOTES[cell]
        with pytest.raises(mf.ModelError, match=message):
            function(case)
        assert advice is None or advice(case)
