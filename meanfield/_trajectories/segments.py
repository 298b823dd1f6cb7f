"""A run as a series of calls to `diffeqsolve`.

A segment ends at an event, at a change to or from the implicit method, or after a fixed number of
steps. So a run can stop between two, and where it does has no effect on it.
"""

from functools import partial
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import Status
from .._model.conservation import find_laws
from .._model.laws import Laws
from .._model.survey import survey_of
from .._numerics.arrays import select
from .._numerics.compiling import bounded
from .control import Controller
from .events import cross, drift_jumps
from .guarded import Guarded
from .piece import Piece, has_resolvent
from .problem import Problem
from .resuming import Resuming
from .review import RUNNING, TOO_MANY_SURFACES, review
from .run import Run
from .schedule import values_at
from .switching import Switching, implicit_cost
from .variational import Timing

_MOST_STEPS = 256  # in a segment, and fewer where they are dear
_MOST_WORK = 2**20  # entries times the cost of the steps
_STIFF_ALLOWANCE = 8  # times that, where the implicit method is in use
_SCHEDULE_STEPS = 256  # a smooth schedule is looked at in at least this many
_JUST_BEFORE = 1e-6  # of the time so far
_SHORTEST = 1e-30  # of the run's length: a segment's, so that an event at its very end is met


bounded(diffrax.diffeqsolve)

# These move a parameter off any special value, such as 0 or 1, at which a further law would hold.
_GENERIC_FACTOR, _GENERIC_SHIFT = 1.1, 0.013


def _implicit_cost(problem: Problem) -> float:
    own = has_resolvent(problem)
    survey = None if own else survey_of(problem.dynamics)
    return (survey and survey.step_cost) or implicit_cost(problem.x0.size, own)


def segment_steps(system: Any, implicit: bool) -> int:
    cost = _implicit_cost(system.problem) / _STIFF_ALLOWANCE if implicit else 1
    return int(np.clip(_MOST_WORK / system.problem.x0.size / cost, 4, _MOST_STEPS))


def laws_of(problem: Problem) -> Laws:
    """A law must hold for every value that the schedule takes, so it is sought at a generic one."""
    problem = lax.stop_gradient(problem)
    values = values_at(problem.dynamics, problem.schedule, problem.ts[0])
    generic = {name: _GENERIC_FACTOR * values[name] + _GENERIC_SHIFT for name in values}
    return find_laws(problem.dynamics.with_params(generic), problem.x0.ravel())


def segment(system: Any, run: Run, laws: Laws | None, reverse_mode: bool = False) -> Run:
    """`run` after one more segment. The implicit method is compiled only if there are `laws`."""
    problem, implicit = lax.stop_gradient(system.problem), laws is not None
    piece = Piece(system, run.mode, run.t, run.lag, run.last_event, run.atol, laws)
    span, saves = problem.ts[-1] - problem.ts[0], jnp.maximum(problem.ts - run.t - run.lag, 0)
    end = jnp.maximum(saves[-1], _SHORTEST * jnp.where(span > 0, span, 1))
    switching = Switching(run.choice, end, problem.x0.size, _implicit_cost(problem), implicit)
    last = diffrax.SubSaveAt(t1=True)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_drift),
        Guarded(problem.solver or switching),
        t0=0.0,
        t1=np.inf,  # the controller ends it: a time that is not constant takes long to compile
        dt0=None,
        y0=run.y,
        args=piece,
        saveat=diffrax.SaveAt(subs=[last, last], solver_state=True, controller_state=True),
        stepsize_controller=_controller(problem, run, saves, end),
        adjoint=Resuming(saves, run.records[0], run.saved, reverse_mode),
        max_steps=segment_steps(system, implicit),
        throw=False,
    )
    return _after(system, run, piece, solution, end)


def _controller(problem: Problem, run: Run, saves: Array, end: Array) -> Any:
    """Under a schedule, whose features the state does not betray, it also lands on each save."""
    controller: Any = partial(Controller, problem.rtol, run.atol, first=run.control, end=end)
    if not problem.schedule:
        return controller(longest=jnp.inf)
    span = problem.ts[-1] - problem.ts[0]
    inner = controller(longest=jnp.where(span > 0, span / _SCHEDULE_STEPS, jnp.inf))
    coming = jnp.minimum(run.saved + jnp.arange(min(saves.size, _MOST_STEPS + 1)), saves.size - 1)
    return diffrax.ClipStepSizeController(inner, step_ts=saves[coming])


