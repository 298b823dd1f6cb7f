"""`objects`: a model from the rules of one object."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._builders.ode import StateFunction, by_name, read_params
from .._builders.unbounded import Unbounded, check_levels
from .._errors import ModelError
from .._model.base import Model
from .._model.cutoff import Cutoff
from .._model.params import unknown
from .._model.tracing import call
from .._numerics.closures import closed
from .attributes import Attributes, read_attributes
from .model import Definition
from .rules import Rule
from .start import least_levels, state_from

_DISCIPLINES = "fifo", "sharing"


def objects(
    attributes: Mapping[str, Any],
    moves: Mapping[str, Callable[..., Any]] | None,
    x0: Any = None,
    params: Mapping[str, Any] | None = None,
    *,
    meetings: Mapping[str, Callable[..., Any]] | None = None,
    queue: str | None = None,
    discipline: str = "fifo",
    metrics: Mapping[str, StateFunction] | None = None,
    lyapunov: StateFunction | None = None,
    levels: int | None = None,
) -> Model:
    """The limit of many objects that follow the same rules. Its state is the share in each state.

    The law of an attribute `jobs` is the metric `jobs`, and its mean is `mean_jobs`. Every function
    may read the population by `x.mean("jobs")`, `x.share(jobs=0)` and `x.at_least(jobs=2)`.

    Args:
        attributes: for each, a number of values, a list of labels, or None for 0, 1, 2, …
        moves: by name, functions `(s, x, p)`, where `s` has each attribute as a NumPy array over
            an object's states. One returns a rate and the attributes that change, or a list of
            such outcomes. A rate that depends on the number of objects takes it last.
        x0: each attribute's value, or its shares by value; by default its first value. Or a list
            of pairs (share, attributes), or a function of `p` that gives either.
        meetings: functions `(s, t, x, p)`, which return a rate and the changes to both. At that
            rate an object in `s` draws one of all, which is in `t`. If it draws itself, nothing
            happens.
        queue: the attribute that counts jobs, for `sojourn`.
        discipline: which job leaves when it falls: with "fifo" the oldest, with "sharing" any.
        levels: a fixed cut-off for unbounded attributes; by default it grows as needed.

    >>> import meanfield as mf
    >>> def arrive(s, x, p):
    ...     longer = x.at_least(jobs=s.jobs) + x.at_least(jobs=s.jobs + 1)
    ...     return p.load * longer, {"jobs": s.jobs + 1}
    >>> def finish(s, x, p):
    ...     return s.jobs > 0, {"jobs": s.jobs - 1}
    >>> two = objects({"jobs": None}, {"arrive": arrive, "finish": finish}, params={"load": 0.9})
    >>> print(f"{mf.equilibrium(two).metrics['mean_jobs']:.6f}")
    2.352652
    """
    table, values = read_attributes(attributes), read_params(params)
    _check_queue(table, queue, discipline)
    definition = Definition(
        table,
        (*_read_rules(moves, "moves", 1), *_read_rules(meetings, "meetings", 2)),
        closed(x0) if callable(x0) else None,
        tuple((name, closed(f)) for name, f in by_name(metrics, "metrics").items()),
        closed(lyapunov),
        queue,
        discipline,
    )
    start = call(x0, "x0", values) if callable(x0) else {} if x0 is None else x0
    cutoff = _first_cutoff(definition, start, levels)
    flat = jnp.asarray(state_from(definition.states(cutoff), start, "x0"))
    return definition.build(cutoff, flat, values)


def _read_rules(given: Any, name: str, parties: int) -> list[Rule]:
    rules = [Rule(key, closed(f), parties) for key, f in by_name(given, name).items()]
    for rule in rules:
        if not callable(rule.function):
            raise ModelError(f"The {rule} must be a function of (s, {'t, ' * (parties - 1)}x, p).")
    return rules


def _check_queue(attributes: Attributes, queue: str | None, discipline: str) -> None:
    if discipline not in _DISCIPLINES:
        raise ModelError(unknown("discipline", discipline, _DISCIPLINES))
    if queue is not None:
        attributes.require(queue)
        labels = attributes.ranges[attributes.names.index(queue)]
        if isinstance(labels, tuple) and not np.array_equal(labels, range(len(labels))):
            raise ModelError(f"The queue {queue!r} counts jobs, so its values are 0, 1, 2, …")


def _first_cutoff(definition: Definition, start: Any, levels: int | None) -> Cutoff | None:
    check_levels(levels)
    cutoff = Cutoff(levels or definition.first_levels, levels is None, Unbounded.negligible)
    if not definition.attributes.unbounded:
        if levels is not None:
            raise ModelError("levels cuts off an unbounded attribute, but none is None.")
        return None
    definition.states(cutoff)  # refuses too many, before any is listed
    needed = least_levels(definition.attributes, start)
    is_short = cutoff.free and needed > cutoff.levels
    return cutoff._replace(levels=cutoff.at_least(needed)) if is_short else cutoff
