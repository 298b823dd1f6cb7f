"""A small reaction model beside libroadrunner: the first answer, and a warm one.

Each side runs in a fresh process. A first answer includes building the model, but not the import.
"""

import importlib.util
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .measure import timed

_TIMES = np.linspace(0, 50, 101)
_SIRS = """
S -> I; beta * S * I;  I -> R; recovery * I;  R -> S; waning * R
S = 0.99; I = 0.01; R = 0; beta = 2; recovery = 1; waning = 0.3
"""


def _ours() -> Callable[[], Callable[[], Any]]:
    from .waits import mf, sirs

    def build() -> Callable[[], Any]:
        model = sirs()
        return lambda: mf.integrate(model, _TIMES).xs

    return build


def _theirs() -> Callable[[], Callable[[], Any]]:
    import antimony
    import roadrunner

    def build() -> Callable[[], Any]:
        antimony.loadAntimonyString(_SIRS)
        runner = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-8, 1e-10

        def solve() -> Any:
            runner.reset()
            return runner.simulate(0, _TIMES[-1], len(_TIMES), ["S", "I", "R"])

        return solve

    return build


def _measure(side: str) -> list[float]:
    from scipy.integrate import solve_ivp

    def drift(t: float, x: np.ndarray) -> list:
        return [0.3 * x[2] - 2 * x[0] * x[1], (2 * x[0] - 1) * x[1], x[1] - 0.3 * x[2]]

    build = {"meanfield": _ours, "libroadrunner": _theirs}[side]()
    start = time.perf_counter()
    solve = build()
    building, timing = time.perf_counter() - start, timed(solve)
    exact = solve_ivp(drift, (0, 50), [0.99, 0.01, 0], "DOP853", _TIMES, rtol=1e-13, atol=1e-15)
    return [building + timing.first, timing.warm, float(np.abs(timing.result - exact.y.T).max())]


def run() -> None:
    for side in ["meanfield", *["libroadrunner"] * bool(importlib.util.find_spec("roadrunner"))]:
        runs = [subprocess.check_output([sys.executable, "-m", __name__, side]) for _ in range(3)]
        first, warm, error = np.min([json.loads(text) for text in runs], axis=0)
        print(f"SIRS, {side:14} first {first:6.3f} s  warm {1e3 * warm:6.3f} ms  error {error:.0e}")


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1])))
