"""Solving a problem to its end: as one loop under `jit` or `vmap`, and else in stretches."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._compat.equinox import checkpointed_while_loop
from ..._errors import is_traced
from ..._numerics.compiling import jit, traced_once, untransformed
from ..steppers.automatic import IMPLICIT
from ..system import System, traced
from .advance import CHECKPOINTS, advance, laws_of
from .run import RUNNING, begin, first_records
from .solution import Needs, Solution, finish
from .stretches import in_stretches


def solve(system: System) -> Solution:
    if is_traced(system):
        return _at_once(system)
    with untransformed():
        return in_stretches(system)


def run_whole(
    system: System, needs: Needs | None = None, reverse_mode: bool = False, pauses: bool = False
) -> Solution:
    """The whole run as one loop. Conservation laws are sought once it turns stiff.

    If it `pauses`, it stops as RUNNING where it wants an implicit method that is not compiled.
    """
    needs = needs or Needs()
    system = traced(system, needs.sliding)
    implicit = needs.implicit and system.problem.solver is None
    find = partial(traced_once(laws_of), system.problem) if implicit else lambda: None

    def one_segment(state: tuple) -> tuple:
        run, records, laws, found = state
        stiff = run.choice.method == IMPLICIT
        laws = lax.cond(stiff & ~found, find, lambda: laws)
        return *advance(system, run, records, laws, reverse_mode), laws, found | stiff

    def going(state: tuple) -> Array:
        run = state[0]
        return (run.code == RUNNING) & ((run.choice.method != IMPLICIT) | implicit | (not pauses))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: find()))
    checkpointed = partial(checkpointed_while_loop, checkpoints=CHECKPOINTS)
    loop: Callable = checkpointed if reverse_mode else lax.while_loop
    run = begin(system)
    start = run, first_records(system, run, system.problem.ts.size), blank, jnp.array(False)
    run, records, *_ = loop(going, one_segment, start)
    return finish(system, run, records)


@jit
def _at_once(system: System) -> Solution:
    # One member of a batch after another: each takes its own steps, by its own method.
    return jax.custom_batching.sequential_vmap(lambda system: run_whole(system))(system)
