"""What a function's constants alone say of its results, whatever its arguments."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._compat.jaxprs import Operation
from .._compat.primitives import KEEP_ZERO, MOVES
from .._compat.tracing import Tracer, untransformed
from .._setup import broadcasting
from .program import Code


class Folded:
    """A traced function, with every value that does not depend on its arguments."""

    def __init__(self, function: Callable, *example: object) -> None:
        with broadcasting():
            self._code = code = Code(jax.make_jaxpr(function)(*example))
        code.take_out([place for place, v in code.constants.items() if isinstance(v, Tracer)])
        self._known = known = {place: np.asarray(v) for place, v in code.constants.items()}
        self._rest: list[Operation] = []
        with untransformed():
            for operation in code.operations:
                if known.keys() >= set(operation.inputs):
                    results = operation.on_host(*(known[place] for place in operation.inputs))
                    known.update(zip(operation.outputs, map(np.asarray, results)))
                else:
                    self._rest.append(operation)

    def zeros(self) -> list[np.ndarray]:
        """For each result, entries that are always zero. One with a subtle reason is not found.

        Samples would not do: a rate may be zero at every value of a threshold but the next one.
        """
        masks: dict[int, np.ndarray] = {}

        def zero(place: int) -> np.ndarray:
            mask = self._known[place] == 0 if place in self._known else masks.get(place, False)
            return np.broadcast_to(mask, self._code.types[place].shape)

        with untransformed():
            for operation in self._rest:
                values = [*map(self._known.get, operation.inputs)]
                found = _zeros(operation, [*map(zero, operation.inputs)], values)
                masks.update(zip(operation.outputs, found))
        return [*map(zero, self._code.outputs)]

    def overruns(self) -> list[np.ndarray]:
        """For each result, the entries that index an array past its end, which JAX would clamp."""
        code, known = self._code, self._known
        faulty = [
            o
            for o in self._rest
            if o.name == "gather" and o.inputs[1] in known
            if o.overruns(code.types[o.inputs[0]].shape, known[o.inputs[1]])
        ]
        if not faulty:
            return [np.zeros(code.types[place].shape, bool) for place in code.outputs]

        def strictly(operation: Operation, *operands: Any) -> list:
            return (operation.strict if operation in faulty else operation)(*operands)

        ones = [np.ones(code.types[place].shape, code.types[place].dtype) for place in code.inputs]
        with untransformed():
            results = zip(code.run(ones, strictly), code.run(ones))
            return [np.isnan(strict) & ~np.isnan(plain) for strict, plain in results]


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
