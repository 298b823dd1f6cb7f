"""The same job at its usual size and at ten times that, each in a fresh process."""

import subprocess
import sys
from collections.abc import Callable

import networkx as nx
import numpy as np

import meanfield as mf
from systems import ASIP, CSMA, LossNetwork

from . import rivals
from .measure import peak_memory, timed

_TS = np.linspace(0, 20, 101)


def _trajectory(model: mf.Model, ts: np.ndarray = _TS) -> Callable:
    return lambda: mf.integrate(model, ts).xs


def _equilibrium(model: mf.Model) -> Callable:
    return lambda: mf.equilibrium(model).metrics


def _csma(levels: int) -> CSMA:
    return CSMA(rivals.TEN_CLASSES, [0.25] + [0.4] * 9, 3, 3, levels=levels)


# Each gives the call at the scale k, which is 1 or 10.
JOBS: dict[str, Callable[[int], Callable]] = {
    "integrate, 2,034 states": lambda k: _trajectory(
        LossNetwork([12, 4, 1], 1, 0.5, [1, 3, 8], {1: 60, 10: 137}[k])
    ),
    "integrate, CSMA with 64 levels": lambda k: _trajectory(_csma(64 * k)),
    "integrate, CSMA with 10 classes": lambda k: _trajectory(
        CSMA(nx.path_graph(10 * k), 0.4, 3, 3, levels=32), _TS / k
    ),
    "integrate, ASIP with 1,000 sites": lambda k: _trajectory(ASIP(1, np.ones(1000 * k))),
    "integrate, 1,000 save times": lambda k: _trajectory(_csma(64), np.linspace(0, 20, 1000 * k)),
    "equilibrium, capacity 1,000": lambda k: _equilibrium(
        LossNetwork(np.multiply([300, 60, 6], k), 1, 0.5, [1, 5, 40], 1000 * k)
    ),
    "equilibrium, CSMA with 10 classes": lambda k: _equilibrium(
        CSMA(nx.path_graph(10 * k), 0.4, 3, 3)
    ),
}


def run() -> None:
    for name in JOBS:
        command = [sys.executable, "-m", "benchmarks.scaling", name]
        usual, large = (
            np.array(subprocess.check_output([*command, k]).split(), float) for k in ("1", "10")
        )
        print(
            f"{name:36} first {usual[0]:.1f} to {large[0]:.1f} s  warm {1e3 * usual[1]:.1f} ms, "
            f"times {large[1] / usual[1]:.1f}  peak {usual[2]:.0f} to {large[2]:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    timing = timed(JOBS[sys.argv[1]](int(sys.argv[2])))
    print(timing.first, timing.warm, peak_memory())
