"""A run as a series of calls to `diffeqsolve`.

A segment ends at an event, at a change to or from the implicit method, or after a fixed number of
steps. So a run can stop between two, and where it does has no effect on it.
"""

from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compat.diffrax import Resuming
from ..._compat.equinox import unjitted
from ..._conservation.laws import Laws
from ..._conservation.search import find_laws
from ..._conservation.structure import structure_of
from ..._errors import Status
from ..._model.kernels import Kernels
from ..._numerics.arrays import AnyArray, select
from ..events.crossing import cross, drift_jumps
from ..events.sliding import Regime
from ..events.touching import at_turn
from ..problem import Problem
from ..schedule import values_at
from ..segment import Segment, has_resolvent
from ..steppers.automatic import Automatic, implicit_cost
from ..steppers.guarded import Guarded
from ..system import System, Timing
from .controller import Controller
from .review import review
from .run import NO_SWITCH, RUNNING, TOO_MANY_SURFACES, Cause, Records, Run, value_of

CHECKPOINTS = 16  # for reverse mode: among the segments of a run, and within each
_MOST_STEPS = 256  # in a segment, and fewer where they are dear
_MOST_WORK = 2**20  # entries times the cost of the steps
_STIFF_ALLOWANCE = 8  # times that, where the implicit method is in use
_JUST_BEFORE = 1e-6  # of the time so far
_SHORTEST = 1e-30  # of the run's length: a segment's, so that an event at its very end is met

# These move a parameter off any special value, such as 0 or 1, at which a further law would hold.
_GENERIC_FACTOR, _GENERIC_SHIFT = 1.1, 0.013


def _implicit_cost(problem: Problem) -> float:
    own = has_resolvent(problem)
    structure = None if own else structure_of(problem.dynamics)
    return (structure and structure.step_cost) or implicit_cost(problem.x0.size, own)


def segment_steps(system: System, implicit: bool) -> int:
    cost = _implicit_cost(system.problem) / _STIFF_ALLOWANCE if implicit else 1
    return int(np.clip(_MOST_WORK / system.problem.x0.size / cost, 4, _MOST_STEPS))


def laws_of(problem: Problem) -> Laws:
    """A law must hold for every value that the schedule takes, so it is sought at a generic one."""
    problem = lax.stop_gradient(problem)
    values = values_at(problem.dynamics, problem.schedule, problem.ts[0])
    generic = {name: _GENERIC_FACTOR * values[name] + _GENERIC_SHIFT for name in values}
    dynamics = problem.dynamics.with_params(generic)
    return find_laws(Kernels(dynamics), dynamics.region, problem.x0.ravel())


def advance(
    system: System, run: Run, records: Records, laws: Laws | None, reverse_mode: bool = False
) -> tuple[Run, Records]:
    """One more segment. The implicit method is compiled only if there are `laws`."""
    problem, implicit = lax.stop_gradient(system.problem), laws is not None
    segment = Segment(system, run.regime, run.t, run.lag, run.last_event, run.atol, laws)
    span, saves = problem.ts[-1] - problem.ts[0], jnp.maximum(problem.ts - run.t - run.lag, 0)
    end = jnp.maximum(saves[-1], _SHORTEST * jnp.where(span > 0, span, 1))
    automatic = Automatic(run.choice, end, problem.x0.size, _implicit_cost(problem), implicit)
    last = diffrax.SubSaveAt(t1=True)
    solution: Any = unjitted(diffrax.diffeqsolve)(
        diffrax.ODETerm(_drift),
        Guarded(problem.solver or automatic),
        t0=0.0,
        t1=np.inf,  # the controller ends it: a time that is not constant takes long to compile
        dt0=None,
        y0=run.y,
        args=segment,
        saveat=diffrax.SaveAt(subs=[last, last], solver_state=True, controller_state=True),
        stepsize_controller=Controller(  # type: ignore[call-arg]
            rtol=problem.rtol, atol=run.atol, first=(run.progress, run.saved), saves=saves, end=end
        ),
        adjoint=Resuming(saves, records.ys, run.saved, CHECKPOINTS if reverse_mode else None),
        max_steps=segment_steps(system, implicit),
        throw=False,
    )
    fresh = (jnp.arange(problem.ts.size) >= run.saved)[:, None]
    regimes = records.regimes and select(fresh, run.regime, records.regimes)
    return _after(run, segment, solution, end), Records(solution.ys[0], regimes)


def _drift(t: AnyArray, y: Array, segment: Segment) -> Array:
    return segment.drift(t, y)


