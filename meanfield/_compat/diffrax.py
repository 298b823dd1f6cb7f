"""Letting `diffeqsolve` go on with the saves of an earlier call."""

import types
from typing import Any

import diffrax
import equinox as eqx
import equinox.internal as eqxi
from diffrax._integrate import loop
from jax import Array, lax

# diffrax's loop, for t1 = ∞. It would trace 100 calls of `prevbefore`, to find a time just short of
# t1, and those take a sixth of the wait for a small model. diffrax's own function is not changed.
_without_prevbefore = types.SimpleNamespace(**vars(eqxi) | {"prevbefore": lambda t: t})
_loop = types.FunctionType(loop.__code__, loop.__globals__ | {"eqxi": _without_prevbefore})


class Resuming(diffrax.AbstractAdjoint):
    """It saves at `times` into `records`, from the row `first` on.

    These replace the call's first `SubSaveAt`. diffrax would check its times by a callback into
    Python, which slows each call and keeps it out of JAX's disk cache.
    """

    times: Array
    records: Array
    first: Array
    checkpoints: int | None = eqx.field(static=True)  # for reverse mode, if that is wanted

    def loop(self, *, saveat: Any, init_state: Any, **rest: Any) -> Any:  # type: ignore[override]
        def progress(state: Any) -> tuple:
            saves = state.save_state[0]
            return saves.ts, saves.ys, saves.save_index, saves.saveat_ts_index

        rest["saveat"] = eqx.tree_at(lambda s: s.subs[0], saveat, diffrax.SubSaveAt(ts=self.times))
        so_far = self.times, self.records, self.first, self.first
        rest["init_state"] = eqx.tree_at(progress, init_state, so_far)
        if self.checkpoints:
            return diffrax.RecursiveCheckpointAdjoint(self.checkpoints).loop(**rest)
        del rest["throw"], rest["passed_solver_state"], rest["passed_controller_state"]
        return _loop(inner_while_loop=_saving, outer_while_loop=_stepping, **rest)


def _saving(cond: Any, body: Any, state: Any, **_: Any) -> Any:
    return lax.while_loop(cond, body, state)


def _stepping(cond: Any, body: Any, state: Any, max_steps: int, **_: Any) -> Any:
    return lax.while_loop(lambda state: cond(state) & (state.num_steps < max_steps), body, state)
