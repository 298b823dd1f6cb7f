"""`simulate`: exact runs of the system of size n."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import _limits as limits
from .._builders.counts import Counts
from .._errors import ModelError, SolverError, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import Named
from .._model.process import Process, whole
from .._numerics.compiling import Static, jit
from .._numerics.tasks import read_executor, report_stop, run_tasks
from .._trajectories.arguments import check_times, read_impulses
from .._trajectories.schedule import Schedule, dynamics_at, read_schedule
from .gillespie import AT_CUTOFF, BAD_RATE, OVERDRAWN, PAST_BOUND
from .replica import Replica, Runner, records_of
from .simulation import Simulation
from .tally import Tally
from .timetable import timetable

_MOST_TASKS = 256


def simulate(
    model: Model,
    n: Any,
    ts: Any,
    seed: int = 0,
    replicas: int = 1,
    x0: Any = None,
    *,
    schedule: Schedule | None = None,
    impulses: Any = None,
    executor: Any = None,
    sojourns: bool = False,
) -> Simulation:
    """Simulate the system of size `n` exactly, on the clock and in the coordinates of its ODE.

    Ctrl-C returns what is done, with NaN for the rest.

    Args:
        model: a `population`, `reactions`, `network` or built-in model.
        n: the size. A `network` or `LocalChoice` also takes a networkx graph.
        ts: the times to report, in order. The run starts at `ts[0]`.
        seed: the same seed gives the same runs, whatever the later times and the executor.
        replicas: how many independent runs. Asking for more leaves the first ones unchanged.
        x0: the start, which is rounded to whole counts; by default the model's own.
        schedule: as in `integrate`. If it is smooth, the runs depend on the last time too.
        impulses: as in `integrate`. The state after each is rounded to whole counts.
        executor: a `concurrent.futures.Executor` or a Dask client, to run the replicas on. By
            default they share this machine's cores.
        sojourns: record each job's time in the system, for `sojourn`. The runs stay the same.

    Raises:
        SolverError: if a rate turns negative, or a queue reaches a cut-off that cannot grow.
            `partial` has the runs until then.

    >>> import meanfield as mf
    >>> from systems import RandomChoice
    >>> sim = mf.simulate(RandomChoice(0.9), n=20, ts=np.linspace(0, 1e5, 10_001))
    >>> print(f"{sim.estimate('mean_queue').mean:.1f}")
    2.6
    """
    dynamics = Dynamics(model).of_size(n)
    if is_traced((dynamics, ts, x0, impulses)):
        raise ModelError(
            "A simulation cannot run under jit, vmap or grad. Use replicas for many runs, and "
            "mf.refine for derivatives at a finite size."
        )
    times, schedule = np.asarray(check_times(ts)), read_schedule(dynamics, schedule)
    seed, replicas = whole(seed, "seed", 0), whole(replicas, "replicas")
    executor = read_executor(executor)
    dynamics = dynamics.fitting(x0)
    dynamics, impulses = read_impulses(dynamics, impulses, times[0])
    start = np.asarray(dynamics.start if x0 is None else dynamics.read_state(x0, "x0"))
    dynamics.space.check(start, "x0")
    limits.REPLICAS.require(replicas, "Ask for fewer, or for longer runs.")
    entries = max(start.size, sum(map(math.prod, dynamics.metric_shapes.values())))
    limits.SIMULATION.require(replicas * times.size * entries, "Ask for fewer times or replicas.")
    process = dynamics.process(n, bool(schedule))
    impulses = [] if impulses is None else impulses.pairs(start.shape)
    table = timetable(dynamics, schedule, times, impulses)
    if sojourns:
        _require_jobs(dynamics, process, times, impulses)
    room = limits.SIMULATION.most / replicas
    runner = Runner(process, start, table, (seed,), schedule, room, None, bool(sojourns))
    runs, cause = run_replicas(runner, replicas, executor)

    cutoff, levels = dynamics.cutoff, max(run.levels if run else 0 for run in runs)
    if cutoff and levels > cutoff.levels:
        dynamics = dynamics.cut(levels)
    xs, measures = records_of(runs, times.size, np.asarray(dynamics.start))
    measures = dynamics.reported(process, measures)
    values: dict = _metrics(dynamics, schedule, times, xs, Static(measures)) | measures
    metrics = Named({name: values[name] for name in [*dynamics.metric_shapes, *measures]})
    events = np.array([run.events if run else 0 for run in runs])
    absorbed = np.array([run.absorbed if run else np.inf for run in runs])
    blocked = sum(run.blocked for run in runs if run) * isinstance(process, Counts)
    tally = next((run.tally for run in runs if run and run.tally), None)
    inputs = schedule, blocked, impulses, tuple(measures), tally
    sim = Simulation(dynamics.model, int(process.n), times, xs, metrics, events, absorbed, *inputs)
    for run in runs:
        if run and (problem := explain_halt(runner, run)):
            raise SolverError(problem, sim)
    report_stop(cause, sim)
    stuck = not schedule and not impulses and np.all(absorbed == times[0])
    if stuck and np.any(dynamics.drift(jnp.ravel(start))):
        warnings.warn(
            f"Nothing can happen from the start, which whole counts at n = {sim.n} turn into "
            f"{xs[0, 0]}. Raise n, or pass x0.",
            stacklevel=2,
        )
    return sim


def _require_jobs(dynamics: Dynamics, process: Process, times: np.ndarray, impulses: list) -> None:
    limits.RECORDED_GROUPS.require(len(dynamics.server.groups), "Merge classes.")
    limits.RECORDED_SERVERS.require(float(process.n), "Use a smaller n, and a longer run.")
    if impulses:
        raise ModelError(
            "An impulse does not say which jobs it adds or takes, so sojourns cannot be recorded "
            "with one. Use a schedule for the rate of arrivals."
        )
    if times[0] == times[-1]:
        raise ModelError("Sojourns are recorded from the first time to the last. Give two.")


def run_replicas(
    runner: Runner, count: int, executor: Any
) -> tuple[list[Replica | None], BaseException | None]:
    runs: list[Replica | None] = [None] * count
    tallies: list[Tally] = []
    size = -(-count // _MOST_TASKS)

    def keep(numbers: range, done: list[Replica]) -> None:
        runs[numbers.start : numbers.start + len(done)] = done
        if done and (tally := done[-1].tally):
            tallies.append(tally)
        if tallies[1:]:  # one run carries the sum of all
            tallies[0].add(tallies.pop())
            runs[numbers.start + len(done) - 1] = done[-1]._replace(tally=None)

    groups = [range(first, min(first + size, count)) for first in range(0, count, size)]
    return runs, run_tasks(runner, groups, keep, executor, f"n = {int(runner.process.n)}")


def explain_halt(runner: Runner, run: Replica) -> str | None:
    if run.halt == AT_CUTOFF:
        cutoff = runner.dynamics.cutoff
        free = cutoff is not None and cutoff.free
        remedy = (
            "The cut-off cannot grow further: the load may be too high"
            if free
            else "Pass more levels, or levels=None"
        )
        return f"A queue filled all {run.levels} levels at t = {run.reached:.6g}. {remedy}."
    if run.halt == OVERDRAWN:
        return (
            f"The impulse at t = {run.reached:.6g} takes more than there is in one of the runs, or "
            f"adds more than fits. Make it smaller, or raise n."
        )
    if run.halt == PAST_BOUND:
        return (
            f"At t = {run.reached:.6g} a rate peaks where the scheduled parameters hardly move. "
            f"Let the schedule give what varies quickly, or simulate a shorter time."
        )
    if run.halt == BAD_RATE and run.rates is not None:
        i = int(np.argmin(np.where(np.isfinite(run.rates), run.rates, -np.inf)))
        name, rate = runner.dynamics.jump_name(i), run.rates[i] / runner.process.n
        return (
            f"The rate of {name} became {rate:g} at t = {run.reached:.6g}, but "
            f"must be finite and not negative in every state that the counts can reach. Guard it, "
            f"as with jnp.maximum(rate, 0)."
        )
    return None


@jit
def _block_metrics(dynamics: Dynamics, schedule: Schedule, ts: Any, xs: Any, known: Static) -> dict:
    def others(row: tuple) -> dict:
        metrics = dynamics_at(dynamics, schedule, row[0]).metrics(row[1])
        return {name: metrics[name] for name in metrics.keys() - {*known}}

    return lax.map(others, (ts, xs))


def _metrics(
    dynamics: Dynamics, schedule: Schedule, ts: np.ndarray, xs: np.ndarray, known: Static
) -> dict:
    """All but the `known` ones. Blocks of one size serve any number of times or replicas."""
    flat, times = xs.reshape(-1, *xs.shape[2:]), np.tile(ts, len(xs))
    size, blocks = int(np.clip(2**17 // flat[0].size, 1, 1024)), []
    for first in range(0, len(flat), size):
        rows = np.arange(first, first + size).clip(max=len(flat) - 1)
        blocks.append(
            jax.device_get(_block_metrics(dynamics, dict(schedule), times[rows], flat[rows], known))
        )
    missing = np.isnan(flat.reshape(len(flat), -1)[:, 0])
    metrics = {}
    for name in blocks[0]:
        values = np.concatenate([block[name] for block in blocks])[: len(flat)]
        values[missing] = np.nan
        metrics[name] = values.reshape(*xs.shape[:2], *values.shape[1:])
    return metrics
