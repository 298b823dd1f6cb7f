"""The laws of a large model, as left null vectors of its Jacobian at one state."""

from typing import NamedTuple

import jax
import numpy as np
import scipy

from .._linalg.dense import DENSE_LIMIT, factor_dense, plus_diagonal
from .._linalg.sparse import Split, factor_split
from .._model.dynamics import Dynamics
from .._model.kernels import (
    Kernels,
    dense_jacobian,
    rounded_drift,
    sparse_jacobian,
    start_and_region,
)
from .._model.sparse_rates import MANY_JUMPS
from .._numerics.arrays import EPS, Map, Tree, uniform
from .._numerics.tolerances import NEGLIGIBLE, TINY
from .laws import Groups
from .null_space import as_fractions
from .sampling import CHECKS, are_kept, motions_at, telling_states

SAMPLES = 8  # states, beyond one for each law that is sought
MOST_ROWS = 64  # laws that are no sums of groups
_MOST_DENSE = 2 * DENSE_LIMIT  # states of one factorisation
_SHIFT = 1e-12  # of the diagonal: it makes the matrix regular, and is below any slow rate
_ITERATIONS = 3
_MOST_NEIGHBOURS = 64  # entries beside those of a law, in which it may have lost a coefficient


class Sorted(NamedTuple):
    """Null vectors, by what can be done with them at other parameter values."""

    fixed: np.ndarray  # rows that are laws there too, or else give way to none
    moving: np.ndarray  # rows whose coefficients are parameters
    unsure: np.ndarray  # for each entry, whether it may be in one that moves, or that lacks digits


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


def conserves(motions: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each label, whether the sum of its entries stays."""
    stays = np.full(labels.max() + 1, len(motions) > 0)
    for v in motions:
        stays &= np.abs(np.bincount(labels, v)) <= NEGLIGIBLE * np.bincount(labels, np.abs(v))
    return stays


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


def _first_entries(labels: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(labels.size), np.unique(labels, return_index=True)[1]) & (labels >= 0)


def null_rows(
    kernels: Kernels, matrix: Split | np.ndarray | None, labels: np.ndarray
) -> np.ndarray | None:
    """The laws that are no sums, or None if the search fails. Over `MOST_ROWS` are only some.

    Inverse iteration gives a few vectors, among which the laws are the null space of the motions.
    Each is zero at the first entry of every conserved group.
    """
    if matrix is None or not all(np.isfinite(a).all() for a in jax.tree.leaves(matrix)):
        return None
    n, pinned = labels.size, _first_entries(labels)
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


def law_matrix(kernels: Kernels, groups: Groups | None) -> Split | np.ndarray | None:
    """Sparse, in the pattern that has room for `groups`; without those, dense."""
    if groups is None:
        return dense_law_matrix(kernels)
    return kernels(sparse_jacobian, inner_states(kernels.solved, 1)[0], fixed=(groups,))[1][0]


def nearby_models(kernels: Kernels) -> list[Kernels]:
    """At other parameter values: with those that are zero kept so, and with those moved too."""
    others, ones = scattered(kernels, False), scattered(kernels, True)
    if all(map(np.all, jax.tree.leaves(others))):
        return [others]
    return [others, jax.tree.map(lambda a, one: np.where(a == 0, one, a), others, ones)]


def _hold(kernels: Kernels, rows: np.ndarray) -> np.ndarray:
    """Which of these are laws, but for their last digits."""
    motions = inner_motions(kernels, 2)
    return np.all(np.abs(motions @ rows.T) <= NEGLIGIBLE * np.abs(motions) @ np.abs(rows.T), 0)


def _hold_exactly(kernels: Kernels, rows: np.ndarray) -> np.ndarray:
    start, region, _ = kernels(start_and_region, np.zeros(0))
    motions = motions_at(kernels, region, telling_states(region, start, CHECKS))
    return are_kept(scipy.sparse.csr_array(rows), *motions)


def sort_rows(
    kernels: Kernels, groups: Groups | None, labels: np.ndarray, rows: np.ndarray
) -> Sorted:
    """Compare the `rows` from `null_rows` with those at other parameter values."""
    moves, unsure = np.zeros(len(rows), bool), np.zeros(labels.size, bool)
    for nearby in nearby_models(kernels):
        # A coefficient of zero makes its law look like a plain sum.
        sums = np.where(conserves(inner_motions(nearby, 2), labels + 1)[labels + 1], labels, -1)
        if (holds := _hold(nearby, rows)).all() and np.array_equal(sums, labels):
            continue
        others = null_rows(nearby, law_matrix(nearby, groups), sums)
        if others is None or len(others) > holds.sum():  # else they break, and do not move
            moves |= ~holds
            unsure |= others is not None and others[~_hold(kernels, others)].any(axis=0)
            labels = np.where(np.isin(labels, labels[unsure]), sums, labels)
    fixed = ~moves & _hold_exactly(kernels, rows) if len(rows) else moves
    if unsure.any() or not fixed.all():
        unsure = _with_neighbours(law_matrix(kernels, groups), unsure | rows[~fixed].any(axis=0))
        # Each other law keeps an entry to itself, so that it is not found a second time.
        unsure[np.argmax(np.abs(rows[fixed]) * (np.count_nonzero(rows, axis=0) == 1), 1)] = False
    return Sorted(rows[fixed], rows[moves], unsure & ~_first_entries(labels))


def _with_neighbours(matrix: Split | np.ndarray | None, entries: np.ndarray) -> np.ndarray:
    """What one entry of a law reads, another reads too, or nothing could cancel.

    So those that read the same are added, and then taken away if they alone read something.
    """
    assert matrix is not None
    reads = jax.tree.map(lambda a: 1.0 * (a != 0), matrix)
    readers = reads.transposed_product if isinstance(reads, Split) else reads.T.dot
    found = entries
    for _ in range(_MOST_NEIGHBOURS):
        more = found | (reads @ readers(1.0 * found) > 0)
        if not found.sum() < more.sum() <= entries.sum() + _MOST_NEIGHBOURS:
            break
        found = more
    while (alone := found & ~entries & (reads @ (1.0 * (readers(1.0 * found) == 1)) > 0)).any():
        found = found & ~alone
    return found


def _in_echelon_form(laws: np.ndarray) -> np.ndarray:
    """With zeros for rounding errors, and fractions where it has them."""
    for k, law in enumerate(laws):
        pivot = np.argmax(np.abs(law) > np.abs(law).max() / 2)
        law /= law[pivot]
        laws -= np.outer(laws[:, pivot] * (np.arange(len(laws)) != k), law)
    return as_fractions(np.where(np.abs(laws) < NEGLIGIBLE, 0, laws), NEGLIGIBLE)
