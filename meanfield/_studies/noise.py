"""How observations scatter around the model's values, and so what a fit minimises.

Arrays have a row for each replica and a column for each point, with NaN in a gap.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from .._errors import ModelError
from .._model.params import unknown
from .._numerics.tolerances import NEGLIGIBLE, TINY

SOLVER_NOISE = 1e-6  # of a series' size: smaller residuals may be the solver's, which are smooth
_LEAST_SPREAD = 1e-8  # of that: what the solver leaves of data that have no noise
_LEAST_MEAN = 1e-30  # of a count: keeps the likelihood finite where the model has none
_SERIES_BELOW = 1e-4  # a relative residual under which the deviance would lose its digits
_DISPERSIONS = 1e-8, 1e4  # the range of 1/k, from as good as Poisson to nearly all zeros
KINDS = "normal", "poisson", "negative binomial"


class Scaled(NamedTuple):
    """Residuals whose squares are to be minimised, and their slopes in the model's values."""

    residuals: np.ndarray
    slopes: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Noise(abc.ABC):
    """It may have a `spread` for each series, which is estimated too."""

    observed: np.ndarray
    owner: np.ndarray  # the series of each point
    sizes: np.ndarray  # of each series
    unknowns: int

    has_spread = False
    settled = 0.0  # spreads that change by a smaller share have settled; 0 if none matters

    def first_spread(self) -> np.ndarray:
        return np.zeros(self.sizes.size)

    def spread(self, means: np.ndarray) -> np.ndarray:
        """That which fits best."""
        return self.first_spread()

    def change(self, before: np.ndarray, spread: np.ndarray) -> float:
        """The greatest share by which a point's weight has moved."""
        most = self.sizes
        return float(abs(np.log((1 + spread * most) / (1 + before * most))).max())

    @abc.abstractmethod
    def variance(self, means: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """`spread` is given for each point here."""

    @abc.abstractmethod
    def scaled(self, means: np.ndarray, spread: np.ndarray) -> Scaled: ...

    def deviance(self, means: np.ndarray) -> float:
        """−2·log(likelihood) at the best spread, less a constant."""
        return float(np.nansum(self.scaled(means, self.spread(means)).residuals ** 2))

    def threshold(self, level: float) -> float:
        """The rise in the deviance at the ends of an interval. An estimated spread makes it
        Student's, which is exact for one normal series of a linear model."""
        if not self.has_spread:
            return float(scipy.stats.chi2.ppf(level, 1))
        t = scipy.special.stdtrit(self._freedom, (1 + level) / 2)
        return float(np.sum(~np.isnan(self.observed)) * np.log1p(t**2 / self._freedom))

    @property
    def _freedom(self) -> int:
        return max(np.sum(~np.isnan(self.observed)) - self.unknowns, 1)

    @abc.abstractmethod
    def quantile(self, share: float, means: np.ndarray, variance: np.ndarray) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Normal(Noise):
    """The spread is a standard deviation."""

    has_spread = True

    @property
    def settled(self) -> float:  # type: ignore[override]
        return 0.02 * (self.sizes.size > 1)

    def first_spread(self) -> np.ndarray:
        return self.sizes

    def spread(self, means: np.ndarray) -> np.ndarray:
        """The degrees of freedom are shared among the series."""
        squares = (means - self.observed) ** 2
        each = [np.nanmean(squares[:, self.owner == i]) for i in range(self.sizes.size)]
        each = np.sqrt(np.multiply(each, np.sum(~np.isnan(squares)) / self._freedom))
        return np.maximum(each, _LEAST_SPREAD * self.sizes)

    def change(self, before: np.ndarray, spread: np.ndarray) -> float:
        return float(np.ptp(np.log(spread / before)))  # only the ratios matter

    def variance(self, means: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return spread**2

    def scaled(self, means: np.ndarray, spread: np.ndarray) -> Scaled:
        weights = np.broadcast_to(
            self.variance(means, spread[self.owner]) ** -0.5, self.observed.shape
        )
        return Scaled(weights * (means - self.observed), weights)

    def deviance(self, means: np.ndarray) -> float:
        spread = np.maximum(self.spread(means), SOLVER_NOISE * self.sizes)
        return float(2 * np.sum(~np.isnan(self.observed) * np.log(spread)[self.owner]))

    def quantile(self, share: float, means: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return means + scipy.special.ndtri(share) * np.sqrt(variance)


@dataclasses.dataclass(frozen=True, eq=False)
class KnownNormal(Normal):
    sigma: np.ndarray

    settled = 0.0  # type: ignore[assignment]
    has_spread, deviance = False, Noise.deviance

    def variance(self, means: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return self.sigma**2


@dataclasses.dataclass(frozen=True, eq=False)
class Poisson(Noise):
    """A count with the mean μ has the variance μ + spread·μ², and here the spread is 0."""

    def variance(self, means: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return (means := np.maximum(means, _LEAST_MEAN)) + spread * means**2

    def scaled(self, means: np.ndarray, spread: np.ndarray) -> Scaled:
        """The signed roots of each point's deviance."""
        y, a, mean = self.observed, spread[self.owner], np.maximum(means, _LEAST_MEAN)
        gap, variance = y - mean, self.variance(mean, a)
        pull = scipy.special.xlog1py(y, gap / mean)
        push = np.where(a, (y + 1 / (a + TINY)) * np.log1p(a * gap / (1 + a * mean)), gap)
        is_near, skew = abs(gap) < _SERIES_BELOW * mean, (1 + 2 * a * mean) / (3 * variance)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (
                np.where(is_near, (1 - skew * gap) / variance, 2 * (pull - push) / gap**2) ** 0.5
            )
        return Scaled(-gap * ratio, (means > _LEAST_MEAN) / (variance * ratio))

    def quantile(self, share: float, means: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Of the negative binomial law with these moments."""
        means = np.maximum(means, NEGLIGIBLE)
        size = means / np.maximum(variance / means - 1, _DISPERSIONS[0])
        return scipy.stats.nbinom.ppf(share, size, size / (size + means))


@dataclasses.dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    has_spread, settled = True, 1e-5

    def first_spread(self) -> np.ndarray:
        return np.full(self.sizes.size, 0.1)

    def _deviances(self, means: np.ndarray, series: int) -> Callable[[float], float]:
        seen = ~np.isnan(self.observed) & (self.owner == series)
        y, mean = (
            self.observed[seen],
            np.maximum(np.broadcast_to(means, seen.shape)[seen], _LEAST_MEAN),
        )

        def at(log_spread: float) -> float:
            size = np.exp(-log_spread)
            ways = np.where(y > 0, -np.log(y + TINY) - scipy.special.betaln(size, y + (y == 0)), 0)
            return -2 * np.sum(ways - size * np.log1p(mean / size) - y * np.log1p(size / mean))

        return at

    def spread(self, means: np.ndarray) -> np.ndarray:
        ends, options = np.log(_DISPERSIONS), {"xatol": self.settled / 10}
        searches = (
            scipy.optimize.minimize_scalar(self._deviances(means, i), bounds=ends, options=options)
            for i in range(self.sizes.size)
        )
        return np.exp([found.x for found in searches])

    def deviance(self, means: np.ndarray) -> float:
        return sum(self._deviances(means, i)(np.log(a)) for i, a in enumerate(self.spread(means)))


def read_kind(noise: object, has_sigma: bool) -> str:
    kind = str(noise).lower().replace("_", " ").replace("-", " ")
    if kind not in KINDS:
        raise ModelError(unknown("noise", noise, KINDS))
    if has_sigma and kind != "normal":
        raise ModelError(
            "sigma is for normal errors. The variance of a count follows from its mean."
        )
    return kind
