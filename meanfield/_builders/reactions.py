"""A population process written as reactions between named states."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._chains.transitions import Transitions, read_transitions, require_size
from .._errors import ModelError
from .._model.base import Model
from .._model.labels import by_label
from .._model.params import unknown
from .._model.spaces import Box, Space
from .._model.tracing import call, call_for_array
from .averaged import Averaged
from .jumping import Population, jump_fields, limit_rates, takes_size
from .ode import StateFunction, checked, read_params, shared_fields

_TERM = re.compile(r"(\d+)\s*\*?\s*(\S.*)")
_UNREADABLE = (
    "A function cannot read the environment. Name its state in the reaction, as in 'On -> On + P'."
)


def _reaction_rates(items: Sequence[tuple[str, Callable]], x: Any, p: Any, n: Any) -> Array:
    values = []
    for text, function in items:
        args = (x, p, n) if takes_size(function) else (x, p)
        value = call_for_array(function, f"The rate of {text!r}", *args)
        if value.size != 1:
            raise ModelError(f"The rate of {text!r} has shape {value.shape}, not one number.")
        values.append(value.reshape(()))
    return jnp.stack(values)


def stacked_rates(functions: Mapping[str, Callable]) -> Callable:
    """The rate functions as one."""
    rates = partial(_reaction_rates, list(functions.items()))
    return rates if any(map(takes_size, functions.values())) else partial(limit_rates, rates)


class Reactions(Population):
    _names: tuple[str, ...] = eqx.field(static=True)
    _texts: tuple[str, ...] = eqx.field(static=True)

    def metrics(self, x: Array) -> dict[str, Array]:
        return dict(zip(self._names, jnp.asarray(x))) | super().metrics(x)

    def state_names(self) -> list[str]:
        return list(self._names)

    def _title(self) -> str:
        return "reactions"

    def _rule_names(self) -> list[str]:
        return list(self._texts)

    def _jump_name(self, index: int) -> str:
        return repr(self._texts[index])

    def _labels(self) -> tuple[str, ...]:
        return self._names


class AveragedReactions(Averaged, Reactions):
    pass


def _sides(text: str, numbers: Mapping[str, int]) -> list[Counter[int]]:
    """How many of each state a reaction takes, and how many it gives."""
    sides = re.split("->|→", str(text))
    if len(sides) != 2 or "<" in sides[0]:
        raise ModelError(f"Reaction {text!r} needs one arrow '->', as in 'S + I -> 2 I'.")
    counts = [Counter[int](), Counter[int]()]
    for own, side in zip(counts, map(str.strip, sides)):
        if side in ("", "0", "∅") and side not in numbers:
            continue
        for term in map(str.strip, side.split("+")):
            match = None if term in numbers else _TERM.fullmatch(term)
            count, name = (int(match[1]), match[2]) if match else (1, term)
            if name not in numbers:
                raise ModelError(f"In reaction {text!r}: {unknown('state', name, numbers)}")
            own[numbers[name]] += count
    return counts


def _transition(text: str, sides: list[Counter[int]], first: int) -> tuple[int, ...] | None:
    """A reaction's ends in the environment, whose states are numbered from `first` on."""
    ends = [[state - first for state in side.elements() if state >= first] for side in sides]
    if max(map(len, ends)) > 1:
        raise ModelError(
            f"Reaction {text!r} has two states of the environment on one side, but the environment "
            f"is in one state at a time. Give each combination a name of its own."
        )
    if len(ends[0]) != len(ends[1]):
        raise ModelError(
            f"Reaction {text!r} has a state of the environment on one side only. Name the state "
            f"that it needs and the state that it leaves, as in 'On -> On + P', or neither."
        )
    return (*ends[0], *ends[1]) or None


def _read_reactions(
    texts: Sequence[str], names: tuple[str, ...], environment: tuple[str, ...]
) -> tuple[Any, Transitions | None]:
    """The matrix of the jumps, and what they do to any environment."""
    numbers = {name: i for i, name in enumerate(names + environment)}
    matrix, pairs = scipy.sparse.dok_array((len(texts), len(names))), []
    for i, text in enumerate(texts):
        taken, given = sides = _sides(text, numbers)
        for state in (state for state in {*taken, *given} if state < len(names)):
            matrix[i, state] = given[state] - taken[state]
        pairs += [_transition(text, sides, len(names))] if environment else []
    return matrix, read_transitions(pairs, environment) if environment else None


