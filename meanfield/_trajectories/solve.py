"""Solving a problem to its end: as one loop under `jit` or `vmap`, and else in stretches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .._errors import is_traced
from .._numerics.compiling import Static, jit, untransformed
from .resuming import CHECKPOINTS
from .review import RUNNING
from .run import begin
from .segments import laws_of, segment
from .solution import Solution, finish
from .stretches import in_stretches
from .switching import IMPLICIT


def solve(system: Any) -> Solution:
    if is_traced(system):
        return _at_once(system)
    with untransformed():
        return in_stretches(system)


def run_whole(system: Any, needs: Static | None = None, reverse_mode: bool = False) -> Solution:
    """The whole run as one loop. Conservation laws are sought once it turns stiff."""
    implicit, sliding = needs or (True, True)
    system, implicit = system.traced(sliding), implicit and system.problem.solver is None
    find = partial(laws_of, system.problem) if implicit else lambda: None

    def advance(state: tuple) -> tuple:
        run, laws, found = state
        stiff = run.choice.method == IMPLICIT
        laws = lax.cond(stiff & ~found, find, lambda: laws)
        return segment(system, run, laws, reverse_mode), laws, found | stiff

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: find()))
    checkpointed = partial(eqxi.while_loop, kind="checkpointed", checkpoints=CHECKPOINTS)
    loop: Callable = checkpointed if reverse_mode else lax.while_loop
    start = begin(system), blank, jnp.array(False)
    return finish(system, loop(lambda state: state[0].code == RUNNING, advance, start)[0])


@jit
def _at_once(system: Any) -> Solution:
    # One member of a batch after another: each takes its own steps, by its own method.
    return jax.custom_batching.sequential_vmap(lambda system: run_whole(system))(system)
