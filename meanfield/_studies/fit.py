"""`fit`: the parameters whose trajectory comes nearest to observed ones."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ModelError
from .._finite.simulate import simulate
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._numerics.tasks import progress_line
from .._trajectories.arguments import read_impulses
from .._trajectories.schedule import Schedule, read_schedule
from .fitted import Fit
from .minima import Candidate, best_minima
from .misfit import Minimum, Misfit, Setup
from .noise import SOLVER_NOISE, read_kind
from .observations import predicted, read_observations
from .plausibility import (
    for_counts,
    impossible,
    no_better_than_constants,
    refuse_impossible,
    require_counts,
    unlike_counts,
)
from .selection import Selection
from .sigma import read_sigma
from .uncertainty import Linear, correlated

_SIMULATED = 200
_FEWEST_REPLICAS = 10


def fit(
    model: Model,
    ts: Any,
    data: Any,
    params: Any,
    *,
    x0: Any = None,
    schedule: Schedule | None = None,
    impulses: Any = None,
    noise: str = "normal",
    sigma: Any = None,
    n: Any = None,
    time_unit: Any = "days",
) -> Fit:
    """Estimate parameters by maximum likelihood on a trajectory, from the model's own values.

    If that fit is poor, it tries other starts. It warns if the data cannot tell parameters or
    minima apart, or contradict what the errors assume.

    Args:
        model: the model.
        ts: the times of the data, as numbers, dates or durations. The run starts at the first,
            where the data may have a gap. With a table, a name is that column, and None is its
            column of times or else its index.
        data: a DataFrame or a dictionary, by metric or by entry such as `"load[0]"`. NaN is a gap.
            An array may have a first axis of replicas, and a table a level or a column `replica`.
            A table's other columns are left out.
        params: the names to estimate. What starts positive stays so. To set other bounds, pass a
            dictionary of pairs `(low, high)`.
        x0, schedule, impulses: as in `integrate`.
        noise: "normal", which is least squares. For counts, whose means the model then gives,
            "poisson", or "negative binomial" if they vary more than that.
        sigma: the standard deviation of normal errors: a number or an array like the data, or a
            dictionary of those by series. By default each series' own is estimated.
        n: the size of the system that the data come from. The standard errors then allow for its
            own randomness, by simulating it.
        time_unit: how long the model's unit of time is, where the times are dates or durations:
            `"hours"`, `"weeks"` or a timedelta, say.

    >>> import meanfield as mf
    >>> decay = mf.ode(lambda x, p: -p.rate * x, x0=1.0, params={"rate": 1})
    >>> found = mf.fit(decay, [0, 1, 2, 3], {"x": [1, 0.5, np.nan, 0.125]}, ["rate"])
    >>> print(f"{found.params['rate']:.5f}")
    0.69315
    """
    dynamics = Dynamics(model).fitting(x0)
    times, clock, series, left_out = read_observations(dynamics, ts, data, time_unit)
    dynamics, impulses = read_impulses(dynamics, clock.of_impulses(impulses), times[0])
    x0 = None if x0 is None else dynamics.read_state(x0, "x0")
    kind, bounds = read_kind(noise, sigma is not None), _read_bounds(dynamics, params)
    if counts := kind != "normal":
        require_counts(series)
    known = None if sigma is None else read_sigma(sigma, series, dynamics, ts, data, time_unit)
    impulses = impulses and impulses.pairs(dynamics.shape)
    inputs = {"x0": x0, "schedule": read_schedule(dynamics, schedule), "impulses": impulses}
    problem = Misfit(dynamics, setup := Setup(bounds, times, series, inputs, kind, known))
    _check(problem, n)
    if not impulses:  # which move the conserved totals
        refuse_impossible(problem.selection, x0, series, counts)

    with progress_line("fit") as say:
        (found, _), rivals, left_behind = best_minima(problem, say)
    selection, means, vector = problem.selection, problem.means(found.u), problem.vector(found.u)
    best, spread, residuals = (
        selection.at(vector),
        problem.noise.spread(means),
        means - problem.observed,
    )
    weights = problem.seen / problem.noise.variance(means, spread[problem.owner])
    linear = Linear(problem.jacobian(found.u), weights)
    covariance, assumptions, doubts = _errors(problem, setup, linear, residuals, weights, best, n)
    poor = no_better_than_constants(series, residuals, problem.owner, SOLVER_NOISE)
    doubts = [*map(for_counts, poor)] if counts and poor else poor or doubts
    if counts:
        doubts += unlike_counts(problem, means, kind == "poisson" and n is None and not poor)
    elif not impulses:
        doubts += impossible(Dynamics(best), x0, series)[1]
    doubts += linear.ambiguities(covariance, np.where(problem.logged, 1, np.inf), selection.labels)
    doubts += _of_search(problem, found, [] if poor else rivals)
    if left_out:
        doubts.append(f"The model has no series for {left_out}, so these columns are left out.")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    if left_behind:
        place = selection.describe(problem.vector(left_behind.minimum.u))
        doubts.append(f"The first guess led to a rival local minimum that fits worse: {place}.")
    with np.errstate(all="ignore"):
        widening = np.nan_to_num(covariance.diagonal() / linear.independent.diagonal(), nan=1)
    slopes = np.where(problem.logged, vector, 1)
    covariance = linear.with_gaps(covariance * np.outer(slopes, slopes))
    best.replace()  # the model's own checks
    params, stderr = selection.named(vector), selection.named(np.sqrt(np.diag(covariance)))
    notes = assumptions, series, tuple(doubts), str(clock), setup, spread, widening
    return Fit(problem.run(vector), params, stderr, covariance, found.converged, *notes)


def _read_bounds(dynamics: Dynamics, params: Any) -> dict[str, tuple]:
    """As numbers. Without bounds of the user's, what starts positive stays so."""
    if isinstance(params, Mapping):
        selection = Selection(dynamics, params)
    else:
        names = [params] if isinstance(params, str) else params if np.iterable(params) else []
        selection = Selection(dynamics, dict.fromkeys(names, (None, None)))
        selection.lower = np.where(selection.start > 0, 0, selection.lower)
    for label, start, low, high in zip(
        selection.labels, selection.start, selection.lower, selection.upper
    ):
        if low == high or start == low == 0:
            raise ModelError(
                f"{label} is {start:g}, with no room to move. Start it inside its bounds."
            )
    lower, upper = selection.named(selection.lower), selection.named(selection.upper)
    return {name: (lower[name], upper[name]) for name in lower}


