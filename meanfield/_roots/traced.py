"""The driver under `jit` and `vmap`: the same steps, as solvers of optimistix's."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax

from .._compat.equinox import unjitted
from .._numerics.arrays import rows_of
from .attempt import attempt, no_root
from .equation import Equation, Local
from .iteration import Iterate, Iteration
from .plan import Outcome, Plan, choose, probe
from .pseudo_transient import CAREFUL


class _Solver(optx.AbstractRootFinder):
    """An `Iteration`, with the `Equation` as its `args` and its first state as an option."""

    method: Iteration = eqx.field(static=True, kw_only=True)
    rtol: float = eqx.field(static=True, default=0.0)
    atol: float = eqx.field(static=True, default=0.0)
    norm: Callable = eqx.field(static=True, default=optx.two_norm)

    def init(self, fn: Any, y: Array, args: Equation, options: dict, *_: Any) -> Iterate:  # type: ignore[override]
        return options["state"]

    def step(self, fn: Any, y: Array, args: Equation, options: dict, state: Any, tags: Any) -> Any:
        state = self.method.step(args, state)
        return state.local.x, state, None

    def terminate(self, fn: Any, y: Array, args: Any, options: dict, state: Any, tags: Any) -> Any:
        return state.done, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Array, aux: None, *_: Any) -> Any:  # type: ignore[override]
        return y, aux, {}


def _drift(x: Array, equation: Equation) -> Array:
    return equation.drift(x)


def run(method: Iteration, equation: Equation, local: Local, wanted: Array) -> Local:
    options = {"state": method.start(equation, local)._replace(done=~wanted)}
    solution: optx.Solution = unjitted(optx.root_find)(
        _drift,
        _Solver(method=method),
        local.x,
        equation,
        options,
        max_steps=method.max_steps,
        throw=False,
    )
    return solution.state.local


def follow_plan(equation: Equation, plan: Plan) -> Outcome:
    """The starts are tried one after another, and only for as long as is needed."""

    def try_next(state: tuple) -> tuple:
        i, roots, met = state
        last, start = rows_of(roots, i - 1), plan.states[i]
        probing = plan.calls_for_probe(last)
        start = jnp.where(probing, probe(equation, last.x, start), start)
        root = attempt(run, equation, start, jnp.asarray(plan.flows)[i] & ~probing, CAREFUL)
        is_met = lax.cond(root.verified, lambda: plan.is_met(equation, root), lambda: False)
        roots = jax.tree.map(lambda table, field: table.at[i].set(field), roots, root)
        return i + 1, roots, met.at[i].set(is_met)

    def unfinished(state: tuple) -> Array:
        i, roots, met = state
        return (i < len(plan.flows)) & ~met.any() & (plan.calls_for_probe(roots).sum() < 2)

    blank = no_root(plan.states)
    return choose(*lax.while_loop(unfinished, try_next, (0, blank, blank.verified))[1:])
