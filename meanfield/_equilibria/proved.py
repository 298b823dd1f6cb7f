"""From a search and a proof to the roots that `equilibria` lists, and the sentence on them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._display.tables import format_value
from .._model.dynamics import Dynamics
from .._numerics.compiling import jit_briefly
from .._proof.intervals import Interval
from .._proof.problem import problem_of
from .._proof.proof import Proof, prove
from .equation import Equation
from .search import Search
from .verify import Root


class Proved(NamedTuple):
    roots: list[tuple[Root, Interval | None]]  # each with its enclosure, if it has one
    undecided: list[Interval]
    grounds: str


@jit_briefly
def _laws(equation: Equation) -> tuple[Array, Array]:
    echelon = equation.laws.echelon(equation.scale)
    return jax.vmap(echelon.totals, 0, 1)(jnp.eye(equation.anchor.size)), echelon.dependent


@jit_briefly
def _residual(equation: Equation, x: Any) -> tuple[Array, Array]:
    return abs(equation.drift(x)).max(), equation.is_valid(x)


def proved_roots(reduced: Dynamics, drift: list, search: Search) -> Proved:
    equation, (rows, dependent) = search.equation, map(np.asarray, _laws(search.equation))
    proof = prove(
        problem_of(reduced, drift, np.asarray(equation.anchor), rows[dependent]),
        np.asarray(equation.scale),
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
        residual, valid = _residual(equation, x := box.centre)
        if not np.isfinite(residual):
            undecided.append(box)
        elif valid:  # else some rate is negative there
            roots.append((Root(x, True, True, box.radius, 0 * x, residual, 0.0), box))
    return Proved(roots, undecided, _grounds(proof, len(undecided)))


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
