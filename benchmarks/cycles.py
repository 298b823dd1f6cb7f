"""The Brusselator's branch of cycles, from its Hopf point to b = 4, beside JaxCont."""

import importlib.util
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import meanfield as mf

from .measure import repeated, report, timed

_END = 4.0
_VALUES = 1.0, 0.95, 1.05, 0.9  # of a, in the first call and the repeats
_MESH = 40, 4  # JaxCont's intervals, and points in each


def _drift(u: Any, b: Any, a: Any) -> list:
    x, y = u
    return [a - (b + 1) * x + x**2 * y, b * x - x**2 * y]


def _turn(a: float, b: float) -> tuple[np.ndarray, np.ndarray]:
    """The times and states of one turn of the cycle, by SciPy."""

    def section(t: float, u: np.ndarray) -> float:
        return u[0] - a

    options: dict = {"rtol": 1e-12, "atol": 1e-12, "events": section, "dense_output": True}
    run = solve_ivp(lambda t, u: _drift(u, b, a), (0, 400), [1, 1], "DOP853", **options)
    times = np.linspace(*run.t_events[0][[-3, -1]], 400)
    return times - times[0], run.sol(times).T


def _error(results: np.ndarray) -> float:
    """The worst relative error of the period, in the last cycle of each branch."""
    return max(abs(period / _turn(a, b)[0][-1] - 1) for a, (b, period, _) in zip(_VALUES, results))


def run() -> None:
    model = mf.ode(lambda u, p: jnp.array(_drift(u, p.b, p.a)), [1.0, 1.0], {"a": 1, "b": 3})

    def ours(a: float) -> list[float]:
        (branch,) = mf.continuation(model.replace(a=a), "b", (1.5, _END), cycles=True).cycles
        last = np.argmax(branch.parameter)
        return [branch.parameter[last], branch.period[last], len(branch)]

    name, timing = "cycles: Brusselator", repeated(ours, _VALUES)
    note = f"error {_error(timing.result):.0e}, {timing.result[0, 2]:.0f} cycles"
    if importlib.util.find_spec("jaxcont") is None:
        return report(name, timing, note=f"{note}; install the benchmark extra for JaxCont")
    import jaxcont as jc
    from jaxcont.core.collocation import Collocation
    from jaxcont.problems.periodic import periodic_orbit_problem

    starts = {a: _turn(a, 1.1 + a**2) for a in _VALUES}
    settings = jc.ContinuationPar(ds=0.1, ds_max=1.0, newton_tol=1e-8, max_steps=150)

    def problem(a: float) -> Any:
        """It has no place for a second parameter, so each value of that makes a new one."""
        times, states = map(jnp.asarray, starts[a])
        start = states, times, float(times[-1]), 1.1 + a**2, Collocation(*_MESH)
        return periodic_orbit_problem(lambda u, b, _: jnp.array(_drift(u, b, a)), *start)

    def follow(problem: Any) -> list[float]:
        span = float(problem.p0), _END
        branch = jc.continuation(problem, p_span=span, settings=settings).branch
        return [float(branch.params[-1]), float(branch.states[-1, -1]), len(branch.params)]

    rival, same = repeated(lambda a: follow(problem(a)), _VALUES), problem(_VALUES[0])
    note += f"; its first {rival.first:.1f} s, error {_error(rival.result):.0e}"
    note += f", {rival.result[0, 2]:.0f} cycles, unchanged {timed(lambda: follow(same)).warm:.2f} s"
    report(name, timing, "JaxCont", rival.warm, note)
