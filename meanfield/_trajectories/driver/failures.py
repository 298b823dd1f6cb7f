"""What is done about a run that fails: a longer cut-off, or an error that says why."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import _limits as limits
from ..._builders.ode import with_own_tracers
from ..._errors import ModelError, SolverError, Status, is_traced
from ..._model.cutoff import pad_levels
from ..._numerics.arrays import finite_or_zero
from ..._numerics.compiling import is_transformed
from ..arguments import check_times
from ..derivatives.rules import differentiable_solve
from ..problem import Problem
from ..schedule import inspected
from .run import TOO_MANY_SURFACES
from .solution import Outcome, Solution
from .solve import solve
from .stretches import in_stretches

_MOST_GROWN = 200_000  # entries
_AHEAD = 1e-6  # of the time so far: well beyond the error of a run

_EXPLANATIONS: dict[int, str] = {
    Status.BLOW_UP: "The solution blows up at t = {t:.10g}. Check the drift, or stop earlier.",
    Status.LEFT_SPACE: (
        "The solution leaves the state space at t = {t:.10g}. Check that the drift points inward "
        "at the boundary, that no rate turns negative and no impulse takes more than there is, or "
        "declare a larger space. If an entry only decays to its bound, lower atol."
    ),
    Status.STALLED: (
        "The steps became too small to go on at t = {t:.10g}. The drift may be NaN there, or jump "
        "back and forth without end. Or the run needs over 1e9 steps: shorten it."
    ),
    TOO_MANY_SURFACES: (
        "At t = {t:.10g} the flow slides along more discontinuities at once than can be followed "
        "in a state of this size. Smooth some of them, as by x / (x + 1e-9) for x > 0."
    ),
}
_UNSEEN = (
    "The solution exists, but its derivative cannot be told from t = {t:.10g} on. The drift seems "
    "to jump there, at a switch that cannot be seen: one in a long loop, in a while loop, in a "
    "function with its own derivative, or in a ranking. Write that comparison outside, on arrays."
)


def solve_with_enough_levels(problem: Problem) -> tuple[Problem, Solution]:
    while True:
        if is_transformed():
            visible = dataclasses.replace(
                problem.with_start(), dynamics=with_own_tracers(problem.dynamics)
            )
            solution = differentiable_solve(visible)
            if is_traced(solution.outcome):  # `jacfwd` wraps known values, until they are used
                solution = solution._replace(outcome=jax.tree.map(jnp.copy, solution.outcome))
        else:
            solution = in_stretches(problem)
        if is_traced(code := solution.outcome.code) or int(code) != Status.CUT_OFF:
            return problem, solution
        cutoff, size = problem.dynamics.cutoff, solution.outcome.last_state.size
        room = min(_MOST_GROWN, limits.TRAJECTORY.most / problem.ts.size / 2)
        if not cutoff or not cutoff.free or 2 * size > room:
            return problem, solution
        problem = with_levels(problem, cutoff.at_least(2 * cutoff.levels))


def with_levels(problem: Problem, levels: int) -> Problem:
    dynamics, impulses, target = problem.dynamics.cut(levels), problem.impulses, problem.target
    shape = dynamics.shape
    if impulses is not None:
        changes = impulses.changes.reshape(-1, *problem.dynamics.shape)
        changes = pad_levels(changes, (len(changes), *shape)).reshape(len(changes), -1)
        impulses = impulses._replace(changes=changes)
    if target is not None:
        target = target.retraced(dynamics.start, dynamics.params)
    x0 = None if problem.x0 is None else pad_levels(problem.x0, shape)
    return dataclasses.replace(problem, dynamics=dynamics, x0=x0, impulses=impulses, target=target)


def public_code(code: Array) -> Array:
    if not is_traced(code) and int(code) != TOO_MANY_SURFACES:
        return code
    return jnp.where(code == TOO_MANY_SURFACES, Status.STALLED.value, code)


def raise_for(problem: Problem, outcome: Outcome, partial: object) -> None:
    differentiated = is_traced(problem)
    problem, outcome = lax.stop_gradient((problem.with_start(), outcome))
    code, t = int(outcome.code), float(outcome.reached)
    if code == Status.INTERRUPTED:
        stop = KeyboardInterrupt(f"at t = {t:.6g}. `partial` has what was done.")
        stop.partial = partial  # type: ignore[attr-defined]
        raise stop
    if code == Status.INVALID_INPUT:
        if not outcome.steps:
            _refuse(problem)
        raise SolverError(_negative_rate(problem, outcome), partial)
    if cutoff := code == Status.CUT_OFF and problem.dynamics.cutoff:
        edge = cutoff.complaint(float(outcome.edge_mass))
        raise SolverError(f"The solution reaches its cut-off at t = {t:.6g}. {edge}", partial)
    if differentiated and not is_traced(problem) and solve(problem).outcome.code == Status.OK:
        if problem.traced(False).switches.unseen_in_time:
            raise SolverError(_UNSEEN.format(t=t), partial)
        raise SolverError(
            f"The solution exists, but a derivative of it is not finite from t = {t:.10g} on, as "
            f"that of √x is in x where x rests at 0, or cannot be told, as a second one of the "
            f"time at which a tank empties. Differentiate in fewer inputs, or move off that point.",
            partial,
        )
    cause = _fault_ahead(problem, outcome) if code == Status.STALLED else ""
    raise SolverError(_EXPLANATIONS[code].format(t=t) + cause, partial)


def _fault_ahead(problem: Problem, outcome: Outcome) -> str:
    """What the model finds wrong with the state to which a stalled run was going, if anything."""
    step, x = _AHEAD * (outcome.reached - problem.ts[0]), outcome.last_state
    drift = finite_or_zero(problem.dynamics_at(outcome.reached - step).drift(x))
    then = problem.dynamics_at(outcome.reached + step)
    try:
        x = then.space.project((x + step * drift).reshape(problem.x0.shape))
        then.check_state(np.asarray(x), "the next state")
    except ModelError as error:
        return f" {error}"
    return ""


def _negative_rate(problem: Problem, outcome: Outcome) -> str:
    dynamics = problem.dynamics_at(outcome.reached)
    x = dynamics.space.project(outcome.last_state.reshape(problem.x0.shape))
    name = dynamics.jump_name(int(np.argmin(dynamics.model.rates(x))))  # type: ignore[attr-defined]
    return (
        f"The rate of {name} turns negative at t = {float(outcome.reached):.7g}. Guard it, as with "
        f"jnp.maximum(rate, 0), or write the flow the other way as a jump of its own."
    )


def _refuse(problem: Problem) -> None:
    """Raise the error that explains why the input is not valid."""
    dynamics, x0, times = problem.dynamics, np.asarray(problem.x0), inspected(problem.ts)
    dynamics.space.check(x0, "x0")
    valid = dynamics.mapped(lambda t: problem.dynamics_at(t).is_valid(problem.x0), times)
    first = times[jnp.argmin(valid)]
    try:
        then = problem.dynamics_at(first)
        then.model.replace()  # the model's own checks
        then.check_state(x0, "x0")
    except ModelError as error:
        raise ModelError(f"At t = {first:g}: {error}" if problem.schedule else str(error)) from None
    check_times(problem.ts)
    raise ModelError(
        f"The start, the impulses or the parameters of {dynamics.model} are not valid."
    )
