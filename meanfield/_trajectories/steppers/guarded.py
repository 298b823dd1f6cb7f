"""The checks that follow each step, whatever the method."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.spaces import Simplex
from ..._numerics.arrays import select
from ..._numerics.compiling import traced_once
from ..events.detection import first_event, no_event, unseen_jump
from ..segment import Segment
from .base import Solver


class Guarded(Solver):
    """A solver that keeps the sums of a Simplex, and that ends the segment at an event."""

    solver: Solver
    # diffrax traces a step three times.
    _step: Callable = eqx.field(static=True, default_factory=lambda: traced_once(_guarded_step))

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Segment) -> tuple:
        event = no_event(args, y0) if args.regime.cells.size else None
        return self.solver.init(terms, t0, t1, y0, args), event

    def step(self, *args: Any) -> tuple:  # type: ignore[override]
        return self._step(self.solver, *args)


def _guarded_step(
    solver: Solver,
    terms: Any,
    t0: Array,
    t1: Array,
    y0: Array,
    segment: Segment,
    state: tuple,
    jumped: bool,
) -> tuple:
    y1, estimate, dense, inner, result = solver.step(terms, t0, t1, y0, segment, state[0], jumped)
    assert estimate is not None
    if isinstance(segment.problem.dynamics.space, Simplex):
        y1, leak = _with_sums_of(y0, y1, segment.problem.x0.shape)
        estimate = estimate._replace(error=estimate.error + leak)
    event = None
    if segment.regime.cells.size:
        curve = solver.interpolation_cls(t0=t0, t1=t1, **dense)
        event, coarseness = first_event(segment, curve, estimate.error)
        met = event.directions.any()
        cut, ends = select(met, (event.t, event.y), (t1, y1)), estimate.ends_segment | met
        estimate = estimate._replace(coarseness=coarseness, ends_segment=ends, cut=cut)
    coarseness = jnp.maximum(estimate.coarseness, unseen_jump(segment, t0, t1, y0, y1))
    return y1, estimate._replace(coarseness=coarseness), dense, (inner, event), result


def _with_sums_of(y0: Array, y1: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A drift may keep a Simplex and still repel from it. The state's change counts as error."""
    before, after = (y.reshape(-1, np.prod(shape[:-1], dtype=int), shape[-1]) for y in (y0, y1))
    x = lax.stop_gradient(after[0])
    change = x * ((before - after).sum(axis=-1, keepdims=True) / x.sum(axis=-1, keepdims=True))
    return y1 + change.ravel(), jnp.pad(jnp.abs(change[0]).ravel(), (0, y1.size - x.size))
