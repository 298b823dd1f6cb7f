"""The driver under `jit` and `vmap`: the same steps, as solvers of optimistix's."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax

from .._compat.equinox import unjitted
from .._numerics.arrays import rows_of
from .._numerics.tolerances import LAST_DIGITS
from .attempt import after_newton, no_root
from .equation import Equation, Local
from .iteration import Iterate, Iteration
from .plan import Outcome, Plan, choose, probe
from .pseudo_transient import CAREFUL, PseudoTransient
from .tolerances import MULTIPLE_ROOT, SAFETY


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


def _last_state(method: Iteration, equation: Equation, local: Local, wanted: Array) -> Any:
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
    return solution.state


def run(method: Iteration, equation: Equation, local: Local, wanted: Array) -> Local:
    return _last_state(method, equation, local, wanted).local


class _Watched(NamedTuple):
    local: Local
    done: Array
    flow: Any
    rest: Array  # the first state at which nothing moved, or NaN


@dataclasses.dataclass(frozen=True)
class _WatchedFlow:
    """The flow, with where it first rests. Its later, longer steps stray along a continuum."""

    flow: ClassVar[PseudoTransient] = PseudoTransient(CAREFUL)
    max_steps: ClassVar[int] = PseudoTransient.max_steps

    def start(self, equation: Equation, local: Local) -> _Watched:
        flow = self.flow.start(equation, local)
        return _Watched(local, flow.done, flow, jnp.nan * local.x)

    def step(self, equation: Equation, state: _Watched) -> _Watched:
        local = (flow := self.flow.step(equation, state.flow)).local
        speeds = equation.fastest_rate(local) * jnp.maximum(abs(local.x), equation.scale)
        stops = (abs(local.drift) <= LAST_DIGITS * speeds).all() & jnp.isnan(state.rest)
        return _Watched(local, flow.done, flow, jnp.where(stops, local.x, state.rest))


def follow_plan(equation: Equation, plan: Plan) -> Outcome:
    """The starts are tried one after another, and only for as long as is needed.

    A root that is not simple gets a second probe, by the flow from the side on which that rested.
    """

    def try_next(state: tuple) -> tuple:
        i, roots, met, rest = state
        last, start = rows_of(roots, i - 1), plan.states[i]
        probing = plan.calls_for_probe(last)
        returns = probing & (plan.calls_for_probe(roots).sum() == 2)
        start = jnp.where(probing, probe(equation, last.x, jnp.where(returns, rest, start)), start)
        flows = jnp.where(probing, returns, jnp.asarray(plan.flows)[i])
        local = equation.linearise(equation.restore(start))
        flow = _last_state(_WatchedFlow(), equation, local, flows)
        root = after_newton(run, equation, flow.local, start)
        is_met = lax.cond(root.verified, lambda: plan.is_met(equation, root), lambda: False)
        roots = jax.tree.map(lambda table, field: table.at[i].set(field), roots, root)
        return i + 1, roots, met.at[i].set(is_met), jnp.where((i == 0) | returns, flow.rest, rest)

    def unfinished(state: tuple) -> Array:
        i, roots, met, rest = state
        wanted = 2 + (abs(rest - roots.x[i - 1]) > 0).any()
        return (i < len(plan.flows)) & ~met.any() & (plan.calls_for_probe(roots).sum() < wanted)

    blank = no_root(plan.states)
    first = 0, blank, blank.verified, plan.states[0]
    _, roots, met, rest = lax.while_loop(unfinished, try_next, first)
    root, is_continuum = choose(roots, met)
    # No true run can be made here. So a root that is not simple counts as isolated only if it was
    # found twice, and the flow did not rest elsewhere.
    reach = SAFETY * MULTIPLE_ROOT * jnp.maximum(abs(root.x), equation.scale)
    is_doubtful = (plan.calls_for_probe(roots).sum() < 2) | (abs(rest - root.x) > reach).any()
    is_continuum |= plan.calls_for_probe(root) & is_doubtful
    return Outcome(root, is_continuum & (root.x != equation.anchor).any())
