"""The Poincaré–Hopf check: in a bounded space that the flow stays in, the indices sum to 1."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.sums import Sums
from .._numerics.compiling import jit_briefly
from .equation import Equation
from .linearisation import Linearisation
from .roots import BATCH
from .scatter import Scatter
from .search import Search
from .structured import linearisation
from .tolerances import SAFETY

_MOST_FACES = 251  # beyond that, several are sampled at once. A prime misses the strides of a grid.


def index_sum(search: Search) -> int | None:
    """The sum over the roots found; None unless the theorem holds and all of them are simple."""
    scatter, roots = search.scatter, search.roots
    if search.continuum or search.full or not search.is_simple:
        return None
    if not (_is_bounded(scatter) and _is_trapping(scatter)):
        return None
    inside, _ = _on_boundary(
        search.equation, scatter.inside(BATCH), np.zeros((BATCH, scatter.anchor.size), bool)
    )
    centre, total = np.mean(np.asarray(inside), axis=0), 0
    for root in roots:
        low, high = root.x <= scatter.lower, root.x >= scatter.upper
        if np.any(low | high):
            # Push the flow slightly inward: a root on the boundary counts if that moves it inside.
            local = linearisation(search.equation, root.x)
            if not local.is_finite:
                return None
            moved = local.solve((root.x - centre)[:, None])[:, 0]
            if np.any((low & (moved < 0)) | (high & (moved > 0))):
                continue
        total += int(root.sign)
    return total


def _is_bounded(scatter: Scatter) -> bool:
    """Whether no direction within the bounds and the laws leads off to infinity."""
    open_ended = np.isinf(scatter.upper)
    if np.isinf(scatter.lower).any() or np.any(open_ended & ~scatter.shared):
        return False
    if not open_ended.any():
        return True
    if isinstance(laws := scatter.equation.laws, Sums):  # is each such entry in a sum?
        return bool(np.all(np.asarray(laws.conserved)[laws.groups.value] | ~open_ended))
    totals = Linearisation(scatter.equation, scatter.anchor).totals * scatter.scale
    if np.all(totals >= 0):
        return True
    from scipy.optimize import linprog

    totals /= np.abs(totals).max(axis=1, keepdims=True)
    ranges = [(0, float(is_open)) for is_open in open_ended]
    # Any such direction can be stretched until one of its entries is 1.
    return linprog(-1.0 * open_ended, A_eq=totals, b_eq=0 * totals[:, 0], bounds=ranges).fun > -0.5


def _is_trapping(scatter: Scatter) -> bool:
    """Whether the flow points inward at samples of every face."""
    n = scatter.anchor.size
    period = min(n, _MOST_FACES)
    for first in range(0, max(4 * period, 2 * BATCH), BATCH):
        chosen = (first + np.arange(BATCH))[:, None] % period == np.arange(n) % period
        states = scatter.on_faces(scatter.inside(BATCH), chosen)
        if not np.all(_on_boundary(scatter.equation, states, chosen)[1]):
            return False
    return True


@jit_briefly
def _on_boundary(equation: Equation, states: Any, pinned: Any) -> tuple[Array, Array]:
    """The states with the right totals and the pinned entries unmoved, and where the flow stays."""

    def examine(x: Array, pinned: Array) -> tuple[Array, Array]:
        bounds = tuple(jnp.where(pinned, x, bound) for bound in (equation.lower, equation.upper))
        x = eqx.tree_at(lambda e: (e.lower, e.upper), equation, bounds).restore(x)
        drift, slack = equation.drift(x), SAFETY * equation.noise(x)
        leaves = ((x <= equation.lower) & (drift < -slack)) | (
            (x >= equation.upper) & (drift > slack)
        )
        return x, equation.is_valid(x) & ~leaves.any()

    return jax.vmap(examine)(states, pinned)
