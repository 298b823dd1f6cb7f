"""Finding a model's linear conservation laws, at its present parameter values.

A rate of zero can add a law, and a volume or a yield can be a coefficient in one. A population's
laws are the null space of the jumps that can happen, and any other model's that of its drift at
sampled states. A large model has candidates in its `Structure`, which are checked first.
It is sampled only in the entries of those laws whose coefficients are parameters.
"""

import dataclasses
import functools
import warnings

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from .._model.dynamics import Dynamics
from .._model.jumps import Jumps
from .._model.kernels import Kernels, drift
from .._model.spaces import Region
from .._numerics.arrays import AnyArray, Constant, constant, namespace
from .laws import Groups, Laws, Samples
from .null_space import null_space, polished
from .null_vectors import MOST_ROWS, law_matrix, null_rows, sort_rows
from .sampling import CHECKS, are_kept, motions_at, telling_states
from .structure import Structure, declared_laws, structure_of, summed_labels

_LEFT_OUT = (
    f"This large model conserves over {MOST_ROWS} totals that are no plain sums, and they cannot "
    f"be taken into account. So its equilibria count as a continuum, and a guess does not fix "
    f"those totals. Use the totals to eliminate some entries."
)


def _sample_count(size: int) -> int:
    """Enough to span every motion, even if most samples leave the drift's domain or repeat one."""
    return 3 * size + 48


@np.errstate(all="ignore")
def find_laws(kernels: Kernels, region: Region, x0: AnyArray) -> Laws:
    """The linear functions that no motion of the model changes, at states sampled around `x0`."""
    dynamics, xp = kernels.solved, namespace(x0)
    if declared := declared_laws(dynamics):
        groups, rows = declared
        return Laws.of(xp.asarray(rows), groups, groups and xp.ones(x0.shape[-1], bool))
    structure = structure_of(dynamics)
    if structure and structure.groups:
        laws = _of_structure(structure, kernels, region, x0)
        return _with_any_more(laws, structure, kernels, region, x0) if xp is np else laws
    states = telling_states(region, x0, _sample_count(x0.shape[-1]))
    if dynamics.jumps is None or (structure and structure.rates_cancel):
        return _of_drift(kernels, region, states)
    return _of_jumps(dynamics.jumps, (abs(kernels(_rates, states)) > 0).any(axis=0))


def _rates(dynamics: Dynamics, x: Array) -> Array:
    return lax.stop_gradient(dynamics.rates(x))


def _of_jumps(jumps: Jumps, possible: AnyArray) -> Laws:
    """Jumps show a law exactly, however far apart their rates are."""
    if (
        namespace(possible) is np
        and (possible == (first := possible.reshape(-1, len(jumps))[0])).all()
    ):
        return _of_these_jumps(jumps, first.tobytes())
    return _orthogonal_to(jumps, possible)


@functools.lru_cache(32)
def _of_these_jumps(jumps: Jumps, possible: bytes) -> Laws:
    return _orthogonal_to(jumps, np.frombuffer(possible, bool))


def _orthogonal_to(jumps: Jumps, possible: AnyArray) -> Laws:
    xp, (count, size) = namespace(possible), jumps.matrix.shape
    if count > _sample_count(size):  # Gram's matrix is shorter, and has the same null space
        table = xp.vectorize(jumps.combine_squares, signature="(m)->(n,n)")(1.0 * possible)
    else:
        table = xp.eye(max(count, size), count) * possible[..., None, :] @ jumps.matrix.toarray()
    return null_space(table, abs(table)).laws


def _of_drift(
    kernels: Kernels, region: Region, states: AnyArray, entries: np.ndarray | slice = slice(None)
) -> Laws:
    """The laws among these entries, and on them alone."""
    xp, tables = namespace(states), (states, *motions_at(kernels, region, states))
    states, motions, terms = (xp.moveaxis(table, 0, -2) for table in tables)
    motions, terms = motions[..., entries], terms[..., entries]
    found = null_space(motions, terms)
    if (laws := polished(found, motions, terms)).is_empty:
        return Laws.of(np.zeros((0, motions.shape[-1])))
    # A state at which the drift is not finite makes way for one at which it is.
    finite = (terms > 0).any(-1, keepdims=True)
    states = xp.where(finite, states, xp.take_along_axis(states, finite.argmax(-2)[..., None], -2))
    readers = finite * found.readers / found.row_sizes / found.units
    return dataclasses.replace(laws, samples=Samples(states, readers))


def differentiable(laws: Laws, kernels: Kernels) -> Laws:
    """The same laws, with their derivatives in the parameters: those may be coefficients."""
    if laws.samples is None:
        return laws
    states, readers = laws.samples.states, laws.samples.readers[:, laws.entries]
    zeros = jnp.zeros((states.shape[-1], readers.shape[-1]))

    def turn(kernels: Kernels) -> Array:
        motions = kernels(drift, jnp.asarray(states))
        change = (motions - lax.stop_gradient(motions)).T @ readers
        return change @ jnp.linalg.inv(jnp.eye(change.shape[-1]) + change[laws.entries])

    needed = laws.groups is not None or laws.count > 0
    return dataclasses.replace(laws, turn=lax.cond(needed, turn, lambda _: zeros, kernels))


