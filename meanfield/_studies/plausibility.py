"""Signs that the data and the model are not in the same units, or not about the same thing."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from .._display.tables import entry_name
from .._errors import ModelError
from .._model.dynamics import Dynamics
from .._numerics.tolerances import NEGLIGIBLE
from .._roots.equation import equation_of
from .misfit import Misfit
from .observations import Series
from .selection import Selection

_NOISES = 5  # a measurement may lie this many standard deviations outside the state space,
_OUTSIDE = 0.05  # and this share of its range
_MANY = 0.2  # a larger share of the data outside is no stray cell
_MOVED = 1.001  # the factor on the parameters that shows whether they set the totals
_MOST_BOUNDED = 200  # entries, up to which the conserved totals are taken into account
_WORSE = 2  # times the squares of a constant: one series this poor spoils a fit
_REMEDY = "If the data are head counts or percentages, divide them to get the model's units."
_FOR_COUNTS = "For counts, fit a metric that is the expected count, as in lambda x, p: 763 * x.I."
_OVERDISPERSED = 1e-3  # the chance under which counts vary too much to be Poisson


def refuse_impossible(selection: Selection, x0: Any, series: list[Series], counts: bool) -> None:
    """Raise if much of the data lies outside the state space, whatever the parameters."""
    share, doubts = impossible(Dynamics(selection.at(selection.start)), x0, series)
    moved = Dynamics(selection.at(_MOVED * selection.start))
    if share > _MANY and doubts == impossible(moved, x0, series)[1]:
        raise ModelError(for_counts(doubts[0]) if counts else doubts[0])


def for_counts(doubt: str) -> str:
    return doubt.replace(_REMEDY, _FOR_COUNTS)


def require_counts(series: list[Series]) -> None:
    for one in series:
        seen = one.values[~np.isnan(one.values)]
        if (
            odd := seen[(seen < 0) | (abs(seen - seen.round()) > NEGLIGIBLE * (1 + abs(seen)))]
        ).size:
            raise ModelError(
                f"The data of {one.name} hold {odd[0]:g}, but counts are whole numbers of at least "
                f"0. Give the counts themselves, or use noise='normal'. {_FOR_COUNTS}"
            )


def unlike_counts(problem: Misfit, means: np.ndarray, is_poisson: bool) -> list[str]:
    """A sentence if the model rules a count out, or if counts vary more than Poisson's do."""
    if (ruled_out := (problem.observed > 0) & (means <= 0)).any():
        point = ruled_out.any(axis=0).argmax()
        t, name = problem.times[point], problem.series[problem.owner[point]].name
        return [
            f"At t = {t:g} the model expects no {name}, so the count there is impossible. "
            f"Check the start, or leave that point out."
        ]
    pearson = np.nansum((problem.observed - means) ** 2 / np.maximum(means, 1))
    freedom = max(problem.seen.sum() - problem.logged.size, 1)
    if not is_poisson or scipy.stats.chi2.sf(pearson, freedom) > _OVERDISPERSED:
        return []
    return [
        f"The counts vary {pearson / freedom:.2g} times as much as Poisson counts do, so the "
        f"errors are too small. Use noise='negative binomial'."
    ]


def impossible(dynamics: Dynamics, x0: Any, series: list[Series]) -> tuple[float, list[str]]:
    """The largest share of one entry's data that the state cannot have, and a sentence on it."""
    start, worst, doubts = dynamics.start if x0 is None else x0, 0.0, []
    bounds = np.transpose(dynamics.bounds)
    for name, place, values in _observed_states(dynamics, series):
        seen, (low, high) = values[~np.isnan(values)], bounds[place]
        if seen.max(initial=0) > np.abs(start).sum() and len(bounds) <= _MOST_BOUNDED:
            high = _greatest(dynamics, start, place)
        excess = np.maximum(low - seen, seen - high)
        width = high - low if high - low < np.inf else np.abs(seen).max(initial=0)
        outside = excess > _NOISES * noise_of(values) + _OUTSIDE * width
        if outside.any() and outside.mean() > worst:
            worst, doubts = (
                outside.mean(),
                [
                    f"The data of {name} reach {seen[excess.argmax()]:g}, but in this model it "
                    f"lies between {low:g} and {high:g}. {_REMEDY}"
                ],
            )
    return worst, doubts


def _observed_states(dynamics: Dynamics, series: list[Series]) -> Iterator[tuple]:
    """Of each observed entry of the state: its name, its place, and its data by replica."""
    names = {name: i for i, name in enumerate(dynamics.model.state_names())}
    places = np.arange(len(names)).reshape(dynamics.shape)
    probe: Any = 1.0 + places  # tells a named state from another metric of its name
    metrics = dynamics.metrics(probe) if any(one.metric in names for one in series) else {}
    for one in series:
        if one.metric is None:
            for index in np.ndindex(one.values.shape[2:]):
                yield (
                    entry_name(one.name, index),
                    places[one.entry + index],
                    one.values[..., *index],
                )
        elif one.metric in names and np.array_equal(metrics[one.metric], 1 + names[one.metric]):
            yield one.name, names[one.metric], one.values


def _greatest(dynamics: Dynamics, start: Any, place: int) -> float:
    """The most that an entry can be with the conserved totals of `start`: a linear program."""
    equation = equation_of(dynamics, start)
    x, basis = equation.anchor, equation.laws.echelon(equation.anchor).basis
    room = np.concatenate([equation.region.upper - x, x - equation.region.lower])
    if not basis.size:
        return x[place]
    sides, finite = np.vstack([basis, -basis]), np.isfinite(room)
    found = scipy.optimize.linprog(-basis[place], sides[finite], room[finite], bounds=(None, None))
    return x[place] - found.fun if found.success else float(equation.region.upper[place])


def noise_of(values: np.ndarray) -> float:
    """The standard deviation of independent errors, or more, from second differences."""
    bends = np.concatenate([np.diff(run[~np.isnan(run)], 2) for run in values])
    # The lower quartile is blind to the real bends. For normal errors it is 0.78 deviations.
    return float(np.quantile(np.abs(bends), 0.25)) / 0.78 if bends.size > 3 else 0.0


def no_better_than_constants(
    series: list[Series], residuals: np.ndarray, owner: np.ndarray, floor: float
) -> list[str]:
    """A sentence if each series' own mean describes the data as well as the fit does.

    Residuals below the share `floor` of the data count as none.
    """
    ratios = []
    for i, one in enumerate(series):
        seen = np.ma.masked_invalid(one.values)
        spread = np.sum((seen - seen.mean(axis=(0, 1))) ** 2) + floor**2 * np.sum(seen**2)
        ratios.append(np.nansum(residuals[:, owner == i] ** 2) / spread if spread else 0.0)
    if min(ratios) < 1 and max(ratios) < _WORSE:
        return []
    return [
        f"The fit of {series[np.argmax(ratios)].name} is no better than a constant, so its "
        f"estimates mean little. {_REMEDY} Else check the times, the start and the first guess."
    ]
