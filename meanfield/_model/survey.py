"""What is found out once about a large model's equations: their structure, and their laws.

The laws are candidates. Each analysis checks them again, at the parameter values that it has.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _limits as limits
from .._errors import is_traced
from .._numerics.arrays import Constant, uniform
from .._numerics.compiling import jit, jit_briefly, once
from .._numerics.linear import DENSE_LIMIT, matrix_of
from .._numerics.sparse import Split, factor_on_host
from .._numerics.structure import DENSE_UP_TO, split_jacobian, structure_of
from .._numerics.tolerances import NEGLIGIBLE, TINY
from .dynamics import Dynamics
from .spaces import Simplex
from .sparse_rates import MANY_JUMPS

SEARCH_LIMIT = 1024  # states, up to which a singular value decomposition can find every law
_SAMPLES = 8  # states, beyond one for each law that is sought
_MOST_FURTHER = 64  # laws that are no sums of groups
_MOST_LAYERS = 8  # a flat state may hold this many arrays of one length
_MOST_DENSE = 2 * DENSE_LIMIT  # states of one factorisation
_CROWDED = 320  # jumps that change an entry, on average: with more, the Jacobian is not sparse
_SHIFT = 1e-12  # of the diagonal: it makes the matrix regular, and is below any slow rate
_DENOMINATOR = 720_720  # divisible by 1 to 16: coefficients that are such fractions are made exact


class Survey(NamedTuple):
    # That of a `Structure`, if the Jacobian has one even with the laws among its rows; or else 0.
    step_cost: float
    groups: Constant | None  # a label for each entry, such that the sums by label may be conserved
    further: Constant | None  # a row for each other law
    final: bool  # else the laws are too many or move with the parameters, and are sought each time

    @property
    def structured(self) -> bool:
        return self.step_cost > 0


def survey_of(dynamics: Dynamics) -> Survey | None:
    """None for a small model. A builder's is made with the model, and a class's when first used."""
    if dynamics.size <= DENSE_UP_TO:
        return None
    return dynamics.model._surveyed() or once(_at_generic_values, dynamics)


def is_structured(dynamics: Dynamics) -> bool:
    return (found := survey_of(dynamics)) is not None and found.structured


def require_size(dynamics: Dynamics, dense: limits.Limit, remedy: str) -> None:
    """Refuse a model that is too large for a search: for a `dense` one, if it has no structure."""
    limits.STRUCTURED.require(dynamics.size, remedy)
    if dynamics.size > dense.most and not is_structured(dynamics):
        dense.require(
            dynamics.size,
            "The Jacobian was not found to be sparse plus low rank, so each step of Newton's "
            f"method would factor it as a dense matrix. {remedy}",
        )


def _at_generic_values(dynamics: Dynamics) -> Survey:
    if known := _without_search(dynamics):
        return known
    return survey(dynamics.with_params(_scattered(dynamics.params, lambda value: 1.0)))


def _scattered(tree: Any, base: Any) -> Any:
    """Each array as `base` of it, times factors that are near 1 and all different."""
    random = np.random.default_rng(0)
    return jax.tree.map(lambda a: base(a) * random.uniform(0.8, 1, np.shape(a)), tree)


def _known(dynamics: Dynamics) -> Dynamics:
    """With generic values for any that a transformation hides."""
    return jax.tree.map(lambda a: _scattered(a, lambda _: 1.0) if is_traced(a) else a, dynamics)


def survey(dynamics: Dynamics) -> Survey:
    known = _known(dynamics)
    with jax.core.eval_context():
        return _without_search(known) or _search(known)


def rates_keep_a_column(dynamics: Dynamics) -> bool:
    """Whether a small population's drift keeps the sum of a column, though its jumps do not."""
    if len(dynamics.shape) < 2 or dynamics.size > DENSE_UP_TO or dynamics.jumps is None:
        return False
    labels, known = np.arange(dynamics.size) % dynamics.shape[-1], _known(dynamics)
    changed = np.any(dynamics.jumps.matrix @ np.eye(dynamics.shape[-1])[labels], axis=0)
    with jax.core.eval_context():
        motions = _sampled_motions(known, _SAMPLES)
    moving = np.bincount(labels, np.abs(motions).sum(axis=0)) > 0
    return bool(np.any(_conserves(motions, labels) & changed & moving))


