"""The means over a cycle and their derivatives, from runs along it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._conservation.laws import Laws
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels
from .._model.params import Named, Params
from .._numerics.compiling import Static, jit_briefly
from .._roots.equation import pose
from .._trajectories.events.switches import Switches, unheld
from .._trajectories.integrate import trajectory_of
from .._trajectories.perturbed import X0, perturbed
from .._trajectories.totals import Metric, Totalled, integrands_at, with_totals
from .period_map import PeriodMap

_AT_ONCE = 8  # derivatives in one run
_OWN = ".dynamics.model.base", ".schedule"  # the paths of those leaves in a problem with totals


def meets_switch(dynamics: Dynamics, integrands: Named, xs: np.ndarray) -> bool:
    """Whether the drift or an integrand has a kink or a jump between some of these states."""
    return _switches(dynamics, integrands, xs[0]) is not None and bool(
        _changes(dynamics, integrands, xs)
    )


def _switches(dynamics: Dynamics, integrands: Named, x: Any) -> Switches | None:
    leaves, structure = jax.tree.flatten((dynamics, integrands))

    def values(leaves: list, t: Array, x: Array) -> tuple:
        dynamics, integrands = jax.tree.unflatten(structure, leaves)
        return dynamics.drift(x.ravel()), integrands_at(dynamics, integrands, x)

    switches = Switches(jax.make_jaxpr(values)(leaves, np.float64(0), x))
    return switches if switches.may_slide.size else None


@jit_briefly
def _changes(dynamics: Dynamics, integrands: Named, xs: Any) -> Array:
    switches, leaves = (
        _switches(dynamics, integrands, xs[0]),
        jax.tree.leaves((dynamics, integrands)),
    )
    assert switches is not None
    cells = jax.vmap(lambda x: switches.run([*leaves, jnp.zeros(()), x], unheld)[2])(xs)
    return jnp.any(cells != cells[0])


def _keyed(integrands: Mapping[str, Any]) -> dict[str, Any]:
    """Under names that no metric has."""
    return {f"the integral of {name}": integrands[name] for name in integrands}


def means(cycle: PeriodMap, integrands: Named) -> dict[str, np.ndarray]:
    if not integrands:
        return {}
    problem = with_totals(cycle.problem(np.asarray(cycle.turn.ts)), keys := _keyed(integrands))
    totals = jax.device_get(trajectory_of(problem, throw=True).metrics)
    return {name: totals[key][-1] / cycle.period for name, key in zip(integrands, keys)}


class Slopes(NamedTuple):
    """Each array has a first axis over the entries of the inputs."""

    period: Any
    means: Any
    xs: Any  # at the times of the turn; only a forced cycle has a phase that makes sense of them
    metrics: Any


def slopes(cycle: PeriodMap, integrands: Named, inputs: Sequence[int]) -> Slopes:
    """In these among the leaves of the cycle's model and then of its schedule.

    A first run shows how an input moves the end of the turn, and so how its start must move. A
    second one, with both changes, gives the derivatives along it.
    """
    plain, keys = cycle.problem(np.asarray(cycle.turn.ts)), _keyed(integrands)
    problem = with_totals(plain, keys or _keyed({"x": Metric("x")}))
    model: Totalled = problem.dynamics.model  # type: ignore[assignment]
    paths = [path for path, _ in jax.tree.leaves_with_path(problem)]
    paths = [path for path in paths if jax.tree_util.keystr(path).startswith(_OWN)]
    leaves = jax.tree.leaves((plain.dynamics, plain.schedule))
    count = sum(np.size(leaves[i]) for i in inputs)

    def run(starts: np.ndarray, changes: np.ndarray) -> Any:
        starts = model.extended(starts, leading=(len(starts),)).reshape(len(starts), -1)
        found = perturbed(problem, (X0, *(paths[i] for i in inputs)), np.hstack([starts, changes]))
        found = jax.tree.map(lambda a: a.swapaxes(0, 1), found)
        return model.state(found.x, found.x.shape[:2]), found.metrics

    def some(changes: np.ndarray) -> Slopes:
        starts = _change_of_totals(cycle, inputs, changes)
        gaps = run(starts, changes)[0][:, -1].reshape(starts.shape) - starts
        moves, delays = map(np.array, zip(*map(cycle.shift, gaps[:, cycle.free])))
        xs, metrics = run(starts + cycle.laws.tangent(moves), changes)
        totals = {name: metrics[key][:, -1] for name, key in zip(integrands, keys)}
        for name in excess:
            totals[name] = totals[name] + np.multiply.outer(delays, excess[name])
        metrics = {name: metrics[name] for name in cycle.turn.metrics}
        return Slopes(delays, {name: totals[name] / cycle.period for name in totals}, xs, metrics)

    excess = _excess_at_end(cycle, integrands)
    size = min(count, _AT_ONCE)
    rows = np.arange(count - count % -size).reshape(-1, size)
    parts = [some(1.0 * (row[:, None] == np.arange(count))) for row in rows]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


def slopes_in_parameters(cycle: PeriodMap, integrands: Named) -> np.ndarray:
    """For each entry of the parameters, the derivative of the one mean, or else of the period."""
    if not (names := list(cycle.dynamics.params)):
        return np.zeros(0)
    marked = jax.tree.leaves(cycle.dynamics.with_params({name: name for name in names}))
    places = {leaf: i for i, leaf in enumerate(marked) if isinstance(leaf, str)}
    found = slopes(cycle, integrands, [places[name] for name in names])
    return found.means[next(iter(integrands))] if integrands else found.period


def _excess_at_end(cycle: PeriodMap, integrands: Named) -> dict[str, Any]:
    """Of each integrand over its mean: a longer period adds so much. A forced one is fixed."""
    if cycle.forcing:
        return {}
    last, average = (
        _integrands(cycle.dynamics, integrands, cycle.turn.xs[-1]),
        means(cycle, integrands),
    )
    return {name: np.asarray(last[name]) - average[name] for name in integrands}


_integrands = jit_briefly(integrands_at)


def _change_of_totals(cycle: PeriodMap, inputs: Sequence[int], changes: np.ndarray) -> np.ndarray:
    """For each change of the inputs, one of the start that gives it the new conserved totals."""
    if cycle.free.all():
        return np.zeros((len(changes), cycle.free.size))
    typical, schedule = (
        cycle.equation.kernels.dynamics.params,
        cycle.forcing and cycle.forcing.schedule,
    )
    fixed = Params({name: typical[name] for name in schedule or ()})
    given = cycle.dynamics, fixed, cycle.anchor, cycle.equation.laws, cycle.path[0]
    paths = [path for path, _ in jax.tree.leaves_with_path(cycle.dynamics)]
    own = Static(paths[i] for i in inputs if i < len(paths))  # those of the schedule come last
    return np.asarray(_moved_totals(*given, own, changes))


@jit_briefly
def _moved_totals(
    dynamics: Dynamics, fixed: Params, anchor: Any, laws: Laws, x: Any, paths: Static, changes: Any
) -> Array:
    def shortfall(change: Array) -> Array:
        new = dict(jax.tree.leaves_with_path(dynamics))
        for path in paths:
            step, change = jnp.split(change, [new[path].size])
            new[path] += step.reshape(new[path].shape)
        moved = jax.tree.map_with_path(lambda path, _: new[path], dynamics).with_params(fixed)
        equation = pose(Kernels(moved), anchor, laws, jnp).differentiable()
        return equation.laws.normal(equation.anchor - x)

    return jax.vmap(lambda change: jax.jvp(shortfall, (0 * change,), (change,))[1])(changes)
