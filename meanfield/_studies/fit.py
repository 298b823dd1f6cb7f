"""`fit`: the parameters whose trajectory comes nearest to observed ones."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.headers import Headers
from .._errors import ModelError
from .._finite.simulate import simulate
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.labels import by_label
from .._model.params import as_floats, unknown
from .._numerics.tasks import progress_line
from .._trajectories.arguments import read_impulses
from .._trajectories.schedule import Schedule, read_schedule
from .fitted import Fit
from .minima import best_minima
from .misfit import SOLVER_NOISE, Misfit
from .observations import Series, predicted, read_observations
from .plausibility import impossible, no_better_than_constants, refuse_impossible
from .selection import Selection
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
    sigma: Any = None,
    n: Any = None,
    time_unit: Any = "days",
) -> Fit:
    """Estimate parameters by least squares on a trajectory, from the model's own values.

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
        sigma: the standard deviation of the measurement errors, or a dictionary of them by series.
            By default each series' own is estimated.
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
    selection, logged = _select(dynamics, params)
    if both := [v.name for v in selection.chosen if v.name in (schedule or {})]:
        raise ModelError(f"{both[0]} follows the schedule, so it cannot be estimated.")
    if n is not None:
        dynamics.model.process(n)  # refuses now, not after the work
    impulses = impulses and impulses.pairs(dynamics.shape)
    inputs = {"x0": x0, "schedule": read_schedule(dynamics, schedule), "impulses": impulses}
    problem = Misfit(selection, logged, times, series, inputs)
    if problem.seen.sum() <= selection.start.size - (sigma is not None):
        raise ModelError(
            f"{problem.seen.sum()} observations are too few for {selection.start.size} parameters."
        )
    problem.run(selection.start)  # raises for a bad start
    if not impulses:  # which move the conserved totals
        refuse_impossible(selection, x0, series)

    known = _read_sigma(sigma, series)
    with progress_line("fit") as say:
        (found, weights, _), rivals, left_behind = best_minima(problem, known, say)
    u = found.u
    residuals = problem.residuals(u)

    best = selection.at(vector := problem.vector(u))
    linear = Linear(problem.jacobian(u), weights, problem.seen)
    covariance, assumptions, doubts = _errors(
        problem, linear, residuals, best, n, known is not None
    )
    poor = no_better_than_constants(series, residuals, problem.owner, SOLVER_NOISE)
    doubts = poor or doubts
    doubts += [] if impulses else impossible(Dynamics(best), x0, series)[1]
    doubts += linear.ambiguities(covariance, np.where(logged, 1, np.inf), selection.labels)
    doubts += ["The search did not converge. Start from better values."] * (not found.converged)
    doubts += [
        f"{selection.labels[i]} ended at a bound, where its standard error means little."
        for i in np.flatnonzero(found.at_bound)
    ]
    if rivals and not poor:
        places = "; ".join(selection.describe(problem.vector(c.minimum.u)) for c in rivals[:3])
        doubts.append(f"Other minima fit about as well, and the errors leave them out: {places}.")
    if left_out:
        doubts.append(f"The model has no series for {left_out}, so these columns are left out.")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    if left_behind:
        place = selection.describe(problem.vector(left_behind.minimum.u))
        doubts.append(f"The first guess led to a rival local minimum that fits worse: {place}.")
    slopes = np.where(logged, vector, 1)
    covariance = linear.with_gaps(covariance * np.outer(slopes, slopes))
    best.replace()  # the model's own checks
    run = problem.run(vector)
    stderr = selection.named(np.sqrt(np.diag(covariance)))
    return Fit(
        run,
        selection.named(vector),
        stderr,
        covariance,
        found.converged,
        assumptions,
        series,
        tuple(doubts),
        str(clock),
    )


def _select(dynamics: Dynamics, params: Any) -> tuple[Selection, np.ndarray]:
    """The parameters, and which of their entries are sought by their logarithms."""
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
    return selection, selection.lower >= 0


def _read_sigma(sigma: Any, series: list[Series]) -> np.ndarray | None:
    if sigma is None:
        return None
    names = [one.name for one in series]
    sigma, headers = by_label(sigma), Headers(names)
    given = sigma if isinstance(sigma, Mapping) else dict.fromkeys(names, sigma)
    given = {headers.match(name) or name: given[name] for name in given}
    for name in given:
        if name not in names:
            raise ModelError(unknown("series", name, names))
    values = [np.asarray(as_floats(given.get(name, np.nan), "sigma")) for name in names]
    if not all(value.ndim == 0 and 0 < value < np.inf for value in values):
        raise ModelError(f"sigma must be one positive number, or one for each of {names}.")
    return np.array(values)


def _errors(
    problem: Misfit, linear: Linear, residuals: np.ndarray, best: Model, n: Any, measured: bool
) -> tuple[np.ndarray, str, list[str]]:
    """The covariance of the unknowns, what that assumes, and any sign that it is wrong."""
    if n is not None:
        sim = simulate(best, n, problem.ts, 0, _SIMULATED, **problem.inputs)
        runs = problem.rows(predicted(problem.layout, sim.xs, sim.metrics, 2))
        errors = (
            "independent measurement errors of size sigma" if measured else "no measurement error"
        )
        assumed = f"that the data come from this model at n = {sim.n}, with {errors}"
        return linear.of_process(runs) + measured * linear.independent, assumed, []
    if len(residuals) >= _FEWEST_REPLICAS:
        return (
            linear.of_replicas(residuals),
            "that the model is right, and the replicas are independent",
            [],
        )
    doubts = [
        f"The residuals of {one.name} are correlated in time, so the standard errors are too "
        f"small. If the data come from a finite system, pass its n. Else the model may not fit."
        for i, one in enumerate(problem.series)
        if correlated(
            residuals[:, problem.owner == i].reshape(one.values.shape),
            SOLVER_NOISE * problem.sizes[i],
        )
    ]
    sizes = "of size sigma" if measured else "of one size in each series"
    if type(best).process is not Model.process:
        sizes += ". They leave out the system's own randomness: pass n for that"
    return (
        linear.independent,
        f"that the model is right, and the errors are independent and {sizes}",
        doubts[:1],
    )
