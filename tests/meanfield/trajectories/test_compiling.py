"""What a first trajectory imports and compiles."""

import collections
import subprocess
import sys

import diffrax
import numpy as np
from numpy.testing import assert_allclose

import meanfield as mf

WITHOUT_A_TRAJECTORY = """
import sys
import meanfield as mf
import systems
from systems._command import main

rates = {"S -> I": lambda x, p: p.beta * x.S * x.I, "I -> S": lambda x, p: x.I}
model = mf.reactions(rates, {"S": 0.9, "I": 0.1}, {"beta": 2})
mf.equilibrium(model), mf.continuation(model, "beta", (1.5, 3)), mf.simulate(model, 100, [0, 1])
main(["loss-network"])
assert "diffrax" not in sys.modules
"""


def test_diffrax_is_not_imported_until_a_trajectory_needs_it():
    done = subprocess.run([sys.executable, "-c", WITHOUT_A_TRAJECTORY], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_another_start_and_other_times_share_the_steps(compilations):
    model = mf.ode(lambda x, p: -(x**7), [1.0])
    for count, x0 in [(2, None), (2, [0.5]), (37, None), (128, [0.5])]:
        ts = np.linspace(1, 3, count)
        exact = ((x0 or [1])[0] ** -6 + 6 * (ts - 1)) ** (-1 / 6)
        assert_allclose(mf.integrate(model, ts, x0).xs[:, 0], exact, rtol=1e-7)
    assert compilations().count("jit(_stretch)") == 1


def test_a_run_calls_diffeqsolve(monkeypatch):
    calls, solve = [], diffrax.diffeqsolve
    monkeypatch.setattr(diffrax, "diffeqsolve", lambda *a, **k: calls.append(a) or solve(*a, **k))
    mf.integrate(mf.ode(lambda x, p: -(x**9), [1.0]), [0, 1])
    assert calls


def test_a_solve_of_the_users_stays_compiled_when_ours_are_let_go(monkeypatch, compiles_nothing):
    term = diffrax.ODETerm(lambda t, y, _: -y)

    def own():
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.1, np.ones(1))

    own()
    monkeypatch.setattr("meanfield._numerics.compiling._MOST_KEPT", 1)
    monkeypatch.setattr("meanfield._numerics.compiling._compiled", collections.OrderedDict())
    mf.integrate(mf.ode(lambda x, p: -x, [1.0]), [0, 1])
    with compiles_nothing():
        own()
