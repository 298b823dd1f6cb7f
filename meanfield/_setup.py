"""The settings of JAX and XLA. Importing `meanfield` makes three of them for the whole process."""

import contextlib
import os

import jax

from ._compat.xla import compile_small_loops_whole
from ._errors import ModelError

jax.config.update("jax_enable_x64", True)

# Handing each call to another thread and back costs more than a small model's whole solve.
if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
    jax.config.update("jax_cpu_enable_async_dispatch", False)

compile_small_loops_whole()


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ModelError(
            "float64 has been turned off, and every result would be wrong without it. Call "
            "jax.config.update('jax_enable_x64', True)."
        )


def broadcasting() -> contextlib.AbstractContextManager:
    """A context for our own traces, which broadcast as NumPy does whatever the user has set."""
    is_allowed = jax.config.jax_numpy_rank_promotion == "allow"  # type: ignore[attr-defined]
    return contextlib.nullcontext() if is_allowed else jax.numpy_rank_promotion("allow")