def _drift(t: Any, y: Array, piece: Piece) -> Array:
    return piece.drift(t, y)


def _after(system: Any, run: Run, piece: Piece, solution: Any, end: Array) -> Run:
    problem, (inner, event) = system.problem, solution.solver_state
    control = solution.controller_state
    control = control.inner_state if problem.schedule else control
    t, y, met = solution.ts[1][0], solution.ys[1][0], jnp.array(False)
    if event is not None:
        met = event.ways.any()
        t, y = select(met, (event.t, event.y), (t, y))
    t, control, choice = lax.stop_gradient((t, control, run.choice if problem.solver else inner[1]))
    now, arrived = piece.clock(t), (t >= end) & ~met
    if problem.impulses is not None:  # the segment's clock may pass over the very time of one
        times = lax.stop_gradient(problem.impulses.times)
        now = jnp.minimum(now, jnp.where(event.ways[: times.size], times, jnp.inf).min())
    # What was saved past an event is saved again by the next segment.
    passed = jnp.where(met, problem.ts < now, problem.ts - run.t - run.lag < t)
    saved = jnp.maximum(run.saved, jnp.sum(arrived | passed))
    fresh = (jnp.arange(problem.ts.size) >= run.saved)[:, None]
    records = solution.ys[0], run.records[1] and select(fresh, run.mode, run.records[1])
    fixed, x = lax.stop_gradient((piece, piece.state(y)))
    code, reviewed = review(fixed, t, x, control, run.reviewed)
    code = jnp.where((saved >= problem.ts.size) & (code != Status.CUT_OFF), Status.OK.value, code)
    lag = jnp.where(met | arrived, 0.0, t + run.lag - (now - run.t))
    run = _with_timing(run, now, y, lax.stop_gradient(problem.ts[0]))
    run = run._replace(code=code, t=now, lag=lag, y=y, saved=saved, records=records)
    run = run._replace(control=control, choice=choice, reviewed=reviewed)
    if event is None:
        return run
    light = run._replace(records=None)  # type: ignore[arg-type]
    light = lax.cond(met, partial(_past_event, piece, event.ways), lambda run: run, light)
    return light._replace(records=records)


def _with_timing(run: Run, now: Array, y: Array, start: Array) -> Run:
    """Steps that shrink towards an event end a segment just before it. That point is kept."""
    then, _ = run.before
    near = (now - then < _JUST_BEFORE * (now - start)) & (then > run.last_event)
    return run._replace(before=select(near, run.before, (now, y)), at_once=now == run.last_event)


def _past_event(piece: Piece, ways: Array, run: Run) -> Run:
    fixed, x = lax.stop_gradient((piece, piece.state(run.y)))
    system, problem = piece.system, fixed.problem
    mode, switch, crowded = cross(problem, run.t, x, run.mode, ways)

    def gap(problem: Problem, t: Array, x: Array) -> Array:
        return problem.margins(t, x, run.mode)[switch]

    y = system.jump(run.t, run.y, run.mode, mode, Timing(gap, run.before, run.at_once))
    jumped = run.jumped | drift_jumps(problem, run.t, x, run.mode, ways)
    crossed = run._replace(y=y, mode=mode, last_event=run.t, last_switch=switch, jumped=jumped)
    if problem.target is not None:
        hit = mode.cells[-1] != run.mode.cells[-1]
        crossed = crossed._replace(code=jnp.where(hit, Status.OK.value, run.code))
    if problem.impulses is not None:
        crossed = _past_impulse(fixed, x, crossed)
    stopped = run._replace(code=jnp.array(TOO_MANY_SURFACES, int))
    return select(crowded & (crossed.code == RUNNING), stopped, crossed)


def _past_impulse(piece: Piece, before: Array, run: Run) -> Run:
    """It may have taken more than there was. What it adds counts as given, like the start."""
    x, peak = lax.stop_gradient(piece.state(run.y)), run.control.peak
    left = piece.outside(x, piece.tolerance(before)) > 1
    control = run.control._replace(peak=jnp.where(x > before, jnp.inf, peak) if peak.ndim else peak)
    return run._replace(control=control, code=jnp.where(left, Status.LEFT_SPACE.value, run.code))
