"""The result of `fit`."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import scipy

from .._display import figures
from .._display.tables import Shown, Table, entries
from .._errors import ModelError
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import Params
from .._numerics.tasks import progress_line
from .._numerics.tolerances import TINY
from .._trajectories.trajectory import Trajectory
from .misfit import Misfit, Setup
from .observations import Series, columns, layout_of, predicted
from .profile import interval_end

_DRAWN, _FEW_POINTS = 400, 200  # of a curve, and of data that get large marks
_BAND = 0.025, 0.975
_STEP = 0.01  # of a standard error: far above the solver's error, and small enough to be linear
_NOT_LEAST = (
    "A profile found parameters that fit better, so this fit is a local minimum, and its intervals "
    "are too wide. Fit again from other values."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """The `model` with the estimated `params`, their `stderr` by name, and its `trajectory`.

    `covariance` is over the entries in order. Both rest on the `assumptions`, and on the trajectory
    being nearly linear in the parameters within their errors.
    """

    trajectory: Trajectory
    params: Params
    stderr: Params
    covariance: np.ndarray
    converged: bool
    assumptions: str
    _series: list[Series]
    _doubts: tuple[str, ...]
    _clock: str = ""  # what the times count, if they were dates or durations
    _setup: Setup | None = None  # None in a file of format 1
    _spread: Any = None  # of the noise, by series
    _widening: Any = None  # each variance over that which the likelihood alone gives

    @property
    def model(self) -> Model:
        return self.trajectory.model

    @property
    def dispersion(self) -> dict[str, float]:
        """For negative binomial counts, each series' k: a mean μ has the variance μ + μ²/k."""
        if self._setup is None or self._setup.noise != "negative binomial":
            return {}
        return {one.name: 1 / float(spread) for one, spread in zip(self._series, self._spread)}

    def _posed(self) -> tuple[Misfit, np.ndarray, np.ndarray]:
        """The problem again, its best unknowns, and their covariance."""
        if self._setup is None:
            raise ModelError("An earlier release saved this fit without its inputs. Fit again.")
        problem = Misfit(Dynamics(self.model), self._setup)
        slopes = np.where(problem.logged, vector := problem.selection.start, 1)
        return problem, problem.unknowns(vector), self.covariance / np.outer(slopes, slopes)

    def intervals(self, level: float = 0.95) -> Params:
        """Profile-likelihood intervals, as a pair (low, high) by name. They need no linearity.

        An end that the data do not set is the parameter's bound.
        """
        if not 0 < level < 1:
            raise ModelError(f"level is {level}, but must lie between 0 and 1.")
        problem, best, covariance = self._posed()
        rises = problem.noise.threshold(level) * np.maximum(self._widening, TINY)
        steps = scipy.special.ndtri((1 + level) / 2) * np.sqrt(covariance.diagonal()) + TINY
        with progress_line("intervals") as say:
            ends = [
                [interval_end(problem, best, i, sign * steps[i], rises[i], say) for sign in (-1, 1)]
                for i in range(best.size)
            ]
        places, has_found_better = np.transpose(ends)
        if has_found_better.any():
            warnings.warn(_NOT_LEAST, stacklevel=2)
        selection = problem.selection
        vectors = (problem.vector(u).clip(selection.lower, selection.upper) for u in places)
        low, high = map(selection.named, vectors)
        return Params((name, (low[name], high[name])) for name in low)

    def _prediction(self, ts: np.ndarray) -> list[list[np.ndarray]]:
        """For each series at these times: its mean, and the band of a new observation."""
        problem, best, covariance = self._posed()

        def means(u: np.ndarray) -> list[np.ndarray]:
            run = problem.run(problem.vector(u), False, ts)
            return predicted(problem.layout, np.asarray(run.xs), jax.device_get(run.metrics))

        # The estimates' own errors, by a difference along each axis of their covariance.
        variances, axes = np.linalg.eigh(np.nan_to_num(covariance, posinf=0))
        steps = _STEP * (axes * np.sqrt(variances.clip(0))).T
        centre, moved = means(best), [means(best + step) for step in steps if step.any()]
        found = []
        for i, mean in enumerate(centre):
            variance = sum(np.nan_to_num((other[i] - mean) / _STEP) ** 2 for other in moved)
            variance = variance + self._noise_variance(problem, i, ts, mean)
            ends = (problem.noise.quantile(share, mean, variance) for share in _BAND)
            found.append([mean, *ends])
        return found

    def _noise_variance(self, problem: Misfit, i: int, ts: np.ndarray, mean: np.ndarray) -> Any:
        if self._setup is None or self._setup.sigma is None:
            return problem.noise.variance(mean, self._spread[i])
        given = np.mean(self._setup.sigma[i] ** 2, axis=0)
        return np.apply_along_axis(lambda values: np.interp(ts, problem.ts, values), 0, given)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each entry of the parameters."""
        parts = {"estimate": self.params, "stderr": self.stderr}
        return pd.DataFrame(
            {k: {name: float(v) for name, v in entries(p)} for k, p in parts.items()}
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the data, the fitted curve, and the band in which 95 % of new data should lie."""
        run, series = self.trajectory, self._series
        ts: Any
        if self._setup is None:
            ts, curves = (
                run.ts,
                [[mean] for mean in predicted(layout_of(series), run.xs, run.metrics)],
            )
        else:
            curves = self._prediction(
                ts := np.linspace(self._setup.ts[0], self._setup.ts[-1], _DRAWN)
            )
        means, *band = (columns(series, list(parts), 1) for parts in zip(*curves))
        data = columns(series, [one.values for one in series], 2)
        ax = figures.axes(
            ax, self._clock or "time", next(iter(data)) if len(data) == 1 else "value"
        )
        for i, (name, seen) in enumerate(data.items()):
            colour, size = f"C{i}", 5 if seen.size <= _FEW_POINTS else 2.5
            style: dict = {"markersize": size, "markeredgecolor": "k", "markeredgewidth": size / 10}
            ax.plot(run.ts, seen.T, "o", color=colour, zorder=3, **style)
            ax.plot(ts, means[name], color=colour, label=figures.plain(name))
            if band:
                shading: dict = {"color": colour, "alpha": 0.2, "linewidth": 0}
                floor = 0 if min(np.nanmin(seen), means[name].min()) >= 0 else -np.inf
                low, high = np.maximum(band[0][name], floor), band[1][name]
                ax.fill_between(ts, low, high, label="95 % of new data", **shading)
        return figures.legend(ax)

    def _table(self) -> Table:
        rows = [(name, self.params[name], self.stderr[name]) for name in self.params]
        notes = [f"Time is in {self._clock}."] * bool(self._clock)
        notes += [f"The counts of {k} have k = {v:.3g}." for k, v in self.dispersion.items()]
        note = " ".join([*notes, f"The standard errors assume {self.assumptions}.", *self._doubts])
        return Table(f"Fit of {self.model}", rows, ("", "estimate", "stderr"), note)
