"""Running the replicas of a system's own simulator, with a progress bar and a way to stop."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import meanfield as mf

from . import _limits as limits
from ._arguments import whole

# Yields, now and then, how far it is from 0 to 1 and a function that gives what it has so far.
Replica = Callable[[np.random.Generator], Iterator[tuple[float, Callable[[], Any]]]]


def read_replicas(replicas: Any) -> int:
    limits.REPLICAS.require(
        count := whole(replicas, "replicas"), "Ask for fewer, and longer, runs."
    )
    return count


def run_replicas(replica: Replica, seed: Any, count: int, title: str) -> list:
    """The result of each replica or, after Ctrl-C, what those that had begun have so far.

    Asking for more replicas leaves the first ones unchanged.
    """
    from tqdm import tqdm

    if not isinstance(seed, (int, np.integer)) or seed < 0:
        raise mf.ModelError(f"seed is {seed!r}, but must be a whole number of at least 0.")
    parent = np.random.default_rng(seed)
    results: list[Callable] = []
    style = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(None, title, count, delay=2, leave=False, miniters=0, bar_format=style) as bar:
        try:
            for number in range(count):
                for share, so_far in replica(*parent.spawn(1)):
                    results[number:] = [so_far]
                    bar.update(number + share - bar.n)
        except KeyboardInterrupt:
            if not results:
                raise
            warnings.warn("Interrupted. The result holds what was done.", stacklevel=3)
    return [so_far() for so_far in results]
