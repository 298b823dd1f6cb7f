"""A job's time in a simulation: Kaplan and Meier's estimate, from its tally of delays."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._display.tables import format_value
from .._equilibria.equilibrium import equilibrium
from .._errors import ModelError, NoEquilibriumError, SolverError
from .._finite.estimate import warm_up
from .._finite.simulation import Simulation
from .._finite.tally import BLOCKS, PARTS, Tally
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.server import chosen_groups
from .._numerics.tolerances import TINY
from ..laws import Continuous
from .law import Doubt, Sojourn
from .limit import at_equilibrium

_FEWEST = 10  # jobs beyond a time, for the tail there to mean anything
_LITTLE = 0.05  # the share by which chance may make a long run miss Little's law
_STEADY = 0.01  # a number of jobs that moves by no greater share has settled, whatever its trend
_LEAST_WARM_UP = BLOCKS // 5
_UNSEEN = 1e-3  # a greater share of the delays may not outlast the run

_TOO_FEW = (
    "Too few jobs took as long as t = {:.4g} for the tail there to be known. Simulate for longer."
)


class Histogram(Continuous):
    """A law whose tail falls in a straight line from each of the `edges` to the next."""

    edges: Array
    tail: Array

    def sf(self, x: Any) -> Array:
        return jnp.interp(x, self.edges, self.tail)

    def cdf(self, x: Any) -> Array:
        return 1 - self.sf(x)

    def pdf(self, x: Any) -> Array:
        densities = jnp.pad(-jnp.diff(self.tail) / jnp.diff(self.edges), 1)
        return densities[jnp.searchsorted(self.edges, x, "right")]

    def laplace(self, s: Any) -> Array:
        z = s[:, None] * jnp.diff(self.edges) + TINY
        within = jnp.exp(-s[:, None] * self.edges[:-1]) * -jnp.expm1(-z) / z
        return jnp.where(self.tail[:-1] > 0, within, 0) @ -jnp.diff(self.tail)

    def raw_moment(self, k: int) -> Array:
        within = jnp.diff(self.edges ** (k + 1)) / ((k + 1) * jnp.diff(self.edges))
        return -jnp.diff(self.tail) @ within

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        return np.interp(-random.random(count), -np.asarray(self.tail), self.edges)


class Measured(Sojourn):
    """Its mean lies within `half_width` of the true one 95 % of the time. It rests on so many
    `jobs`, which arrived after a `warmup` of so much time."""

    half_width: float
    jobs: int
    warmup: float
    _model: Model | None  # whose limit it is drawn beside
    _n: int
    _group: Any
    _title: str = eqx.field(static=True)

    _style: ClassVar[dict[str, Any]] = {"color": "k", "linestyle": "", "marker": "o"}
    _style |= {"markersize": 3.5, "markevery": 6}

    def _compared(self) -> Iterator[Sojourn]:
        laws: list[Sojourn] = []
        refusals = contextlib.suppress(ModelError, NoEquilibriumError, SolverError)
        with refusals, warnings.catch_warnings(action="ignore"):
            if self._model is not None:
                eq = equilibrium(self._model)
                for n in (None, jnp.asarray(float(self._n))):
                    laws.append(at_equilibrium(eq, self._group, n, self._title))
        yield from [*laws, self]

    def _mean_text(self) -> str:
        half_width = format_value(float(self.half_width), 2)
        basis = f"from {self.jobs:,} jobs after a warm-up of {self.warmup:g}"
        return f"{format_value(self.mean(), 5)} ± {half_width}, {basis}"


def as_measured(sim: Simulation, group: Any, title: str) -> Measured:
    server = Dynamics(sim.model).server
    if (tally := sim._tally) is None:
        raise ModelError("This simulation recorded no delays. Run it with sojourns=True.")
    # What a schedule does to the number of jobs is no sign of the start.
    first, is_settled = (_LEAST_WARM_UP, True) if sim._schedule else _first_block(tally)
    chosen = chosen_groups(server.groups, group)
    ended, waiting = (table[chosen, first:].sum(axis=0) for table in (tally.ended, tally.waiting))
    if not ended.any():
        raise ModelError("No job arrived and left there after the warm-up. Simulate for longer.")
    tail, unseen = _product_limit(ended.sum(axis=0), waiting.sum(axis=0))
    if doubts := _doubts(sim, tally, first, is_settled, unseen):
        warnings.warn(" ".join(doubts), stacklevel=3)
    jobs, law = int(ended.sum() + waiting.sum()), Histogram(*jax.device_put((tally.edges, tail)))
    floor = jax.device_put(np.float64(max(_FEWEST / jobs, unseen)))
    doubt, label = Doubt(_TOO_FEW, floor, floor, None), f"simulated at n = {sim.n}{title}"
    figures = _half_width(tally.edges, ended, waiting), jobs, tally.span * first / BLOCKS
    model = None if sim._schedule else sim.model
    return Measured(law, doubt, label, None, *figures, model, sim.n, group, title)


def _first_block(tally: Tally) -> tuple[int, bool]:
    """After the warm-up, as the number of jobs shows it; and whether that has settled by then."""
    run = tally.time > 0  # after Ctrl-C, not all
    jobs = tally.job_time[run] / tally.time[run]
    first, is_settled = warm_up(tally.parts[:-1][run], jobs[None, :, None])
    return -(-first // PARTS), is_settled or np.ptp(jobs[first:]) <= _STEADY * jobs[-1]


def _product_limit(ended: np.ndarray, waiting: np.ndarray) -> tuple[np.ndarray, float]:
    """The tail at the bins' edges, and what would be left of it after the last delay that was
    seen. A job that was still waiting counts among those that could have left, up to its age."""
    at_risk = np.cumsum((ended + waiting)[::-1])[::-1] - waiting / 2
    tail = np.append(1, np.cumprod(1 - ended / np.maximum(at_risk, 0.5)))
    last = np.flatnonzero(at_risk).max(initial=0)
    return tail * (np.arange(tail.size) <= last), tail[-1]


def _mean(edges: np.ndarray, ended: np.ndarray, waiting: np.ndarray) -> float:
    tail = _product_limit(ended, waiting)[0]
    return np.diff(edges) @ (tail[1:] + tail[:-1]) / 2


def _half_width(edges: np.ndarray, ended: np.ndarray, waiting: np.ndarray) -> float:
    """By the jackknife, which leaves out one block of arrivals at a time."""
    used, totals = np.flatnonzero(ended.any(axis=1)), (ended.sum(axis=0), waiting.sum(axis=0))
    if used.size < 2:
        return np.inf
    means = [_mean(edges, totals[0] - ended[i], totals[1] - waiting[i]) for i in used]
    return float(
        scipy.special.stdtrit(used.size - 1, 0.975) * np.sqrt(used.size - 1) * np.std(means)
    )


def _doubts(
    sim: Simulation, tally: Tally, first: int, is_settled: bool, unseen: float
) -> list[str]:
    if sim._schedule:
        since = f"from t = {tally.parts[first * PARTS]:g} on"
        return [
            f"Under a schedule this is an average over the arrivals {since}, not a steady state."
        ]
    ended, waiting = (table[:, first:].sum(axis=(0, 1)) for table in (tally.ended, tally.waiting))
    job_time = tally.job_time[first * PARTS :].sum()
    miss = _mean(tally.edges, ended, waiting) * (ended.sum() + waiting.sum()) / job_time - 1
    doubts = {
        "The number of jobs has not settled.": not is_settled,
        f"A share of {unseen:.1g} of the delays outlast the run.": unseen > _UNSEEN,
        f"The mean delay misses Little's law by {abs(miss):.0%}.": abs(miss) > _LITTLE,
    }
    found = [text for text in doubts if doubts[text]]
    return [*found, "So this may not be the steady state. Simulate for longer."] if found else []
