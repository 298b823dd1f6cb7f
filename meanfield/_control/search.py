"""The search for a plan, and the checks that it must pass."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from .._descent.minimise import Ending, Minimum, minimise, starts
from .._descent.problem import Point
from .._errors import ModelError, NoEquilibriumError, SolverError, Status
from .._model.dynamics import Dynamics
from .._model.params import Named
from .._numerics.tasks import progress_line
from .plan import Plan
from .replay import Replay, at_times, replay, run_plan, settled_start
from .statement import COST, Statement
from .transcription import Transcription

_STARTS = 7  # constant plans that are tried, for one under which the model runs
_ROUNDS = 8  # of searches, each with the pieces or the steady state that the last one showed
_INTERRUPTED = "Not converged: interrupted. This is the best plan so far{}."
_DISAGREES = (
    "Not converged: a fresh run of the plan has other states than the search had. The model may "
    "be chaotic or unstable over this time, or have several steady states. Shorten the time."
)
_PASSED = "Not converged: on a fresh run, {}."


def best_plan(statement: Statement) -> Plan:
    problem = Transcription(statement)
    with progress_line("control") as say:
        search = _Search(problem, say)
        try:
            fresh, message = search.run()
        except KeyboardInterrupt:
            fresh = search.replay_best()
            message = _INTERRUPTED.format(fresh.unmet and f", in which {fresh.unmet}")
    return _plan(problem, search.best, fresh, message)


class _Search:
    def __init__(self, problem: Transcription, say: Callable[[str], None]) -> None:
        self.problem, self.say, self._steps = problem, say, itertools.count(1)
        self.best = self._first_point()
        self._pieces = problem.shooting.pieces  # those of the best point

    def run(self) -> tuple[Replay, str]:
        """The fresh run of the best plan, and the verdict on it."""
        try:
            for _ in range(_ROUNDS):
                if verdict := self._round():
                    return verdict
        except (SolverError, NoEquilibriumError) as error:
            return self.replay_best(), f"Not converged. {error}"
        fresh = self.replay_best()
        return fresh, _PASSED.format(fresh.unmet) if fresh.unmet else _DISAGREES

    def _round(self) -> tuple[Replay, str] | None:
        """None if it shows that the pieces must be shorter, or that the steady state is another."""
        problem = self.problem
        minimum = minimise(problem.minimisation(), self._resolved(), self._report)
        self._report(minimum.point)
        if problem.refine(self.best.result.rough):
            return None
        self.say("checking the plan")
        self._settle(self.best.x)
        fresh = replay(problem, self.best)
        if problem.statement.periodic and not fresh.agrees:
            return None
        if minimum.ending is not Ending.INFEASIBLE and problem.refine(fresh.rough):
            return None
        return fresh, self._verdict(minimum, fresh)

    def replay_best(self) -> Replay:
        self.problem.shooting.pieces = self._pieces
        self.problem.start_from(self.best.result.states[0], self.problem.base)
        return replay(self.problem, self.best)

    def _report(self, best: Point) -> None:
        self.best, self._pieces = best, self.problem.shooting.pieces
        self.say(f"step {next(self._steps)}, cost {best.value:.8g}")

    def _resolved(self) -> Point:
        """The best point, on pieces that are short enough for its limits."""
        problem, point = self.problem, self.best
        is_current = problem.shooting.pieces is self._pieces
        is_current &= np.array_equal(problem.start, point.result.states[0])
        while not is_current or problem.refine(point.result.rough):
            if (again := problem.evaluate(point.x)) is None:
                raise SolverError(
                    "A second run of the best plan failed, or had a limit that is not finite."
                )
            point, is_current = again, True
        self._report(point)
        return point

    def _settle(self, x: np.ndarray) -> None:
        if self.problem.statement.periodic:
            self.problem.start_from(*settled_start(self.problem, self._table(x)))

    def _table(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(self.problem.statement.ts.size - 1, -1)

    def _first_point(self) -> Point:
        """At the model's own values or, if it fails there, at the first others where it runs."""
        problem, selection, errors = self.problem, self.problem.statement.selection, []
        for u in itertools.islice(
            starts(selection.start, selection.lower, selection.upper), _STARTS
        ):
            self.say(f"starting from {selection.describe(u)}")
            x = np.tile(u, problem.statement.ts.size - 1)
            try:
                self._settle(x)
                if point := problem.evaluate(x):
                    return point
                # A whole run names the fault, or grows the cut-off.
                run = run_plan(problem, self._table(x), problem.statement.ts)
                problem.start_from(np.asarray(run.xs[0]), Dynamics(run.model))
                if point := problem.evaluate(x):
                    return point
                raise ModelError("A cost or a constraint, or a derivative of one, is not finite.")
            except (ModelError, SolverError, NoEquilibriumError) as error:
                errors.append(error)
        errors[0].add_note(f"{_STARTS - 1} other constant plans within the bounds failed too.")
        raise errors[0]

    def _verdict(self, minimum: Minimum, fresh: Replay) -> str:
        problem, ending = self.problem, minimum.ending
        if ending is Ending.INFEASIBLE and fresh.unmet:
            return ending.value.format(fresh.unmet)
        if ending is Ending.UNSEEN:
            labels = problem.statement.selection.labels
            return ending.value.format(", ".join(labels[k] for k in minimum.culprits))
        if ending is Ending.NO_VALUE:
            return ending.value.format(_failing(problem))
        if ending is not Ending.CONVERGED:
            return Ending.ROUGH.value.format("Smooth it, use fewer steps")
        if not fresh.agrees:
            return _DISAGREES
        return _PASSED.format(fresh.unmet) if fresh.unmet else ending.value


def _failing(problem: Transcription) -> str:
    if problem.failure == Status.CUT_OFF:
        return "plans whose queues pass the cut-off, which cannot grow"
    if problem.failure == Status.NOT_CONVERGED:
        return "plans with no stable periodic steady state"
    return "plans under which the run fails, or has no finite cost or derivative"


def _plan(problem: Transcription, best: Point, fresh: Replay, message: str) -> Plan:
    statement, run = problem.statement, fresh.run
    u, own = best.x.reshape(statement.ts.size - 1, -1), statement.selection.model.params
    controls = statement.selection.named(u)
    metrics = Named((k, run.metrics[k]) for k in run.metrics if k not in statement.sizes)
    model = Dynamics(run.model).with_params({name: own[name] for name in statement.names}).model
    between = dataclasses.replace(run, model=model, metrics=metrics)
    with_cost = Named({"cost": run.metrics[COST].reshape(-1)} | metrics)
    at_steps = np.searchsorted(run.ts, statement.ts)
    trajectory = at_times(dataclasses.replace(between, metrics=with_cost), at_steps)
    converged, schedule = message == Ending.CONVERGED.value, statement.whole_schedule(u)
    return Plan(fresh.value, controls, schedule, trajectory, converged, message, between)
