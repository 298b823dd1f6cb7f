"""The result of `refine`."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._chains.transitions import read_transitions
from .._display import figures
from .._display.tables import Shown, Table, entries
from .._equilibria.equilibria import equilibria
from .._equilibria.point import kind_of
from .._errors import ModelError, SolverError, is_traced
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import as_floats, known_value, require
from .._numerics.arrays import magnitude
from .._numerics.tolerances import NEGLIGIBLE
from .._trajectories.trajectory import chosen_series

_MOST_SEARCHED = 128
_BAND = 1.96  # deviations, within which 95 % of a Gaussian lie
_HEADINGS = "limit", "1/n", "1/n²"
_NEAR_KINK = (
    "At n = {:g} the fluctuations reach a kink of the drift or of a metric, near which the limit "
    "turns or rests. The expansion misses that below about n = {:,.0f}. Check it with mf.simulate."
)
_NEGATIVE = (
    "At n = {:g} the corrected {} is {:.3g}, but cannot be negative: the correction is larger than "
    "the limit there. Trust it only at a larger n, or use mf.simulate."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Refinement(Shown):
    """At the size n, the state has a mean of about x + `bias`/n and a covariance of `covariance`/n.

    Along a trajectory, every array has the times `ts` as its first axis.
    """

    model: Model
    ts: Array | None
    covariance: Array
    _means: tuple[Array, ...]  # by power of 1/n
    _terms: tuple[dict[str, Array], ...]
    _variances: dict[str, Array]
    _least_size: Any = 0.0  # whose fluctuations stay clear of any jump in the drift
    _smooth_size: Any = 0.0  # and of any kink at which the limit lingers

    @property
    def bias(self) -> Array:
        return self._means[1]

    @property
    def coefficients(self) -> dict[str, Array]:
        """For each metric, its limit and then the coefficient of each power of 1/n."""
        return jax.tree.map(lambda *terms: jnp.stack(terms), *self._terms)

    def mean(self, n: Any) -> Array:
        """The expected state at the size `n`. Several sizes add a first axis."""
        mean = self._series(n, self._means)
        self._check(n, {})
        return mean

    def metrics(self, n: Any) -> dict[str, Array]:
        """The expected value of each metric at the size `n`."""
        metrics = self._metrics(n)
        self._check(n, metrics)
        return metrics

    def _metrics(self, n: Any) -> dict[str, Array]:
        return jax.tree.map(lambda *terms: self._series(n, terms), *self._terms)

    def _check(self, n: Any, metrics: dict[str, Array]) -> None:
        """Warn if `n` is too small for the mean state or, if there are any, for these metrics."""
        if is_traced((self, n)) or self._is_batch:
            return
        self._check_size(least := np.min(np.asarray(n)))
        if negative := self._negative(least, metrics):
            warnings.warn(_NEGATIVE.format(least, *negative), stacklevel=3)

    def _check_size(self, n: Any) -> None:
        """Refuse a size at which the fluctuations reach a jump, and warn if they reach a kink."""
        self._series(n, [0.0])
        if not is_traced((n, self._smooth_size)) and n < self._smooth_size:
            warnings.warn(_NEAR_KINK.format(n, np.ceil(self._smooth_size)), stacklevel=4)

    def _negative(self, n: float, metrics: dict[str, Array]) -> tuple[str, float] | None:
        """The name and the value of a corrected probability or count that is below zero."""
        dynamics, mean = Dynamics(self.model), np.asarray(_series(n, self._means))
        mean = mean.reshape(-1, dynamics.size)
        lowest = np.where(np.asarray(dynamics.bounds[0]) >= 0, mean.min(axis=0), 0)
        is_outside = lowest.min() < -NEGLIGIBLE * magnitude(mean)
        if is_outside and not metrics:
            return self.model.state_names()[lowest.argmin()], lowest.min()
        for name in metrics:
            limit, value = np.asarray(self._terms[0][name]), np.asarray(metrics[name])
            has_turned = limit.min() >= 0 and value.min() < -NEGLIGIBLE * magnitude(limit)
            # Most metrics may have either sign, so one is suspect only along with the state.
            if has_turned and (is_outside or self._is_measured(name)):
                return name, value.min()
        return None

    def _is_measured(self, metric: str) -> bool:
        """Whether it is a mean over a fast process, such as the share of one of its states."""
        if (fast := self.model.fast_process()) is None:
            return False
        return metric in fast.measure(jnp.zeros(read_transitions(fast.transitions()).size))

    @property
    def _is_batch(self) -> bool:
        return self.bias.ndim > len(Dynamics(self.model).shape) + (self.ts is not None)

    def std(self, n: Any) -> dict[str, Array]:
        """The standard deviation of each metric at the size `n`, to leading order."""
        return jax.tree.map(
            lambda v: jnp.sqrt(self._series(n, [0 * v, jnp.maximum(v, 0)])), self._variances
        )

    def _series(self, n: Any, terms: Sequence[Any]) -> Array:
        value = _series(n, terms)
        if not is_traced((n, self._least_size)) and np.min(n) < self._least_size:
            raise ModelError(
                f"At n = {np.min(n):g} the fluctuations reach a jump in the drift, which the "
                f"expansion cannot see. It holds from n = {np.ceil(self._least_size):.0f} on; "
                f"below that, use mf.simulate."
            )
        return value

    @cached_property
    def is_local(self) -> bool | None:
        """Whether the model has another stable equilibrium; None if it is too large to search."""
        dynamics = Dynamics(self.model)
        if dynamics.reduction and dynamics.reduction.uniqueness():
            return False
        try:
            found = equilibria(self.model) if dynamics.reduced.size <= _MOST_SEARCHED else None
        except (ModelError, SolverError):
            found = None
        return None if found is None else sum(kind_of(eq) == "stable" for eq in found) > 1

    def _scope(self) -> str:
        local = "the result is local: it holds only until the system switches to another."
        if self.is_local is None:
            return f"If there are several stable equilibria, {local}"
        return f"There are several stable equilibria, so {local}" * self.is_local

    def _summary(self) -> list[dict[str, Array]]:
        return list(self._terms) if self._variances else [{"x": mean} for mean in self._means]

    def to_pandas(self) -> "pd.DataFrame":
        """The coefficients, with a column for each entry of the metrics, or else of the state."""
        if self.ts is None:
            rows = [{name: float(v) for name, v in entries(term)} for term in self._summary()]
            return pd.DataFrame(rows, _HEADINGS[: len(rows)])
        index = pd.Index(np.asarray(self.ts), name="t")
        tables = [pd.DataFrame(dict(entries(term, 1)), index) for term in self._summary()]
        return pd.concat(tables, axis=1, keys=_HEADINGS[:2])

    def plot(
        self, ax: "Axes | None" = None, show: str | Sequence[str] | None = None, n: Any = 100
    ) -> "Axes":
        """Draw the corrected mean in its 95 % Gaussian band: along a trajectory at the size `n`,
        and for an equilibrium against the size, from a tenth of `n` to ten times it."""
        steady, size = (
            self.ts is None,
            int(np.sqrt(self.covariance[0 if self.ts is not None else ...].size)),
        )
        sizes = np.geomspace(max(n / 10, float(self._least_size)), n * 10, 60) if steady else n
        across: Any = sizes if steady else self.ts
        diagonal = (
            np.reshape(self.covariance, (-1, size, size)).diagonal(0, 1, 2).reshape(self.bias.shape)
        )
        parts = [
            (self._metrics(sizes), _series(sizes, self._means)),
            (self.std(sizes), np.sqrt(_series(sizes, [0 * diagonal, np.maximum(diagonal, 0)]))),
            (self._metrics(sizes * np.inf), _series(sizes * np.inf, self._means)),
        ]
        (label, means), (_, deviations), (_, limits) = (
            chosen_series(self.model, *part, show) for part in parts
        )
        ax = figures.axes(ax, "n" if steady else "time", label)
        is_counted = np.all(np.asarray(Dynamics(self.model).bounds[0]) >= 0)
        for i, (name, mean) in enumerate(means.items()):
            # What is never negative in the limit is taken for a share or a count.
            band, least = (
                _BAND * deviations[name],
                0 if is_counted and limits[name].min() >= 0 else None,
            )
            ax.plot(across, mean, color=f"C{i}", label=figures.plain(f"{name}, refined"))
            figures.band(
                ax, across, (mean - band).clip(least), mean + band, f"C{i}", "95 % of runs"
            )
            figures.limit(ax, across, limits[name], f"C{i}", "mean field")
        if steady:
            ax.set_xscale("log")
        return figures.legend(ax)

    def _table(self) -> Table:
        if is_traced(self) or self._is_batch:
            return Table("Refinements under a transformation or in a batch", [])
        terms, last = self._summary(), ... if self.ts is None else -1
        rows = [(name, *(term[name][last] for term in terms)) for name in terms[0]]
        title = f"Refinement of {self.model}" + (
            "" if self.ts is None else f", at t = {self.ts[-1]:g}"
        )
        return Table(
            title, rows, ("", *_HEADINGS[: len(terms)]), self._scope() if self.ts is None else ""
        )


def _series(n: Any, terms: Sequence[Any]) -> Array:
    size = as_floats(n, "n")
    if (known := known_value(size)) is not None:
        require(known > 0, known, "n", "positive")
    size = size.reshape(size.shape + (1,) * jnp.ndim(terms[0]))
    return sum(term * (1 / size) ** power for power, term in enumerate(terms))  # type: ignore[return-value]
