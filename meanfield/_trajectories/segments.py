"""A run as a series of calls to `diffeqsolve`.

A segment ends at an event, at a change to or from the implicit method, or after a fixed number of
steps. So a run can stop between two, and where it does has no effect on it.
"""

from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import Status
from .._model.conservation import Laws, find_laws
from .._model.spaces import Simplex
from .._numerics.arrays import finite_or_zero, magnitude, select, uniform
from .._numerics.compiling import bounded
from .control import Control, Controller
from .events import cross, first_event, no_event
from .piece import Piece, has_resolvent
from .problem import Problem
from .resuming import Resuming
from .review import RUNNING, TOO_MANY_SURFACES, review
from .schedule import inspected, values_at
from .sliding import Mode
from .steps import Solver
from .switches import is_jump
from .switching import Choice, Switching, first_choice, implicit_cost

_MOST_STEPS = 256  # in a segment, and fewer where they are dear
_MOST_WORK = 2**20  # entries times the cost of the steps
_STIFF_ALLOWANCE = 8  # times that, where the implicit method is in use
_SCHEDULE_STEPS = 256  # a smooth schedule is looked at in at least this many
_SHORTEST = 1e-30  # of the run's length: a segment's, so that an event at its very end is met
_FIRST_MOVE = 1e-3  # of the state's size, in the first step

bounded(diffrax.diffeqsolve)


class Run(NamedTuple):
    code: Array
    t: Array
    lag: Array  # what rounding left out of t
    y: Array
    mode: Mode
    last_event: Array
    last_switch: Array
    jumped: Array  # whether it has met a jump of the drift in the state
    atol: Array
    control: Control
    choice: Choice
    reviewed: tuple[Array, Array]
    saved: Array  # how many of the times
    records: tuple[Array, Mode | None]


def _implicit_cost(problem: Problem) -> float:
    return implicit_cost(problem.x0.size, has_resolvent(problem))


def segment_steps(system: Any, implicit: bool) -> int:
    cost = _implicit_cost(system.problem) / _STIFF_ALLOWANCE if implicit else 1
    return int(np.clip(_MOST_WORK / system.problem.x0.size / cost, 4, _MOST_STEPS))


def begin(system: Any) -> Run:
    problem = lax.stop_gradient(system.problem)
    (t0, end), x0, mode = problem.ts[np.array([0, -1])], problem.start(None), problem.first_mode()
    y0, zero = system.start(mode), jnp.zeros(())
    times = inspected(problem.ts) if problem.schedule else t0[None]
    valid = problem.model.space.contains(problem.x0) & jnp.all(jnp.diff(problem.ts) >= 0)
    valid &= jnp.all(jax.vmap(lambda t: problem.model_at(t)._valid(problem.x0))(times))
    valid &= jnp.isfinite(end - t0)
    if problem.impulses is not None:
        valid &= (
            jnp.all(problem.impulses.times >= t0) & jnp.isfinite(problem.impulses.changes).all()
        )
    drifts = jax.vmap(lambda t: problem.model_at(t)._flat_drift(x0))(times)
    h = jnp.fmin((end - t0) / 100, _FIRST_MOVE * magnitude(x0) / jnp.max(jnp.abs(drifts[0])))
    h = jnp.where(h > 0, h, 1.0)
    peak = jnp.where(x0 > 0, jnp.inf, 0.0) if problem.follows_decay else zero
    code = jnp.where(valid, RUNNING, Status.INVALID_INPUT.value).astype(int)
    count, switch = jnp.zeros((), int), jnp.array(-1, int)
    if problem.target is not None:  # it may be hit already
        code = jnp.where(valid & (mode.cells[-1] == 0), Status.OK.value, code)
    control = Control(h, zero + 1, peak, zero, count)
    records = jax.tree.map(
        partial(_repeated, problem.ts.size), (y0, mode if system.moves_times else None)
    )
    atol = _absolute_tolerance(problem, x0, drifts)
    events = t0, switch, jnp.array(False)
    stepping = control, first_choice(), (t0, count)
    return Run(code, t0, zero, y0, mode, *events, atol, *stepping, count, records)


def _repeated(count: int, array: Array) -> Array:
    return jnp.broadcast_to(array, (count, *array.shape))


def _absolute_tolerance(problem: Problem, x0: Array, drifts: Array) -> Array:
    """By default it goes with the start's size or, if that is empty, with what would build up."""
    if problem.atol is not None:
        return jnp.broadcast_to(problem.atol, problem.x0.shape).ravel()
    drift, span = problem.model_at(problem.ts[0])._flat_drift, problem.ts[-1] - problem.ts[0]
    rate = jnp.max(jnp.abs(finite_or_zero(jax.jvp(drift, (x0,), (uniform(x0.shape),))[1])))
    built = finite_or_zero(jnp.max(jnp.abs(drifts)) / jnp.maximum(rate, 1 / span))
    if problem.impulses is not None:
        built = jnp.maximum(built, jnp.max(jnp.abs(problem.impulses.changes)))
    size = jnp.minimum(magnitude(jnp.where(jnp.any(x0 != 0), x0, built)), 1)
    size = jnp.ones(()) if isinstance(problem.model.space, Simplex) else size
    return jnp.full(x0.size, jnp.clip(problem.rtol / 100, 1e-14, 1e-10) * size)


def laws_of(problem: Problem) -> Laws:
    """A law must hold for every value that the schedule takes, so it is sought at a generic one."""
    problem = lax.stop_gradient(problem)
    values = values_at(problem.model, problem.schedule, problem.ts[0])
    generic = problem.model._with({name: 1.1 * values[name] + 0.013 for name in values})
    return find_laws(generic, problem.x0.ravel())


