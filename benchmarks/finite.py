"""The 1/N term and exact simulation, beside rmftool on the two-choice model with 60 levels."""

import importlib.util
import time
from typing import Any

import jax.numpy as jnp
import numpy as np

import meanfield as mf
from systems import LocalChoice, LossNetwork, RandomChoice

from .measure import Timing, report, timed

_LOAD = 0.9


def two_choices(levels: int) -> mf.Model:
    """x[i] is the share of queues with more than i jobs."""

    def rates(x: Any, p: Any) -> Any:
        return jnp.append(p.load * (jnp.append(1, x[:-1]) ** 2 - x**2), x - jnp.append(x[1:], 0))

    return mf.population(
        [*np.eye(levels), *-np.eye(levels)], rates, np.zeros(levels), {"load": _LOAD}
    )


def _rival(levels: int) -> Any:
    import rmftool

    model = rmftool.DDPP()
    for i, unit in enumerate(np.eye(levels)):
        model.add_transition(unit, lambda x, i=i: _LOAD * ((x[i - 1] if i else 1) ** 2 - x[i] ** 2))
        model.add_transition(-unit, lambda x, i=i: x[i] - (x[i + 1] if i + 1 < levels else 0))
    model.set_initial_state(np.zeros(levels))
    return model


def _per_million(model: mf.Model, n: int, end: float) -> Timing:
    """The time of a million events, on one core."""
    timing = timed(lambda: mf.simulate(model, n, np.linspace(0, end, 11)).events.sum())
    return timing._replace(warm=1e6 * timing.warm / timing.result)


def _scheduled() -> None:
    """An outbreak among 1,000, for 250 days, in 50 replicas."""
    model = mf.reactions(
        {"S + I -> 2 I": lambda x, p: p.beta * x.S * x.I, "I -> R": lambda x, p: 0.1 * x.I},
        x0={"S": 0.99, "I": 0.01, "R": 0},
        params={"beta": 0.2},
    )
    daily = jnp.asarray(np.random.default_rng(0).uniform(0.15, 0.25, 251))
    schedules: dict[str, Any] = {
        "none": None,
        "daily steps": {"beta": lambda t: daily[jnp.floor(t).astype(int)]},
        "smooth": {"beta": lambda t: 0.2 + 0.05 * jnp.sin(t / 10)},
    }
    for name, schedule in schedules.items():
        ts = np.linspace(0, 250, 51)
        timing = timed(lambda s=schedule, ts=ts: mf.simulate(model, 1000, ts, 0, 50, schedule=s).xs)
        report(f"50 outbreaks, schedule: {name}", timing)


def run() -> None:
    _scheduled()
    model, rival, theirs = two_choices(60), "", 0.0
    ours = timed(lambda: mf.refine(mf.equilibrium(model)).bias)
    name = "equilibrium and 1/N term: 60 levels"
    if importlib.util.find_spec("rmftool") is None:
        report(name, ours, note="install the benchmark extra to compare with rmftool")
    else:
        rival, process = "rmftool", _rival(60)
        bias = timed(lambda: process.meanFieldExpansionSteadyState(order=1)[1])
        gap = np.abs(bias.result - ours.result).max()
        report(name, ours, rival, bias.warm, f"its first {bias.first:.1f} s, gap {gap:.0e}")
        started = time.perf_counter()
        events = len(process.simulate(1000, 30)[0])
        theirs = 1e6 * (time.perf_counter() - started) / events
    report(
        "1e6 events: two choices as a population", _per_million(model, 1000, 1000), rival, theirs
    )
    systems = {
        "ring": LocalChoice(_LOAD),
        "random choice": RandomChoice(_LOAD),
        "loss network": LossNetwork([0.68, 9], 1, 0, [1, 20], 20),
    }
    for name, system in systems.items():
        for n in (10**3, 10**6):
            report(
                f"1e6 events: {name}, n = {n:,}", _per_million(system, n, 1e7 / n), rival, theirs
            )
    large = mf.equilibrium(two_choices(1000))
    report("refine: 1,000 states", timed(lambda: mf.refine(large).bias))
