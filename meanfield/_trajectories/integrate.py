"""`integrate`: the solution of a model's ODE."""

import dataclasses
from typing import Any

import jax

from .._errors import Status, fail_when_run, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .arguments import check_times, read_problem
from .problem import Problem
from .schedule import Schedule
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
    return trajectory_of(problem, throw)


def trajectory_of(problem: Problem, throw: bool) -> Trajectory:
    from .driver.failures import public_code, raise_for, solve_with_enough_levels

    problem, (report, outcome) = solve_with_enough_levels(problem)
    ts, code = problem.ts if is_traced(problem.ts) else outcome.ts, public_code(outcome.code)
    model, arrays = problem.dynamics.model, (ts, report.x, report.metrics)
    run = Trajectory(model, *arrays, outcome.steps, outcome.edge_mass, code, outcome.jumped)
    if is_traced(code):
        return fail_when_run(run, code) if throw else run
    if run.status is Status.INTERRUPTED or (throw and run.status is not Status.OK):
        ts, xs, metrics = jax.tree.map(lambda a: a[: int(outcome.saved)], arrays)
        raise_for(problem, outcome, dataclasses.replace(run, ts=ts, xs=xs, metrics=metrics))
    return run
