"""`equinox.filter_jit`, with a quicker call and a quicker compilation outside transformations."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .._setup import COMPILER_OPTIONS

Function = TypeVar("Function", bound=Callable)

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_UNTRANSFORMED = get_opaque_trace_state()


def _split(tree: Any) -> tuple[list, tuple]:
    """The arrays, and all the rest in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf, other in zip(leaves, rest) if other is None], (rest, structure)


def _join(arrays: list, static: tuple) -> Any:
    (rest, structure), given = static, iter(arrays)
    return jax.tree.unflatten(
        structure, [next(given) if other is None else other[1] for other in rest]
    )


@jax.tree_util.register_static
class _Static(tuple):
    pass


def jit(function: Function) -> Function:
    """Compile `function`, whose arguments are all positional, with the arrays among them traced."""

    def flat(arrays: list, static: tuple) -> tuple:
        arrays, static = _split(function(*_join(arrays, static)))
        return arrays, _Static(static)

    flat.__name__ = function.__name__
    # JAX takes compiler options on the outermost function only.
    outermost = jax.jit(flat, static_argnums=1, compiler_options=COMPILER_OPTIONS)
    inner = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if get_opaque_trace_state() != _UNTRANSFORMED:
            return inner(*args)
        return _join(*outermost(*_split(args)))

    return cast(Function, call)
