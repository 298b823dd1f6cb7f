"""The mean of a rate, over neighbours that are independent draws from one distribution."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, ops

from .. import _limits as limits
from .._model.params import Params
from .rules import Rule


def count_compositions(totals: Any, parts: int) -> int:
    return sum(math.comb(total + parts - 1, parts - 1) for total in totals)


class Compositions(NamedTuple):
    """Every way to split each of some totals into a number of parts."""

    counts: np.ndarray
    owners: np.ndarray  # which total each row splits
    ways: np.ndarray  # the multinomial coefficients

    def probabilities(self, shares: Array) -> Array:
        """Powers are taken by squaring, so that 0⁰ and its derivatives are as a polynomial's."""
        powers = jnp.ones(self.counts.shape)
        for bit in range(int(self.counts.max()).bit_length()):
            powers, shares = (
                powers * jnp.where(self.counts >> bit & 1, shares, 1.0),
                shares * shares,
            )
        return functools.reduce(jnp.multiply, powers.T) * self.ways


@functools.lru_cache(16)
def compositions(totals: tuple[int, ...], parts: int) -> Compositions:
    """In lexicographic order, for each total in turn."""
    remedy = "Use lower degrees, or a rule that is linear in the counts."
    limits.NEIGHBOURHOODS.require(count_compositions(totals, parts), remedy)
    limits.DEGREE_BITS.require(max(totals) * math.log2(parts), remedy)
    owners, left = np.arange(len(totals)), np.array(totals)
    counts, ways = np.zeros((len(totals), 0), int), np.ones(len(totals))
    for _ in range(parts - 1):
        rows = np.repeat(np.arange(left.size), left + 1)
        taken = np.arange(rows.size) - (np.cumsum(left + 1) - left - 1)[rows]
        ways = ways[rows] * scipy.special.comb(left[rows], taken)
        counts, owners, left = np.c_[counts[rows], taken], owners[rows], left[rows] - taken
    return Compositions(np.c_[counts, left], owners, ways)


def read_parts(rule: Rule, states: int) -> tuple[np.ndarray, np.ndarray]:
    """The states that the rule reads, each as a part, and one part for all the others: as rows that
    sum shares into parts, and as rows that stand for the parts' counts."""
    read = np.eye(states)[list(rule.reads)]
    if len(read) == states:
        return read, read
    others = 1 - read.sum(axis=0)
    return np.vstack([read, others]), np.vstack([read, np.eye(states)[np.argmax(others)]])


def mean_rate(
    rule: Rule, params: Params, degrees: tuple[int, ...], shares: Array, known: Any = None
) -> Array:
    """For each degree. `known` is a unit vector for the state of a neighbour that is given."""
    if known is not None:
        degrees = tuple(max(k, 1) for k in degrees)  # an isolated node is at the end of no edge
    drawn, known = tuple(k - (known is not None) for k in degrees), 0.0 if known is None else known
    if rule.is_affine:
        return rule.rates(np.array(drawn)[:, None] * shares + known, np.array(degrees), params)
    sums, stands = read_parts(rule, shares.size)
    table = compositions(drawn, len(sums))
    rates = rule.rates(table.counts @ stands + known, np.array(degrees)[table.owners], params)
    terms = table.probabilities(sums @ shares) * rates
    return ops.segment_sum(terms, table.owners, len(degrees), indices_are_sorted=True)


def telling_counts(rule: Rule, degrees: tuple[int, ...], states: int) -> np.ndarray:
    """Neighbourhoods among which is any one where the rate is negative."""
    if rule.is_affine:
        return np.kron(np.array(degrees)[:, None], np.eye(states))
    stands = read_parts(rule, states)[1]
    return compositions(degrees, len(stands)).counts @ stands