class Guarded(Solver):
    """A solver that keeps the sums of a Simplex, and that ends the solve at an event."""

    solver: Any

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, piece: Piece) -> tuple:
        event = no_event(piece, y0) if piece.mode.cells.size else None
        return self.solver.init(terms, t0, t1, y0, piece), event

    @bounded
    @eqx.filter_jit  # diffrax traces a step three times
    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, piece: Piece, state: tuple, made_jump: Any
    ) -> tuple:
        y1, estimate, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, piece, state[0], made_jump
        )
        if isinstance(piece.problem.model.space, Simplex):
            y1, leak = _with_sums_of(y0, y1, piece.problem.x0.shape)
            estimate = estimate._replace(error=estimate.error + leak)
        event = None
        if piece.mode.cells.size:
            curve = self.interpolation_cls(t0=t0, t1=t1, **dense)
            event, coarseness = first_event(piece, curve, estimate)
            met = event.ways.any()
            cut = select(met, (event.t, event.y), (t1, y1))
            estimate = estimate._replace(least=coarseness, ends=estimate.ends + met, cut=cut)
        return y1, estimate, dense, (inner, event), result


def _with_sums_of(y0: Array, y1: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A drift may keep a Simplex and still repel from it. The state's change counts as error."""
    before, after = (y.reshape(-1, np.prod(shape[:-1], dtype=int), shape[-1]) for y in (y0, y1))
    x = lax.stop_gradient(after[0])
    change = x * ((before - after).sum(axis=-1, keepdims=True) / x.sum(axis=-1, keepdims=True))
    return y1 + change.ravel(), jnp.pad(jnp.abs(change[0]).ravel(), (0, y1.size - x.size))


def segment(system: Any, run: Run, laws: Laws | None, reverse_mode: bool = False) -> Run:
    """`run` after one more segment. The implicit method is compiled only if there are `laws`."""
    problem = lax.stop_gradient(system.problem)
    ts, size, span = problem.ts, problem.x0.size, problem.ts[-1] - problem.ts[0]
    piece = Piece(system, run.mode, run.t, run.lag, run.last_event, run.atol, laws)
    end = jnp.maximum(ts[-1] - run.t - run.lag, _SHORTEST * jnp.where(span > 0, span, 1))
    saves, cost = jnp.maximum(ts - run.t - run.lag, 0), _implicit_cost(problem)
    most_steps = segment_steps(system, laws is not None)
    solver = problem.solver or Switching(run.choice, end, size, cost, laws is not None)
    longest = jnp.where(span > 0, span / _SCHEDULE_STEPS, jnp.inf) if problem.schedule else jnp.inf
    controller: Any = Controller(problem.rtol, run.atol, run.control, longest, end)  # type: ignore[call-arg]
    if problem.schedule:
        coming = jnp.minimum(run.saved + jnp.arange(min(ts.size, most_steps + 1)), ts.size - 1)
        controller = diffrax.ClipStepSizeController(controller, step_ts=saves[coming])
    subs = [diffrax.SubSaveAt(t1=True)] * 2
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_drift),
        Guarded(solver),
        t0=0.0,
        t1=np.inf,  # the controller ends it: a time that is not constant takes long to compile
        dt0=None,
        y0=run.y,
        args=piece,
        saveat=diffrax.SaveAt(subs=subs, solver_state=True, controller_state=True),
        stepsize_controller=controller,
        adjoint=Resuming(saves, run.records[0], run.saved, reverse_mode),
        max_steps=most_steps,
        throw=False,
    )
    return _after(system, run, piece, solution, end)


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
    run = run._replace(code=code, t=now, lag=lag, y=y, saved=saved, records=records)
    run = run._replace(control=control, choice=choice, reviewed=reviewed)
    if event is None:
        return run
    light = run._replace(records=None)  # type: ignore[arg-type]
    light = lax.cond(met, partial(_past_event, system, event.ways), lambda run: run, light)
    return light._replace(records=records)


def _past_event(system: Any, ways: Array, run: Run) -> Run:
    problem, x = lax.stop_gradient((system.problem, run.y[: run.atol.size]))
    mode, switch, crowded = cross(problem, run.t, x, run.mode, ways)
    y, control, code = system.jump(run.t, run.y, run.mode, mode, switch), run.control, run.code
    if problem.target is not None:
        hit = mode.cells[-1] != run.mode.cells[-1]
        code = jnp.where(hit, Status.OK.value, code)
    if problem.impulses is not None:
        x1 = lax.stop_gradient(y[: x.size])
        outside = jnp.max(jnp.maximum(*(jnp.stack(problem.bounds()) - x1) * np.array([[1], [-1]])))
        peak = jnp.where(x1 > x, jnp.inf, control.peak) if control.peak.ndim else control.peak
        left = outside > jnp.max(run.atol + problem.rtol * jnp.abs(x))
        control, code = control._replace(peak=peak), jnp.where(left, Status.LEFT_SPACE.value, code)
    if problem.switches.may_slide.any():
        changes = problem.switches.may_slide * ways[: mode.cells.size]
        sides = run.mode.cells + jnp.stack([0 * changes, changes, 0 * changes])
        states = jnp.stack([x, x, x + magnitude(x) * uniform(x.shape)])
        drifts = jax.vmap(problem.smooth_drift, (None, 0, 0))(run.t, states, sides)
        run = run._replace(jumped=run.jumped | is_jump(*drifts))
    crossed = run._replace(y=y, mode=mode, last_event=run.t, last_switch=switch, control=control)
    stopped = run._replace(code=jnp.array(TOO_MANY_SURFACES, int))
    return select(crowded & (code == RUNNING), stopped, crossed._replace(code=code))
