"""A steady-state mean and its interval, by batch means."""

import dataclasses
from typing import Any

import numpy as np
import scipy

from .._display.tables import Shown, Table, entries
from .._errors import ModelError
from .._lazy import pd

# A batch of this many correlation times understates the variance by about 5 %.
_BATCH_LENGTH = 10
_FEWEST_BATCHES, _MOST_BATCHES = 4, 32


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(Shown):
    """The true mean lies within `half_width` of `mean` 95 % of the time, entry by entry.

    The first `warmup` of time was dropped.
    """

    mean: Any
    half_width: Any
    warmup: float
    _name: str
    _doubt: str

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each entry."""
        parts = {"mean": self.mean, "half_width": self.half_width}
        return pd.DataFrame(
            {k: {e: float(v) for e, v in entries({self._name: a})} for k, a in parts.items()}
        )

    def _table(self) -> Table:
        rows = [("mean", self.mean), ("half_width", self.half_width)]
        return Table(
            f"{self._name} after a warm-up of {self.warmup:g}, at 95 %", rows, note=self._doubt
        )


def estimate(name: str, ts: np.ndarray, values: np.ndarray, warmup: float | None) -> Estimate:
    """`values` has the axes replica, time, and those of the metric."""
    if warmup is not None and not (isinstance(warmup, (int, float, np.number)) and warmup >= 0):
        raise ModelError(f"warmup is {warmup!r}, but must be a length of time.")
    if not np.isfinite(values).all():
        raise ModelError(f"{name} is not finite in some states, so it has no mean.")
    shape, series = (
        values.shape[2:],
        values.reshape(*values.shape[:2], np.prod(values.shape[2:], dtype=int)),
    )
    first, settled = (
        warm_up(ts, series)
        if warmup is None
        else (np.searchsorted(ts, ts[:1] + warmup).sum(), True)
    )
    replicas, count = len(series), ts.size - first
    if replicas * count < _FEWEST_BATCHES:
        raise ModelError(
            f"After the warm-up there are {replicas * count} samples, too few for an interval. "
            f"Save more times, as in np.linspace(0, end, 1001), or run more replicas."
        )
    series, gaps = series[:, first:], np.diff(ts[first:])
    # Each sample stands for the time around it, so times that crowd do not count for more.
    weights = (np.r_[gaps[:1], gaps] + np.r_[gaps, gaps[-1:]]) if gaps.any() else np.ones(count)
    mean = np.einsum("rte,t->e", series, weights / (replicas * weights.sum()))
    terms = (series - mean) * (weights / weights.mean())[:, None]
    terms *= np.ptp(series, axis=(0, 1)) > 0  # a constant's mean is off by rounding
    memory, spread = _correlation_time(terms), terms.std(axis=(0, 1))
    independent = count / (_BATCH_LENGTH * memory)
    # A run that missed a long excursion has both a low mean and a low variance. Johnson's term for
    # the skewness of the mean allows for that.
    skewness = np.abs(np.mean((terms / np.where(spread, spread, 1)) ** 3, axis=(0, 1)))
    skewness *= 1.5 * np.sqrt(memory / (replicas * count))
    fewest = min(-(-_FEWEST_BATCHES // replicas), count)
    batches = np.clip(np.minimum(independent, count), fewest, _MOST_BATCHES).astype(int)
    half_width = np.zeros_like(mean)
    for k in np.unique(batches):
        sums = np.add.reduceat(terms[..., batches == k], np.arange(k) * count // k, axis=1)
        total = replicas * k
        variance = np.sum(sums**2, axis=(0, 1)) * total / (total - 1) / (replicas * count) ** 2
        t = scipy.special.stdtrit(total - 1, 0.975)
        half_width[batches == k] = (t + skewness[batches == k] * (2 * t**2 + 1) / 6) * np.sqrt(
            variance
        )
    main = np.argmax(spread)
    short = fewest > 1 and independent[main] < fewest / 2 and memory[main] > 2
    doubt = (
        f"The run is too short for {name} to forget its past, so the interval may be too narrow "
        f"or off-centre. Simulate for longer."
    ) * bool(short or not settled)
    if count >= 16 and (stuck := np.sum(np.ptp(series, axis=1).max(axis=1) == 0)):
        doubt = (
            f"After the warm-up, {name} never changed in {stuck} of {replicas} runs. Unless it is "
            f"constant, it has died out or is too rare to see, and the interval misses that."
        )
    return Estimate(
        mean.reshape(shape)[()],
        half_width.reshape(shape)[()],
        float(ts[first] - ts[0]),
        name,
        doubt,
    )


def warm_up(ts: np.ndarray, series: np.ndarray) -> tuple[int, bool]:
    """Where to cut, and whether the run has settled by then.

    The start has sunk into the noise once the replicas' mean first crosses its later level, and
    twice that time is dropped. A rule that looked at variances would drop honest excursions too.
    """
    if ts.size < 2 or not np.ptp(ts):
        return 0, True
    shares, path = (ts - ts[0]) / np.ptp(ts), series.mean(axis=0)
    sides = np.sign(path - path[shares >= 0.5].mean(axis=0))
    spread = path[shares >= 0.2].var(axis=0)
    crossed = (sides * sides[0] <= 0)[:, spread >= 0.01 * spread.max()]
    first = shares[np.argmax(crossed, axis=0).max()]
    return int(np.searchsorted(shares, np.clip(2 * first, 0.2, 0.5))), first < 0.45 or ts.size < 16


def _correlation_time(terms: np.ndarray) -> np.ndarray:
    """For each entry, how many samples are worth one: Geyer's initial positive sequence."""
    count, times = terms.shape[1], np.ones(terms.shape[2])
    for entry in np.flatnonzero(terms.any(axis=(0, 1))) if count > 1 else ():
        power = np.abs(np.fft.rfft(terms[..., entry], 2 * count)) ** 2
        covariance = np.fft.irfft(power.mean(axis=0))[: count - count % 2]
        pairs = covariance.reshape(-1, 2).sum(axis=1)
        pairs = pairs[np.logical_and.accumulate(pairs > 0)]
        times[entry] = max(1, 2 * pairs.sum() / (covariance[0] or 1) - 1)
    return times
