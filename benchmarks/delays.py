"""The law of a delay with 256 levels and 4 phases, and the cost of recording delays."""

from functools import partial
from typing import Any

import numpy as np

import meanfield as mf
from systems import CSMA, LocalChoice, RandomChoice

from . import models
from .measure import report, timed
from .rivals import TEN_CLASSES


def poisson(s: Any, x: Any, p: Any) -> Any:
    return p.load, {"jobs": s.jobs + 1}


def steal(s: Any, t: Any, x: Any, p: Any) -> Any:
    return (s.jobs == 0) * (t.jobs > 1), {"jobs": s.jobs + 1}, {"jobs": t.jobs - 1}


def percentile(eq: mf.Equilibrium) -> Any:
    return mf.sojourn(eq).ppf(0.99)


def events(model: mf.Model, n: int, end: float, sojourns: bool) -> Any:
    return mf.simulate(model, n, np.linspace(0, end, 101), sojourns=sojourns).events.sum()


def run() -> None:
    variants = {
        "first come, first served": {},
        "processor sharing": {"discipline": "sharing"},
        "work stealing": {"meetings": {"steal": steal}},
    }
    for name, options in variants.items():
        eq = mf.equilibrium(models.servers(poisson, 256, 4, **options))
        report(f"percentile: {name}", timed(partial(percentile, eq)))
    runs = {
        "objects, two phases": (models.two_choices(None, 2), 20, 1.5e4),
        "CSMA": (CSMA(TEN_CLASSES, [0.25] + [0.4] * 9, 3, 3), 100, 2e3),
        "random choice": (RandomChoice(0.9), 20, 2e5),
        "ring": (LocalChoice(0.9), 1000, 8e3),
        "random choice, n = 100,000": (RandomChoice(0.9), 100_000, 100),
    }
    for name, given in runs.items():
        # They take turns, so that both meet the same moods of the machine.
        turns = [[timed(partial(events, *given, flag), 0) for flag in (0, 1)] for _ in range(4)]
        each = np.min([[1e9 * one.warm / one.result for one in turn] for turn in turns], axis=0)
        print(f"{name:30} {each[0]:5.0f} ns an event, and {each[1]:5.0f} with sojourns", flush=True)
