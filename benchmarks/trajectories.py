"""A warm `integrate` against the best method of `solve_ivp`, on 101 save times."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

import meanfield as mf
from systems import CSMA, LocalChoice, LossNetwork

from . import rivals
from .measure import report, timed

RTOL, ATOL = 1e-8, 1e-10


def compare(
    name: str, model: mf.Model, drift: rivals.Drift, end: float, view: Callable = np.ravel
) -> None:
    """`view` turns one of our states into the rival's."""
    ts, x0 = np.linspace(0, end, 101), np.ravel(view(model.initial_state()))

    def scipy_run(method: str, tighter: float = 1.0) -> np.ndarray:
        return solve_ivp(
            drift, (0, end), x0, method, ts, rtol=RTOL / tighter, atol=ATOL / tighter
        ).y.T

    exact = scipy_run("DOP853", 1e4)
    # A dense Jacobian by differences puts the implicit methods far behind on the large models.
    methods = ["RK23", "RK45", "DOP853"] + ["LSODA", "BDF", "Radau"] * (x0.size < 700)
    runs = {method: timed(lambda method=method: scipy_run(method)) for method in methods}
    best = min(runs, key=lambda method: runs[method].warm)
    ours = timed(lambda: mf.integrate(model, ts, rtol=RTOL, atol=ATOL).xs)
    states = np.reshape([view(x) for x in ours.result], exact.shape), runs[best].result
    errors = [np.abs(xs - exact).max() for xs in states]
    report(name, ours, best, runs[best].warm, "errors {:.0e} and {:.0e}".format(*errors))


def run() -> None:
    small = LossNetwork([0.68, 9], 1, 0, [1, 20], 20)
    compare("integrate: loss network, 22 states", small, rivals.loss_network(small), 100)
    large = LossNetwork([12, 4, 1], 1, 0.5, [1, 3, 8], 60)
    compare("integrate: loss network, 2,034 states", large, rivals.loss_network(large), 20)
    csma = CSMA(rivals.TEN_CLASSES, [0.25] + [0.4] * 9, 3, 3, levels=64)
    compare("integrate: CSMA, 10 classes of 64 levels", csma, rivals.csma(csma), 20)
    ring, drift = LocalChoice(0.9, levels=40), rivals.pair_approximation(0.9, 40)
    compare("integrate: pair approximation, 40 levels", ring, drift, 200, ring.pairs)
