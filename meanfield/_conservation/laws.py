"""Linear conservation laws: sums over groups of entries, and rows of any coefficients."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from .._numerics.arrays import (
    EPS,
    AnyArray,
    Constant,
    constant,
    magnitude,
    matvec,
    namespace,
    while_loop,
)
from .._numerics.tolerances import TINY

ROUNDED = 256 * EPS  # a coefficient, or a motion, this far below the largest is rounding
LEAST_PIVOT = 1e-2  # of the largest coefficient: a smaller one has lost too many digits
_SHORT = 8  # entries of a row; XLA reduces many such rows far more slowly than it adds columns
_OPERATIONS = {"sum": "add", "max": "maximum", "min": "minimum"}


class Groups(Constant):
    """A partition of the entries. Its `value` has a label for each, from 0 on."""

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.value)

    @functools.cached_property
    def together(self) -> np.ndarray:
        """Whether two entries are in one group."""
        return self.value[:, None] == self.value

    @functools.cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        return np.argsort(self.value, kind="stable"), np.cumsum(self.sizes) - self.sizes

    def reduce(self, v: AnyArray, kind: str) -> AnyArray:
        """For each entry, the `"sum"`, the `"max"` or the `"min"` of its group."""
        xp, labels, count = namespace(v), self.value, self.sizes.size
        if xp is np:
            order, starts = self._sorted
            reduced = getattr(np, _OPERATIONS[kind]).reduceat(v.take(order, -1), starts, -1)
            return reduced.take(labels, -1)
        if not np.array_equal(labels, np.arange(labels.size) // (width := labels.size // count)):
            return getattr(jax.ops, f"segment_{kind}")(v.T, labels, count)[labels].T
        rows = v.reshape(*v.shape[:-1], count, width)
        if width <= _SHORT < count:
            columns = xp.moveaxis(rows, -1, 0)
            return functools.reduce(getattr(xp, _OPERATIONS[kind]), columns).repeat(width, -1)
        return getattr(xp, kind)(rows, axis=-1).repeat(width, -1)

    def first_largest(self, v: AnyArray) -> AnyArray:
        """For each entry, the place of the first largest entry of its group."""
        xp, n = namespace(v), self.value.size
        return self.reduce(xp.where(v < self.reduce(v, "max"), n, xp.arange(n)), "min")


class Samples(NamedTuple):
    """States whose drifts span the tangent space: a tangent v is Σ (readers·v)ₛ·drift(stateₛ).

    That holds in the entries that were sampled. Readers that are NaN refuse every derivative.
    """

    states: AnyArray
    readers: AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Laws:
    """The conserved linear functions of a flat state. Arrays may have the axis of a batch first."""

    rows: AnyArray  # one for each law that is no sum of a group; zeros stand for none
    units: AnyArray  # of the entries, in which the coefficients of the rows are of like size
    duals: AnyArray  # for each row, a move that changes that total alone, by 1
    count: AnyArray  # of the first rows, past which all are zero
    groups: Groups | None = dataclasses.field(default=None, metadata={"static": True})
    summed: AnyArray = None  # for each entry, whether the sum of its group is conserved
    samples: Samples | None = None  # if the coefficients may depend on the parameters
    sampled: Constant | None = dataclasses.field(default=None, metadata={"static": True})  # or all
    # Zeros, with the derivatives that turn the tangent space back as the parameters change. It has
    # a column for each sampled entry.
    turn: AnyArray = None

    @classmethod
    def of(
        cls, rows: AnyArray, groups: Groups | None = None, summed: AnyArray = None,
        units: AnyArray = None,
    ) -> "Laws":  # fmt: skip
        """With the duals that are shortest in `units`, if the rows have any."""
        xp, count = namespace(rows), rows.shape[-2]
        own = 1 / magnitude(rows, -2)[..., 0, :] if units is None else units
        laws = cls(rows, own, rows, count, groups, summed)
        if count:
            weights = xp.ones(own.shape) if units is None else units**2
            each = xp.moveaxis(rows, -2, 0)
            centred = each - laws.sums(weights * each) / (laws.sums(weights) + TINY)
            centred, moves = (xp.moveaxis(a, 0, -2) for a in (centred, weights * centred))
            gram = moves @ centred.mT
            laws.duals = xp.linalg.solve(gram + np.eye(count) * (gram == 0), moves)
        return laws

    @property
    def entries(self) -> np.ndarray | slice:
        """Those that were sampled."""
        return slice(None) if self.sampled is None else self.sampled.value

    @property
    def is_empty(self) -> bool:
        return self.groups is None and not self.rows.shape[-2]

    def __getitem__(self, members: AnyArray) -> "Laws":
        """Those of some members of a batch. Laws that all members share have no such axis."""
        if self.rows.ndim == 2:
            return self
        return jax.tree.map(lambda a: a[members] if np.ndim(a) else a, self)

    def sums(self, v: AnyArray) -> AnyArray:
        """For each entry, the sum of its group if that is conserved, and else 0."""
        if self.groups is None:
            return namespace(v).zeros_like(v)
        return namespace(v).where(self.summed, self.groups.reduce(v, "sum"), 0)

    def _mean(self, v: AnyArray) -> AnyArray:
        return self.sums(v) / (1 if self.groups is None else self.groups.sizes[self.groups.value])

    def turned(self, v: AnyArray) -> AnyArray:
        return v if self.turn is None else v - matvec(self.turn, v[..., self.entries])

    def normal(self, v: AnyArray) -> AnyArray:
        """The part of `v` that changes the conserved totals: a projection."""
        mean = self._mean(v := self.turned(v))
        if not self.rows.shape[-2]:
            return mean
        return mean + matvec(self.duals.mT, matvec(self.rows, v - mean))

    def capacity(self, x: AnyArray) -> AnyArray:
        """About how large each entry could be with the totals of `x`; 0 if it is in no law."""
        xp, sums = namespace(x), self.sums(abs(x))
        if not self.rows.shape[-2]:
            return sums
        weights = abs(self.echelon(x).rows if self.groups is None else self.rows)
        totals = matvec(weights, abs(x))[..., None]
        least = xp.where(weights > 0, totals / (weights + TINY), np.inf).min(axis=-2)
        if self.groups is not None:
            least = xp.minimum(least, xp.where(self.summed, sums, np.inf))
        return xp.where(least < np.inf, least, 0.0)

    def echelon(self, preference: AnyArray) -> "Echelon":
        """The form whose dependent entries are those where `preference` is largest."""
        xp, preference, rows = namespace(preference), abs(constant(preference)), self.rows
        heads = xp.zeros(preference.shape, bool)
        if self.groups is not None:
            first = self.groups.first_largest(preference)
            heads = self.summed & (first == np.arange(first.shape[-1]))
        if not rows.shape[-2]:
            return Echelon(self, heads, heads, rows, rows)
        rows = xp.broadcast_to(rows, (*preference.shape[:-1], *rows.shape[-2:]))
        if self.groups is not None:
            at_heads = xp.take_along_axis(rows, first[..., None, :], -1)
            rows = rows - self.summed[..., None, :] * at_heads
        units = self.units[..., None, :]
        weights = (preference + TINY)[..., None, :] / units
        rows, pivots = _eliminated(rows * units, weights, self.count)
        rows = rows / units * (pivots * units).sum(-1, keepdims=True)
        return Echelon(self, heads | pivots.any(-2), heads, 1.0 * pivots, rows)


class Echelon(NamedTuple):
    """The laws in reduced echelon form: each holds one `dependent` entry, which no other holds.

    So a law with a small total is not mixed with one that has a large total.
    """

    laws: Laws
    dependent: AnyArray
    heads: AnyArray  # the dependent entries of the groups
    pivots: AnyArray  # for each of the other laws, 1 at its dependent entry
    rows: AnyArray  # those laws

    def totals(self, v: AnyArray) -> AnyArray:
        """Each law's value, in the place of its dependent entry."""
        return self._combined(self.rows, self.laws.turned(v), -1)

    def bound(self, v: AnyArray) -> AnyArray:
        """The same with the absolute values of the coefficients."""
        return self._combined(abs(self.rows), v, 1)

    def _combined(self, rows: AnyArray, v: AnyArray, sign: int) -> AnyArray:
        if not rows.shape[-2]:
            return self.heads * self.laws.sums(v)
        own = matvec(self.pivots.mT, matvec(rows, v))
        return (
            own if self.laws.groups is None else own + self.heads * self.laws.sums(v + sign * own)
        )

    def tangent(self, free: np.ndarray) -> np.ndarray:
        """The change of the state that keeps the totals, from that of its free entries."""
        v = np.zeros((*free.shape[:-1], self.dependent.size))
        v[..., ~self.dependent] = free
        return v - self.totals(v)

    def transposed_totals(self, w: AnyArray) -> AnyArray:
        spread = self.laws.sums(self.heads * w)
        return spread + matvec(self.rows.mT, matvec(self.pivots, w - spread))

    def with_totals(self, v: AnyArray, equations: AnyArray) -> AnyArray:
        """`equations`, with the totals of `v` in the places of the dependent entries."""
        if self.laws.is_empty:
            return equations
        return namespace(equations).where(self.dependent, self.totals(v), equations)

    @property
    def matrix(self) -> AnyArray:
        """That of `totals`."""
        if self.laws.groups is None:
            return self.pivots.mT @ self.rows
        sums = self.heads[..., None] * self.laws.groups.together
        if not self.rows.shape[-2]:
            return sums
        return sums + (self.pivots.mT - sums @ self.pivots.mT) @ self.rows

    @property
    def coefficients(self) -> np.ndarray:
        """A row for each law."""
        return self.matrix[self.dependent]

    @property
    def basis(self) -> np.ndarray:
        """Of the tangent space: a column for each free entry, which moves no other free entry."""
        return (np.eye(self.dependent.size) - self.matrix)[:, ~self.dependent]


def _eliminated(rows: AnyArray, weights: AnyArray, count: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Gauss–Jordan elimination, and a mask of each row's pivot: its weightiest sound entry."""
    xp, numbers, index = (
        namespace(rows),
        np.arange(rows.shape[-2])[:, None],
        np.arange(rows.shape[-1]),
    )

    def eliminate(state: tuple) -> tuple:
        k, rows, pivots = state
        row = rows[..., k, :][..., None, :]
        sound = abs(row) > LEAST_PIVOT * abs(row).max(-1, keepdims=True)
        pivot = sound & (index == xp.where(sound, abs(row) * weights, -1).argmax(-1, keepdims=True))
        row = row / xp.where(pivot.any(-1, keepdims=True), (pivot * row).sum(-1, keepdims=True), 1)
        rows = xp.where(numbers == k, row, rows - (pivot * rows).sum(-1, keepdims=True) * row)
        return k + 1, rows, pivots | (pivot & (numbers == k))

    start = 0, rows, xp.zeros(rows.shape, bool)
    _, rows, pivots = while_loop(xp, lambda state: state[0] < count, eliminate, start)
    return xp.where(abs(rows) > ROUNDED, rows, 0.0), pivots
