"""The internals of equinox."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
from jax import Array
from jax.interpreters import ad

Function = TypeVar("Function", bound=Callable)
Tree = TypeVar("Tree")

# Loops that reverse mode can differentiate: with `checkpoints`, or with `max_steps` and `base`.
checkpointed_while_loop = partial(eqxi.while_loop, kind="checkpointed")
bounded_while_loop = partial(eqxi.while_loop, kind="bounded")

_JitWrapper = type(eqx.filter_jit(lambda: None))


def unjitted(function: Function) -> Function:
    """What an `equinox.filter_jit` wraps, or any other function as it is.

    Our compiled code calls this in its place, and so leaves no trace in a cache that users share.
    """
    return function.__wrapped__ if isinstance(function, _JitWrapper) else function  # type: ignore[attr-defined]


def error_by_index(value: Tree, failed: Array, index: Array, messages: Sequence[str]) -> Tree:
    """`value`, or a run-time error with the message of that number. In a batch, any one's."""

    def refuse(index: Array) -> Array:
        for k, message in enumerate(messages):
            index = eqx.error_if(index, failed & (index == k), message)
        return index

    checked = jax.lax.cond(eqxi.unvmap_any(failed), refuse, lambda index: index, index)
    return eqx.error_if(value, failed & (checked >= 0), messages[0])


def linear_primitive(name: str, apply: Callable, jvp: Callable, transpose: Callable) -> Callable:
    """`apply(*arrays, **static)`, which is linear in its last arrays, with its own transpose.

    The result also takes the `shapes` of the outputs. `jvp(function, primals, tangents)` and
    `transpose(cotangents, *arrays, **static)` get None for a zero, and for an unknown array.
    """

    def given(values: Sequence) -> list:
        return [None if type(v) is ad.Zero or ad.is_undefined_primal(v) else v for v in values]

    def transposed(cotangents: Sequence, *arrays: Array, shapes: tuple, **static: object) -> list:
        results = transpose(given(cotangents), *given(arrays), **static)
        return [r if ad.is_undefined_primal(a) else None for a, r in zip(arrays, results)]

    return eqxi.create_vprim(
        name,
        lambda *arrays, shapes, **static: apply(*arrays, **static),
        lambda *_, shapes, **static: [jax.core.ShapedArray(shape, float) for shape in shapes],
        lambda xs, ts, shapes, **static: jvp(partial(apply, **static), xs, given(ts)),
        transposed,
    ).bind
