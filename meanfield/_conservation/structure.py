"""What is found out once about a large model's equations: their sparsity, and their laws.

The laws are candidates. Each analysis checks them again, at the parameter values that it has, and
outside compiled code it looks for more.
"""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np

from .. import _limits as limits
from .._errors import is_traced
from .._linalg.dense import DENSE_LIMIT, factor_dense, plus_diagonal
from .._linalg.sparse import Split, factor_split
from .._linalg.sparsity import DENSE_UP_TO, sparsity_of
from .._model.dynamics import Dynamics
from .._model.kernels import (
    Kernels,
    dense_jacobian,
    drift,
    jacobian_product,
    rounded_drift,
    sparse_jacobian,
)
from .._model.spaces import Simplex
from .._model.sparse_rates import MANY_JUMPS
from .._numerics.arrays import EPS, Constant, Map, Tree, uniform
from .._numerics.compiling import once, result_shapes, untransformed
from .._numerics.tolerances import NEGLIGIBLE, TINY
from .laws import Groups
from .null_space import as_fractions

_MOST_SEARCHED = 1024  # states, up to which a singular value decomposition can find every law
_SAMPLES = 8  # states, beyond one for each law that is sought
_MOST_ROWS = 64  # laws that are no sums of groups
_MOST_LAYERS = 8  # a flat state may hold this many arrays of one length
_MOST_DENSE = 2 * DENSE_LIMIT  # states of one factorisation
_CROWDED = 320  # jumps that change an entry, on average: with more, the Jacobian is not sparse
_SHIFT = 1e-12  # of the diagonal: it makes the matrix regular, and is below any slow rate
_LEFT_OUT = (
    f"This large model conserves totals that cannot be taken into account: there are over "
    f"{_MOST_ROWS}, or their coefficients are parameters. So its equilibria count as a continuum, "
    f"and a guess does not fix those totals. Build the model at these values, with constants as "
    f"the coefficients."
)


class Structure(NamedTuple):
    # Of an implicit step, if the Jacobian is sparse plus low rank with the laws among its rows.
    step_cost: float | None = None
    # The candidates: sums of groups, and other rows. Without groups, laws are sought each time.
    groups: Groups | None = None
    rows: Constant = Constant(np.zeros(0))
    rates_cancel: bool = False  # whether a small population keeps a total that its jumps change


def structure_of(dynamics: Dynamics) -> Structure | None:
    """A builder's is found with the model, and a large class's when it is first needed."""
    if (known := dynamics.model._known_structure()) or dynamics.size <= DENSE_UP_TO:
        return known
    return once(_at_generic_values, dynamics)


def is_structured(dynamics: Dynamics) -> bool:
    """Whether the Jacobian is large, and sparse plus low rank."""
    return (found := structure_of(dynamics)) is not None and found.step_cost is not None


def require_size(dynamics: Dynamics, dense: limits.Limit, remedy: str) -> None:
    """Refuse a model that is too large for a search: for a `dense` one, if it has no structure."""
    limits.STRUCTURED.require(dynamics.size, remedy)
    if dynamics.size > dense.most and not is_structured(dynamics):
        dense.require(
            dynamics.size,
            "The Jacobian was not found to be sparse plus low rank, so each step of Newton's "
            f"method would factor it as a dense matrix. {remedy}",
        )


def declared_laws(dynamics: Dynamics) -> tuple[Groups | None, np.ndarray] | None:
    """The conserved sums and the other rows, if the model has no laws to be searched for."""
    model, none = dynamics.model, np.zeros((0, dynamics.size))
    if declared := model._declared_laws():
        return Groups(declared[0].value), none if declared[1] is None else declared[1].value
    rows = _simplex_rows(dynamics)
    # A further law would make a continuum of the equilibria that a reduction lists one by one.
    by_reduction = (rows or dynamics.size > DENSE_UP_TO) and dynamics.reduction
    return (rows, none) if by_reduction or not model._may_conserve else None


