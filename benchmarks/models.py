"""Large models, written as a user would write them, with no hook."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import meanfield as mf


def _steps(levels: int) -> Any:
    """The jumps from each level to the next."""
    return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(levels - 1, levels))


def queue(levels: int) -> mf.Model:
    """The M/M/1 queue, at a load that needs several hundred levels."""
    return mf.population(
        scipy.sparse.vstack([up := _steps(levels), -up]),
        lambda x, p: jnp.append(p.load * x[:-1], x[1:]),
        np.eye(1, levels)[0],
        {"load": 0.9},
        metrics={"length": lambda x, p: x @ np.arange(levels)},
    )


def routing(capacity: int, load: float) -> mf.Model:
    """Dynamic alternative routing. x[j] is the share of links with j circuits busy."""

    def rates(x: Any, p: Any) -> Any:
        offered = p.load * capacity * (1 + 2 * x[-1] * (1 - x[-1]))
        return jnp.append(offered * x[:-1], jnp.arange(1, capacity + 1) * x[1:])

    jumps, empty = (
        scipy.sparse.vstack([up := _steps(capacity + 1), -up]),
        np.eye(1, capacity + 1)[0],
    )
    metrics = {"blocking": lambda x, p: x[-1]}
    return mf.population(jumps, rates, empty, {"load": load}, mf.Simplex(), metrics=metrics)


def popularities(items: int) -> np.ndarray:
    return (weights := np.arange(1, items + 1) ** -0.8) / weights.sum()


def _cache_arguments(items: int, lists: Sequence[int]) -> dict[str, Any]:
    return {
        "x0": np.tile([items - sum(lists), *lists], (items, 1)) / items,
        "params": {"popularity": popularities(items)},
        "space": mf.Simplex(),
        "metrics": {"miss": lambda x, p: p.popularity @ x[:, 0]},
    }


def cache(items: int, lists: Sequence[int]) -> mf.Model:
    """RANDOM(m). x[k, s] is the chance that item k is in list s, or outside for s = 0."""

    def rates(x: Any, p: Any) -> Any:
        up = p.popularity[:, None] * x[:, :-1]
        return jnp.stack([up, x[:, 1:] * up.sum(axis=0) / x[:, 1:].sum(axis=0)])

    up = scipy.sparse.kron(scipy.sparse.eye_array(items), _steps(len(lists) + 1))
    return mf.population(scipy.sparse.vstack([up, -up]), rates, **_cache_arguments(items, lists))


def cache_of_swaps(items: int, lists: Sequence[int]) -> mf.Model:
    """The same, with its true jumps: item k moves up from list s, and item j comes down."""
    up = scipy.sparse.kron(scipy.sparse.eye_array(items), _steps(len(lists) + 1), "csr")
    k, j, s = np.indices((items, items, len(lists))).reshape(3, -1)

    def rates(x: Any, p: Any) -> Any:
        return (p.popularity[:, None] * x[:, :-1])[:, None] * x[:, 1:] / jnp.array(lists)

    jumps = up[k * len(lists) + s] - up[j * len(lists) + s]
    return mf.population(jumps, rates, **_cache_arguments(items, lists))


def queues_drift(xp: Any, x: Any, speeds: Any) -> Any:
    """Classes of queues on a ring, each of whose service slows as its neighbours get busy."""
    busy = x[:, 1:].sum(axis=1)
    service = 2 / (1 + xp.roll(busy, 1) + xp.roll(busy, -1))
    upward = speeds[:, None] * (0.6 * x[:, :-1] - service[:, None] * x[:, 1:])
    edge = xp.zeros((len(x), 1))
    return xp.hstack([edge, upward]) - xp.hstack([upward, edge])


def queues(classes: int, levels: int) -> mf.Model:
    """Their speeds are spread over four decades."""
    empty, speeds = np.eye(1, levels).repeat(classes, axis=0), np.geomspace(0.01, 100, classes)
    return mf.ode(
        lambda x, p: queues_drift(jnp, x, p.speeds), empty, {"speeds": speeds}, mf.Simplex()
    )


def servers(
    arrive: Any, levels: int | None, phases: int, erlang: bool = False, **options: Any
) -> mf.Model:
    """Service has a mean of 1, and passes through all its phases or has one at random."""
    speeds = np.arange(1.0, phases + 1)
    speeds *= np.mean(1 / speeds)

    def serve(s: Any, x: Any, p: Any) -> Any:
        if erlang:
            done = s.phase == phases - 1
            return (s.jobs > 0) * phases, {"jobs": s.jobs - done, "phase": (s.phase + 1) % phases}
        rate = (s.jobs > 0) * speeds[s.phase] / phases
        return [(rate, {"jobs": s.jobs - 1, "phase": k}) for k in range(phases)]

    attributes, moves = {"jobs": None, "phase": phases}, {"arrive": arrive, "serve": serve}
    return mf.objects(attributes, moves, {}, {"load": 0.85}, queue="jobs", levels=levels, **options)


def two_choices(levels: int | None, phases: int, erlang: bool = False) -> mf.Model:
    def arrive(s: Any, x: Any, p: Any) -> Any:
        longer = x.at_least(jobs=s.jobs) + x.at_least(jobs=s.jobs + 1)
        return p.load * longer, {"jobs": s.jobs + 1}

    return servers(arrive, levels, phases, erlang)
