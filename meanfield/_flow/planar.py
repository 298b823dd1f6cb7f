"""The cycles of a model with two degrees of freedom. Each of them surrounds an equilibrium."""

from collections.abc import Iterator, Sequence

import numpy as np
from jax import Array

from .._cycles.cycle import Cycle
from .._equilibria.point import Equilibrium, kind_of
from .._errors import SolverError
from .._model.base import Model
from .._model.spaces import Space
from .attractors import attractor
from .cycles import is_same_cycle

_BESIDE = 0.01  # a start's distance from an equilibrium, as a share of the way to another state


class _Reversed(Model):
    """With time running backward, so that the repelling cycles attract."""

    forward: Model

    def drift(self, x: Array) -> Array:
        return -self.forward.drift(x)

    def initial_state(self) -> Array:
        return self.forward.initial_state()

    @property
    def space(self) -> Space:
        return self.forward.space


def planar_cycles(
    model: Model, equilibria: Sequence[Equilibrium], far: np.ndarray
) -> Iterator[tuple[np.ndarray, bool]]:
    """The flat states of each cycle, and whether it repels.

    They are sought from the model's start, from the state `far`, and from beside each source and
    each stable focus. So of several cycles within each other, the middle ones may be missed.
    """
    starts = [(False, None), (False, far)]
    for eq in equilibria:
        is_focus = (kind := kind_of(eq)) == "stable" and np.any(eq.stability.eigenvalues.imag)
        if is_focus or kind == "unstable":
            starts.append((bool(is_focus), eq.x + _BESIDE * (far - eq.x)))
    found: list[Cycle] = []
    for backward, x in starts:
        try:
            end = attractor(_Reversed(model) if backward else model, x)
        except SolverError:  # it left the space, or blew up
            continue
        if isinstance(end, Cycle) and not any(is_same_cycle(end, other) for other in found):
            found.append(end)
            yield np.asarray(end._resolved.xs).reshape(-1, far.size), backward
