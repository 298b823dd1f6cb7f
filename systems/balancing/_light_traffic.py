"""The light-traffic expansion (10), (14) of the queues on a ring, in exact arithmetic."""

import itertools
import math
import random
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

import meanfield as mf

from .. import _limits as limits
from .._arguments import whole
from .._tolerances import LAST_DIGITS

Contribution = Callable[[tuple[int, ...], int], Any]


def _local_choice(n: tuple[int, ...], i: int) -> Fraction:
    """The contribution function (1)."""
    return sum(Fraction((n[i] < m) + (n[i] <= m), 2) for m in (n[i - 1], n[(i + 1) % len(n)]))  # type: ignore[return-value]


def light_traffic_series(
    order: int, ring: int | None = None, contribution: Contribution | None = None
) -> list[list[Fraction]]:
    """The coefficients `[m][k]` of ρᵏ in πₘ, the chance that a queue holds m jobs.

    Args:
        order: the highest power of the load ρ, and so the highest m.
        ring: the number of queues; by default infinitely many.
        contribution: `contribution(n, i)` is the paper's cᵢ(n), the arrival rate at queue i, in
            units of the load, when the lengths are the tuple n. The default is local choice. It
            must treat all queues alike and, on the infinite ring, see only i and its neighbours.

    >>> light_traffic_series(4)[2]
    [Fraction(0, 1), Fraction(0, 1), Fraction(0, 1), Fraction(3, 2), Fraction(-11, 8)]
    """
    order, function = whole(order, "order", 0), contribution or _local_choice
    # The k arrivals of a term touch at most k adjacent queues, so they cannot see a longer ring.
    endless = max(order + 1, 5)
    size = endless if ring is None else whole(ring, "ring")
    size = min(size, endless) if contribution is None else size
    limits.SERIES_STEPS.require(
        math.comb(size + order, order) // 2, "Lower the order or the ring's size."
    )
    local = ring is None or contribution is None
    mirrored = _check(function, size, order, local)
    states, up, down = _orbits(size, order, mirrored)
    rates, unit = _rates(function, states[:-1], local and size >= 3)

    # Orbits are lumped, and all coefficients are integers over one denominator.
    denominator = (unit * math.lcm(*range(1, min(size, order) + 1))) ** (order * (order + 1) // 2)
    terms = [np.array([denominator], object)]
    series = [[Fraction(m == 0)] for m in range(order + 1)]
    for k in range(1, order + 1):
        last, terms = terms, [np.zeros(len(level), object) for level in states[: k + 1]]
        for m in range(k, 0, -1):
            if m < k:
                terms[m] -= last[m] * rates[m].sum(axis=1)
            _spread(terms[m], up[m - 1], last[m - 1], rates[m - 1])
            terms[m] //= unit
            if m < k:
                _spread(terms[m], down[m + 1], terms[m + 1], states[m + 1] > 0)
            terms[m] //= np.count_nonzero(states[m], axis=1).astype(object)
        terms[0][0] = -sum(level.sum() for level in terms[1:])
        for m, row in enumerate(series):
            total = sum(t @ np.sum(s == m, axis=1).astype(object) for t, s in zip(terms, states))
            row.append(Fraction(total, denominator * size))
    return series


def _spread(into: np.ndarray, targets: np.ndarray, mass: np.ndarray, weights: np.ndarray) -> None:
    source, queue = np.nonzero((mass != 0)[:, None] & (weights != 0))
    np.add.at(into, targets[source, queue], mass[source] * weights[source, queue].astype(object))


def _orbits(size: int, order: int, mirrored: bool) -> tuple[list, list, list]:
    """By number of jobs: a state of each orbit, and the orbits with a job more, or less, at i."""
    base = order + 1
    powers = np.array([base**i for i in range(size)], np.int64 if base**size < 2**63 else object)
    turns = [np.roll(powers, shift) for shift in range(size)]
    turns += [turn[::-1] for turn in turns] * mirrored

    def neighbours(level: np.ndarray, step: int) -> np.ndarray:
        least = None
        for turn in turns:
            keys = (level.astype(powers.dtype) @ turn)[:, None] + step * turn
            least = keys if least is None else np.minimum(least, keys)
        return np.asarray(least)

    keys, states, up, down = np.zeros(1, powers.dtype), [np.zeros((1, size), int)], [], [None]
    for _ in range(order):
        lower = keys
        keys, targets = np.unique(neighbours(states[-1], 1), return_inverse=True)
        up.append(targets.reshape(-1, size))
        states.append((keys[:, None] // powers % base).astype(np.int16))
        down.append(np.searchsorted(lower, neighbours(states[-1], -1)))  # type: ignore[arg-type]
    return states, up, down


def _exact(function: Contribution, n: Any, i: int) -> Fraction:
    value = function(tuple(n), i)
    if not isinstance(value, (int, float, Fraction, np.number)) or not 0 <= value < math.inf:
        raise mf.ModelError(f"contribution({tuple(n)}, {i}) is {value!r}, but must be a rate.")
    if not isinstance(value, (float, np.floating)):
        return Fraction(value if isinstance(value, Fraction) else int(value))
    simple = Fraction(float(value)).limit_denominator(10**5)  # 1/3 written as a float means 1/3
    if abs(simple - float(value)) > LAST_DIGITS:
        raise mf.ModelError(f"contribution gave {value}, no simple fraction. Return a Fraction.")
    return simple


def _check(function: Contribution, size: int, order: int, local: bool) -> bool:
    """Test the assumptions on sampled states. True if the function also has mirror symmetry."""
    draw, mirrored = random.Random(0), True
    for _ in range(2000):
        busy = draw.choices(range(draw.randint(1, size)), k=draw.randint(0, order))
        n, i = [busy.count(queue) for queue in range(size)], draw.randrange(size)
        value, turned = _exact(function, n, i), n[i:] + n[:i]
        if value != _exact(function, turned, 0):
            raise mf.ModelError(f"contribution must treat all queues alike, but not at {n}, {i}.")
        near = [m * (j < 2 or j == size - 1) for j, m in enumerate(turned)]
        if local and value != _exact(function, near, 0):
            raise mf.ModelError("contribution looks beyond a queue's neighbours: give a ring size.")
        mirrored &= value == _exact(function, n[::-1], size - 1 - i)
    return mirrored


def _rates(function: Contribution, states: list, local: bool) -> tuple[list, int]:
    """The contributions at each state as integers, and their common denominator."""
    if not states:
        return [], 1
    every, top = np.concatenate(states), len(states)
    size = every.shape[1]
    if local:
        triples = list(itertools.product(range(top), repeat=3))
        values = [_exact(function, (b, c, *[0] * (size - 3), a), 0) for a, b, c in triples]
        which = np.ravel_multi_index(
            (np.roll(every, 1, 1), every, np.roll(every, -1, 1)), [top] * 3
        )
    else:
        values = [_exact(function, n, i) for n in every.tolist() for i in range(size)]
        which = np.arange(every.size).reshape(every.shape)
    unit = math.lcm(*{value.denominator for value in values})
    rates = np.array([int(value * unit) for value in values], object)[which]
    return np.split(rates, np.cumsum([len(level) for level in states[:-1]])), unit
