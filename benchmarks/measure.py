"""Timing, and the table that the benchmarks print."""

import resource
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    first: float
    warm: float
    result: Any


def timed(call: Callable[[], Any], seconds: float = 1.0) -> Timing:
    """The time of a first call, and the least of the repeats that fit in `seconds`."""
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < seconds and len(times) < 200):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return Timing(times[0], min(times[1:]), result)


def repeated(call: Callable[[float], Any], values: Sequence[float]) -> Timing:
    """The time of a call at the first value, the median of those at the others, and all results."""
    times, results = [], []
    for value in values:
        start = time.perf_counter()
        results.append(call(value))
        times.append(time.perf_counter() - start)
    return Timing(times[0], float(np.median(times[1:])), np.array(results))


def peak_memory() -> float:
    """Of this process so far, in MB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, else kilobytes
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def report(name: str, ours: Timing, rival: str = "", theirs: float = 0.0, note: str = "") -> None:
    line = f"{name:44} first {ours.first:5.1f} s  warm {1e3 * ours.warm:9.2f} ms"
    line += f"  peak {peak_memory():5.0f} MB"
    if rival:
        line += f"  {rival} {1e3 * theirs:.1f} ms  ratio {theirs / ours.warm:.1f}"
    print(f"{line}  {note}".rstrip(), flush=True)
