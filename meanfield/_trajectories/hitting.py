"""`hitting_time`: when a function of the state first reaches zero."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._display.tables import Shown, Table, apart_from, entries, format_value
from .._errors import ModelError, Status, as_status, fail_when_run, is_traced
from .._lazy import pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import as_floats, known_value, require
from .._numerics.compiling import jit_briefly
from .arguments import read_problem
from .schedule import Schedule
from .system import Report


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hit(Shown):
    """Whether the zero was `reached`, at what `time`, and the state `x` and `metrics` then.

    If it was not, the time is infinite, and the state is that at the horizon.
    """

    time: Array
    x: Array
    metrics: dict[str, Array]
    reached: Array
    _code: Array

    @property
    def status(self) -> Status | Array:
        """`Status.OK`, or why the time and the state are NaN."""
        return as_status(self._code)

    def to_pandas(self) -> "pd.Series":
        """The time, and each entry of the metrics or, for a model that has none, of the state."""
        values = {"time": self.time} | apart_from(["time"], entries(self.metrics or {"x": self.x}))
        return pd.Series({name: float(value) for name, value in values.items()})

    def _table(self) -> Table:
        rows = list((self.metrics or {"x": self.x}).items())
        if is_traced(self) or self._code.ndim:
            return Table("Hitting times", [("time", self.time), *rows])
        if self.status is not Status.OK:
            return Table(f"No hitting time: {self.status}", [])
        if not self.reached:
            return Table("Not reached by the horizon, where the state has", rows)
        return Table(f"Reached at t = {format_value(self.time, 10)}", rows)


def hitting_time(
    model: Model,
    function: Callable[[Any, Any], Any],
    horizon: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-8,
    atol: Any = None,
    schedule: Schedule | None = None,
    impulses: Any = None,
    throw: bool = True,
) -> Hit:
    """The first time from 0 on at which `function(x, p)` is zero. It is differentiable.

    A function that touches zero or jumps over it has reached it. One that tends to zero has not.

    Args:
        model: the model.
        function: one number, from the state and the parameters.
        horizon: how long to look.

    The other arguments are those of `integrate`.

    >>> import meanfield as mf
    >>> decay = mf.ode(lambda x, p: -p.rate * x, x0=[1.0], params={"rate": 2})
    >>> print(f"{mf.hitting_time(decay, lambda x, p: x[0] - 0.5, horizon=10).time:.6f}")
    0.346574
    """
    from .driver.failures import public_code, raise_for, solve_with_enough_levels

    dynamics = Dynamics(model)
    if not callable(function):
        raise ModelError(f"function must be a function of (x, p), not {function!r:.80}.")
    horizon = as_floats(horizon, "horizon")
    if horizon.ndim:
        raise ModelError(f"horizon must be one number, but has shape {horizon.shape}.")
    if (known := known_value(horizon)) is not None:
        require(np.isfinite(known) & (known >= 0), known, "horizon", "finite and not negative")
    ts = jnp.stack([0.0, horizon]) if known is None else np.array([0.0, known])
    problem = read_problem(dynamics, ts, x0, rtol, atol, schedule, impulses, None)
    target = problem.dynamics.trace(_one_number(function), "The function")
    problem, (report, outcome) = solve_with_enough_levels(
        dataclasses.replace(problem, target=target)
    )
    hit = _hit(report, outcome.hit, public_code(outcome.code))
    if is_traced(hit._code):
        return fail_when_run(hit, hit._code) if throw else hit
    if hit.status is Status.INTERRUPTED or (throw and hit.status is not Status.OK):
        raise_for(problem, outcome, None)
    return hit


def _one_number(function: Callable) -> Callable:
    def number(x: Any, p: Any) -> Array:
        value = jnp.asarray(function(x, p))
        if value.size != 1 or value.dtype == bool:
            kind = "a test" if value.size == 1 else f"shape {value.shape}"
            raise ModelError(
                f"The function must return one number that passes through zero, such as "
                f"x[0] - 0.5; it returned {kind}."
            )
        return value.reshape(())

    return number


@jit_briefly
def _hit(report: Report, reached: Array, code: Array) -> Hit:
    t, x, metrics, _ = jax.tree.map(lambda a: a[0], report)
    return Hit(jnp.where(reached | (code != Status.OK), t, jnp.inf), x, metrics, reached, code)
