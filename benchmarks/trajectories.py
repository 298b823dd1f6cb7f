"""A warm `integrate` against the best method of `solve_ivp`, on 101 save times."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import solve_ivp

import meanfield as mf
from systems import CSMA, LocalChoice, LossNetwork

from . import rivals
from .measure import report, timed

RTOL, ATOL = 1e-8, 1e-10
EXPLICIT, STIFF = ["RK23", "RK45", "DOP853"], ["LSODA", "BDF", "Radau"]


def compare(
    name: str,
    model: mf.Model,
    drift: rivals.Drift,
    end: float,
    methods: Sequence[str],
    view: Callable = np.ravel,
) -> float:
    """The ratio of the times. `view` turns one of our states into the rival's."""
    ts, x0 = np.linspace(0, end, 101), np.ravel(view(model.initial_state()))

    def scipy_run(method: str, tighter: float = 1.0) -> np.ndarray:
        return solve_ivp(
            drift, (0, end), x0, method, ts, rtol=RTOL / tighter, atol=ATOL / tighter
        ).y.T

    exact = scipy_run("DOP853" if "DOP853" in methods else "LSODA", 1e4)
    runs = {method: timed(lambda method=method: scipy_run(method)) for method in methods}
    best = min(runs, key=lambda method: runs[method].warm)
    ours = timed(lambda: mf.integrate(model, ts, rtol=RTOL, atol=ATOL).xs)
    states = np.reshape([view(x) for x in ours.result], exact.shape), runs[best].result
    errors = [np.abs(xs - exact).max() for xs in states]
    report(name, ours, best, runs[best].warm, "errors {:.0e} and {:.0e}".format(*errors))
    return runs[best].warm / ours.warm


def run() -> None:
    small, large = (
        LossNetwork([0.68, 9], 1, 0, [1, 20], 20),
        LossNetwork([12, 4, 1], 1, 0.5, [1, 3, 8], 60),
    )
    csma, ring = (
        CSMA(rivals.TEN_CLASSES, [0.25] + [0.4] * 9, 3, 3, levels=64),
        LocalChoice(0.9, levels=40),
    )
    # A dense Jacobian by differences puts the implicit methods far behind on the larger models.
    ratios = [
        compare(
            "loss network, 22 states", small, rivals.loss_network(small), 100, EXPLICIT + STIFF
        ),
        compare("loss network, 2,034 states", large, rivals.loss_network(large), 20, EXPLICIT),
        compare("CSMA, 10 classes of 64 levels", csma, rivals.csma(csma), 20, EXPLICIT + STIFF),
        compare(
            "pair approximation, 40 levels",
            ring,
            rivals.pair_approximation(0.9, 40),
            200,
            EXPLICIT,
            ring.pairs,
        ),
    ]
    print(f"geometric mean {np.prod(ratios) ** (1 / len(ratios)):.1f}")
