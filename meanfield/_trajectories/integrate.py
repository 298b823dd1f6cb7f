"""`integrate`: the solution of a model's ODE."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import ModelError, SolverError, Status, fail_when_run, is_traced
from .._model.base import Model, check_model
from .._model.conservation import find_laws
from .._model.params import as_floats, known_value, require
from .._model.spaces import Simplex
from .._numerics.arrays import EPS, finite_or_zero, magnitude, uniform
from .._numerics.compiling import jit
from .._numerics.loop import hoist
from .control import Problem
from .explicit import Explicit
from .implicit import Implicit
from .march import march
from .methods import Chosen
from .schedule import Schedule, model_at, read_schedule, values_at
from .switches import switches
from .trajectory import Trajectory

_MOST_SAVED = 5e8
_MOST_GROWN = 200_000

_EXPLANATIONS = {
    Status.CUT_OFF: "The solution reaches its cut-off at t = {t:.6g}. {edge}",
    Status.BLOW_UP: "The solution blows up at t = {t:.10g}. Check the drift, or stop earlier.",
    Status.LEFT_SPACE: (
        "The solution leaves the state space at t = {t:.10g}. Check that the drift points inward "
        "at the boundary and that no rate turns negative, or declare a larger space. If an entry "
        "only decays to its bound, lower atol."
    ),
    Status.STALLED: (
        "The steps became too small to go on at t = {t:.10g}. The drift may be NaN or "
        "discontinuous there: smooth it. Or the run needs over 1e9 steps: shorten it."
    ),
}


def integrate(
    model: Model,
    ts: Any,
    x0: Any = None,
    rtol: float = 1e-8,
    atol: Any = None,
    schedule: Schedule | None = None,
    *,
    solver: Any = None,
    throw: bool = True,
) -> Trajectory:
    """Solve the model's ODE, stiff or not. The result is differentiable in both modes.

    Args:
        model: the model.
        ts: the times to report, in order. The run starts at `ts[0]`.
        x0: the state at `ts[0]`; by default the model's own.
        rtol: the relative error allowed in each entry at each step.
        atol: the absolute error allowed. The default is 1e-10, less for a tighter `rtol` or a state
            in small units. Up to 64 entries it also follows one that decays, so that it can return.
        schedule: for some parameters, a function of the time that gives their value.
        solver: an adaptive diffrax solver, to replace the automatic choice.
        throw: if False, a failure sets `status` and leaves NaN from its time on.

    Raises:
        SolverError: with the time reached, and the trajectory until then as `partial`.

    >>> import meanfield as mf
    >>> decay = mf.ode(lambda x, p: -p.rate * x, x0=[1.0], params={"rate": 2})
    >>> print(mf.integrate(decay, [0, 1]).xs[-1].round(6))
    [0.135335]
    """
    check_model(model)
    ts, schedule = check_times(ts), read_schedule(model, schedule)
    if x0 is not None:
        model = model._fitting(x0)
        x0 = model._as_state(x0, "x0")
    rtol_, atol_ = _tolerance(rtol, "rtol", 10 * EPS), None
    if atol is not None:
        atol_ = _tolerance(atol, "atol", 0.0)
    run, reached = _solve(model, ts, x0, rtol_, atol_, dict(schedule), solver)
    while (larger := _grown(run)) is not None:
        model, x0 = larger, None if x0 is None else larger._as_state(x0, "x0")
        run, reached = _solve(model, ts, x0, rtol_, atol_, dict(schedule), solver)
    if not throw:
        return run
    if is_traced(run._code):
        return fail_when_run(run, run._code)
    if (status := Status(int(run._code))) is Status.INVALID_INPUT:
        _refuse(*lax.stop_gradient((model, ts, x0)), schedule)
    if status is not Status.OK:
        done = int(np.sum(lax.stop_gradient(ts) <= reached))
        ts, xs, metrics = jax.tree.map(lambda a: a[:done], (run.ts, run.xs, run.metrics))
        partial_run = dataclasses.replace(run, ts=ts, xs=xs, metrics=metrics)
        cutoff = model._cutoff()
        edge = cutoff.complaint(float(run.edge_mass)) if cutoff else ""
        raise SolverError(_EXPLANATIONS[status].format(t=float(reached), edge=edge), partial_run)
    return run


def _grown(run: Trajectory) -> Model | None:
    """The model with twice the levels, if the run needs that and may have it."""
    if is_traced(run._code) or run.status is not Status.CUT_OFF:
        return None
    cutoff, size = run.model._cutoff(), run.xs[0].size
    if not cutoff or not cutoff.free or 2 * size > min(_MOST_GROWN, _MOST_SAVED / run.ts.size / 2):
        return None
    return run.model._cut(cutoff.at_least(2 * cutoff.levels))


def check_times(ts: Any) -> Any:
    times = ts.copy() if type(ts) is np.ndarray and ts.dtype == float else as_floats(ts, "ts")
    known = known_value(times)
    if times.ndim != 1 or times.size == 0 or (times.size == 1 and known is not None and known[0]):
        raise ModelError(
            f"ts must list the start and the times to report, as in [0, 10] or "
            f"np.linspace(0, 10, 101); it has shape {times.shape}."
        )
    if known is not None:
        require(np.isfinite(known), known, "ts", "finite")
        require(np.diff(known, prepend=known[0]) >= 0, known, "ts", "sorted in increasing order")
    return times


def _tolerance(value: Any, name: str, floor: float) -> np.ndarray | Array:
    if isinstance(value, float) and floor < value < np.inf:
        return np.asarray(value)
    tolerance = as_floats(value, name)
    if (known := known_value(tolerance)) is not None:
        require(np.isfinite(known) & (known > floor), known, name, f"above {floor:.2g}")
    return tolerance


def _inspected(ts: Array) -> Array:
    """The times at which a schedule is checked."""
    return jnp.sort(jnp.concatenate([ts[:: ts.size // 512 + 1], jnp.linspace(ts[0], ts[-1], 513)]))


def _natural_size(field: Callable, ts: Array, x0: Array) -> Array:
    """The size of the start or, if that is empty, of what the drift would build up from it."""
    inflow = jnp.max(jnp.abs(jax.vmap(lambda t: field(t, x0))(ts)))
    slope = jax.jvp(lambda x: field(ts[0], x), (x0,), (uniform(x0.shape),))[1]
    built = inflow / jnp.fmax(jnp.max(jnp.abs(slope)), 1 / (ts[-1] - ts[0]))
    return jnp.where(jnp.any(x0 != 0), magnitude(x0), magnitude(finite_or_zero(built)))


def _resolvent(at: Callable[[Array], Model], t: Array, x: Array) -> Callable | None:
    """The model's own linear solver, if it has one, on flat states."""
    if type(at(t)).resolvent is Model.resolvent:
        return None

    def factor(t: Array, flat: Array, shift: Array) -> Callable:
        solve = at(t).resolvent(flat.reshape(x.shape), shift)
        return hoist(lambda b: solve(b.reshape(x.shape)).ravel(), flat)

    return hoist(factor, t, x.ravel(), t)


