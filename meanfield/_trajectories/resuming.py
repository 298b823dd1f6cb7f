"""Letting `diffeqsolve` go on with the saves of an earlier call."""

from typing import Any

import diffrax
import equinox as eqx
from jax import Array, lax

CHECKPOINTS = 16  # for reverse mode: among the segments of a run, and within each


class Resuming(diffrax.AbstractAdjoint):
    """It saves at `times` into `records`, from the row `first` on.

    These replace the call's first `SubSaveAt`. diffrax would check its times by a callback into
    Python, which slows each call and keeps it out of JAX's disk cache.
    """

    times: Array
    records: Array
    first: Array
    reverse_mode: bool = eqx.field(static=True)

    def loop(self, *, saveat: Any, init_state: Any, **rest: Any) -> Any:  # type: ignore[override]
        def progress(state: Any) -> tuple:
            saves = state.save_state[0]
            return saves.ts, saves.ys, saves.save_index, saves.saveat_ts_index

        rest["saveat"] = eqx.tree_at(lambda s: s.subs[0], saveat, diffrax.SubSaveAt(ts=self.times))
        so_far = self.times, self.records, self.first, self.first
        rest["init_state"] = eqx.tree_at(progress, init_state, so_far)
        if self.reverse_mode:
            return diffrax.RecursiveCheckpointAdjoint(CHECKPOINTS).loop(**rest)
        del rest["throw"], rest["passed_solver_state"], rest["passed_controller_state"]
        return self._loop(inner_while_loop=_saving, outer_while_loop=_stepping, **rest)


def _saving(cond: Any, body: Any, state: Any, **_: Any) -> Any:
    return lax.while_loop(cond, body, state)


def _stepping(cond: Any, body: Any, state: Any, max_steps: int, **_: Any) -> Any:
    return lax.while_loop(lambda state: cond(state) & (state.num_steps < max_steps), body, state)
