"""The states of one node: every vector n of class counts with A·n ≤ C."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .. import _limits as limits


class States(NamedTuple):
    """Tables with a row for each class, and a column for each state in lexicographic order."""

    counts: np.ndarray
    fits: np.ndarray  # 1 where one more customer of the class fits
    above: np.ndarray  # the state with that customer, or 0
    below: np.ndarray  # the state with one fewer, or 0


@functools.lru_cache(64)
def count_states(demand: tuple[int, ...], capacity: int) -> int:
    ways = [1] * (capacity + 1)  # ways[c]: the states that need at most c
    for size in demand:
        for first in range(min(size, capacity + 1)):
            ways[first::size] = itertools.accumulate(ways[first::size])
    return ways[-1]


@functools.lru_cache(4)
def list_states(demand: tuple[int, ...], capacity: int) -> States:
    size = count_states(demand, capacity)
    limits.NODE_STATES.require(
        size * len(demand),
        "Equilibria, their kind, metrics and sensitivities need no list; for trajectories, x or "
        "eigenvalues, lower the capacity.",
    )
    counts, free = np.zeros((0, 1), np.int64), np.array([capacity])
    for need in demand:
        choices = free // need + 1
        parent = np.repeat(np.arange(free.size), choices)
        count = np.arange(parent.size) - (np.cumsum(choices) - choices)[parent]
        counts, free = np.vstack([counts[:, parent], count]), free[parent] - need * count
    fits = free >= np.array(demand)[:, None]
    # Adding a customer keeps the order, so it pairs the states with room and those with one.
    above, below = np.zeros((2, *counts.shape), np.int32)
    for k in range(len(demand)):
        roomy, occupied = np.flatnonzero(fits[k]), np.flatnonzero(counts[k])
        above[k, roomy], below[k, occupied] = occupied, roomy
    return States(counts.astype(float), fits.astype(float), above, below)
