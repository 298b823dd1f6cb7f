"""The Poincaré–Hopf check: in a bounded space that the flow stays in, the indices sum to 1."""

import dataclasses

import numpy as np
import scipy

from .._jacobians.dense import Dense
from .equation import Equation
from .search import Search
from .starts import BATCH, Scatter
from .tolerances import SAFETY

_MOST_FACES = 251  # beyond that, several are sampled at once. A prime misses the strides of a grid.


@np.errstate(all="ignore")
def index_sum(search: Search) -> int | None:
    """The sum over the roots found; None unless the theorem holds and all of them are simple."""
    equation, scatter = search.equation, search.scatter
    if search.continuum or search.full or not search.is_simple:
        return None
    if not (_is_bounded(equation) and _is_trapping(scatter)):
        return None
    centre, total = equation.restore(scatter.inside(BATCH)).mean(axis=0), 0
    for root in search.roots:
        low, high = root.x <= scatter.lower, root.x >= scatter.upper
        if np.any(low | high):
            # Push the flow slightly inward: a root on the boundary counts if that moves it inside.
            jacobian = equation.linearise(root.x).jacobian
            if not jacobian.is_finite and Dense(jacobian.dense(root.x.size)).has_steep_loop:
                return None
            moved = equation.solve(root.x, centre - root.x)
            if np.any((low & (moved < 0)) | (high & (moved > 0))):
                continue
        total += int(root.sign)
    return total


def _is_bounded(equation: Equation) -> bool:
    """Whether no direction within the bounds and the laws leads off to infinity."""
    laws, open_ended = equation.laws, np.isinf(equation.region.upper)
    if np.isinf(equation.region.lower).any() or np.any(open_ended & ~equation.shared):
        return False
    if not open_ended.any() or (laws.groups is not None and np.all(laws.summed | ~open_ended)):
        return True
    totals = laws.echelon(equation.anchor).coefficients * equation.scale
    if np.all(totals >= 0):
        return True
    totals /= np.abs(totals).max(axis=1, keepdims=True)
    ranges = [(0, float(is_open)) for is_open in open_ended]
    # Any such direction can be stretched until one of its entries is 1.
    return (
        scipy.optimize.linprog(
            -1.0 * open_ended, A_eq=totals, b_eq=0 * totals[:, 0], bounds=ranges
        ).fun
        > -0.5
    )


def _is_trapping(scatter: Scatter) -> bool:
    """Whether the flow points inward at samples of every face."""
    equation, n = scatter.equation, scatter.anchor.size
    period = min(n, _MOST_FACES)
    for first in range(0, max(4 * period, 2 * BATCH), 2 * BATCH):
        on_face = (first + np.arange(2 * BATCH))[:, None] % period == np.arange(n) % period
        x = scatter.on_faces(scatter.inside(2 * BATCH), on_face)
        lower, upper = (np.where(on_face, x, bound) for bound in (scatter.lower, scatter.upper))
        face = dataclasses.replace(equation.region, lower=lower, upper=upper)
        x = dataclasses.replace(equation, region=face).restore(x)
        drift, noise = equation.drift(x), SAFETY * equation.noise(x)
        leaves = ((x <= scatter.lower) & (drift < -noise)) | (
            (x >= scatter.upper) & (drift > noise)
        )
        if leaves.any() or not equation.is_valid(x).all():
            return False
    return True
