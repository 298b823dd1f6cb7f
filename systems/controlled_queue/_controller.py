"""The queue whose server slows down after each busy period, by equation (2)."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import meanfield as mf

from .. import _limits as limits
from .._arguments import whole
from .._replicas import read_replicas, run_replicas
from .._stored import Stored
from ._busy_period import time_law
from ._run import ControlledRun

_CHUNK = 2**15
_CHECKED = 1e-6, 1e12  # in mean gaps between arrivals: the lengths at which phi is checked
_RISE_SLACK = 1e-12  # the share by which a decreasing phi may rise through rounding


def _reciprocal(length: float) -> float:
    return 1 / (1 + length)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class ControlledQueue(Stored):
    """After a busy period of length U, the service rate falls to λ + φ(U), if that is lower.

    So the load creeps up to 1, and the density of the busy periods tends to a power law.

    Args:
        arrival: the law of the time between arrivals, or the rate λ of Poisson arrivals.
        service: the shape of the law of a service time; the controller sets its mean. The default
            is exponential.
        phi: φ, a positive function that never rises. The default is 1/(1 + U).

    >>> run = ControlledQueue(arrival=1).simulate(events=100_000)
    >>> bool(run.loads[0] == 0.5 and run.loads[-1] > 0.99)
    True
    """

    arrival: mf.laws.Continuous
    service: mf.laws.Continuous
    phi: Callable[[float], float]

    def __init__(
        self, arrival: Any, service: Any = 1.0, phi: Callable[[float], float] = _reciprocal
    ):
        if not callable(phi):
            raise mf.ModelError("phi must be a function of the length of a busy period.")
        laws = {"arrival": time_law(arrival, "arrival"), "service": time_law(service, "service")}
        for name, value in {**laws, "phi": phi}.items():
            object.__setattr__(self, name, value)
        lengths = np.r_[0, float(self.arrival.mean()) * np.geomspace(*_CHECKED, 721)]
        before = 0.0, np.inf
        for length in lengths.tolist():
            before = length, self._margin(length, before)
        if not self._margin(0.0, (0.0, np.inf)) > 0:
            raise mf.ModelError("phi(0) must be positive, so that the first load is below 1.")

    def __repr__(self) -> str:
        name = getattr(self.phi, "__name__", "phi").lstrip("_")
        return f"ControlledQueue(arrival={self.arrival}, service={self.service}, phi={name})"

    def _margin(self, length: float, before: tuple[float, float]) -> float:
        """φ(length), checked against its value at a shorter length."""
        try:
            with np.errstate(over="ignore"):
                value = float(self.phi(length))
        except OverflowError:  # as in 1/math.exp(length)
            value = 0.0
        except ZeroDivisionError:
            value = np.nan
        if not 0 <= value < np.inf:
            raise mf.ModelError(f"phi({length:g}) is {value:g}, but must be positive and finite.")
        if value > before[1] * (1 + _RISE_SLACK):
            raise mf.ModelError(
                f"phi rises from {before[1]:.6g} at {before[0]:g} to {value:.6g} at {length:g}, "
                f"but must be decreasing."
            )
        return value

    def simulate(self, events: int = 1_000_000, seed: int = 0, replicas: int = 1) -> ControlledRun:
        """Simulate from an empty queue, until each replica has used its budget of `events`.

        An event is one customer, from arrival to departure. In the limit a busy period has no
        finite mean, so the budget ends one of them early; the result's `cut_short` says how early.
        Ctrl-C ends the budget there and then.
        """
        events, replicas = whole(events, "events"), read_replicas(replicas)
        limits.CUSTOMERS.require(events * replicas, "Lower events or replicas.")
        room = [limits.BUSY_PERIODS.most]  # which the replicas share
        runs = run_replicas(lambda r: self._run(r, events, room), seed, replicas, "simulate")
        lengths, loads, budgets = np.concatenate([periods for periods, _ in runs]).T
        replica = np.repeat(np.arange(len(runs)), [len(periods) for periods, _ in runs])
        spread = sum(float(law.var() / law.mean() ** 2) for law in (self.arrival, self.service))
        cut, gap = np.array([cut for _, cut in runs]), float(self.arrival.mean())
        return ControlledRun(lengths, loads, replica, cut, events, budgets, gap, spread)

    def _run(
        self, random: np.random.Generator, events: int, room: list[int]
    ) -> Iterator[tuple[float, Callable]]:
        """The length, load and remaining budget of each finished period, and the unfinished work.

        The rate changes only after a period of record length. Between records the work is a random
        walk, which is summed a chunk of customers at a time.
        """
        rate, mean = 1 / float(self.arrival.mean()), float(self.service.mean())
        record = 0.0, self._margin(0.0, (0.0, np.inf))
        periods, left, begun = [np.zeros((0, 3))], events, events
        backlog = served = 0.0  # the work that the next customer finds, and that of this period
        gaps = sizes = np.zeros(0)
        while left:
            if not sizes.size:
                count = min(left, _CHUNK)
                gaps, sizes = self.arrival.sample(random, count), self.service.sample(random, count)
            services = sizes / (mean * (rate + record[1]))
            walk = backlog + np.cumsum(services - gaps)
            lows = np.minimum.accumulate(np.append(0.0, walk))
            ends, work = np.flatnonzero(walk <= lows[:-1]), served + np.cumsum(services)
            lengths = np.diff(work[ends], prepend=0.0)
            longer = np.flatnonzero(lengths > record[0])
            kept = longer[0] + 1 if longer.size else len(ends)
            budgets = np.append(begun, left - 1 - ends[:kept])
            load = np.full(kept, rate / (rate + record[1]))
            periods.append(np.column_stack([lengths[:kept], load, budgets[:-1]]))
            used, begun = ends[kept - 1] + 1 if longer.size else sizes.size, budgets[-1]
            room[0] -= kept
            if longer.size:
                record = float(lengths[kept - 1]), self._margin(float(lengths[kept - 1]), record)
            backlog = walk[used - 1] - lows[used]
            served = work[used - 1] - (work[ends[kept - 1]] if kept else 0.0)
            gaps, sizes, left = gaps[used:], sizes[used:], left - used
            if room[0] < 0:
                raise mf.SolverError(
                    f"The run passed {limits.BUSY_PERIODS.most:,} busy periods. Lower events or "
                    f"replicas; `partial` has this replica's lengths.",
                    np.concatenate(periods)[:, 0],
                )
            yield 1 - left / events, functools.partial(_so_far, periods, len(periods), served, left)


def _so_far(periods: list, count: int, served: float, left: int) -> tuple[np.ndarray, float]:
    """With the budgets that the periods had, if the last `left` events never come."""
    return np.concatenate(periods[:count]) - [0, 0, left], served
