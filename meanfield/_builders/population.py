"""`population`: a model from jumps and their rates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .._chains.transitions import read_transitions
from .._model.base import Model
from .._model.spaces import Box, Space
from .averaged import Averaged
from .jumping import Population, jump_fields
from .ode import StateFunction, checked, shared_fields


def population(
    jumps: Any,
    rates: Callable[..., Any],
    x0: Any,
    params: Mapping[str, Any] | None = None,
    space: Space | None = None,
    *,
    metrics: Mapping[str, StateFunction] | None = None,
    lyapunov: StateFunction | None = None,
    environment: Sequence[tuple[int, int] | None] | None = None,
) -> Model:
    """The limit of a process of size N in which x += jumps[i] / N at rate N * rates(x, p)[i].

    Args:
        jumps: one row for each jump, in the shape of the state. For a large model, a SciPy sparse
            matrix over the flattened state.
        rates: written with `jax.numpy`. A state at which one is negative is not an equilibrium.
            Rates that depend on the size take it as a third argument: `rates(x, p, n)`.
        space: by default `Box(0, inf)`.
        environment: a fast chain that everyone shares, with the states 0, 1, 2 and so on. For each
            jump, the pair (from, to) of the state that it needs and the state that it leaves, or
            None if it happens in any. The metric `environment` is the share of time in each.

    The other arguments are those of `ode`.

    >>> population([[1], [-1]], lambda x, p: [p.arrival, x[0]], x0=[0], params={"arrival": 3})
    population(arrival=3)
    """
    transitions = None if environment is None else read_transitions(environment)
    fields = shared_fields(x0, params, Box(0) if space is None else space, metrics, lyapunov)
    fields |= jump_fields(jumps, rates, fields)
    if transitions is None:
        return checked(Population(**fields))
    return checked(Averaged(**fields, _transitions=transitions))