def _after(run: Run, segment: Segment, solution: Any, end: Array) -> Run:
    problem, (inner, event) = segment.problem, solution.solver_state
    t, y, met = solution.ts[1][0], solution.ys[1][0], jnp.array(False)
    if event is not None:
        met = event.directions.any()
        t, y = select(met, (event.t, event.y), (t, y))
    choice = run.choice if problem.solver else inner[1]
    t, progress, choice = lax.stop_gradient((t, solution.controller_state[0], choice))
    now, arrived = segment.clock(t), (t >= end) & ~met
    if problem.impulses is not None:  # the segment's clock may pass over the very time of one
        due = lax.stop_gradient(problem.next_impulse(run.regime.cells[0])[0])
        now = jnp.minimum(now, jnp.where(event.directions[0], due, jnp.inf))
    # What was saved past an event is saved again by the next segment.
    passed = jnp.where(met, problem.ts < now, problem.ts - run.t - run.lag < t)
    saved = jnp.maximum(run.saved, jnp.sum(arrived | passed))
    fixed, x = lax.stop_gradient((segment, segment.state(y)))
    code, reviewed = review(fixed, t, x, progress, run.reviewed)
    code = jnp.where((saved >= problem.ts.size) & (code != Status.CUT_OFF), Status.OK.value, code)
    lag = jnp.where(met | arrived, 0.0, t + run.lag - (now - run.t))
    run = _with_timing(run, now, y, lax.stop_gradient(problem.ts[0]))
    run = run._replace(code=code, t=now, lag=lag, y=y, saved=saved)
    run = run._replace(progress=progress, choice=choice, reviewed=reviewed)
    if event is None:
        return run
    return lax.cond(met, partial(_past_event, segment, event.directions), lambda run: run, run)


def _with_timing(run: Run, now: Array, y: Array, start: Array) -> Run:
    """Steps that shrink towards an event end a segment just before it. That point is kept."""
    then, _ = run.before
    near = (now - then < _JUST_BEFORE * (now - start)) & (then > run.last_event)
    return run._replace(before=select(near, run.before, (now, y)), at_once=now == run.last_event)


def _past_event(segment: Segment, directions: Array, run: Run) -> Run:
    fixed, x = lax.stop_gradient((segment, segment.state(run.y)))
    problem = fixed.problem
    regime, switch, crowded = cross(problem, run.t, x, run.regime, directions)
    jumped = run.jumped | drift_jumps(problem, run.t, x, run.regime, directions)
    crossed = _with_jump(segment, run, regime, switch)._replace(last_event=run.t, jumped=jumped)
    if problem.target is not None:
        crossed = _with_hit(fixed, x, run, crossed)
    if problem.impulses is not None:
        crossed = _past_impulse(fixed, x, crossed)
    stopped = run._replace(code=jnp.array(TOO_MANY_SURFACES, int))
    return select(crowded & (crossed.code == RUNNING), stopped, crossed)


def _with_jump(segment: Segment, run: Run, regime: Regime, switch: Array) -> Run:
    """The run in the new regime.

    A switch that rested on its threshold is set off by the last event, and moves with it. For the
    derivatives, the two are then one event.
    """
    cause, follows = Cause(run.y, run.regime, run.y, switch, run.before, run.at_once), np.False_
    if run.cause is not None:
        problem, x = lax.stop_gradient((segment.problem, segment.state(run.cause.after)))
        t, cells = run.last_event, run.regime.cells
        flow = jnp.ones(()), problem.smooth_drift(t, x, cells)
        z, rate = (
            a[switch] for a in jax.jvp(partial(problem.switch_values, cells=cells), (t, x), flow)
        )
        soon = (run.t - t <= _JUST_BEFORE * (problem.ts[-1] - problem.ts[0])) & (
            switch < cells.size
        )
        cause = select(follows := soon & (z == jnp.round(z)) & (rate == 0), run.cause, cause)

    def event_value(problem: Problem, t: Array, x: Array) -> Array:
        return value_of(cause.switch, problem.event_values(t, x, cause.regime), t - problem.ts[0])

    timing = Timing(event_value, cause.before, cause.at_once)
    after = segment.system.jump(run.t, cause.y, cause.regime, regime, timing)
    return run._replace(
        y=after + (run.y - cause.after),
        regime=regime,
        last_switch=cause.switch,
        cause=run.cause and cause._replace(after=after),
        at_once=run.at_once & ~follows,
    )


def _with_hit(segment: Segment, x: Array, before: Run, run: Run) -> Run:
    """It ends if the target has changed its sign, or has touched zero as it turned."""
    has_turned, has_crossed = (run.regime.cells != before.regime.cells)[-2:]
    duration, turn = run.t - run.last_turn, run.regime.cells.size - 2
    touches, grazes = at_turn(segment.problem, run.t, x, before.regime, run.atol, duration)
    touches &= has_turned & ~has_crossed
    grazes &= touches & (run.last_switch == turn)
    return run._replace(
        code=jnp.where(has_crossed | touches, Status.OK.value, run.code),
        last_switch=jnp.where(grazes, NO_SWITCH, run.last_switch),
        last_turn=jnp.where(has_turned, run.t, run.last_turn),
    )


def _past_impulse(segment: Segment, before: Array, run: Run) -> Run:
    """It may have taken more than there was. What it adds counts as given, like the start."""
    x, decay = lax.stop_gradient(segment.state(run.y)), run.progress.decay
    left = segment.outside(x, segment.tolerance(before)) > 1
    progress = run.progress._replace(decay=decay and decay.given(x > before))
    return run._replace(progress=progress, code=jnp.where(left, Status.LEFT_SPACE.value, run.code))
