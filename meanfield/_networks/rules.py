"""The transitions of a node, whose rates depend on how many neighbours it has in each state."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import ModelError
from .._model.params import Params, UnknownName, unknown
from .._model.tracing import call_for_array, trace_function
from .._numerics.program import Code, Form, Operation, Program, with_explicit_constants

_LINEAR = {"add", "sub", "neg", "broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze"}
_LINEAR |= {"copy", "reduce_sum", "stack"}
_TIE = 1e-11  # as a share of a threshold: the rounding of a sum of weights that span decades


class Neighbours:
    """What a rate sees: the count in each state, their sum `degree`, and the `node`'s number."""

    def __init__(self, counts: Mapping[str, Array], degree: Array, node: Array) -> None:
        self._values = {"degree": degree, "node": node, **counts}

    def __getattr__(self, name: str) -> Array:
        if name not in self._values:
            raise UnknownName(unknown("state", name, self._values))
        return self._values[name]

    __getitem__ = __getattr__


class Rule(eqx.Module):
    text: str = eqx.field(static=True)
    source: int = eqx.field(static=True)
    target: int = eqx.field(static=True)
    reads: tuple[int, ...] = eqx.field(static=True)  # the states whose counts it looks at
    reads_node: bool = eqx.field(static=True)
    is_affine: bool = eqx.field(static=True)  # in the counts: then its mean is its value at theirs
    program: Program

    def rate(self, counts: Any, degree: Any, node: Any, params: Params) -> Array:
        """At one neighbourhood."""
        degree, node = jnp.asarray(degree, float), jnp.asarray(node, jnp.int32)
        return self.program(tuple(jnp.asarray(counts, float)), degree, node, params)

    def rates(self, counts: Any, degree: Any, params: Params, node: Any = 0) -> Array:
        """At many, with the states along the last axis of `counts`."""
        each = jnp.vectorize(partial(self.rate, params=params), signature="(s),(),()->()")
        return each(counts, degree, node)


def read_rules(rules: Any, states: Sequence[str], params: Params) -> tuple[Rule, ...]:
    if not isinstance(rules, Mapping) or not rules:
        raise ModelError("rules must be a dictionary such as {'S -> I': lambda m, p: m.I}.")
    return tuple(_read_rule(str(text), rules[text], tuple(states), params) for text in rules)


def _read_rule(text: str, function: Callable, states: tuple[str, ...], params: Params) -> Rule:
    sides = [side.strip() for side in re.split("->|→", text)]
    if len(sides) != 2 or sides[0] == sides[1]:
        raise ModelError(f"The rule {text!r} must lead from one state to another, as in 'S -> I'.")
    for side in sides:
        if side not in states:
            raise ModelError(f"In the rule {text!r}: {unknown('state', side, states)}")
    name = f"The rate of {text!r}"
    if not callable(function):
        raise ModelError(f"{name} must be a function of (m, p).")

    plain, guarded = (partial(rate, function, name, states) for rate in (_rate, _guarded_rate))
    example = (np.float64(0),) * len(states), np.float64(0), np.int32(0), params
    code = Code(jax.make_jaxpr(plain)(*example))
    used = [code.outputs[0] in code.depending_on([place]) for place in code.inputs]
    reads, program = (
        np.flatnonzero(used[: len(states)]),
        trace_function(guarded, name, None, *example),
    )
    source, target = map(states.index, sides)
    affine = _is_affine(code, code.inputs[: len(states)])
    return Rule(text, source, target, tuple(reads.tolist()), used[len(states) + 1], affine, program)


def _rate(function: Callable, name: str, states: tuple[str, ...], *args: Any) -> Array:
    counts, degree, node, p = args
    value = call_for_array(function, name, Neighbours(dict(zip(states, counts)), degree, node), p)
    if value.size != 1:
        raise ModelError(f"{name} has shape {value.shape}, but must be one number.")
    return value.reshape(())


def _guarded_rate(function: Callable, name: str, states: tuple[str, ...], *args: Any) -> Array:
    rate = with_explicit_constants(partial(_rate, function, name, states), *args)
    counts, degree, code = jnp.stack(args[0]), args[1], cast(Form, rate.func).code
    guarded = partial(_without_neighbours, degree == 0)
    if _is_affine(code, code.inputs[: len(states)]):  # it is given mean counts, which have no ties
        return rate(*jax.tree.leaves(args), rule=guarded)
    slack = jnp.where(jnp.any(counts != jnp.round(counts)) | (degree != jnp.round(degree)), _TIE, 0)

    def rule(operation: Operation, *operands: Any) -> Sequence:
        return guarded(operation, *_with_ties(slack, operation, operands))

    return rate(*jax.tree.leaves(args), rule=rule)


def _with_ties(slack: Array, operation: Operation, operands: Sequence) -> Sequence:
    """A sum of weights that misses a threshold only by rounding meets it, as 0.1 + 0.2 does 0.3."""
    if not operands or jnp.result_type(operands[0]) != np.float64:
        return operands
    if operation.name in ("eq", "ge", "gt", "le", "lt", "ne", "sub"):
        threshold = operands[1]
    elif operation.name in ("ceil", "floor"):
        threshold = jnp.round(operands[0])
    else:
        return operands
    gap = lax.stop_gradient(operands[0] - threshold)
    return operands[0] - jnp.where(jnp.abs(gap) < slack * jnp.abs(threshold), gap, 0), *operands[1:]


def _without_neighbours(isolated: Array, operation: Operation, *operands: Any) -> Sequence:
    """A share of no neighbours, such as m.I / m.degree, is zero."""
    if operation.name != "div" or jnp.result_type(operands[1]) != np.float64:
        return operation(*operands)
    return operation(operands[0], jnp.where(isolated & (operands[1] == 0), jnp.inf, operands[1]))


def _is_affine(code: Code, counts: list[int]) -> bool:
    varying = code.depending_on(counts)
    for operation in code.operations:
        name, moves = operation.name, [place in varying for place in operation.inputs]
        scales = (name in ("mul", "dot_general") and sum(moves) == 1) or (name, moves) == (
            "div",
            [1, 0],
        )
        widens = name == "convert_element_type" and code.types[operation.outputs[0]].dtype == float
        picks = name == "select_n" and not moves[0]
        if any(moves) and not (name in _LINEAR or scales or widens or picks):
            return False
    return True