def _check(problem: Misfit, n: Any) -> None:
    """Refuse now what would fail after the work."""
    selection = problem.selection
    if both := [v.name for v in selection.chosen if v.name in problem.inputs["schedule"]]:
        raise ModelError(f"{both[0]} follows the schedule, so it cannot be estimated.")
    if n is not None:
        selection.model.process(n)
    if problem.seen.sum() < selection.start.size + problem.noise.has_spread:
        raise ModelError(
            f"{problem.seen.sum()} observations are too few for {selection.start.size} parameters."
        )
    problem.run(selection.start)  # raises for a bad start


def _of_search(problem: Misfit, found: Minimum, rivals: list[Candidate]) -> list[str]:
    selection = problem.selection
    doubts = ["The search did not converge. Start from better values."] * (not found.converged)
    doubts += [
        f"{selection.labels[i]} ended at a bound, where its standard error means little."
        for i in np.flatnonzero(found.at_bound)
    ]
    if rivals:
        places = "; ".join(selection.describe(problem.vector(c.minimum.u)) for c in rivals[:3])
        doubts.append(f"Other minima fit about as well, and the errors leave them out: {places}.")
    return doubts


def _errors(
    problem: Misfit,
    setup: Setup,
    linear: Linear,
    residuals: np.ndarray,
    weights: np.ndarray,
    best: Model,
    n: Any,
) -> tuple[np.ndarray, str, list[str]]:
    """The covariance of the unknowns, what that assumes, and any sign that it is wrong."""
    measured = setup.sigma is not None or setup.noise != "normal"
    kinds = {"poisson": "Poisson counts", "negative binomial": "negative binomial counts"}
    errors = kinds.get(setup.noise, "measurement errors of size sigma")
    if n is not None:
        sim = simulate(best, n, problem.ts, 0, _SIMULATED, **problem.inputs)
        runs = problem.rows(predicted(problem.layout, sim.xs, sim.metrics, 2))
        errors = f"independent {errors}" if measured else "no measurement error"
        assumed = f"that the data come from this model at n = {sim.n}, with {errors}"
        return linear.of_process(runs) + measured * linear.independent, assumed, []
    if len(residuals) >= _FEWEST_REPLICAS:
        return (
            linear.of_replicas(residuals),
            "that the model is right, and the replicas are independent",
            [],
        )
    scaled, typical = residuals * np.sqrt(weights), np.where(problem.seen, weights, np.nan) ** 0.5
    floors = [
        SOLVER_NOISE * size * np.nanmedian(typical[:, problem.owner == i])
        for i, size in enumerate(problem.sizes)
    ]
    doubts = [
        f"The residuals of {one.name} are correlated in time, so the standard errors are too "
        f"small. If the data come from a finite system, pass its n. Else the model may not fit."
        for i, one in enumerate(problem.series)
        if correlated(scaled[:, problem.owner == i].reshape(one.values.shape), floors[i])
    ]
    sizes = "of size sigma" if measured else "of one size in each series"
    sizes = f"those of {errors}" if setup.noise in kinds else sizes
    if type(best).process is not Model.process:
        sizes += ". They leave out the system's own randomness: pass n for that"
    return (
        linear.independent,
        f"that the model is right, and the errors are independent and {sizes}",
        doubts[:1],
    )
