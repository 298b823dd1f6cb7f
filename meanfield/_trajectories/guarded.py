"""The checks that follow each step, whatever the method."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.spaces import Simplex
from .._numerics.arrays import select
from .._numerics.compiling import bounded
from .events import first_event, no_event
from .piece import Piece
from .steps import Solver


class Guarded(Solver):
    """A solver that keeps the sums of a Simplex, and that ends the solve at an event."""

    solver: Any

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, piece: Piece) -> tuple:
        event = no_event(piece, y0) if piece.mode.cells.size else None
        return self.solver.init(terms, t0, t1, y0, piece), event

    @bounded
    @eqx.filter_jit  # diffrax traces a step three times
    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, piece: Piece, state: tuple, made_jump: Any
    ) -> tuple:
        y1, estimate, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, piece, state[0], made_jump
        )
        if isinstance(piece.problem.dynamics.space, Simplex):
            y1, leak = _with_sums_of(y0, y1, piece.problem.x0.shape)
            estimate = estimate._replace(error=estimate.error + leak)
        event = None
        if piece.mode.cells.size:
            curve = self.interpolation_cls(t0=t0, t1=t1, **dense)
            event, coarseness = first_event(piece, curve, estimate)
            met = event.ways.any()
            cut = select(met, (event.t, event.y), (t1, y1))
            estimate = estimate._replace(least=coarseness, ends=estimate.ends + met, cut=cut)
        return y1, estimate, dense, (inner, event), result


def _with_sums_of(y0: Array, y1: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A drift may keep a Simplex and still repel from it. The state's change counts as error."""
    before, after = (y.reshape(-1, np.prod(shape[:-1], dtype=int), shape[-1]) for y in (y0, y1))
    x = lax.stop_gradient(after[0])
    change = x * ((before - after).sum(axis=-1, keepdims=True) / x.sum(axis=-1, keepdims=True))
    return y1 + change.ravel(), jnp.pad(jnp.abs(change[0]).ravel(), (0, y1.size - x.size))
