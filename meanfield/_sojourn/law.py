"""The result of `sojourn`."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from .._display import figures
from .._display.tables import Shown, Table, format_value
from .._errors import is_traced
from .._lazy import Axes
from .._model.params import as_floats
from .._numerics.tolerances import NEGLIGIBLE
from .._storage.stored import StoredModule
from ..laws import Continuous

_LOWEST_DRAWN = 1e-5  # of the tail
_SHARE_SEEN = 1e-4  # of the limit's doubt: a picture needs two digits, and not six
_PERCENTILES = 50, 90, 99


class Doubt(StoredModule):
    """A tail cannot be trusted where it is under the `floor` plus that of the law `least`."""

    text: str = eqx.field(static=True)  # why, with room for a time
    floor: Array
    ceiling: Array  # that sum at its greatest
    least: Continuous | None

    def covers(self, times: np.ndarray, tail: np.ndarray, share: float = 1.0) -> np.ndarray:
        least = np.asarray(self.floor)
        if self.least is not None and np.any(tail < np.asarray(self.ceiling)):
            least = least + np.asarray(self.least.sf(times))
        return ((tail < share * least) | (tail > 1 + NEGLIGIBLE)) & (times < np.inf)


class Sojourn(Shown, Continuous):
    """The law of a job's time in the system, on the clock of the model's ODE."""

    _law: Continuous
    _doubt: Doubt
    _label: str = eqx.field(static=True)
    _limit: "Sojourn | None"  # that this one corrects

    _delegates: ClassVar[bool] = True
    _style: ClassVar[dict[str, Any]] = {}

    def sf(self, x: Any) -> Array:
        self._review(x, tail := self._law.sf(x))
        return tail

    def ppf(self, q: Any) -> Array:
        self._review(times := self._law.ppf(q), 1 - as_floats(q, "q"))
        return times

    def cdf(self, x: Any) -> Array:
        return self._law.cdf(x)

    def pdf(self, x: Any) -> Array:
        return self._law.pdf(x)

    def laplace(self, s: Any) -> Array:
        return self._law.laplace(s)

    def laplace_sf(self, s: Any) -> Array:
        return self._law.laplace_sf(s)

    def raw_moment(self, k: int) -> Array:
        return self._law.raw_moment(k)

    def moment(self, k: int) -> Array:
        return self._law.moment(k)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self._law.sample(random, count)

    def _review(self, times: Any, tail: Array) -> None:
        if not is_traced((times, tail, self._doubt)):
            times = np.asarray(times, float)
            if (doubtful := times[self._doubt.covers(times, np.asarray(tail))]).size:
                warnings.warn(self._doubt.text.format(doubtful.min()), stacklevel=3)

    def _trusted_tail(self, times: np.ndarray) -> np.ndarray:
        tail = np.asarray(self._law.sf(times))
        share = 1.0 if self._limit else _SHARE_SEEN
        return np.where(self._doubt.covers(times, tail, share), np.nan, tail)

    def _compared(self) -> Iterator["Sojourn"]:
        """The laws that a plot lays together, from the limit to this one."""
        yield from [self] if self._limit is None else [self._limit, self]

    def plot(self, ax: "Axes | None" = None, kind: str | None = None, **style: Any) -> "Axes":
        """Draw the tail on a logarithmic axis, beside the limit and any correction of it. Or draw
        this law alone, as `kind` "pdf" or "cdf"."""
        if kind not in (None, "sf"):
            ax = self._law.plot(ax, kind, **{"label": figures.plain(self._label)} | style)
            return figures.axes(
                ax, "time in the system, t", "P(T ≤ t)" if kind == "cdf" else "density"
            )
        ax = figures.axes(ax, "time in the system, t", "P(T > t)")
        lowest = max(_LOWEST_DRAWN, min(float(self._doubt.floor), 0.1))
        end, drawn = float(self._law.ppf(1 - lowest)), {line.get_label() for line in ax.get_lines()}
        times = np.linspace(0, end, 256)
        for law in self._compared():
            own = {"linestyle": "-" if law._limit else "--"} | law._style
            own |= {"label": figures.plain(law._label)} | (style if law is self else {})
            if law is self or own["label"] not in drawn:
                ax.semilogy(times, law._trusted_tail(times), **own)
        ax.set(xlim=(0, max(end, ax.dataLim.x1)), ylim=(lowest / 2, 1.2))
        return figures.legend(ax)

    def _mean_text(self) -> str:
        return format_value(self.mean())

    def _table(self) -> Table:
        title = f"Time in the system: {self._label}"
        if is_traced(self) or np.ndim(self._doubt.floor):
            return Table(f"{title}, under a transformation or in a batch", [])
        shares = np.divide(_PERCENTILES, 100)
        times = np.asarray(self._law.ppf(shares))
        known = itertools.compress(zip(_PERCENTILES, times), ~self._doubt.covers(times, 1 - shares))
        rows = [(f"{percent}th percentile", time) for percent, time in known]
        return Table(title, [("mean", self._mean_text()), *rows])
