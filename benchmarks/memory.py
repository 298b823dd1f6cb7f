"""Memory and memory maps over a loop of many models. It needs Linux."""

from collections.abc import Callable
from pathlib import Path

import meanfield as mf

from .measure import peak_memory


def _loop(title: str, build: Callable[[float], mf.Model], count: int) -> None:
    for i in range(1, count + 1):
        mf.integrate(build(1 + i / count), [0, 1])
        if i % (count // 4) == 0:
            maps = Path("/proc/self/maps").read_text().count("\n")
            print(f"{title}: {i:5} models, peak {peak_memory():.0f} MB, {maps} maps", flush=True)


def run() -> None:
    _loop("new numbers", lambda c: mf.ode(lambda x, p: c - x, [0.0]), 2000)
    _loop("new equations", lambda c: mf.ode(lambda x, p: 1 - x**c, [0.5]), 120)
