"""The one numerical method for laws: the null space of a table of motions, in any units."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import AnyArray, magnitude, namespace, while_loop
from .._numerics.tolerances import NEGLIGIBLE, ROUNDING
from .laws import LEAST_PIVOT, ROUNDED, Groups, Laws

_MOST_RESCALINGS = 4
_DENOMINATOR = 720_720  # divisible by 1 to 16: coefficients that are such fractions are made exact


class NullSpace(NamedTuple):
    """Of the motions, with each row and each column brought to size 1."""

    row_sizes: AnyArray
    units: AnyArray  # the sizes of the columns
    normals: AnyArray  # an orthonormal basis as the first rows, and then rows of zeros
    readers: AnyArray  # the pseudo-inverse, transposed

    @property
    def laws(self) -> Laws:
        """In NumPy they are as few as can be, and exact where they are plainly meant to be."""
        xp, count = namespace(self.normals), (self.normals != 0).any(-1).sum(-1).max()
        normals = self.normals[..., :count, :] if xp is np else self.normals
        laws = Laws(normals / self.units, self.units[..., 0, :], normals * self.units, count)
        return _simplified(laws) if xp is np and normals.ndim == 2 else laws


def null_space(motions: AnyArray, terms: AnyArray) -> NullSpace:
    """The vectors that are orthogonal to every row of `motions`, up to rounding.

    `terms` has the size of what cancels in each entry. There are no fewer rows than columns.
    """
    xp, units = namespace(motions), _geometric_mean(terms)

    def rescale(state: tuple) -> tuple:
        count, units, _, _ = state
        found = _in_units(motions, terms, units)
        if xp is np and not found.normals.any():
            return count, units, False, found
        units, needed = _better_units(motions, terms, found)
        return count + 1, units, needed.any() & (count < _MOST_RESCALINGS), found

    square = motions[..., : motions.shape[-1], :]
    blank = NullSpace(motions[..., :1], units, square, motions)
    return while_loop(xp, lambda state: state[2], rescale, (1, units, True, blank))[3]


def polished(found: NullSpace, motions: AnyArray, terms: AnyArray) -> Laws:
    """The laws, found again among just the entries that they hold, if a coefficient is small.

    The motions of the other entries may swamp those that show it. Compiled code leaves this out.
    """
    if namespace(motions) is not np or not _better_units(motions, terms, found)[1].any():
        return found.laws
    held = np.any(np.abs(found.normals) > ROUNDED, axis=tuple(range(motions.ndim - 1)))
    if held.all():
        return found.laws
    own = null_space(motions[..., held], terms[..., held])
    if not np.array_equal(*((space.normals != 0).any(-1).sum(-1) for space in (own, found))):
        return found.laws
    units, normals = found.units.copy(), np.zeros_like(found.normals)
    units[..., held], normals[..., : held.sum(), held] = own.units, own.normals
    return found._replace(units=units, normals=normals).laws


def _in_units(motions: AnyArray, terms: AnyArray, units: AnyArray) -> NullSpace:
    xp, row_sizes = namespace(motions), magnitude(terms / units, -1)
    units = magnitude(terms / row_sizes, -2)
    u, singular, vt = xp.linalg.svd(motions / row_sizes / units, full_matrices=False)
    null = (singular <= ROUNDED * xp.maximum(singular[..., :1], 1))[..., None]
    readers = u @ xp.where(null, 0.0, vt / singular[..., None])
    return NullSpace(row_sizes, units, xp.where(null, vt, 0.0)[..., ::-1, :], readers)


def _geometric_mean(terms: AnyArray) -> AnyArray:
    """Of each column's positive entries."""
    xp = namespace(terms)
    logs = xp.log(xp.where(terms > 0, terms, 1.0)).sum(-2, keepdims=True)
    return xp.exp(logs / xp.maximum((terms > 0).sum(-2, keepdims=True), 1))


def _better_units(
    motions: AnyArray, terms: AnyArray, found: NullSpace
) -> tuple[AnyArray, AnyArray]:
    """Units in which the laws' coefficients are alike, and whether those are needed.

    A small coefficient has few correct digits. One that is lost altogether shows in motions that
    break a law by far more than the rounding of the entries that it does hold.
    """
    xp, factors = namespace(motions), 1 / found.row_sizes / found.units
    sizes = xp.sqrt((found.normals**2).sum(-2, keepdims=True))
    held = sizes > ROUNDED
    small = (held & (sizes < LEAST_PIVOT * sizes.max(-1, keepdims=True))).any(-1, keepdims=True)
    units, normals = found.units / xp.where(held, sizes, 1.0), held * found.normals
    gross = (held * terms * factors).sum(-1, keepdims=True)
    leaks = abs(motions * factors @ normals.mT @ normals)
    broken = (leaks > NEGLIGIBLE * gross).any(-1, keepdims=True)
    lost = ~small & ~held & (broken & (terms > 0)).any(-2, keepdims=True)
    missing = _geometric_mean(broken * terms / magnitude(held * terms / units, -1))
    return xp.where(lost, missing, units), small | lost


def _simplified(laws: Laws) -> Laws:
    """Plain sums of separate entries become groups, which need no elimination."""
    if laws.is_empty:
        return laws
    rows = as_fractions(laws.echelon(laws.units).rows, ROUNDING)
    if not np.isin(rows, (0, 1)).all() or rows.sum(axis=0).max() > 1:
        laws.rows = rows
        centred = rows * laws.units
        laws.duals = np.linalg.solve(centred @ centred.T, centred) * laws.units
        return laws
    summed = rows.any(axis=0)
    return Laws.of(rows[:0], Groups(np.where(summed, rows.argmax(axis=0), len(rows))), summed)


def as_fractions(rows: np.ndarray, tolerance: float) -> np.ndarray:
    """Each row as simple fractions of its least coefficient, if it is that near to such."""
    whole = rows / np.where(rows != 0, np.abs(rows), np.inf).min(axis=1, keepdims=True)
    for denominator in (_DENOMINATOR, 1):
        exact = np.round(whole * denominator) / denominator + 0.0
        near = np.all(np.abs(exact - whole) <= tolerance * np.abs(whole), axis=1, keepdims=True)
        rows = np.where(
            near & (np.abs(whole).max(axis=1, keepdims=True) < _DENOMINATOR), exact, rows
        )
    return rows
