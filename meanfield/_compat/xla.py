"""XLA's runtime, and its options. Those change the time to compile and to run, and no result."""

import os

import jax
from jax._src import xla_bridge

Options = dict[str, object]

OPTIONS: Options = {}
ITERATION: Options = {}  # for a loop over many small operations, which should be one kernel
SHORT_ITERATION: Options = {}  # for one of a few steps only

if jax.__version_info__[:2] == (0, 10):
    OPTIONS["xla_cpu_use_fusion_emitters"] = False  # the older ones compile faster
    # A library call for a small product would break the kernel up. So would work that is moved out
    # of the loop, which pays only if the loop is long.
    ITERATION |= OPTIONS | {"xla_cpu_experimental_ynn_fusion_type": ""}
    SHORT_ITERATION |= ITERATION | {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}

# Such a loop runs ten times slower unoptimised, so XLA's default stands whatever XLA_FLAGS says.
ITERATION["xla_backend_optimization_level"] = 3
UNOPTIMISED = OPTIONS | {"xla_backend_optimization_level": 0}


def compile_small_loops_whole() -> None:
    """XLA's CPU runtime pays a fixed price for each operation in a loop, unless the loop touches so
    few bytes that it is compiled as one kernel. Before jax 0.12 that bound is too low for a solver
    step, which then runs four times slower. XLA reads the flag at JAX's first computation."""
    flags = os.environ.get("XLA_FLAGS", "")
    names_file = flags.strip()[:1] not in ("", "-")
    if jax.__version_info__ < (0, 12) and not names_file and "xla_backend_extra_opt" not in flags:
        option = f"xla_cpu_small_while_loop_byte_threshold={2**22}"
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={option}".strip()


_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = bool(xla_bridge._backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def is_forked_from_jax() -> bool:
    """Whether this process is a fork of one in which JAX had run, and so has lost its threads."""
    return _forked_from_jax
