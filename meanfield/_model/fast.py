"""The fast process of a model with two time scales."""

import abc
from collections.abc import Sequence
from typing import Any

from jax import Array

from .._storage.stored import StoredModule


class FastProcess(StoredModule):
    """A finite chain that the whole population shares, and over which a model's drift is averaged.

    Its states are numbered from 0, which is where it starts. `refine` needs it in the place of
    `Model.hamiltonian`.
    """

    model: Any

    @abc.abstractmethod
    def transitions(self) -> Sequence[tuple[int, int] | None]:
        """For each kind of jump, the state that it needs and the state that it leaves; or None,
        if it happens in every state and changes none."""

    @abc.abstractmethod
    def rates(self, x: Array, momentum: Array, n: Any) -> Array:
        """For each kind, Σ rate·exp(momentum·jump) over its jumps, in the system of size `n`."""

    def measure(self, shares: Array) -> dict[str, Array]:
        """Any metrics that are means over the chain, from the share of time in each state."""
        return {}
