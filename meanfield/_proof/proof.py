"""The proof as a whole: cover the state space, and decide each box that is left."""

import dataclasses

import numpy as np

from .._numerics.tolerances import ROUNDING
from . import intervals as iv
from .cover import Cover, joined
from .intervals import Interval
from .isolate import Judge
from .problem import Problem

_BUDGET = 1.6e9  # steps on a box: about a minute
_FIRST_TRY = 0.04  # the share for an unbounded space as a whole, or where a root is singular
_REACH = 100  # the box that stands in for such a space is this many times the greatest root
_MOST_DECIDED = 2000  # small boxes; more than this are the marks of a continuum
_MOST_LISTED = 64  # undecided boxes; more are merged into larger ones


@dataclasses.dataclass(frozen=True)
class Proof:
    """Every root within `region` is the only one of an enclosure, or lies in an undecided box."""

    enclosures: list[Interval]
    owners: list[int]  # the enclosure of each root that the search found, or −1
    undecided: list[Interval]
    region: Interval | None  # None for the whole space
    out_of_budget: bool
    sampled_laws: bool


@np.errstate(all="ignore")
def prove(
    problem: Problem,
    scale: np.ndarray,
    found: np.ndarray,
    simple: np.ndarray,
    hopeless: bool,
) -> Proof:
    """`found` has the search's roots, and `simple` says which are. They only guide the proof."""
    space = problem.space
    greatest = np.abs(found).max(axis=0, initial=0)
    sizes = np.where(greatest > 0, greatest, scale)
    covers = [Cover(case, space, sizes) for case in problem.system({}).cases(sizes)]
    _share_out(covers, _FIRST_TRY * _BUDGET)
    region = _region(covers, space, np.maximum(sizes, scale))
    for cover in covers if region else ():
        cover.confine(region)  # type: ignore[arg-type]
    _share_out(covers, _BUDGET * (_FIRST_TRY if hopeless else 1))

    judge, size = Judge(problem, sizes), sizes.size
    small = joined((cover.small for cover in covers), size)
    small, untried = small.at(slice(_MOST_DECIDED)), small.at(slice(_MOST_DECIDED, None))
    boxes = joined([Interval(found, found), small.at(~judge.is_excluded(small))], size)
    enclosures, owners = judge.isolate(boxes)
    # A root of the search counts against the proof, unless it is one by rounding alone. Floats may
    # have a root where real numbers have none: 1/(1 + 1/x) is zero at x = 0.
    refuted = judge.is_defined(boxes) & judge.is_excluded(boxes)
    refuted[: len(found)] &= ~simple
    unfinished = joined((cover.open for cover in covers), size)
    left = joined([unfinished, untried, boxes.at((owners < 0) & ~refuted)], size)
    return Proof(
        [Interval(*ends) for ends in zip(*enclosures)],
        owners[: len(found)].tolist(),
        _merged(left),
        region,
        len(unfinished.lower) > 0,
        problem.sampled,
    )


def _share_out(covers: list[Cover], budget: float) -> None:
    while budget > 0 and (busy := [cover for cover in covers if len(cover.open.lower)]):
        budget -= sum(cover.refine(budget / len(busy)) for cover in busy)


def _region(covers: list[Cover], space: Interval, sizes: np.ndarray) -> Interval | None:
    """A box with round ends that holds the roots so far, unless all roots have been bounded."""
    small = joined((cover.small for cover in covers), sizes.size)
    boxes = joined([small, *(cover.open for cover in covers)], sizes.size)
    if np.isfinite(boxes).all():
        return None
    narrow = np.all(small.radius <= ROUNDING**0.5 * np.abs(small.centre) + sizes, axis=1)
    ends = np.vstack([sizes, *small.at(narrow), *np.nan_to_num(space, posinf=0, neginf=0)])
    reach = 10 ** np.ceil(np.log10(_REACH * np.abs(ends).max(axis=0)))
    return iv.meet(space, Interval(-reach, reach))


def _merged(boxes: Interval) -> list[Interval]:
    """A few boxes that hold these. The groups part at gaps, and then in the middle."""
    groups = [boxes] if len(boxes.lower) else []
    done: list[Interval] = []
    while groups and len(groups) + len(done) < _MOST_LISTED:
        group = groups.pop(0)
        if (first := _part_of(group)) is None:
            done.append(group)
        else:
            groups += [group.at(first), group.at(~first)]
    return [Interval(g.lower.min(axis=0), g.upper.max(axis=0)) for g in done + groups]


def _part_of(boxes: Interval) -> np.ndarray | None:
    """Those before the widest gap in any direction, or else one half if they are far from a box."""
    order = np.argsort(boxes.lower, axis=0)
    lower, upper = (np.take_along_axis(end, order, axis=0) for end in boxes)
    reached, whole = np.maximum.accumulate(upper), upper.max(axis=0) - lower[0]
    gaps = np.nan_to_num((lower[1:] - reached[:-1]) / (whole + np.abs(lower[0])), nan=-1.0)
    if gaps.size and gaps.max() > ROUNDING**0.5:
        k, axis = np.unravel_index(gaps.argmax(), gaps.shape)
        return boxes.lower[:, axis] <= lower[k, axis]
    spread = np.nan_to_num(np.ptp(boxes.centre, axis=0) / (whole + np.abs(lower[0])))
    if np.count_nonzero(spread > ROUNDING**0.25) < 2:
        return None
    centres = boxes.centre[:, np.argmax(spread)]
    return centres < (centres.min() + centres.max()) / 2
