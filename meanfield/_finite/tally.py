"""The delays of a simulation's jobs as histograms, whose size does not depend on its length."""

import dataclasses

import numpy as np

from .._model.server import Server
from .._numerics.arrays import AnyArray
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
        return self.start + self.span / self.time.size * np.arange(self.time.size + 1)

    def cuts(self, times: np.ndarray) -> np.ndarray:
        """Where each part begins among these rising times, and last their number."""
        return np.append(np.searchsorted(times, self.parts[:-1]), times.size)

    def integrals(self, times: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Over each part, that of a function that steps by these `changes` at these times."""
        parts, cuts, values = self.parts, self.cuts(times), np.zeros(self.time.size)
        for i in np.flatnonzero(np.diff(cuts)):
            own = slice(cuts[i], cuts[i + 1])
            total = float(changes[own].sum())
            values[i] += parts[i + 1] * total - np.einsum("i,i", times[own], changes[own])
            values[i + 1 :] += total * self.span / values.size
        return values

    def add(self, other: "Tally") -> None:
        for name in ("ended", "waiting", "job_time", "time"):
            getattr(self, name)[...] += getattr(other, name)


def place_in_tally(
    start: AnyArray, span: AnyArray, group: AnyArray, born: AnyArray, delay: AnyArray
) -> AnyArray:
    """For each job, the flat index of its count."""
    block = ((born - start) * (BLOCKS / span)).astype(np.int32).clip(0, BLOCKS - 1)
    bin = ((delay / span).view(np.int64) >> _DROPPED_BITS) - _FIRST_BIN
    return (group.astype(int) * BLOCKS + block) * _BINS + bin.clip(0, _BINS - 1)