def _of_structure(structure: Structure, kernels: Kernels, region: Region, x0: AnyArray) -> Laws:
    """The candidates that hold, and the laws among the entries that are to be sampled."""
    laws, xp = _that_hold(structure, kernels, region, x0), namespace(x0)
    if not structure.is_sampled:
        return laws
    inside = structure.unsure.value
    entries = np.flatnonzero(inside)
    states = telling_states(region, x0, _sample_count(entries.size))
    if (own := _of_drift(kernels, region, states, entries)).samples is None:
        return laws

    def spread(a: AnyArray, elsewhere: AnyArray = 0.0) -> AnyArray:
        return xp.where(inside, a[..., np.cumsum(inside) - 1], elsewhere)

    echelon = own.echelon(own.units)
    rows = echelon.rows if own.groups is None else echelon.coefficients
    rows = rows if xp is np else rows[..., :MOST_ROWS, :]  # compiled code has a row for each entry
    rows = xp.concatenate([laws.rows, spread(rows)], axis=-2)
    laws = Laws.of(rows, laws.groups, laws.summed, spread(own.units, laws.units))
    samples = Samples(own.samples.states, spread(own.samples.readers))
    return dataclasses.replace(laws, samples=samples, sampled=Constant(entries))


def _that_hold(structure: Structure, kernels: Kernels, region: Region, x0: AnyArray) -> Laws:
    """Those of a large model's candidates that are laws."""
    xp, groups, rows = namespace(x0), structure.groups, structure.rows.value
    assert groups is not None
    labels, jumps = groups.value, kernels.solved.jumps
    sums = scipy.sparse.csr_array((np.ones(labels.size), (labels, np.arange(labels.size))))
    candidates = scipy.sparse.vstack([sums, rows], "csr") if len(rows) else sums
    doubted = np.arange(candidates.shape[0]) >= groups.sizes.size * bool(region.row_length)
    if jumps is not None:
        candidates = candidates @ jumps.matrix.T
        doubted &= abs(candidates).sum(axis=1) > 0
    holds = xp.broadcast_to(~doubted, (*x0.shape[:-1], doubted.size))
    if doubted.any():
        states = telling_states(region, x0, CHECKS)
        if jumps is None:
            motions, terms = motions_at(kernels, region, states)
        else:  # only the jumps that break a law count, so however slow they are, they show
            motions = kernels(_rates, states)
            terms = abs(
                motions := xp.where(xp.isfinite(motions).all(-1, keepdims=True), motions, 0)
            )
        kept = are_kept(candidates[np.flatnonzero(doubted)], constant(motions), terms)
        holds = holds | kept[..., np.cumsum(doubted) - 1]
    # Coefficients that are parameters may happen to be equal, but a sum has no derivatives.
    summed = holds[..., labels] & groups.reduce(
        np.ones(labels.size, bool) & ~structure.unsure.value, "max"
    )
    return Laws.of(holds[..., groups.sizes.size :, None] * rows, groups, summed)


def _with_any_more(
    laws: Laws, structure: Structure, kernels: Kernels, region: Region, x0: np.ndarray
) -> Laws:
    """Further candidates come from the present values, or from the first member of a batch."""
    assert structure.groups is not None
    values = [np.broadcast_to(v, (*x0.shape[:-1], v.shape[-1])) for v in kernels.values]
    members = [kernels.at(*(v[i] for v in values)) for i in np.ndindex(x0.shape[:-1])]
    groups = None if structure.step_cost is None else structure.groups
    labels = summed_labels(members[0], structure.groups)
    rows = null_rows(members[0], law_matrix(members[0], groups), labels)
    unseen = np.ones(labels.size, bool) & ~(structure.unsure.value & structure.is_sampled)
    if rows is None or _count(rows[:, unseen]) <= _count(laws.rows[..., unseen]).max():
        return laws
    if len(rows) > MOST_ROWS:
        warnings.warn(_LEFT_OUT, stacklevel=2)
        return laws
    fixed, moving, unsure = sort_rows(members[0], groups, labels, rows)
    present = structure._replace(rows=Constant(fixed), unsure=Constant(unsure | ~unseen))
    if len(moving) and not present.is_sampled:
        each = [null_rows(member, law_matrix(member, groups), labels) for member in members]
        return _without_derivatives(each, structure.groups, labels >= 0, x0)
    more = _of_structure(present, kernels, region, x0)
    known, counts = _count(laws.rows), _count(more.rows)
    return more if np.all(counts >= known) and np.any(counts > known) else laws


def _count(rows: np.ndarray) -> np.ndarray:
    return rows.any(-1).sum(-1)


def _without_derivatives(
    each: list[np.ndarray | None], groups: Groups, summed: np.ndarray, x0: np.ndarray
) -> Laws:
    """Each member's own null vectors, where those move and hold too many entries to sample."""
    found = {i: own for i, own in enumerate(each) if own is not None}
    rows = np.zeros((len(each), max(map(len, found.values())), x0.shape[-1]))
    for i, own in found.items():
        rows[i, : len(own)] = own
    rows = rows.reshape(*x0.shape[:-1], *rows.shape[1:])
    laws, states = Laws.of(rows, groups, np.broadcast_to(summed, x0.shape)), x0[..., None, :]
    samples = Samples(states, np.full(states.shape, np.nan))
    return dataclasses.replace(laws, samples=samples, sampled=Constant(np.arange(1)))