def _read_environment(environment: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    if environment is None:
        return ()
    is_list = np.iterable(environment) and not isinstance(environment, (str, set, frozenset))
    states = tuple(environment) if is_list else ()
    if not states or not all(isinstance(state, str) for state in states):
        raise ModelError(
            f"environment must list the names of its states, as in ['On', 'Off'], not "
            f"{environment!r:.80}."
        )
    require_size(len(states))
    if twice := [name for name, count in Counter(names + states).items() if count > 1]:
        raise ModelError(
            f"The state {twice[0]!r} is named twice. A state of the environment is listed once, "
            f"and is not in x0: the environment starts in its first."
        )
    return tuple(map(str, states))


def read_named_start(x0: Any, params: Any) -> tuple[tuple[str, ...], Any]:
    """The names of the states, and the start as a vector or as a function that gives one."""
    first = by_label(call(x0, "x0", read_params(params)) if callable(x0) else x0)
    if not isinstance(first, Mapping) or not all(isinstance(name, str) for name in first):
        raise ModelError(f"x0 must give each state by name, as in {{'S': 1}}, not {first!r:.80}.")
    names = tuple(first)
    if any(np.ndim(first[name]) for name in names):
        raise ModelError("x0 must give one number for each state.")
    start = partial(_named_start, x0, names) if callable(x0) else [first[name] for name in names]
    return names, start


def _named_start(x0: Callable, names: tuple[str, ...], p: Any) -> list:
    values = x0(p)
    return [values[name] for name in names]


def reactions(
    reactions: Mapping[str, Callable[..., Any]],
    x0: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
    params: Mapping[str, Any] | None = None,
    space: Space | None = None,
    *,
    metrics: Mapping[str, StateFunction] | None = None,
    lyapunov: StateFunction | None = None,
    environment: Sequence[str] | None = None,
) -> Model:
    """A `population` whose states have names. Each state is also a metric.

    Args:
        reactions: the rate function of each reaction, such as `"S + I -> 2 I"`. An empty side, or
            `0`, stands for the outside. The function gives the whole rate, not a constant of it.
            One that depends on the size of the system takes `(x, p, n)`.
        x0: the start by name, or a function of `p` that gives it. Its order is the order of the
            state's entries.
        environment: the states of a fast chain that everyone shares, which starts in the first.
            `"On -> On + P"` happens only in `On`, and `"On -> Off"` moves the chain. The share of
            time in each is a metric; the functions cannot read it.

    The other arguments are those of `population`. Every function gets the states as attributes.

    >>> reactions({"S + I -> 2 I": lambda x, p: p.beta * x.S * x.I, "I -> S": lambda x, p: x.I},
    ...           x0={"S": 0.99, "I": 0.01}, params={"beta": 2})
    reactions(beta=2)
    """
    if not isinstance(reactions, Mapping) or not reactions:
        raise ModelError("reactions must be a dictionary such as {'I -> S': lambda x, p: x.I}.")
    names, start = read_named_start(x0, params)
    states = _read_environment(environment, names)
    matrix, transitions = _read_reactions(list(reactions), names, states)
    for text in reactions:
        if not callable(reactions[text]):
            raise ModelError(f"The rate of {text!r} must be a function of (x, p).")
    try:
        space = Box(0) if space is None else space
        fields = shared_fields(start, params, space, metrics, lyapunov, names)
        fields |= jump_fields(matrix, stacked_rates(reactions), fields, names)
    except ModelError as error:
        if not any(str(error).startswith(f"Unknown state {state!r}") for state in states):
            raise
        raise ModelError(f"{error} {_UNREADABLE}") from None
    fields |= {"_names": names, "_texts": tuple(reactions)}
    if transitions is None:
        return checked(Reactions(**fields))
    return checked(AveragedReactions(**fields, _transitions=transitions))
