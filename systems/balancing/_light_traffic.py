"""The light-traffic expansion (10), (14) of the queues on a ring, in exact arithmetic."""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, Literal, overload

import numpy as np

import meanfield as mf

from .. import _limits as limits
from .._arguments import whole
from .._tolerances import LAST_DIGITS
from ._contribution import Contribution, local_choice, rate_at, symmetries


@overload
def light_traffic_series(
    order: int, ring: int | None = None, contribution: Contribution | None = None,
    *, joint: Literal[False] = False,
) -> list[list[Fraction]]: ...  # fmt: skip
@overload
def light_traffic_series(
    order: int, ring: int, contribution: Contribution | None = None, *, joint: Literal[True]
) -> dict[tuple[int, ...], list[Fraction]]: ...
def light_traffic_series(
    order: int, ring: int | None = None, contribution: Contribution | None = None,
    *, joint: bool = False,
) -> Any:  # fmt: skip
    """The coefficients `[m][k]` of ρᵏ in πₘ, the chance that a queue holds m jobs.

    Args:
        order: the highest power of the load ρ, and so the highest m.
        ring: the number of queues; by default infinitely many.
        contribution: `contribution(n, i)` is the paper's cᵢ(n), the arrival rate at queue i, in
            units of the load, when the lengths are the tuple n. The default is local choice. It
            must treat all queues alike and, on the infinite ring, see only i and its neighbours.
        joint: give the paper's αₖ(n) instead, the coefficients `[n][k]` in the chance that the
            lengths are n. It needs a `ring`, and lists every n with at most `order` jobs.

    >>> light_traffic_series(4)[2]
    [Fraction(0, 1), Fraction(0, 1), Fraction(0, 1), Fraction(3, 2), Fraction(-11, 8)]
    >>> print(*light_traffic_series(3, ring=4, joint=True)[2, 1, 0, 0])
    0 0 0 3/8
    """
    order, function = whole(order, "order", 0), contribution or local_choice
    if joint and ring is None:
        raise mf.ModelError("The joint law depends on the number of queues. Pass ring.")
    # The k arrivals of a term touch at most k adjacent queues, so they cannot see a longer ring.
    endless = max(order + 1, 5)
    size = endless if ring is None else whole(ring, "ring")
    size = min(size, endless) if contribution is None and not joint else size
    count, remedy = math.comb(size + order, order), "Lower the order or the ring's size."
    limits.SERIES_STEPS.require(count // 2, remedy)
    limits.JOINT_SERIES.require(joint * count * (size + order), remedy)
    local = ring is None or contribution is None
    kind = symmetries(function, size, order)
    if local and not kind.local:
        raise mf.ModelError("contribution looks beyond a queue's neighbours: give a ring size.")
    states, up, down = _orbits(size, order, kind.mirrored)
    rates, unit = _rates(function, states[:-1], local and size >= 3)
    # Orbits are lumped, and all coefficients are integers over one denominator.
    denominator = (unit * math.lcm(*range(1, min(size, order) + 1))) ** (order * (order + 1) // 2)
    terms = _recursion(states, up, down, rates, unit, denominator)
    if joint:
        return _joint(list(terms), states, denominator, kind.mirrored)
    by_power = [[_holding(m, term, states) for m in range(order + 1)] for term in terms]
    return [[Fraction(total, denominator * size) for total in row] for row in zip(*by_power)]


def _recursion(
    states: list, up: list, down: list, rates: list, unit: int, denominator: int
) -> Iterator[list[np.ndarray]]:
    """For each power k, by (10) and (14): `[m][j]` is the sum of αₖ over orbit j of m jobs."""
    terms = [np.array([denominator], object)]
    yield terms
    for k in range(1, len(states)):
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
        yield terms


def _holding(m: int, term: list[np.ndarray], states: list) -> int:
    """The sum of the coefficients, each times the number of queues that hold m jobs."""
    return sum(t @ np.sum(s == m, axis=1).astype(object) for t, s in zip(term, states))


def _joint(terms: list, states: list, denominator: int, mirrored: bool) -> dict:
    series = {}
    for jobs, level in enumerate(states):
        for j, n in enumerate(map(tuple, level.tolist())):
            orbit = {n[i:] + n[:i] for i in range(len(n))}
            orbit |= {member[::-1] for member in orbit if mirrored}
            sums = [0] * jobs + [term[jobs][j] for term in terms[jobs:]]
            row = [Fraction(total, denominator * len(orbit)) for total in sums]
            series.update({member: list(row) for member in sorted(orbit)})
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
    value = rate_at(function, n, i)
    if not isinstance(value, (float, np.floating)):
        return Fraction(value if isinstance(value, Fraction) else int(value))
    simple = Fraction(float(value)).limit_denominator(10**5)  # 1/3 written as a float means 1/3
    if abs(simple - float(value)) > LAST_DIGITS:
        raise mf.ModelError(f"contribution gave {value}, no simple fraction. Return a Fraction.")
    return simple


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
