"""Exact simulation: of one lattice a site at a time, and of the mean of several by events."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .. import _limits as limits
from .._arguments import numbers, whole
from .._figures import axes
from .._replicas import read_replicas, run_replicas
from ._tandem import Tandem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatticeRun(mf.Simulation):
    """A simulation of one lattice, with the counts `xs[replica, time, site]`.

    `metrics` has the `occupancy`, `load`, `first_occupied` and `draining_time`. `traversal_times`
    has an entry for each particle, and `busy_periods` for each that ended.
    """

    traversal_times: np.ndarray
    busy_periods: np.ndarray

    def plot_sites(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the first replica's counts, by time and site."""
        ax = axes(ax)
        sites = np.arange(1, self.xs.shape[2] + 1)
        mesh = ax.pcolormesh(self.ts, sites, self.xs[0].T, cmap="Blues", shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label="particles")
        ax.set(xlabel="time", ylabel="site")
        return ax


def simulate(lattice: Tandem, ts: Any, seed: int, replicas: int) -> LatticeRun:
    times, gates, replicas = (
        numbers(ts, "ts"),
        np.asarray(lattice.gates),
        read_replicas(replicas),
    )
    if times.size < 2 or not np.isfinite(times).all() or np.any(np.diff(times) < 0):
        raise mf.ModelError("ts must list the start and the times to report, finite and sorted.")
    expected = float(lattice.arrival) * (times[-1] - times[0])
    limits.LATTICE_RUN.require(
        replicas * (expected + times.size * gates.size), "Shorten it, or save fewer times."
    )
    runs = run_replicas(lambda r: _run(r, expected, gates, times), seed, replicas, "simulate")
    runs += [_unfinished(np.zeros((times.size, gates.size)), 0, 0)] * (replicas - len(runs))
    xs, draining = (np.stack([run[i] for run in runs]) for i in (0, 1))
    first = np.where(xs.any(axis=2), np.argmax(xs > 0, axis=2) + 1, np.inf)
    first = np.where(np.isnan(xs).any(axis=2), np.nan, first)
    metrics = {
        "occupancy": xs,
        "load": xs.sum(axis=2),
        "first_occupied": first,
        "draining_time": draining,
    }
    traversals, periods = (np.concatenate([run[i] for run in runs]) for i in (2, 3))
    events, never = np.array([run[4] for run in runs]), np.full(replicas, np.inf)
    return LatticeRun(
        lattice,
        1,
        times,
        xs,
        metrics,
        events,
        never,
        traversal_times=traversals,
        busy_periods=periods,
    )


def _unfinished(counts: np.ndarray, sites: int, events: int) -> tuple:
    """A run that has passed only its first `sites`, which the later ones do not affect."""
    counts = np.where(np.arange(counts.shape[1]) < sites, counts, np.nan)
    return counts, np.full(len(counts), np.nan), np.zeros(0), np.zeros(0), events


def _run(
    random: np.random.Generator, expected: float, gates: np.ndarray, ts: np.ndarray
) -> Iterator[tuple[float, Callable]]:
    entered = np.sort(random.uniform(ts[0], ts[-1], random.poisson(expected)))
    reached, counts = entered, np.zeros((ts.size, gates.size), int)
    events = entered.size
    for site, gate in enumerate(gates):
        yield site / gates.size, functools.partial(_unfinished, counts, site, events)
        # A gate has no memory, so its clock may restart whenever particles reach it. It is heard
        # if it rings before the next come, and then releases all that are waiting.
        rings = reached + random.standard_exponential(reached.size) / gate
        heard = np.where(rings < np.append(reached[1:], np.inf), rings, np.inf)
        left = np.minimum.accumulate(heard[::-1])[::-1]
        counts[:, site] = np.searchsorted(reached, ts, "right") - np.searchsorted(left, ts, "right")
        reached, events = left, events + np.sum(heard <= ts[-1])
    newest_leaves = np.append(ts[0], reached)[np.searchsorted(entered, ts, "right")]
    ends = np.flatnonzero(reached < np.append(entered[1:], ts[-1]))
    busy = reached[ends] - entered[np.append(0, ends + 1)[:-1]]
    result = counts, np.maximum(newest_leaves - ts, 0), reached - entered, busy, events
    yield 1.0, lambda: result


class Lattices(mf.Process):
    """The mean of n lattices, each independent of the others.

    The state is the counts, their sums by site, and the last lattice to change with its new counts.
    That change is held back, for XLA would copy every count if a step read one before writing.
    """

    def start(self, x: np.ndarray, random: np.random.Generator) -> tuple:
        equal = np.ones(int(self.n))
        counts = np.transpose([self.apportion(round(self.n * mean), equal) for mean in x])
        return counts, counts.sum(axis=0), np.int64(0), counts[0]

    def rates(self, state: tuple) -> Array:
        return self.n * jnp.append(self.model.gates, self.model.arrival)

    def jump(self, state: tuple, kind: Array, u: tuple) -> tuple[tuple, Array]:
        counts, totals, copy = (
            state[0].at[state[2]].set(state[3]),
            state[1],
            (u[0] * self.n).astype(int),
        )
        sites, arrival = jnp.arange(totals.size), kind == totals.size
        moving = jnp.where(arrival, 1.0, counts[copy, kind])
        change = moving * (sites == jnp.where(arrival, 0, kind + 1)) - moving * (sites == kind)
        return (counts, totals + change, copy, counts[copy] + change), moving > 0

    def observe(self, state: tuple) -> Array:
        return state[1] / self.n


def lattices(lattice: Tandem, n: Any) -> Lattices:
    limits.LATTICES.require((n := whole(n, "n")) * lattice.gates.size, "Use replicas instead.")
    return Lattices(lattice, n)