@jit
def _solve(
    model: Model, ts: Array, x0: Any, rtol: Any, atol: Any, schedule: Schedule, solver: Any
) -> tuple[Trajectory, Array]:
    x0 = model._start() if x0 is None else x0
    shape, at = x0.shape, partial(model_at, model, schedule)
    if ts.size * x0.size > _MOST_SAVED:
        raise ModelError(
            f"{ts.size} times of {x0.size} entries are over the limit of {_MOST_SAVED:.0e} saved "
            f"numbers. Ask for fewer times."
        )
    if atol is not None and atol.shape not in ((), shape):
        raise ModelError(f"atol has shape {atol.shape}, but a state has shape {shape}.")
    valid = model.space.contains(x0) & jnp.all(jnp.isfinite(ts)) & jnp.all(jnp.diff(ts) >= 0)
    times = _inspected(ts) if schedule else ts[jnp.array([0, -1])]
    valid &= jnp.all(jax.vmap(lambda t: at(t)._valid(x0))(times if schedule else ts[:1]))
    row_length = shape[-1] if isinstance(model.space, Simplex) else None
    lower, upper = lax.stop_gradient(tuple(map(jnp.ravel, model.space.bounds(shape))))
    x0 = x0.ravel()
    x0 += lax.stop_gradient(jnp.clip(x0, lower, upper) - x0)
    field = hoist(lambda t, x: at(t)._flat_drift(x), ts[0], x0)
    follows_decay = atol is None and x0.size <= 64
    if atol is None:
        size = 1.0 if row_length else _natural_size(field, times, x0)
        atol = jnp.clip(rtol / 100, 1e-14, 1e-10) * jnp.minimum(size, 1.0)
    rtol, atol = lax.stop_gradient((rtol, atol.ravel()))

    # A law must hold for every value that the schedule takes, so it is sought at a generic one.
    values = values_at(model, schedule, ts[0])
    generic = model._with({name: 1.1 * values[name] + 0.013 for name in values})
    automatic = Explicit(may_stabilise=x0.size > 12), Implicit()
    problem = Problem(
        field,
        hoist(partial(switches, partial(values_at, model, schedule)), ts[0]) if schedule else None,
        hoist(lambda x: model._edge_mass(x.reshape(shape)), x0) if model._cutoff() else None,
        _resolvent(lambda t: lax.stop_gradient(at(t)), ts[0], x0.reshape(shape)),
        *(x0, ts, lower, upper, rtol, atol, follows_decay, row_length),
        automatic if solver is None else (Chosen(solver, rtol, jnp.min(atol)),),
        valid,
    )
    solution = march(problem, hoist(lambda: find_laws(generic, x0)))
    xs = solution.xs.reshape(ts.size, *shape)
    metrics = jax.vmap(lambda t, x: at(t)._metrics(x))(ts, xs)
    run = Trajectory(model, ts, xs, metrics, solution.steps, solution.edge_mass, solution.status)
    return run, solution.reached


def _refuse(model: Model, ts: Array, x0: Array | None, schedule: Schedule) -> None:
    """Raise the error that explains a status of `INVALID_INPUT`."""
    x0 = model._start() if x0 is None else x0
    model.space.check(np.asarray(x0), "x0")
    times = _inspected(ts)
    first = times[jnp.argmin(jax.vmap(lambda t: model_at(model, schedule, t)._valid(x0))(times))]
    try:
        model.replace(**values_at(model, schedule, first))._check_state(np.asarray(x0), "x0")
    except ModelError as error:
        raise ModelError(f"At t = {first:g}: {error}" if schedule else str(error)) from None
    check_times(ts)
    raise ModelError(f"The start or the parameters of {model} are not valid.")
