"""Comparisons within loops: a short loop is unrolled, and any other is known to hide them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..._compat import primitives
from ..._numerics.program import Code, Operation

# A longer loop is mostly a solver, whose comparisons change without any jump in its result.
_MOST_TURNS = 32
_MOST_OPERATIONS = 4000  # once it is unrolled


def may_jump(operation: Operation, code: Code, names: frozenset[str] = primitives.JUMPS) -> bool:
    """Whether this operation of `code`, or one within it, can turn a small change into a jump.

    With the `names` of kinks, that may be a jump of the slope.
    """
    if operation.is_free_choice or not any(
        code.types[place].dtype.kind == "f" for place in operation.inputs
    ):
        return False
    if operation.holds_functions:
        inner = map(Code, operation.functions)
        return any(may_jump(o, own, names) for own in inner for o in _varying(own, own.inputs))
    if operation.name in {"convert_element_type", "sort"} - names:
        return code.types[operation.outputs[-1]].dtype.kind in "iub"
    is_nan_test = len(set(operation.inputs)) < len(operation.inputs)
    return operation.name in names and not is_nan_test


def _varying(code: Code, inputs: Sequence[int]) -> list[Operation]:
    reached = code.depending_on(inputs)
    return [o for o in code.operations if not reached.isdisjoint(o.inputs)]


def _is_short_loop(operation: Operation) -> bool:
    if operation.name != "scan" or not 0 < operation.length <= _MOST_TURNS:
        return False
    size = operation.length * len(Code(operation.functions[0]).operations)
    return size <= _MOST_OPERATIONS


def unrolled(code: Code, varying: Sequence[int], names: frozenset[str] = primitives.JUMPS) -> Code:
    """With its outermost short loops laid out, where they depend on these inputs and may jump."""
    loops = {o for o in _varying(code, varying) if _is_short_loop(o) and may_jump(o, code, names)}

    def rule(operation: Operation, *operands: Array) -> Sequence:
        if operation not in loops:
            return operation(*operands)
        types, body = [code.types[place] for place in operation.outputs], operation.functions[0]
        fixed, carry, rows = operation.scan_operands([*map(jnp.asarray, operands)], types)
        order, turns = slice(None, None, -1 if operation.reverse else 1), []
        for i in range(operation.length)[order]:
            results = Code(body).run([*fixed, *carry, *(row[i] for row in rows)])
            carry = results[: len(carry)]
            turns.append(results[len(carry) :])
        return [*carry, *(jnp.stack(column[order]) for column in zip(*turns))]

    if not loops:
        return code
    traced = jax.make_jaxpr(lambda *inputs: code.run(inputs, rule))
    return Code(traced(*(code.types[place] for place in code.inputs)), flatten_branches=True)
