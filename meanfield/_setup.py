"""The settings of JAX and XLA. Importing `meanfield` makes three of them for the whole process."""

import os

import jax

from ._errors import ModelError

jax.config.update("jax_enable_x64", True)

# Handing each call to another thread and back costs more than a small model's whole solve.
if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
    jax.config.update("jax_cpu_enable_async_dispatch", False)

COMPILER_OPTIONS: dict[str, object] = {}

# XLA's CPU runtime pays a fixed price for each operation in a loop, unless the loop touches so
# few bytes that it is compiled as one kernel. Before jax 0.12 that bound is too low for a solver
# step, which then runs four times slower. XLA reads the flag at JAX's first computation.
_flags = os.environ.get("XLA_FLAGS", "")
if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in _flags:
    _option = f"xla_cpu_small_while_loop_byte_threshold={2**22}"
    os.environ["XLA_FLAGS"] = f"{_flags} --xla_backend_extra_options={_option}".strip()

# For an iteration on a small model, which should be one kernel, and for one of a few steps only.
ITERATION_OPTIONS: dict[str, object] = {}
SHORT_ITERATION_OPTIONS: dict[str, object] = {}

if jax.__version_info__[:2] == (0, 10):
    COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False  # the older ones compile faster
    # A library call for a small product would break the kernel up. So would work that is moved out
    # of the loop, which pays only if the loop is long.
    ITERATION_OPTIONS |= COMPILER_OPTIONS | {"xla_cpu_experimental_ynn_fusion_type": ""}
    SHORT_ITERATION_OPTIONS |= ITERATION_OPTIONS
    SHORT_ITERATION_OPTIONS["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion"


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ModelError(
            "float64 has been turned off, and every result would be wrong without it. Call "
            "jax.config.update('jax_enable_x64', True)."
        )
