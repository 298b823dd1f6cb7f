"""Exact simulation of the lattice, one site at a time."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

import meanfield as mf

from .._arguments import numbers, seeds, whole
from .._figures import axes

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ._model import ASIP

_MOST_NUMBERS = 1e8


@dataclasses.dataclass(frozen=True, eq=False)
class LatticeRun:
    """The counts `xs[replica, time, site]` at the times `ts`, and what was observed.

    `metrics` has the `occupancy`, `load`, `first_occupied` and `draining_time`, by replica and
    time. `traversal_times` has an entry for each particle, and `busy_periods` for each that ended.
    """

    ts: np.ndarray
    xs: np.ndarray
    metrics: dict[str, np.ndarray]
    traversal_times: np.ndarray
    busy_periods: np.ndarray

    def __repr__(self) -> str:
        return (
            f"{len(self.xs)} run(s) of {self.xs.shape[2]} sites to t = {self.ts[-1]:g}: "
            f"{self.traversal_times.size:,} particles, {self.busy_periods.size:,} busy periods"
        )

    def to_pandas(self) -> "pd.DataFrame":
        """The observables at each time of each replica."""
        import pandas as pd

        index = pd.MultiIndex.from_product([range(len(self.xs)), self.ts], names=["replica", "t"])
        return pd.DataFrame({k: v.ravel() for k, v in self.metrics.items() if v.ndim == 2}, index)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the first replica's counts, by time and site."""
        ax = axes(ax)
        sites = np.arange(1, self.xs.shape[2] + 1)
        mesh = ax.pcolormesh(self.ts, sites, self.xs[0].T, cmap="Blues", shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label="particles")
        ax.set(xlabel="time", ylabel="site")
        return ax


def simulate(lattice: "ASIP", ts: Any, seed: int, replicas: int) -> LatticeRun:
    times, gates, replicas = (
        numbers(ts, "ts"),
        np.asarray(lattice.gates),
        whole(replicas, "replicas"),
    )
    if times.size < 2 or not np.isfinite(times).all() or np.any(np.diff(times) < 0):
        raise mf.ModelError("ts must list the start and the times to report, finite and sorted.")
    expected = float(lattice.arrival) * (times[-1] - times[0])
    if (size := replicas * (expected + times.size * gates.size)) > _MOST_NUMBERS:
        raise mf.ModelError(
            f"The run would hold {size:.1e} particles and counts, over the limit of "
            f"{_MOST_NUMBERS:.0e}. Shorten it, or save fewer times."
        )
    runs = [_run(random, expected, gates, times) for random in seeds(seed, replicas)]
    xs, draining = (np.stack([run[i] for run in runs]) for i in (0, 1))
    first = np.where(xs.any(axis=2), np.argmax(xs > 0, axis=2) + 1, np.inf)
    metrics = {
        "occupancy": xs,
        "load": xs.sum(axis=2),
        "first_occupied": first,
        "draining_time": draining,
    }
    return LatticeRun(
        times, xs, metrics, *(np.concatenate([run[i] for run in runs]) for i in (2, 3))
    )


def _run(random: np.random.Generator, expected: float, gates: np.ndarray, ts: np.ndarray) -> tuple:
    entered = np.sort(random.uniform(ts[0], ts[-1], random.poisson(expected)))
    reached, counts = entered, np.zeros((ts.size, gates.size), int)
    for site, gate in enumerate(gates):
        # A gate has no memory, so its clock may restart whenever particles reach it. It is heard
        # if it rings before the next come, and then releases all that are waiting.
        rings = reached + random.standard_exponential(reached.size) / gate
        heard = np.where(rings < np.append(reached[1:], np.inf), rings, np.inf)
        left = np.minimum.accumulate(heard[::-1])[::-1]
        counts[:, site] = np.searchsorted(reached, ts, "right") - np.searchsorted(left, ts, "right")
        reached = left
    newest_leaves = np.append(ts[0], reached)[np.searchsorted(entered, ts, "right")]
    ends = np.flatnonzero(reached < np.append(entered[1:], ts[-1]))
    busy = reached[ends] - entered[np.append(0, ends + 1)[:-1]]
    return counts, np.maximum(newest_leaves - ts, 0), reached - entered, busy
