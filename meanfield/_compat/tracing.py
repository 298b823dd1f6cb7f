"""JAX's tracers, and the state of its transformations."""

import contextlib
from collections.abc import Callable

import jax
from jax import Array
from jax.core import Tracer as Tracer
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import get_opaque_trace_state

_UNTRANSFORMED = get_opaque_trace_state()


def current_trace() -> object:
    """Equal wherever the same traced values may be used."""
    return get_opaque_trace_state()


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap` or a derivative."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def untransformed() -> contextlib.AbstractContextManager:
    """A context for work on known values, which no transformation around it needs to see."""
    return jax.core.eval_context() if is_transformed() else contextlib.nullcontext()


def zero_tangent(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def derivatives_at_zero(function: Callable, order: int) -> list[Array]:
    """Those of orders 1 to `order`, by Taylor mode."""
    from jax.experimental.jet import jet

    return jet(function, (0.0,), ([1.0] + [0.0] * (order - 1),))[1]
