"""`control` beside CasADi with IPOPT: multiple shooting by RK4, with the exact Hessian.

Its states start on the run of the first controls. Building its problem is not timed.
"""

import time
from collections.abc import Callable
from typing import Any

import casadi
import jax.numpy as jnp
import numpy as np

import meanfield as mf

from .measure import report, timed

_LEAST_INFECTED = 0.2082476422
_LEVELS = 500
# The fewest RK4 steps in a step of the plan, and IPOPT's quickest options, for each accuracy.
_SETTINGS = [
    ("equal accuracy", 4, {"tol": 1e-12}),
    ("7 digits", 1, {"tol": 1e-9, "mu_strategy": "adaptive"}),
]
_PATIENCE = 10  # times our own time, after which IPOPT is stopped on the queue


def _multiple_shooting(
    rates: Callable, x0: Any, ts: np.ndarray, bounds: tuple, first: float, substeps: int,
    budget: float, ipopt: dict,
) -> Callable[[], float]:  # fmt: skip
    """`rates(t, x, u)` gives the drift and the cost. The budget is on the integral of u."""
    n, steps, width = len(x0), ts.size - 1, ts[1] - ts[0]
    t, x, u, h = casadi.SX.sym("t"), casadi.SX.sym("x", n), casadi.SX.sym("u"), width / substeps
    f = casadi.Function("f", [t, x, u], [casadi.vertcat(*rates(t, x, u))])
    y = casadi.vertcat(x, 0)
    for k in range(substeps):
        a = f(t + k * h, y[:n], u)
        b = f(t + (k + 0.5) * h, (y + h / 2 * a)[:n], u)
        c = f(t + (k + 0.5) * h, (y + h / 2 * b)[:n], u)
        y = y + h / 6 * (a + 2 * b + 2 * c + f(t + (k + 1) * h, (y + h * c)[:n], u))
    step = casadi.Function("step", [x, u, t], [y[:n], y[n]])
    xs, us = casadi.MX.sym("xs", n, steps), casadi.MX.sym("us", 1, steps)
    ends, costs = step.map(steps)(casadi.horzcat(x0, xs[:, :-1]), us, ts[None, :-1])
    problem = {
        "x": casadi.vertcat(casadi.vec(xs), us.T),
        "f": casadi.sum2(costs),
        "g": casadi.vertcat(casadi.vec(ends - xs), width * casadi.sum2(us)),
    }
    ipopt = ipopt | {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}
    options = {"print_time": False, "expand": n < 10, "ipopt": ipopt}
    solver = casadi.nlpsol("solver", "ipopt", problem, options)
    guess = step.mapaccum(steps)(x0, first, ts[None, :-1])[0].full().T.ravel()
    free, closed = np.full(n * steps, np.inf), np.zeros(n * steps)
    ranges = {
        "lbx": np.r_[-free, np.full(steps, bounds[0])],
        "ubx": np.r_[free, np.full(steps, bounds[1])],
        "lbg": np.r_[closed, -np.inf],
        "ubg": np.r_[closed, budget],
    }
    return lambda: float(solver(x0=np.r_[guess, np.full(steps, first)], **ranges)["f"])


def vaccination() -> None:
    def drift(x: Any, u: Any) -> list:
        return [-2.5 * x[0] * x[1] - u * x[0], 2.5 * x[0] * x[1] - x[1]]

    ts, x0, budget = np.linspace(0, 10, 201), [0.99, 0.01], (lambda x, p: p.u, None, 0.8)
    model = mf.ode(lambda x, p: jnp.stack(drift(x, p.u)), x0, {"u": 0})
    ours = timed(
        lambda: mf.control(model, {"u": (0, 0.4)}, ts, lambda x, p: x[1], budgets=[budget]).value, 3
    )
    for accuracy, substeps, ipopt in _SETTINGS:
        theirs = timed(
            _multiple_shooting(
                lambda t, x, u: [*drift(x, u), x[1]], x0, ts, (0, 0.4), 0, substeps, 0.8, ipopt
            ),
            3,
        )
        errors = [abs(found.result / _LEAST_INFECTED - 1) for found in (ours, theirs)]
        note = "errors {:.0e} and {:.0e}".format(*errors)
        report(f"control: vaccination, {accuracy}", ours, "IPOPT", theirs.warm, note)


def queue() -> None:
    """One server, whose speed has a quadratic cost, under a daily demand."""
    ts, jobs, x0 = np.linspace(0, 24, 49), np.arange(_LEVELS, dtype=float), np.eye(_LEVELS)[0]

    def drift(x: Any, p: Any) -> Any:
        flow = p.demand * x[:-1] - p.speed * x[1:]
        return jnp.pad(flow, (1, 0)) - jnp.pad(flow, (0, 1))

    def rates(t: Any, x: Any, u: Any) -> list:
        flow = (2 + casadi.sin(np.pi * t / 12)) * x[:-1] - u * x[1:]
        return [casadi.vertcat(0, flow) - casadi.vertcat(flow, 0), casadi.dot(jobs, x) + u**2]

    def cost(x: Any, p: Any) -> Any:
        return jobs @ x + p.speed**2

    model = mf.ode(drift, x0, {"demand": 2, "speed": 3}, mf.Simplex())
    day = {"demand": lambda t: 2 + jnp.sin(np.pi * t / 12)}
    ours = timed(lambda: mf.control(model, {"speed": (0.5, 5)}, ts, cost, schedule=day).value)
    ipopt = {"tol": 1e-8, "mu_strategy": "adaptive", "max_wall_time": _PATIENCE * ours.warm}
    rival = _multiple_shooting(rates, x0, ts, (0.5, 5), 3, 8, np.inf, ipopt)
    start, value = time.perf_counter(), rival()
    note = f"its cost is then off by {abs(value / ours.result - 1):.0e}"
    report("control: queue, 500 states, 48 steps", ours, "IPOPT", time.perf_counter() - start, note)


def run() -> None:
    vaccination()
    queue()
