"""The best of a fit's local minima, and its rivals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from .._errors import ModelError
from .misfit import Minimum, Misfit
from .noise import SOLVER_NOISE, Scaled
from .plausibility import noise_of

_REWEIGHTINGS = 10
_TIE = 0.02  # in the deviance
# A fit is poor if it leaves this share of a series' variance, beyond so many times its noise.
_UNEXPLAINED, _NOISES = 0.02, 3
_REACH = 2.5  # of further starts, in the unknowns' scales: a factor of 12 for a rate
_SCREENED, _STARTS = 128, 10
# The shares of the time that are fitted in turn. An oscillation has few false minima in one period.
_HORIZONS = 0.15, 0.3, 0.6
_DISTINCT = 0.02  # two minima that are nearer, in those scales, are one
_CONFIDENCE = 0.99  # a rival lies within this region of the best one's likelihood

Say = Callable[[str], None]


class Candidate(NamedTuple):
    minimum: Minimum
    deviance: float


def reweighted(problem: Misfit, u: np.ndarray, say: Say, held: int | None = None) -> Candidate:
    """The unknowns and the spread of the noise are fitted in turn."""
    noise = problem.noise
    spread = noise.first_spread() if held is None else noise.spread(problem.means(u))
    for _ in range(_REWEIGHTINGS):
        found = problem.minimise(u, partial(noise.scaled, spread=spread), say, held)
        u, before, spread = found.u, spread, noise.spread(problem.means(found.u))
        if not noise.settled or noise.change(before, spread) < noise.settled:
            break
    return Candidate(found, problem.deviance(u))


def _is_poor(problem: Misfit, candidate: Candidate) -> bool:
    spreads = problem.normal.spread(problem.means(candidate.minimum.u))
    for one, spread, size in zip(problem.series, spreads, problem.sizes):
        runs = np.moveaxis(one.values, 1, -1).reshape(-1, problem.ts.size)
        variance = np.ma.masked_invalid(runs).var(axis=1).mean()
        allowed = _UNEXPLAINED * variance + min(_NOISES * noise_of(runs) ** 2, variance / 5)
        if spread**2 > allowed + (SOLVER_NOISE * size) ** 2:
            return True
    return not candidate.minimum.converged


def _starts(problem: Misfit, first: np.ndarray) -> list[np.ndarray]:
    """The first guess, and the best of many points around it."""
    reach, (lower, upper) = _REACH * problem.scales(first), problem.bounds
    low, high = problem.selection.lower, problem.selection.upper
    is_wide = (problem.logged & (low == 0)) | (high - low == np.inf)
    lower = np.where(is_wide, np.maximum(lower, first - reach), lower)
    upper = np.where(is_wide, np.minimum(upper, first + reach), upper)
    points = lower + (upper - lower) * scipy.stats.qmc.Halton(first.size, seed=0).random(_SCREENED)
    deviances = np.array([problem.deviance(u) for u in points])
    return [first, *(points[i] for i in np.argsort(deviances)[:_STARTS] if deviances[i] < np.inf)]


def _by_horizons(problem: Misfit, u: np.ndarray, say: Say) -> Candidate:
    shares = (problem.times - problem.ts[0]) / (problem.ts[-1] - problem.ts[0])

    def early(horizon: float, means: np.ndarray) -> Scaled:
        return Scaled(
            *((shares <= horizon) * a for a in problem.normal.scaled(means, problem.sizes))
        )

    for horizon in _HORIZONS:
        if problem.seen[:, shares <= horizon].sum() > 2 * u.size:
            u = problem.minimise(u, partial(early, horizon), say).u
    return reweighted(problem, u, say)


def best_minima(problem: Misfit, say: Say) -> tuple[Candidate, list[Candidate], Candidate | None]:
    """The best; those that fit about as well; and the first guess's own, if that is a worse one.

    Further starts are tried only if the fit from the first guess is poor.
    """
    first = problem.unknowns(problem.selection.start)
    found = [own := reweighted(problem, first, say)]
    starts = _starts(problem, first) if _is_poor(problem, own) else []
    for k, u in enumerate(starts):
        try:
            found.append((reweighted if k % 3 == 1 else _by_horizons)(problem, u, say))
        except ModelError:  # the run has no derivative somewhere on the way
            continue
    margin = scipy.stats.chi2.ppf(_CONFIDENCE, first.size) if starts else 0.0
    # The first guess's own stands, unless another is better by more than a tie.
    found.sort(key=lambda c: c.deviance - _TIE * (c is own))
    distinct: list[Candidate] = []
    for c in found:
        gaps = (np.abs(c.minimum.u - d.minimum.u) / problem.scales(d.minimum.u) for d in distinct)
        distinct += [c] * all(gap.max() > _DISTINCT for gap in gaps)
    best, *others = distinct
    rivals = [c for c in others if c.minimum.converged and c.deviance < best.deviance + margin]
    return best, rivals, own if own.deviance >= best.deviance + margin and starts else None
