"""Equilibria of small and of very large systems."""

import numpy as np

import meanfield as mf
from systems import LossNetwork

from .measure import report, timed


def run() -> None:
    small = LossNetwork([0.68, 9], 1, 0, [1, 20], 20)
    report("equilibria: loss network, 22 states", timed(lambda: mf.equilibria(small)))
    demand = [1, 2, 3, 5, 8, 13, 21, 34, 55, 89]
    huge = LossNetwork(np.linspace(900, 10, 10), 1, np.linspace(0, 1, 10), demand, 10_000)
    name = "loss network, C = 10,000, K = 10"
    report(f"equilibrium: {name}", timed(lambda: mf.equilibrium(huge)))
    report(f"equilibria: {name}", timed(lambda: mf.equilibria(huge)))
