"""`integrate`: the solution of a model's ODE."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax

from .._errors import Status, fail_when_run, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .arguments import check_times, read_problem
from .problem import Problem
from .schedule import Schedule
from .totals import Totalled, read_totals, with_totals
from .trajectory import Trajectory

RTOL = 1e-8


def integrate(
    model: Model,
    ts: Any,
    x0: Any = None,
    rtol: float = RTOL,
    atol: Any = None,
    schedule: Schedule | None = None,
    *,
    impulses: Any = None,
    totals: Mapping[str, Callable[[Any, Any], Any]] | None = None,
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
        impulses: pairs (time, change), where a change is like a state or is a dictionary by name.
            It is added to the state, before any save at the same time.
        totals: functions of `(x, p)` by name. The integral of each since `ts[0]` joins the metrics.
        solver: an adaptive diffrax solver, to replace the automatic choice.
        throw: if False, a failure sets `status` and leaves NaN from its time on.

    Raises:
        SolverError: with the time reached, and the trajectory until then as `partial`.
        KeyboardInterrupt: on Ctrl-C, also with `partial`.

    >>> import meanfield as mf
    >>> decay = mf.ode(lambda x, p: -p.rate * x, x0=[1.0], params={"rate": 2})
    >>> print(mf.integrate(decay, [0, 1]).xs[-1].round(6))
    [0.135335]
    """
    ts = check_times(ts)
    problem = read_problem(Dynamics(model), ts, x0, rtol, atol, schedule, impulses, solver)
    if functions := read_totals(problem.dynamics, totals):
        problem = with_totals(problem, functions)
    return trajectory_of(problem, throw)


def trajectory_of(problem: Problem, throw: bool) -> Trajectory:
    from .driver.failures import public_code, raise_for, solve_with_enough_levels

    problem, (report, outcome) = solve_with_enough_levels(problem)
    ts, code = problem.ts if is_traced(problem.ts) else outcome.ts, public_code(outcome.code)
    model, xs = problem.dynamics.model, report.x
    if isinstance(model, Totalled):
        model, xs = model.base.model, model.state(xs, xs.shape[:1])
    by_time: dict = {"ts": ts, "xs": xs, "metrics": report.metrics, "_scheduled": report.scheduled}
    counts: dict = {
        "steps": outcome.steps,
        "edge_mass": outcome.edge_mass,
        "_jumped": outcome.jumped,
    }
    run = Trajectory(model, **by_time, **counts, _code=code)
    if is_traced(code):
        return fail_when_run(run, code) if throw else run
    if run.status is Status.INTERRUPTED or (throw and run.status is not Status.OK):
        done = jax.tree.map(lambda a: a[: int(outcome.saved)], by_time)
        raise_for(problem, outcome, dataclasses.replace(run, **done))
    return run
