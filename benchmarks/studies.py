"""A sweep beside a loop over `scipy.optimize.root`, its memory, and the cost of a gradient."""

import itertools

import jax
import numpy as np
from scipy.optimize import root

import meanfield as mf
from systems import CSMA, LossNetwork

from . import rivals
from .finite import two_choices
from .measure import peak_memory, report, timed

_NETWORK = CSMA(rivals.TEN_CLASSES, [0.25] + [0.4] * 9, 3, 3)


def _grid(rows: int) -> dict[str, np.ndarray]:
    return {"arrival[1]": np.linspace(0.1, 0.6, rows), "arrival[0]": np.linspace(0.01, 0.35, 100)}


def _loop(grid: dict[str, np.ndarray]) -> np.ndarray:
    """Each solve starts from the last one's root."""
    balance, arrival = rivals.csma_balance(_NETWORK), np.array(_NETWORK.arrival)
    z, activities = -np.log(_NETWORK.backoff), []
    for arrival[1], arrival[0] in itertools.product(*grid.values()):
        z = root(balance, z, (arrival,)).x
        activities.append(arrival * np.exp(z))
    return np.array(activities)


def gradient(name: str, model: mf.Model) -> None:
    def metric(model: mf.Model) -> jax.Array:
        eq = mf.equilibrium(model)
        return next(iter(eq.metrics.values())).sum() if eq.metrics else eq.x.sum()

    value, slopes = jax.jit(metric), jax.jit(jax.grad(metric))
    solve, ours = timed(lambda: value(model)), timed(lambda: slopes(model))
    report(f"gradient: {name}", ours, note=f"{ours.warm / solve.warm:.1f} solves")


def run() -> None:
    ours = timed(lambda: mf.sweep(_NETWORK, _grid(100)).activity.values, 2)
    theirs = timed(lambda: _loop(_grid(100)))
    gap = np.abs(ours.result.reshape(-1, 10) - theirs.result).max()
    report("sweep: CSMA, 10,000 points", ours, "root", theirs.warm, f"gap {gap:.0e}")
    before = peak_memory()
    large = timed(lambda: mf.sweep(_NETWORK, _grid(1000)).nbytes / 1e6)
    note = f"{peak_memory() - before:.0f} MB more, for {large.result:.0f} MB of output"
    report("sweep: CSMA, 100,000 points", large, note=note)
    gradient("CSMA, 40 parameters", _NETWORK)
    gradient("loss network", LossNetwork([0.68, 9], 1, 0, [1, 20], 20))
    gradient("two choices, 60 levels", two_choices(60))
