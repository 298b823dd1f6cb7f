"""Stiff trajectories against the best of LSODA, BDF and Radau."""

import numpy as np

import meanfield as mf
from systems import CSMA, LossNetwork

from . import rivals
from .trajectories import STIFF, compare


def _robertson(t: float, x: np.ndarray) -> np.ndarray:
    slow, fast, back = 0.04 * x[0], 3e7 * x[1] ** 2, 1e4 * x[1] * x[2]
    return np.array([back - slow, slow - fast - back, fast])


def run() -> None:
    small = LossNetwork([0.68, 9], 1, 0, [1, 20], 20)
    compare("loss network, t to 1e6", small, rivals.loss_network(small), 1e6, STIFF)
    speeds = np.geomspace(0.01, 100, 10)
    csma = CSMA(
        rivals.TEN_CLASSES, speeds * ([0.25] + [0.4] * 9), 3 * speeds, 3 * speeds, levels=64
    )
    compare("CSMA, rates spread over 1e4, t to 200", csma, rivals.csma(csma), 200, STIFF)
    steps = {
        "A -> B": lambda x, p: 0.04 * x.A,
        "2 B -> B + C": lambda x, p: 3e7 * x.B**2,
        "B + C -> A + C": lambda x, p: 1e4 * x.B * x.C,
    }
    compare(
        "Robertson, t to 1e5", mf.reactions(steps, {"A": 1, "B": 0, "C": 0}), _robertson, 1e5, STIFF
    )
