"""Finding a model's linear conservation laws, at its present parameter values.

A rate of zero can add a law, and a volume or a yield can be a coefficient in one. A population's
laws are the null space of the jumps that can happen, and any other model's that of its drift at
sampled states. A large model has candidates in its `Structure`, which are checked first.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from .._model.dynamics import Dynamics
from .._model.jumps import Jumps
from .._model.kernels import Kernels, drift
from .._model.spaces import Region
from .._numerics.arrays import EPS, AnyArray, Constant, constant, namespace
from .laws import ROUNDED, Laws, Samples
from .null_space import null_space, polished
from .null_vectors import present_rows
from .sampling import motions_at, telling_states
from .structure import Structure, declared_laws, structure_of

_CHECKS = 12  # states at which a candidate must hold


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
        laws = _that_hold(structure, kernels, region, x0)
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


def _of_drift(kernels: Kernels, region: Region, states: AnyArray) -> Laws:
    xp, tables = namespace(states), (states, *motions_at(kernels, region, states))
    states, motions, terms = (xp.moveaxis(table, 0, -2) for table in tables)
    found = null_space(motions, terms)
    if (laws := polished(found, motions, terms)).is_empty:
        return Laws.of(np.zeros((0, states.shape[-1])))
    # A state at which the drift is not finite makes way for one at which it is.
    finite = (terms > 0).any(-1, keepdims=True)
    states = xp.where(finite, states, xp.take_along_axis(states, finite.argmax(-2)[..., None], -2))
    readers = finite * found.readers / found.row_sizes / found.units
    return dataclasses.replace(laws, samples=Samples(states, readers))


def differentiable(laws: Laws, kernels: Kernels) -> Laws:
    """The same laws, with their derivatives in the parameters: those may be coefficients."""
    if laws.samples is None:
        return laws
    states, readers = laws.samples
    identity = jnp.eye(states.shape[-1])

    def turn(kernels: Kernels) -> Array:
        motions = kernels(drift, jnp.asarray(states))
        return jnp.linalg.inv(identity + (motions - lax.stop_gradient(motions)).T @ readers)

    needed = laws.groups is not None or laws.count > 0
    return dataclasses.replace(laws, turn=lax.cond(needed, turn, lambda _: identity, kernels))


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
        states = telling_states(region, x0, _CHECKS)
        if jumps is None:
            motions, terms = motions_at(kernels, region, states)
        else:  # only the jumps that break a law count, so however slow they are, they show
            motions = kernels(_rates, states)
            terms = abs(
                motions := xp.where(xp.isfinite(motions).all(-1, keepdims=True), motions, 0)
            )
        kept = _are_kept(candidates[np.flatnonzero(doubted)], constant(motions), terms)
        holds = holds | kept[..., np.cumsum(doubted) - 1]
    return Laws.of(holds[..., groups.sizes.size :, None] * rows, groups, holds[..., labels])


def _with_any_more(
    laws: Laws, structure: Structure, kernels: Kernels, region: Region, x0: np.ndarray
) -> Laws:
    """Further candidates come from the present values, or from the first member of a batch."""
    assert structure.groups is not None
    first = kernels.at(*(v.reshape(-1, v.shape[-1])[0] for v in kernels.values))
    summed = laws.summed.reshape(-1, x0.shape[-1])[0]
    groups = None if structure.step_cost is None else structure.groups
    rows = present_rows(first, groups, np.where(summed, structure.groups.value, -1))
    known = laws.rows.any(-1).sum(-1)
    if len(rows) <= known.max():
        return laws
    more = _that_hold(structure._replace(rows=Constant(rows)), kernels, region, x0)
    counts = more.rows.any(-1).sum(-1)
    return more if np.all(counts >= known) and np.any(counts > known) else laws


def _are_kept(laws: "scipy.sparse.sparray", motions: AnyArray, terms: AnyArray) -> AnyArray:
    """Whether each total changes by rounding error alone, in every one of the motions."""
    laws = laws.tocoo()

    def totals(weights: np.ndarray, rows: AnyArray) -> AnyArray:
        products = weights * rows[..., laws.col]
        if namespace(rows) is np:
            return np.add.reduceat(products, np.searchsorted(laws.row, range(laws.shape[0])), -1)
        return jax.ops.segment_sum(products.T, laws.row, laws.shape[0]).T

    share = ROUNDED + EPS * np.bincount(laws.row)  # each term of a sum is rounded
    return (abs(totals(laws.data, motions)) <= share * totals(abs(laws.data), terms)).all(axis=0)
