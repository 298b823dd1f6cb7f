"""The cut-off of a model with unbounded levels: its ladder of sizes, and its tolerance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import is_traced

FIRST_LEVELS = 64
# Few sizes, so that other parameter values mostly meet code that is already compiled.
LADDER = tuple(sorted(step * 2**power for power in range(3, 20) for step in (2, 3)))
# More mass than this at a cut-off that cannot grow is a failure.
TOLERATED = 1e-9
# A mass that keeps this share through two longer cut-offs is made by them.
UNMOVED = 0.999


class Cutoff(NamedTuple):
    levels: int
    free: bool  # whether the solvers may grow it
    negligible: float

    def at_least(self, levels: float) -> int:
        return next((rung for rung in LADDER if rung >= levels), LADDER[-1])

    def complaint(self, mass: float) -> str:
        remedy = "Pass more levels, or levels=None" if not self.free else "It cannot grow further"
        return f"The cut-off at {self.levels} levels holds a mass of {mass:.2g}. {remedy}."


def pad_levels(x: Array, shape: tuple[int, ...]) -> Array:
    """`x` with zeros for the levels that it lacks; unchanged if it cannot be made to fit."""
    if x.ndim != len(shape) or not x.ndim or x.shape[:-1] != shape[:-1] or x.shape[-1] >= shape[-1]:
        return x
    widths = [(0, 0)] * (x.ndim - 1) + [(0, shape[-1] - x.shape[-1])]
    return jnp.pad(x, widths) if is_traced(x) else jax.device_put(np.pad(x, widths))


def edge_note(cutoff: Cutoff | None, mass: Array) -> str:
    """A line for a result's table."""
    return (
        "" if cutoff is None else f"Cut off at {cutoff.levels} levels, with {mass:.1g} at the edge."
    )
