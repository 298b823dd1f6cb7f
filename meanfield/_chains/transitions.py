"""The graph of a chain: which of its states each kind of jump needs, and which it leaves."""

import dataclasses
import numbers
from typing import Any

import numpy as np
import scipy

from .. import _limits as limits
from .._errors import ModelError
from .._numerics.arrays import Constant
from .._storage.stored import Stored

ANY = -1  # the source and the target of a jump that happens in every state, and changes none
_MOST_NAMED = 6  # classes in a message, and states of each


@dataclasses.dataclass(frozen=True)
class Transitions(Stored):
    ends: Constant  # a row (source, target) for each kind of jump
    size: int
    names: tuple[str, ...] = ()  # else the states are known by their numbers

    def __len__(self) -> int:
        return len(self.ends.value)

    @property
    def sources(self) -> np.ndarray:
        return self.ends.value[:, 0]

    @property
    def targets(self) -> np.ndarray:
        return self.ends.value[:, 1]

    def graph(self, possible: Any = True) -> "scipy.sparse.csr_array":
        """The adjacency matrix of the jumps that are `possible`, and change the state."""
        ends = self.ends.value[(self.sources != self.targets) & possible]
        return scipy.sparse.csr_array((np.ones(len(ends)), ends.T), (self.size, self.size))

    def closed_classes(self, possible: Any = True) -> list[np.ndarray]:
        """The sets of states that reach each other, and that the chain never leaves."""
        graph = self.graph(possible).tocoo()
        count, labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")
        left = labels[graph.row][labels[graph.row] != labels[graph.col]]
        return sorted((np.flatnonzero(labels == k) for k in {*range(count)} - {*left}), key=min)

    def require_one_class(self, possible: Any = True, where: str = "") -> None:
        if len(classes := self.closed_classes(possible)) > 1:
            sets = ["{" + _listed([self._name(i) for i in states]) + "}" for states in classes]
            raise ModelError(
                f"The environment has {len(classes)} closed classes{where}: {_listed(sets)}. It "
                f"never leaves the one that it enters, so there is no single average. Give a jump "
                f"between them a positive rate, or build a model for each."
            )

    def _name(self, state: int) -> str:
        return repr(self.names[state]) if self.names else str(state)


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def require_size(states: int) -> None:
    limits.ENVIRONMENT.require(states, "Merge states that act alike, or make some part slow.")


def read_transitions(pairs: Any, names: tuple[str, ...] = ()) -> Transitions:
    """From a pair of numbers (from, to), or None, for each kind of jump."""
    if isinstance(pairs, Transitions):
        return pairs
    if isinstance(pairs, (str, dict, set)) or not np.iterable(pairs):
        raise ModelError(
            f"environment must list a pair (from, to), or None, for each jump, not {pairs!r:.80}."
        )
    ends = [(ANY, ANY) if pair is None else _pair(pair, i) for i, pair in enumerate(pairs)]
    require_size(size := len(names) or 1 + max([0, *map(max, ends)]))
    transitions = Transitions(Constant(np.array(ends, np.int32).reshape(-1, 2)), size, names)
    transitions.require_one_class()
    return transitions


def _pair(pair: Any, jump: int) -> tuple[int, ...]:
    states = pair.tolist() if hasattr(pair, "tolist") else pair
    if not isinstance(states, (tuple, list)) or len(states) != 2:
        raise ModelError(
            f"The environment of jump {jump} is {pair!r:.60}, but must be a pair (from, to), or "
            f"None for a jump that happens in every state. It is in one state at a time."
        )
    for state in states:
        if not isinstance(state, numbers.Real) or not float(state) >= 0 or float(state) % 1:
            raise ModelError(
                f"Unknown state {state!r:.60} of the environment, in jump {jump}. Its states are "
                f"numbered 0, 1, 2 and so on; mf.reactions takes names."
            )
    return tuple(map(int, states))
