"""From a search and a proof to the roots that `equilibria` lists, and the sentence on them."""

from typing import NamedTuple

import numpy as np

from .._display.tables import format_value
from .._model.dynamics import Dynamics
from .._numerics.arrays import rows_of
from .._proof.intervals import Interval
from .._proof.problem import problem_of
from .._proof.proof import Proof, prove
from .._roots.attempt import Method
from .._roots.search import Search, roots_from
from .._roots.tolerances import SAFETY
from .._roots.verify import Root


class Proved(NamedTuple):
    roots: list[tuple[Root, Interval | None]]  # each with its enclosure, if it has one
    undecided: list[Interval]
    grounds: str


def proved_roots(reduced: Dynamics, drift: list, search: Search) -> Proved:
    equation = search.equation
    laws = equation.laws.echelon(equation.scale).coefficients
    proof = prove(
        problem_of(reduced, drift, equation.anchor, laws),
        equation.scale,
        np.reshape([root.x for root in search.roots], (-1, len(drift))),
        np.array([root.simple for root in search.roots], bool),
        search.continuum or not search.is_simple,
    )
    roots: list[tuple[Root, Interval | None]] = [
        (root, None)
        for root, owner in zip(search.roots, proof.owners)
        if owner < 0 and proof.undecided
    ]
    undecided = list(proof.undecided)
    for i, box in enumerate(proof.enclosures):
        if i in proof.owners:
            roots.append((search.roots[proof.owners.index(i)], box))
            continue
        root = rows_of(roots_from(equation, [(box.centre, Method.NEWTON)]), 0)
        if root.verified and np.all(
            np.abs(root.x - box.centre) <= box.radius + SAFETY * root.error
        ):
            roots.append((root._replace(simple=True), box))
        elif equation.is_valid(box.centre) or not np.isfinite(equation.drift(box.centre)).all():
            undecided.append(box)  # the drift as float64 computes it has no root there
    return Proved(roots, undecided, _grounds(proof, len(undecided)))


def unproved_roots(search: Search, why: str) -> Proved:
    """The search's own, with the whole space left undecided."""
    space = Interval(*map(np.array, (search.equation.region.lower, search.equation.region.upper)))
    text = f"undecided: these are the equilibria that the search found. {why}"
    return Proved([(root, None) for root in search.roots], [space], text)


def _grounds(proof: Proof, undecided: int) -> str:
    if undecided:
        why = "There may be a multiple root, a continuum, or a drift that is not smooth."
        why = f"The budget ended first. {why}" if proof.out_of_budget else why
        boxes = "1 box" if undecided == 1 else f"{undecided} boxes"
        text = f"undecided: there may be more equilibria in the {boxes} of `undecided`. {why}"
    else:
        text = "proof: each enclosure holds exactly one equilibrium, and there is no other"
        text += " in a box." if proof.region else "."
    if proof.region:
        lower, upper = map(format_value, proof.region)
        text += f" No bound on the roots was found, so only the box from {lower} to {upper} counts."
    if proof.sampled_laws:
        text += " The conservation laws were found from samples, and are taken as true."
    return text
