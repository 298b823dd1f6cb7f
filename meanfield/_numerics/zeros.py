"""The entries of a function's results that are zero whatever its arguments, read from its code."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from .._compat.jaxprs import Operation
from .._compat.primitives import KEEP_ZERO, MOVES
from .._compat.tracing import Tracer, untransformed
from .._setup import broadcasting
from .program import Code


def always_zero(function: Callable, *example: object) -> list[np.ndarray]:
    """A mask for each result. An entry that is zero for a subtler reason is not marked.

    Samples would not do: a rate may be zero at every value of a threshold but the next one tried.
    """
    with broadcasting():
        code = Code(jax.make_jaxpr(function)(*example))
    known = {p: np.asarray(v) for p, v in code.constants.items() if not isinstance(v, Tracer)}
    masks: dict[int, np.ndarray] = {}

    def zero(place: int) -> np.ndarray:
        mask = known[place] == 0 if place in known else masks.get(place, False)
        return np.broadcast_to(mask, code.types[place].shape)

    with untransformed():
        for operation in code.operations:
            values = [known.get(place) for place in operation.inputs]
            if all(value is not None for value in values):
                known.update(zip(operation.outputs, map(np.asarray, operation.on_host(*values))))
            else:
                found = _zeros(operation, [*map(zero, operation.inputs)], values)
                masks.update(zip(operation.outputs, found))
    return [*map(zero, code.outputs)]


def _zeros(operation: Operation, masks: list[np.ndarray], values: list) -> list[np.ndarray]:
    """The masks of an operation's results, from its operands' masks and any known values."""
    name = operation.name
    if name in ("mul", "and"):
        return [masks[0] | masks[1]]
    if name == "div":
        return [masks[0]]
    if name == "select_n" and values[0] is not None:
        return [np.choose(values[0].astype(int), masks[1:])]
    if name == "select_n" or name in KEEP_ZERO:
        return [functools.reduce(np.logical_and, masks[name == "select_n" :])]
    if name in MOVES and any(mask.any() for mask in masks[MOVES[name]]):
        operands = list(values)
        operands[MOVES[name]] = [1.0 * ~mask for mask in masks[MOVES[name]]]
        if all(operand is not None for operand in operands):
            return [np.asarray(moved) == 0 for moved in operation.on_host(*operands)]
    return []
