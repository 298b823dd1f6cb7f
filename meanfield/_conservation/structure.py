"""What is found out once about a large model's equations: their sparsity, and their laws.

The laws are candidates. Each analysis checks them again, at the parameter values that it has, and
outside compiled code it looks for more.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from .. import _limits as limits
from .._errors import is_traced
from .._linalg.sparse import Split
from .._linalg.sparsity import DENSE_UP_TO, SHORT_GROUP, sparsity_of
from .._model.dynamics import Dynamics
from .._model.kernels import (
    Kernels,
    drift,
    jacobian_product,
    sparse_jacobian,
)
from .._model.spaces import Simplex
from .._numerics.arrays import Constant, uniform
from .._numerics.compiling import once, result_shapes, untransformed
from .._numerics.tolerances import NEGLIGIBLE
from .laws import Groups
from .null_vectors import (
    MOST_ROWS,
    SAMPLES,
    conserves,
    dense_law_matrix,
    inner_motions,
    inner_states,
    nearby_models,
    null_rows,
    scattered,
    sort_rows,
)

_MOST_SEARCHED = 1024  # entries, among which a singular value decomposition can find every law
_MOST_SAMPLED = 2**23  # such entries × states: the samples, which are whole states, fill the memory
_MOST_LAYERS = 8  # a flat state may hold this many arrays of one length
_CROWDED = 320  # jumps that change an entry, on average: with more, the Jacobian is not sparse


class Structure(NamedTuple):
    # Of an implicit step, if the Jacobian is sparse plus low rank with the laws among its rows.
    step_cost: float | None = None
    # The candidates: sums of groups, and other rows. Without groups, laws are sought each time.
    groups: Groups | None = None
    rows: Constant = Constant(np.zeros(0))
    rates_cancel: bool = False  # whether a small population keeps a total that its jumps change
    # For each entry, whether it may be in a law that has to be found again at the present values.
    unsure: Constant = Constant(np.zeros((), bool))

    @property
    def is_sampled(self) -> bool:
        """Whether there are such entries, and few enough for a search among them."""
        unsure = self.unsure.value
        return bool(0 < unsure.sum() <= min(_MOST_SEARCHED, _MOST_SAMPLED // unsure.size))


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


def _at_generic_values(dynamics: Dynamics) -> Structure | None:
    generic = dynamics.with_params(scattered(dynamics.params, True))
    return find_structure(dynamics if declared_laws(dynamics) else generic)


def find_structure(dynamics: Dynamics) -> Structure | None:
    """None for a small model with nothing to note. Values that are traced become generic ones."""
    is_large = dynamics.size > DENSE_UP_TO
    if is_large and (declared := declared_laws(dynamics)):
        return Structure(_step_cost(dynamics, declared[0]), declared[0])
    if not is_large and (len(dynamics.shape) < 2 or dynamics.jumps is None):
        return None
    known = jax.tree.map(lambda a: scattered(a, True) if is_traced(a) else a, dynamics)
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
    labels, motions = np.arange(math.prod(shape)) % shape[-1], inner_motions(kernels, SAMPLES)
    changed = np.any(jumps.matrix @ np.eye(shape[-1])[labels], axis=0)
    moving = np.bincount(labels, np.abs(motions).sum(axis=0)) > 0
    return bool(np.any(conserves(motions, labels) & changed & moving))


def _search(kernels: Kernels, given: Groups | None = None) -> Structure:
    dynamics = kernels.dynamics
    simplex, searchable = _simplex_rows(dynamics), dynamics.size <= _MOST_SEARCHED
    groups = given or simplex or _best_groups(dynamics, inner_motions(kernels, SAMPLES))
    matrix: Split | np.ndarray | None
    matrix, cost = _checked_jacobian(kernels, groups)
    if matrix is None and (simplex or not searchable):
        matrix = dense_law_matrix(kernels)
    labels = summed_labels(kernels, groups)
    rows = null_rows(kernels, matrix, labels)
    if rows is None or len(rows) > MOST_ROWS:
        if searchable:
            return Structure()
        rows = np.zeros((0, dynamics.size))
    fixed, _, unsure = sort_rows(kernels, None if cost is None else groups, labels, rows)
    own = _with_short_laws(groups, labels, [*(fixed != 0), unsure])
    if cost and not given and own != groups and (better := _search(kernels, own)).step_cost:
        return better
    return Structure(cost, groups, Constant(fixed), unsure=Constant(unsure))


def _with_short_laws(groups: Groups, labels: np.ndarray, supports: list[np.ndarray]) -> Groups:
    """The few entries of a law become a group, which gives the law room in the sparse part.

    Without it that part may be singular, as at an epidemic's end, and Woodbury's formula is poor.
    """
    own = groups.value.copy()
    for support in supports:
        support = support | np.isin(own, own[support & (own < 0)])
        if 0 < support.sum() <= SHORT_GROUP and np.all(labels[support] < 0):
            own[support] = min(own.min(), 0) - 1
    return Groups(np.unique(own, return_inverse=True)[1]) if own.min() < 0 else groups


def summed_labels(kernels: Kernels, groups: Groups) -> np.ndarray:
    """For each entry, its group if that sum is conserved at nearby values too, and else −1."""
    if _simplex_rows(kernels.solved):
        return groups.value
    models = kernels, nearby_models(kernels)[0]
    motions = np.vstack([inner_motions(model, SAMPLES) for model in models])
    return np.where(conserves(motions, groups.value)[groups.value], groups.value, -1)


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
    return Groups(max(partitions, key=lambda labels: conserves(motions, labels).sum()))


def _checked_jacobian(kernels: Kernels, groups: Groups) -> tuple[Split | None, float | None]:
    """It, and the cost of a step with it, if it is sparse and agrees with a product by JAX."""
    dynamics, (x,) = kernels.dynamics, inner_states(kernels.dynamics, 1)
    if dynamics.jumps is not None and dynamics.jumps.matrix.nnz > _CROWDED * x.size:
        return None, None
    if (found := kernels(sparse_jacobian, x, fixed=(groups,))[1]) is None:
        return None, None
    (matrix, sparsity), v = found, uniform(x.shape, 1, np)
    error = np.abs(matrix @ v - kernels(jacobian_product, x, v))
    wrong = np.any(error > NEGLIGIBLE * (abs(matrix) @ v))
    return (None, None) if wrong else (matrix, sparsity.step_cost)
