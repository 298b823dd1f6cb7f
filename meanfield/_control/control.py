"""`control`: the values of some parameters over time that have the least cost."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from .._model.base import Model
from .._model.dynamics import Dynamics
from .._trajectories.schedule import Schedule
from .plan import Plan
from .statement import read_statement

Function = Callable[[Any, Any], Any]


def control(
    model: Model,
    bounds: Mapping[str, Any],
    ts: Any,
    cost: Function | None = None,
    *,
    final: Function | None = None,
    budgets: Any = (),
    limits: Any = (),
    schedule: Schedule | None = None,
    periodic: bool = False,
) -> Plan:
    """Find values of some parameters, constant between the times `ts`, with a locally least cost.

    The search starts from the model's own values. It warns if it does not converge. Ctrl-C
    returns the best plan so far. Each function takes `(x, p)`, where `p` has the controls too.

    Args:
        model: the model.
        bounds: `(low, high)` for each parameter to control, or for an entry such as `"gates[0]"`.
        ts: the start, the times at which the controls may change, and the end.
        cost: the running cost, whose integral over that time is minimised.
        final: a cost at the end, which is added to that.
        budgets: constraints on integrals. Each is `(function, low, high)`, as in `optimize`.
        limits: constraints that hold at all times, between those of `ts` too.
        schedule: other parameters that vary in time, as in `integrate`.
        periodic: if True, the plan repeats for ever, and the costs and constraints are those of
            one period of the steady state.

    >>> import meanfield as mf
    >>> cart = mf.ode(lambda x, p: p.u, x0=1.0, params={"u": 0})
    >>> plan = mf.control(cart, {"u": (-0.75, 0)}, [0, 1, 2], lambda x, p: x**2 + p.u**2)
    >>> print(plan.converged, plan.controls["u"].round(4))
    True [-0.6117 -0.1456]
    """
    from .search import best_plan  # it imports diffrax, which takes a second

    given = (cost, final), (budgets, limits), schedule, bool(periodic)
    plan = best_plan(read_statement(Dynamics(model), bounds, ts, *given))
    if not plan.converged:
        warnings.warn(plan.message, stacklevel=2)
    return plan
