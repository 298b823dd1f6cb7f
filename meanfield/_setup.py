"""The two process-wide settings that importing `meanfield` makes."""

import os

import jax

jax.config.update("jax_enable_x64", True)

# XLA's CPU runtime pays a fixed price for each operation in a loop, unless the loop touches so
# few bytes that it is compiled as one kernel. Before jax 0.12 that bound is too low for a solver
# step, which then runs four times slower. XLA reads the flag at JAX's first computation.
_flags = os.environ.get("XLA_FLAGS", "")
if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in _flags:
    _option = f"xla_cpu_small_while_loop_byte_threshold={2**20}"
    os.environ["XLA_FLAGS"] = f"{_flags} --xla_backend_extra_options={_option}".strip()
