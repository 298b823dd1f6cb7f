"""Contribution functions cᵢ(n): the arrival rate at queue i of a ring, when its lengths are n."""

import functools
import itertools
import math
import random
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

import meanfield as mf

from .. import _limits as limits
from .._tolerances import LAST_DIGITS

Contribution = Callable[[tuple[int, ...], int], Any]

_SAMPLES = 2000  # states on which a function's symmetries are tested
_TEST_RING = 7  # queues: enough that some are neither neighbours nor next to one


def local_choice(n: tuple[int, ...], i: int) -> Fraction:
    """The paper's (1)."""
    return Fraction(sum((n[i] < m) + (n[i] <= m) for m in (n[i - 1], n[(i + 1) % len(n)])), 2)


def rate_at(function: Contribution, n: Any, i: int) -> Any:
    value = function(tuple(n), i)
    if not isinstance(value, (int, float, Fraction, np.number)) or not 0 <= value < math.inf:
        raise mf.ModelError(f"contribution({tuple(n)}, {i}) is {value!r}, but must be a rate.")
    return value


class Symmetries(NamedTuple):
    local: bool  # whether it reads only the queue and its two neighbours
    mirrored: bool  # whether it treats left and right alike


def symmetries(function: Contribution, size: int, jobs: int) -> Symmetries:
    """As seen on sampled states of up to so many jobs. It must treat all queues alike."""

    def is_same(value: Any, n: list[int], i: int) -> bool:
        other = rate_at(function, n, i)
        if any(isinstance(rate, (float, np.floating)) for rate in (value, other)):
            return math.isclose(value, other, rel_tol=LAST_DIGITS)
        return value == other

    draw, local, mirrored = random.Random(0), True, True
    for _ in range(_SAMPLES):
        busy = draw.choices(range(draw.randint(1, size)), k=draw.randint(0, jobs))
        n, i = [busy.count(queue) for queue in range(size)], draw.randrange(size)
        value, turned = rate_at(function, n, i), n[i:] + n[:i]
        if not is_same(value, turned, 0):
            raise mf.ModelError(f"contribution must treat all queues alike, but not at {n}, {i}.")
        local &= is_same(value, [m * (j < 2 or j == size - 1) for j, m in enumerate(turned)], 0)
        mirrored &= is_same(value, n[::-1], size - 1 - i)
    return Symmetries(local, mirrored)


@functools.lru_cache(4)
def tabulated(function: Contribution, levels: int) -> np.ndarray:
    """The rate `[left, own, right]` of a function that is local and mirrored."""
    limits.CONTRIBUTION_LEVELS.require(levels, "Lower the load.")
    if not callable(function):
        raise mf.ModelError("contribution must be a function of the lengths n and a queue i.")
    if not all(symmetries(function, _TEST_RING, 2 * levels)):
        raise mf.ModelError(
            "contribution must read only a queue and its two neighbours, and treat those two "
            "alike. For any other, write the N lengths as a mf.population, and simulate it at n=1."
        )
    table, rest = np.empty((levels,) * 3), (0,) * (_TEST_RING - 3)
    for left, right in itertools.combinations_with_replacement(range(levels), 2):
        rates = [rate_at(function, (left, own, right, *rest), 1) for own in range(levels)]
        table[left, :, right] = table[right, :, left] = rates
    return table
