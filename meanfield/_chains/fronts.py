"""The plan of a frontal elimination (Duff, Erisman and Reid, Direct Methods for Sparse Matrices).

The states are eliminated a block at a time. The *front* of a block is the later states that are
joined to it or to an earlier one. Only those fill in, so each step is dense algebra of that size.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from .._model.jumps import Jumps
from .transitions import Transitions

# A block is about as large as its front: less wastes calls, and more wastes arithmetic.
_LEAST_BLOCK, _MOST_BLOCK = 8, 32


class Fronts(NamedTuple):
    """Each table has a row for each block. An index past the end of a list stands for no state."""

    blocks: np.ndarray  # the states
    position: np.ndarray  # of each state in the flattened blocks
    inherited: np.ndarray  # for the block and then its front, the place in the front before
    passed_on: np.ndarray  # for the front, the place in the next block and then that one's front
    # Sums the rates into a panel for each block: those within it, to its front, and from its front.
    panels: Jumps

    @property
    def width(self) -> int:
        return self.passed_on.shape[1]


@functools.lru_cache(16)
def fronts_of(transitions: Transitions) -> Fronts:
    size, graph = transitions.size, (transitions.graph() + transitions.graph().T).tocoo()
    order = min(_orders(graph), key=lambda order: _width(graph, np.argsort(order)))
    position = np.argsort(order)
    block = int(np.clip(_width(graph, position), _LEAST_BLOCK, _MOST_BLOCK))
    block = size if size <= _MOST_BLOCK else block
    blocks = np.append(order, np.full(-size % block, size)).reshape(-1, block)

    steps = np.arange(len(blocks))[:, None]
    in_front = (_first_touched(graph, position) // block <= steps) & (steps < position // block)
    width = int(in_front.sum(axis=1).max())
    slots = np.pad(np.where(in_front, in_front.cumsum(axis=1) - 1, -1), ((0, 0), (0, 1)))
    slots[:, size] = -1
    fronts = np.full((len(blocks), width), size)
    fronts[np.nonzero(in_front)[0], slots[:, :size][in_front]] = np.nonzero(in_front)[1]

    inherited = np.take_along_axis(np.roll(slots, 1, axis=0), np.hstack([blocks, fronts]), 1)
    passed_on = np.full(fronts.shape, block + width)
    step, place = np.nonzero(inherited >= 0)
    passed_on[step - 1, inherited[step, place]] = place
    panels = _panels(transitions, position, slots, block, width)
    return Fronts(blocks, position, np.where(inherited < 0, width, inherited), passed_on, panels)


def _orders(graph: "scipy.sparse.coo_array") -> list[np.ndarray]:
    """As given; by bandwidth, which suits lattices; and leaves first, which suits trees."""
    graphs, rows = scipy.sparse.csgraph, graph.tocsr()
    return [
        np.arange(graph.shape[0]),
        graphs.reverse_cuthill_mckee(rows, symmetric_mode=True),
        graphs.depth_first_order(rows, 0, return_predecessors=False)[::-1],
    ]


def _first_touched(graph: "scipy.sparse.coo_array", position: np.ndarray) -> np.ndarray:
    """For each state, the least position of itself and its neighbours."""
    first = position.copy()
    np.minimum.at(first, graph.row, position[graph.col])
    return first


def _width(graph: "scipy.sparse.coo_array", position: np.ndarray) -> int:
    """Of the widest front, for blocks of one state."""
    entering = np.bincount(_first_touched(graph, position), minlength=position.size)
    return int(np.cumsum(entering - 1).max())


def _panels(
    transitions: Transitions, position: np.ndarray, slots: np.ndarray, block: int, width: int
) -> Jumps:
    kinds = np.flatnonzero(transitions.sources != transitions.targets)
    sources, targets = transitions.ends.value[kinds].T
    inward = position[sources] // block > position[targets] // block
    own, other = np.where(inward, [targets, sources], [sources, targets])
    step = position[own] // block
    beyond = block + inward * width + slots[step, other]
    columns = np.where(position[other] // block == step, position[other] % block, beyond)
    length = block + 2 * width
    shape = len(transitions), len(slots) * block * length
    entries = np.ones(kinds.size), (kinds, position[own] * length + columns)
    return Jumps(scipy.sparse.coo_array(entries, shape), shape[1:])