def _rows(dynamics: Dynamics) -> Constant | None:
    simplex = isinstance(dynamics.space, Simplex)
    return Constant(np.arange(dynamics.size) // dynamics.shape[-1]) if simplex else None


def _without_search(dynamics: Dynamics) -> Survey | None:
    """A further law would make a continuum of the equilibria that a reduction lists one by one."""
    model = dynamics.model
    if not (declared := model._declared_laws()) and model._may_conserve and not dynamics.reduction:
        return None
    groups, further = declared or (_rows(dynamics), None)
    return Survey(_step_cost(dynamics, groups), groups, further, True)


def _search(dynamics: Dynamics) -> Survey:
    rows, motions = _rows(dynamics), _sampled_motions(dynamics, _SAMPLES)
    groups, searchable = rows or _best_groups(dynamics, motions), dynamics.size <= SEARCH_LIMIT
    crowded = dynamics.jumps is not None and dynamics.jumps.matrix.nnz > _CROWDED * dynamics.size
    found = None if crowded else _jacobian(dynamics, groups)
    if cost := found[2] if found and found[1] else 0.0:
        matrix = jax.device_get(found[0])  # type: ignore[index]
    else:
        matrix = None if searchable and not rows else _dense_law_matrix(dynamics)
    conserved = _conserves(motions, groups.value)[groups.value] | bool(rows)
    further, complete = _further_laws(dynamics, matrix, np.where(conserved, groups.value, -1))
    if searchable and not complete:
        return Survey(0.0, None, None, False)
    return Survey(cost, groups, Constant(further) if len(further) else None, True)


@jit_briefly
def _step_cost(dynamics: Dynamics, groups: Constant | None) -> float:
    structure = structure_of(dynamics.drift, dynamics.start.ravel(), groups)
    return structure.step_cost if structure else 0.0


def _state(dynamics: Dynamics, seed: Any) -> Any:
    """A flat state well inside the space, on the scale of the start."""
    start = dynamics.start
    spread: Any = (
        1.0 if isinstance(dynamics.space, Simplex) else jnp.abs(start).mean() + (start == 0).all()
    )
    return dynamics.space.sample(0.2 + 0.6 * uniform(start.shape, seed), start, spread).ravel()


@jit
def _motion(dynamics: Dynamics, seed: Any) -> Any:
    return dynamics.drift(_state(dynamics, seed))


def _sampled_motions(dynamics: Dynamics, count: int) -> np.ndarray:
    motions = np.array([_motion(dynamics, np.int64(seed)) for seed in range(count)])
    return motions[np.isfinite(motions).all(axis=1)]


def _conserves(motions: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each label, whether the sum of its entries stays."""
    stays = np.full(labels.max() + 1, len(motions) > 0)
    for v in motions:
        stays &= np.abs(np.bincount(labels, v)) <= NEGLIGIBLE * np.bincount(labels, np.abs(v))
    return stays


def _best_groups(dynamics: Dynamics, motions: np.ndarray) -> Constant:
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
    return Constant(max(partitions, key=lambda labels: _conserves(motions, labels).sum()))


@jit
def _jacobian(dynamics: Dynamics, groups: Constant) -> tuple[Split, Any, float] | None:
    """It, whether it agrees with a product that JAX computes, and the cost of a step with it."""
    x, v = _state(dynamics, 0), uniform((dynamics.size,), 1)
    if (found := split_jacobian(dynamics.drift, x, groups)) is None:
        return None
    error = jnp.abs(found[0] @ v - jax.jvp(dynamics.drift, (x,), (v,))[1])
    return found[0], ~jnp.any(error > NEGLIGIBLE * (abs(found[0]) @ v)), found[1].step_cost


@jit
def _dense_jacobian(dynamics: Dynamics) -> Any:
    return matrix_of(jax.linearize(dynamics.drift, _state(dynamics, 0))[1], dynamics.size)


def _dense_law_matrix(dynamics: Dynamics) -> np.ndarray | None:
    """One whose left null space holds the laws."""
    if dynamics.size > _MOST_DENSE:
        return None
    if (jumps := dynamics.jumps) is not None and len(jumps) > MANY_JUMPS * dynamics.size:
        return -(jumps.matrix.T @ jumps.matrix).toarray()
    return np.asarray(_dense_jacobian(dynamics))


def _inverse_iteration(matrix: Any, pinned: np.ndarray) -> Callable:
    """One step towards the left null space, on orthonormal columns that are 0 where pinned."""
    if isinstance(matrix, Split):
        rows = matrix.pattern.rows
        sizes = np.bincount(rows, np.abs(matrix.values))
    else:
        sizes = np.abs(matrix).sum(axis=1)
    shift = np.where(pinned, 1, _SHIFT) * np.where(sizes > 0, sizes, sizes.mean() or 1)
    if isinstance(matrix, Split):
        values, left = matrix.values * ~pinned[rows], matrix.left * ~pinned
        solve = factor_on_host(Split(matrix.pattern, values, left, matrix.right), -shift, True)
    else:
        from scipy.linalg import lu_factor, lu_solve

        solve = partial(lu_solve, lu_factor(matrix.T * ~pinned - np.diag(shift)))
    return lambda basis: np.linalg.qr(solve(shift[:, None] * basis) * ~pinned[:, None])[0]


def _further_laws(dynamics: Dynamics, matrix: Any, labels: np.ndarray) -> tuple[np.ndarray, bool]:
    """By inverse iteration. Each is zero at the first entry of every conserved group."""
    n, none = labels.size, np.zeros((0, labels.size))
    if matrix is None or not all(np.isfinite(a).all() for a in jax.tree.leaves(matrix)):
        return none, False
    pinned = np.isin(np.arange(n), np.unique(labels, return_index=True)[1]) & (labels >= 0)
    iterate, random = _inverse_iteration(matrix, pinned), np.random.default_rng(0)
    for count in (_SAMPLES, _MOST_FURTHER + 1):
        basis = iterate(iterate(iterate(random.standard_normal((n, count)) * ~pinned[:, None])))
        if len(motions := _sampled_motions(dynamics, count + _SAMPLES)) <= count:
            return none, False
        motions /= np.linalg.norm(motions, axis=1, keepdims=True) + TINY
        _, singular, mixtures = np.linalg.svd(motions @ basis, full_matrices=False)
        if len(laws := mixtures[singular < NEGLIGIBLE] @ basis.T) < count:
            break
    else:
        return none, False
    laws = _tidied(iterate(laws.T).T) if len(laws) else none
    varied = _scattered(dynamics, lambda value: value)
    motions = _sampled_motions(varied, 2) if len(laws) else none
    holds = np.all(
        np.abs(motions @ laws.T) <= NEGLIGIBLE * np.abs(motions) @ np.abs(laws.T), axis=0
    )
    return laws[holds], bool(holds.all())


def _tidied(laws: np.ndarray) -> np.ndarray:
    """In echelon form, with zeros for rounding errors, and fractions where it has them."""
    for k, law in enumerate(laws):
        pivot = np.argmax(np.abs(law) > np.abs(law).max() / 2)
        law /= law[pivot]
        laws -= np.outer(laws[:, pivot] * (np.arange(len(laws)) != k), law)
    for law in laws:
        law[np.abs(law) < NEGLIGIBLE] = 0
        whole = law / np.abs(law[law != 0]).min()
        for denominator in (1, _DENOMINATOR):
            exact = np.round(whole * denominator) / denominator + 0.0
            if np.all(np.abs(exact - whole) <= NEGLIGIBLE * np.abs(whole)):
                law[:] = exact
                break
    return laws
