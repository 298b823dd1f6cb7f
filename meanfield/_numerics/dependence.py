"""Which entries of a linear operation's results can depend on which entries of an operand."""

import math
from typing import Any

import jax
import numpy as np

from .._compat import primitives
from .program import Code, Operation

MOST_ENTRIES = 30_000_000  # of any pattern: beyond that, it is taken for dense

_LONGEST_KERNEL = 64  # of a convolution

Pairs = tuple[np.ndarray, np.ndarray]  # flat entries of a result, and of the operand


class Dense(Exception):
    """A pattern would be too large to hold."""


class Dependence:
    """The operations of one `Code`. Indices, masks and zeros count where they are constants."""

    def __init__(self, code: Code) -> None:
        self._types, self._values = code.types, dict(code.constants)
        self._makers = {place: o for o in code.operations for place in o.outputs}
        self._varying = code.depending_on(code.inputs)

    def pairs(self, operation: Operation, k: int) -> list[Pairs] | None:
        """For the operand `k` and each result; None if any entry may depend on any."""
        name, places = operation.name, operation.inputs
        if name in primitives.ENTRYWISE_LINEAR and len(operation.outputs) == 1:
            return [self._elementwise(operation, k)]
        if name == "dot_general":
            return [self._product(operation, k)]
        if name == "cumsum":
            return [self._running_sum(operation)]
        if name == "conv_general_dilated":
            return self._convolution(operation, k)
        if name == "bcoo_dot_general":
            return self._sparse_product(operation, k)
        operands = [self._zeros(p) if self._is_float(p) else self._known(p) for p in places]
        if any(operand is None for operand in operands):
            return None
        if name in primitives.MOVES:
            return self._moved(operation, operands, k)
        return [self._summed(operation, operands, k)] if name in primitives.DISJOINT_SUMS else None

    def _known(self, place: int) -> Any:
        if place in self._varying:
            return None
        if place not in self._values:
            operation = self._makers[place]
            results = operation.on_host(*map(self._known, operation.inputs))
            self._values.update(zip(operation.outputs, results))
        return np.asarray(self._values[place])

    def _is_float(self, place: int) -> bool:
        return np.issubdtype(self._types[place].dtype, np.inexact)

    def _zeros(self, place: int) -> np.ndarray:
        return np.zeros(self._types[place].shape, self._types[place].dtype)

    def _numbers(self, place: int) -> np.ndarray:
        return np.arange(self._types[place].size).reshape(self._types[place].shape)

    def _nonzero(self, place: int) -> np.ndarray:
        known = self._known(place)
        return np.broadcast_to(True, self._types[place].shape) if known is None else known != 0

    def _elementwise(self, operation: Operation, k: int) -> Pairs:
        places, results = operation.inputs, self._numbers(operation.outputs[0])
        used: Any = self._nonzero(places[1 - k]) if operation.name == "mul" else True
        if operation.name == "select_n" and (case := self._known(places[0])) is not None:
            used = case == k - 1
        used, entries, _ = np.broadcast_arrays(used, self._numbers(places[k]), results)
        return results[used], entries[used]

    def _moved(self, operation: Operation, operands: list, k: int) -> list[Pairs]:
        """Run on the entries' numbers, the operation shows which each result copies."""
        numbered = [*operands[:k], self._numbers(operation.inputs[k]) + 1.0, *operands[k + 1 :]]
        return [_copies(result) for result in operation.on_host(*numbered)]

    def _summed(self, operation: Operation, operands: list, k: int) -> Pairs:
        """The transpose of a disjoint sum only moves entries."""
        numbers = self._numbers(operation.outputs[0]) + 1.0
        if operation.name == "reduce_sum":
            spread = np.expand_dims(numbers, tuple(operation.axes)) + operands[0]
        else:
            _, back = jax.vjp(
                lambda a: operation(*operands[:k], a, *operands[k + 1 :]), operands[k]
            )
            (spread,) = back([numbers])
        return _copies(spread)[::-1]

    def _product(self, operation: Operation, k: int) -> Pairs:
        summed, batch = operation.dimension_numbers

        def arranged(array: np.ndarray, side: int) -> np.ndarray:
            """With one axis for the batch, one for the free entries and one for the sum."""
            free = [a for a in range(array.ndim) if a not in (*summed[side], *batch[side])]
            groups = batch[side], free, summed[side]
            sizes = [math.prod(array.shape[a] for a in group) for group in groups]
            return array.transpose([a for group in groups for a in group]).reshape(sizes)

        own = arranged(self._numbers(operation.inputs[k]), k)
        other = arranged(self._nonzero(operation.inputs[1 - k]), 1 - k)
        require_room(np.count_nonzero(other) * own.shape[1])
        (b, j, s), i = np.nonzero(other), np.arange(own.shape[1])[:, None]
        counts = (own.shape[1], other.shape[1])[:: 1 - 2 * k]
        results = np.arange(len(own) * math.prod(counts)).reshape(len(own), *counts)
        return (results[b, j, i] if k else results[b, i, j]).ravel(), own[b, i, s].ravel()

    def _running_sum(self, operation: Operation) -> Pairs:
        lines = np.moveaxis(self._numbers(operation.inputs[0]), operation.axis, -1)
        require_room(lines.size * lines.shape[-1])
        i, j = (np.triu_indices if operation.reverse else np.tril_indices)(lines.shape[-1])
        return lines[..., i].ravel(), lines[..., j].ravel()

    def _convolution(self, operation: Operation, k: int) -> list[Pairs] | None:
        """With a single 1 in its kernel, it only moves entries."""
        kernel = self._numbers(operation.inputs[1])
        if k or kernel.size > _LONGEST_KERNEL:
            return None
        units = (1.0 * (kernel == i) for i in kernel[self._nonzero(operation.inputs[1])])
        parts = [self._moved(operation, [None, unit], 0)[0] for unit in units]
        return [tuple(map(np.concatenate, zip(*parts)))] if parts else None  # type: ignore[list-item]

    def _sparse_product(self, operation: Operation, k: int) -> list[Pairs] | None:
        """Of one of JAX's sparse matrices, with a vector or a matrix."""
        indices, operand = self._known(operation.inputs[1]), self._numbers(operation.inputs[k])
        (own, other), (batch, _) = operation.dimension_numbers
        if k != 2 or indices is None or indices.shape[1:] != (2,) or batch or len(own) != 1:
            return None
        results, operand = self._numbers(operation.outputs[0]), np.moveaxis(operand, other[0], 0)
        i, j = indices[:, 1 - own[0]], indices[:, own[0]]
        inside = (i < len(results)) & (j < len(operand))
        return [(results[i[inside]].ravel(), operand[j[inside]].ravel())]


def require_room(entries: float) -> None:
    if entries > MOST_ENTRIES:
        raise Dense


def _copies(numbered: Any) -> Pairs:
    """Where an array holds an entry's number plus 1, and that number."""
    flat = np.ravel(np.asarray(numbered))
    places = np.flatnonzero(flat > 0)
    return places, flat[places].astype(np.int64) - 1