def _simplex_rows(dynamics: Dynamics) -> Groups | None:
    simplex = result_shapes(_is_on_simplex, dynamics)
    return Groups(np.arange(dynamics.size) // dynamics.shape[-1]) if simplex else None


def _is_on_simplex(dynamics: Dynamics) -> tuple:
    return (0,) * isinstance(dynamics.space, Simplex)


def _scattered(tree: Tree, around_one: bool) -> Tree:
    """Each array, or else 1, times factors that are near 1 and all different."""
    random = np.random.default_rng(0)

    def scatter(array: np.ndarray) -> np.ndarray:
        return (1.0 if around_one else np.asarray(array)) * random.uniform(0.8, 1, np.shape(array))

    return jax.tree.map(lambda array: np.asarray(scatter(array)), tree)


def _at_generic_values(dynamics: Dynamics) -> Structure | None:
    generic = dynamics.with_params(_scattered(dynamics.params, True))
    return find_structure(dynamics if declared_laws(dynamics) else generic)


def find_structure(dynamics: Dynamics) -> Structure | None:
    """None for a small model with nothing to note. Values that are traced become generic ones."""
    is_large = dynamics.size > DENSE_UP_TO
    if is_large and (declared := declared_laws(dynamics)):
        return Structure(_step_cost(dynamics, declared[0]), declared[0])
    if not is_large and (len(dynamics.shape) < 2 or dynamics.jumps is None):
        return None
    known = jax.tree.map(lambda a: _scattered(a, True) if is_traced(a) else a, dynamics)
    with untransformed(), np.errstate(all="ignore"):
        if is_large:
            return _search(Kernels(known))
        return Structure(rates_cancel=True) if _rates_keep_a_column(Kernels(known)) else None


def _step_cost(dynamics: Dynamics, groups: Groups | None) -> float | None:
    x = jax.ShapeDtypeStruct((dynamics.size,), float)
    sparsity = jax.eval_shape(lambda x: sparsity_of(lambda y: drift(dynamics, y), x, groups), x)
    return sparsity and sparsity.step_cost


def _rates_keep_a_column(kernels: Kernels) -> bool:
    """Whether a population's drift keeps the sum of a column, though its jumps do not."""
    shape, jumps = kernels.dynamics.shape, kernels.dynamics.jumps
    assert jumps is not None
    labels, motions = np.arange(math.prod(shape)) % shape[-1], _motions(kernels, _SAMPLES)
    changed = np.any(jumps.matrix @ np.eye(shape[-1])[labels], axis=0)
    moving = np.bincount(labels, np.abs(motions).sum(axis=0)) > 0
    return bool(np.any(_conserves(motions, labels) & changed & moving))


def _search(kernels: Kernels) -> Structure:
    dynamics, motions = kernels.dynamics, _motions(kernels, _SAMPLES)
    simplex, searchable = _simplex_rows(dynamics), dynamics.size <= _MOST_SEARCHED
    groups = simplex or _best_groups(dynamics, motions)
    matrix: Split | np.ndarray | None
    matrix, cost = _checked_jacobian(kernels, groups)
    if matrix is None and (simplex or not searchable):
        matrix = _dense_law_matrix(kernels)
    summed = _conserves(motions, groups.value)[groups.value] | bool(simplex)
    found = _null_rows(kernels, matrix, np.where(summed, groups.value, -1))
    found = None if found is None or len(found) > _MOST_ROWS else found
    rows = np.zeros((0, dynamics.size)) if found is None else found
    holds = _hold_nearby(kernels, rows) if len(rows) else np.zeros(0, bool)
    if searchable and (found is None or not holds.all()):
        return Structure()
    return Structure(cost, groups, Constant(rows[holds]))


def _states(dynamics: Dynamics, count: int) -> np.ndarray:
    """Flat states well inside the space, on the scale of the start."""
    start, region = np.asarray(dynamics.start).ravel(), dynamics.region
    spread = 1.0 if region.row_length else np.abs(start).mean() + (not start.any())
    u = np.array([uniform(start.shape, seed, np) for seed in range(count)])
    return jax.device_get(region).sample(0.2 + 0.6 * u, start, spread)


def _motions(kernels: Kernels, count: int) -> np.ndarray:
    states = _states(kernels.solved, count)
    motions = kernels(rounded_drift, states, EPS * np.abs(states))[0]
    return motions[np.isfinite(motions).all(axis=1)]


def _conserves(motions: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each label, whether the sum of its entries stays."""
    stays = np.full(labels.max() + 1, len(motions) > 0)
    for v in motions:
        stays &= np.abs(np.bincount(labels, v)) <= NEGLIGIBLE * np.bincount(labels, np.abs(v))
    return stays


def _best_groups(dynamics: Dynamics, motions: np.ndarray) -> Groups:
    """The partition with the most conserved sums. Else one sum, which a zero rate may conserve."""
    index, shape = np.arange(n := dynamics.size), dynamics.shape
    layers = [k for k in range(2, _MOST_LAYERS + 1) if n % k == 0]
    periods = {
        *layers,
        *(n // k for k in layers),
        *(math.prod(shape[i:]) for i in range(len(shape))),
    }
    partitions = [0 * index, dynamics.model._groups()]
    partitions += [labels for period in sorted(periods) for labels in divmod(index, period)]
    return Groups(max(partitions, key=lambda labels: _conserves(motions, labels).sum()))


def _checked_jacobian(kernels: Kernels, groups: Groups) -> tuple[Split | None, float | None]:
    """It, and the cost of a step with it, if it is sparse and agrees with a product by JAX."""
    dynamics, (x,) = kernels.dynamics, _states(kernels.dynamics, 1)
    if dynamics.jumps is not None and dynamics.jumps.matrix.nnz > _CROWDED * x.size:
        return None, None
    if (found := kernels(sparse_jacobian, x, fixed=(groups,))[1]) is None:
        return None, None
    (matrix, sparsity), v = found, uniform(x.shape, 1, np)
    error = np.abs(matrix @ v - kernels(jacobian_product, x, v))
    wrong = np.any(error > NEGLIGIBLE * (abs(matrix) @ v))
    return (None, None) if wrong else (matrix, sparsity.step_cost)


def _dense_law_matrix(kernels: Kernels) -> np.ndarray | None:
    """One whose left null space holds the laws."""
    dynamics = kernels.solved
    if dynamics.size > _MOST_DENSE:
        return None
    if (jumps := dynamics.jumps) is not None and len(jumps) > MANY_JUMPS * dynamics.size:
        return -jumps.combine_squares(np.ones(len(jumps)))
    return kernels(dense_jacobian, _states(dynamics, 1)[0])[1]


def _inverse_iteration(matrix: Split | np.ndarray, pinned: np.ndarray) -> Map:
    """One step towards the left null space, on orthonormal rows that are 0 where pinned."""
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
    return lambda basis: np.linalg.qr((solve(shift * basis) * ~pinned).T)[0].T


def _null_rows(
    kernels: Kernels, matrix: Split | np.ndarray | None, labels: np.ndarray
) -> np.ndarray | None:
    """The laws that are no sums, or None if the search fails. Over `_MOST_ROWS` are only some.

    Inverse iteration gives a few vectors, among which the laws are the null space of the motions.
    Each is zero at the first entry of every conserved group.
    """
    if matrix is None or not all(np.isfinite(a).all() for a in jax.tree.leaves(matrix)):
        return None
    n = labels.size
    pinned = np.isin(np.arange(n), np.unique(labels, return_index=True)[1]) & (labels >= 0)
    iterate, random = _inverse_iteration(matrix, pinned), np.random.default_rng(0)
    for count in (_SAMPLES, _MOST_ROWS + 1):
        basis = iterate(iterate(iterate(random.standard_normal((count, n)) * ~pinned)))
        motions = _motions(kernels, count + _SAMPLES)
        if len(motions) <= count or not np.isfinite(basis).all():
            return None
        motions /= np.linalg.norm(motions, axis=1, keepdims=True) + TINY
        _, singular, mixtures = np.linalg.svd(motions @ basis.T, full_matrices=False)
        if len(laws := mixtures[singular < NEGLIGIBLE] @ basis) < count:
            return _in_echelon_form(iterate(laws)) if len(laws) else laws
    return laws


def _hold_nearby(kernels: Kernels, rows: np.ndarray) -> np.ndarray:
    """Which of these laws hold at other parameter values too."""
    motions = _motions(_scattered(kernels, False), 2)
    return np.all(np.abs(motions @ rows.T) <= NEGLIGIBLE * np.abs(motions) @ np.abs(rows.T), 0)


def _law_matrix(kernels: Kernels, structure: Structure) -> Split | np.ndarray | None:
    if structure.step_cost is None:
        return _dense_law_matrix(kernels)
    return kernels(sparse_jacobian, _states(kernels.solved, 1)[0], fixed=(structure.groups,))[1][0]


def present_rows(kernels: Kernels, structure: Structure, labels: np.ndarray) -> np.ndarray:
    """The laws that are no sums, at these parameter values: a zero rate may have added some.

    Those whose coefficients move with the parameters are left out, for they have no derivatives.
    """
    rows = _null_rows(kernels, _law_matrix(kernels, structure), labels)
    if rows is None or not len(rows):
        return np.zeros((0, labels.size))
    holds = _hold_nearby(kernels, rows) & (len(rows) <= _MOST_ROWS)
    if holds.all():
        return rows
    if len(rows) <= _MOST_ROWS:
        nearby = _scattered(kernels, False)
        others = _null_rows(nearby, _law_matrix(nearby, structure), labels)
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
