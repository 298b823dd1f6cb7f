"""The delays of a simulation's jobs as histograms, whose size does not depend on its length."""

import dataclasses

import numpy as np

from .._model.server import Server
from .._storage.stored import Stored

BLOCKS = 10  # of the run's time. Jobs count in the one in which they arrive.
PARTS = 4  # of a block, over which the number of jobs is averaged
# A bin is the leading bits of a delay as a share of the run: its exponent, and six more.
_DROPPED_BITS, _OCTAVES = 46, 36
_FIRST_BIN = np.float64(2.0**-_OCTAVES).view(np.int64) >> _DROPPED_BITS
_BINS = _OCTAVES << (52 - _DROPPED_BITS)


@dataclasses.dataclass(eq=False)
class Tally(Stored):
    start: float
    span: float
    ended: np.ndarray  # jobs by group, block and delay
    waiting: np.ndarray  # those still there when their run stopped, by their age then
    job_time: np.ndarray  # the integral of the number of jobs over each part, summed over the runs
    time: np.ndarray  # that of 1

    @classmethod
    def blank(cls, server: Server, start: float, end: float) -> "Tally":
        counts = (np.zeros((len(server.groups), BLOCKS, _BINS), int) for _ in range(2))
        return cls(start, end - start, *counts, *np.zeros((2, BLOCKS * PARTS)))  # type: ignore[call-arg]

    @property
    def edges(self) -> np.ndarray:
        """Those of the bins."""
        bits = (_FIRST_BIN + np.arange(1, self.ended.shape[-1] + 1)) << _DROPPED_BITS
        return self.span * np.append(0, bits.view(float))

    @property
    def parts(self) -> np.ndarray:
        """The times between them, and at both ends."""
        return self.start + self.span * np.linspace(0, 1, self.time.size + 1)

    def cohort(self, group: np.ndarray, born: np.ndarray) -> np.ndarray:
        """For each job, the flat place of its histogram."""
        block = np.minimum(((born - self.start) * (BLOCKS / self.span)).astype(int), BLOCKS - 1)
        return (group * BLOCKS + block) * _BINS

    def count(self, table: np.ndarray, cohorts: np.ndarray, delays: np.ndarray) -> None:
        bins = ((delays / self.span).view(np.int64) >> _DROPPED_BITS) - _FIRST_BIN
        np.add.at(table.reshape(-1), cohorts + bins.clip(0, _BINS - 1), 1)

    def add_jobs(self, times: np.ndarray, changes: np.ndarray) -> None:
        """Let the number of jobs change by so many from each of these rising times on."""
        self.job_time += self.integrals(times, changes)

    def integrals(self, times: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Over each part, that of a function that steps by these `changes`."""
        parts, values = self.parts, np.zeros(self.time.size)
        cuts = np.append(np.searchsorted(times, parts[:-1]), times.size)
        for i in np.flatnonzero(np.diff(cuts)):
            own = slice(cuts[i], cuts[i + 1])
            values[i] += np.sum((parts[i + 1] - times[own]) * changes[own])
            values[i + 1 :] += changes[own].sum() * self.span / values.size
        return values

    def add(self, other: "Tally") -> None:
        for name in ("ended", "waiting", "job_time", "time"):
            getattr(self, name)[...] += getattr(other, name)
