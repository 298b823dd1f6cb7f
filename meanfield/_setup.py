"""The settings of JAX and XLA. Importing `meanfield` makes two of them for the whole process."""

import os

import jax

jax.config.update("jax_enable_x64", True)

COMPILER_OPTIONS: dict[str, object] = {}

# XLA's CPU runtime pays a fixed price for each operation in a loop, unless the loop touches so
# few bytes that it is compiled as one kernel. Before jax 0.12 that bound is too low for a solver
# step, which then runs four times slower. XLA reads the flag at JAX's first computation.
_flags = os.environ.get("XLA_FLAGS", "")
if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in _flags:
    _option = f"xla_cpu_small_while_loop_byte_threshold={2**22}"
    os.environ["XLA_FLAGS"] = f"{_flags} --xla_backend_extra_options={_option}".strip()

if jax.__version_info__[:2] == (0, 10):  # its older emitters compile a quarter faster
    COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False
