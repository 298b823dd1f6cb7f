"""Proofs that no equilibrium is missing, and the actions of escapes."""

import numpy as np

import meanfield as mf
from systems import LossNetwork

from .measure import report, timed


def _competitors(count: int) -> mf.Model:
    random = np.random.default_rng(0)
    params = {"r": random.uniform(0.5, 1.5, count), "a": random.uniform(0.2, 1, (count, count))}
    return mf.ode(lambda x, p: x * (p.r - p.a @ x), np.ones(count), params, mf.Box(0))


def run() -> None:
    network = LossNetwork([0.68, 9], 1, 0, [1, 20], 20)
    for name, model in [("loss network", network), ("Lotka–Volterra, 6 species", _competitors(6))]:
        timing = timed(lambda model=model: mf.equilibria(model, prove=True))
        report(f"proof: {name}", timing, note=f"{timing.result.completeness.kind}")
    sis = mf.population([1, -1], lambda x, p: [2 * x[0] * (1 - x[0]), x[0]], x0=[0.4])
    for name, start in [("SIS", mf.equilibrium(sis)), ("loss network", mf.equilibria(network)[0])]:
        timing = timed(lambda start=start: mf.escape(start))
        report(f"escape: {name}", timing, note=f"action {timing.result.action:.7f}")
