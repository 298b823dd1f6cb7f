"""The laws of a large model, as left null vectors of its Jacobian at one state."""

import warnings

import jax
import numpy as np

from .._linalg.dense import DENSE_LIMIT, factor_dense, plus_diagonal
from .._linalg.sparse import Split, factor_split
from .._model.dynamics import Dynamics
from .._model.kernels import (
    Kernels,
    dense_jacobian,
    rounded_drift,
    sparse_jacobian,
)
from .._model.sparse_rates import MANY_JUMPS
from .._numerics.arrays import EPS, Map, Tree, uniform
from .._numerics.tolerances import NEGLIGIBLE, TINY
from .laws import Groups
from .null_space import as_fractions

SAMPLES = 8  # states, beyond one for each law that is sought
MOST_ROWS = 64  # laws that are no sums of groups
_MOST_DENSE = 2 * DENSE_LIMIT  # states of one factorisation
_SHIFT = 1e-12  # of the diagonal: it makes the matrix regular, and is below any slow rate
_ITERATIONS = 3
_LEFT_OUT = (
    f"This large model conserves totals that cannot be taken into account: there are over "
    f"{MOST_ROWS}, or their coefficients are parameters. So its equilibria count as a continuum, "
    f"and a guess does not fix those totals. Build the model at these values, with constants as "
    f"the coefficients."
)


def scattered(tree: Tree, around_one: bool) -> Tree:
    """Each array, or else 1, times factors that are near 1 and all different."""
    random = np.random.default_rng(0)

    def scatter(array: np.ndarray) -> np.ndarray:
        return (1.0 if around_one else np.asarray(array)) * random.uniform(0.8, 1, np.shape(array))

    return jax.tree.map(lambda array: np.asarray(scatter(array)), tree)


def inner_states(dynamics: Dynamics, count: int) -> np.ndarray:
    """Flat states well inside the space, on the scale of the start."""
    start, region = np.asarray(dynamics.start).ravel(), dynamics.region
    spread = 1.0 if region.row_length else np.abs(start).mean() + (not start.any())
    u = np.array([uniform(start.shape, seed, np) for seed in range(count)])
    return jax.device_get(region).sample(0.2 + 0.6 * u, start, spread)


def inner_motions(kernels: Kernels, count: int) -> np.ndarray:
    states = inner_states(kernels.solved, count)
    motions = kernels(rounded_drift, states, EPS * np.abs(states))[0]
    return motions[np.isfinite(motions).all(axis=1)]


def dense_law_matrix(kernels: Kernels) -> np.ndarray | None:
    """One whose left null space holds the laws."""
    dynamics = kernels.solved
    if dynamics.size > _MOST_DENSE:
        return None
    if (jumps := dynamics.jumps) is not None and len(jumps) > MANY_JUMPS * dynamics.size:
        return -jumps.combine_squares(np.ones(len(jumps)))
    return kernels(dense_jacobian, inner_states(dynamics, 1)[0])[1]


def _inverse_iteration(matrix: Split | np.ndarray, pinned: np.ndarray) -> Map:
    """One step towards the left null space, on rows that are 0 where pinned.

    It keeps the length of a null vector, and shortens any other by about `_SHIFT`.
    """
    ones = np.ones(pinned.size)
    if isinstance(matrix, Split):
        sizes = matrix.pattern.product(abs(matrix.values), ones)
    else:
        sizes = abs(matrix) @ ones
    shift = np.where(pinned, 1, _SHIFT) * np.where(sizes > 0, sizes, sizes.mean() or 1)
    if isinstance(matrix, Split):
        values, left = matrix.values * ~pinned[matrix.pattern.rows], matrix.left * ~pinned
        free = Split(matrix.pattern, values, left, matrix.right)
        solve = factor_split(free.plus_diagonal(-shift), ones, EPS).solve_transposed
    else:
        solve = factor_dense(
            plus_diagonal(matrix * ~pinned[:, None], -shift), ones
        ).solve_transposed
    return lambda basis: solve(shift * basis) * ~pinned


def null_rows(
    kernels: Kernels, matrix: Split | np.ndarray | None, labels: np.ndarray
) -> np.ndarray | None:
    """The laws that are no sums, or None if the search fails. Over `MOST_ROWS` are only some.

    Inverse iteration gives a few vectors, among which the laws are the null space of the motions.
    Each is zero at the first entry of every conserved group.
    """
    if matrix is None or not all(np.isfinite(a).all() for a in jax.tree.leaves(matrix)):
        return None
    n = labels.size
    pinned = np.isin(np.arange(n), np.unique(labels, return_index=True)[1]) & (labels >= 0)
    step, random = _inverse_iteration(matrix, pinned), np.random.default_rng(0)
    for count in (SAMPLES, MOST_ROWS + 1):
        basis = random.standard_normal((count, n)) * ~pinned
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(step(basis).T)[0].T
        motions = inner_motions(kernels, count + SAMPLES)
        if len(motions) <= count or not np.isfinite(basis).all():
            return None
        motions /= np.linalg.norm(motions, axis=1, keepdims=True) + TINY
        _, singular, mixtures = np.linalg.svd(motions @ basis.T, full_matrices=False)
        if len(laws := mixtures[singular < NEGLIGIBLE] @ basis):
            # Beside a far faster entry, the motion of a slow one is as small as that of a law.
            _, lengths, images = np.linalg.svd(step(laws), full_matrices=False)
            laws = images[lengths > np.sqrt(_SHIFT)]
        if len(laws) < count:
            return _in_echelon_form(laws) if len(laws) else laws
    return laws


def hold_nearby(kernels: Kernels, rows: np.ndarray) -> np.ndarray:
    """Which of these laws hold at other parameter values too."""
    motions = inner_motions(scattered(kernels, False), 2)
    return np.all(np.abs(motions @ rows.T) <= NEGLIGIBLE * np.abs(motions) @ np.abs(rows.T), 0)


def _law_matrix(kernels: Kernels, groups: Groups | None) -> Split | np.ndarray | None:
    """Sparse, in the pattern that has room for `groups`; without those, dense."""
    if groups is None:
        return dense_law_matrix(kernels)
    return kernels(sparse_jacobian, inner_states(kernels.solved, 1)[0], fixed=(groups,))[1][0]


def present_rows(kernels: Kernels, groups: Groups | None, labels: np.ndarray) -> np.ndarray:
    """The laws that are no sums, at these parameter values: a zero rate may have added some.

    Those whose coefficients move with the parameters are left out, for they have no derivatives.
    """
    rows = null_rows(kernels, _law_matrix(kernels, groups), labels)
    if rows is None or not len(rows):
        return np.zeros((0, labels.size))
    holds = hold_nearby(kernels, rows) & (len(rows) <= MOST_ROWS)
    if holds.all():
        return rows
    if len(rows) <= MOST_ROWS:
        nearby = scattered(kernels, False)
        others = null_rows(nearby, _law_matrix(nearby, groups), labels)
        if others is not None and len(others) <= holds.sum():  # they break, and do not move
            return rows
    warnings.warn(_LEFT_OUT, stacklevel=2)
    return rows[holds]


def _in_echelon_form(laws: np.ndarray) -> np.ndarray:
    """With zeros for rounding errors, and fractions where it has them."""
    for k, law in enumerate(laws):
        pivot = np.argmax(np.abs(law) > np.abs(law).max() / 2)
        law /= law[pivot]
        laws -= np.outer(laws[:, pivot] * (np.arange(len(laws)) != k), law)
    return as_fractions(np.where(np.abs(laws) < NEGLIGIBLE, 0, laws), NEGLIGIBLE)
