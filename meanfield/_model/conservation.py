"""Linear conservation laws, found from the model itself.

The laws depend on the parameter values: a rate of zero can add one, and a volume or a yield can be
a coefficient in one. So they are found at run time, and held in arrays whose shapes do not depend
on how many there are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import EPS, Constant, magnitude, uniform
from .._numerics.program import with_explicit_constants
from .._numerics.rounding import rounding_error
from .._numerics.tolerances import NEGLIGIBLE
from .dynamics import Dynamics
from .laws import FAINT, Echelon, Laws, NoLaws
from .spaces import Simplex
from .sums import Sums
from .survey import Survey, survey_of

_ROUNDED = 256 * EPS  # a motion, or a coefficient of a law, this far below the largest is rounding
_MOST_RESCALINGS = 4
_CHECKS = 12  # states at which a candidate must hold
# Samples lie within this many decades of the start, and of 1 in an entry that starts at zero.
_DECADES, _UNKNOWN_DECADES = 3, 12


class _AnyLaws(Laws):
    projector: Array  # orthogonal, in units of `scales`
    scales: Array
    count: Array

    def normal(self, v: Array) -> Array:
        return self.scales * (self.projector @ (v / self.scales))

    def echelon(self, preference: Array) -> Echelon:
        fixed, preference = lax.stop_gradient((self.projector, preference))
        weight = jnp.log(jnp.abs(preference) / self.scales + jnp.finfo(float).tiny)

        def eliminate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, dependent = state
            pivots = jnp.where(dependent, 0.0, jnp.diag(rows))
            usable = pivots > FAINT * pivots.max()
            i = jnp.argmax(jnp.where(usable, 2 * weight + jnp.log(pivots), -jnp.inf))
            chosen, row = jnp.arange(weight.size) == i, rows[i] / rows[i, i]
            return rows - jnp.outer(rows[:, i] - chosen, row), dependent | chosen

        start = fixed, jnp.zeros(weight.size, bool)
        rows, dependent = lax.fori_loop(0, self.count, eliminate, start)
        rows = jnp.where(dependent[:, None] & (jnp.abs(rows) > _ROUNDED), rows, 0.0)
        rows *= self.scales[:, None] / self.scales

        def totals(v: Array) -> Array:
            # The second term is zero, and carries the derivative of the laws in the parameters.
            return rows @ (v + self.scales * ((self.projector - fixed) @ (v / self.scales)))

        return Echelon(dependent, totals, lambda v: jnp.abs(rows) @ v)

    def capacity(self, x: Array) -> Array:
        share = jnp.diag(self.projector)
        total = jnp.abs(self.projector) @ jnp.abs(x / self.scales)
        return jnp.where(share > 0, self.scales * total / jnp.where(share > 0, share, 1.0), 0.0)


def sample_states(dynamics: Dynamics, x0: Array, count: int, seed: int | Array = 0) -> Array:
    """Flat states all over the model's space.

    Every other one is on the scale of the largest entry of `x0`, as suits entries in one unit. The
    rest have each entry on its own scale.
    """
    shape, space, x0 = dynamics.shape, dynamics.space, lax.stop_gradient(x0)
    u = uniform((count, x0.size + 2), seed)
    spread, guess = (2 * u[:, :1] - 1) ** 3, (2 * u[:, 1:2] - 1) ** 3
    scales = jnp.ones((count, x0.size))
    if not isinstance(space, Simplex):
        own = jnp.where(x0 != 0, jnp.abs(x0), 10.0 ** (_UNKNOWN_DECADES * guess))
        scales = jnp.where(jnp.arange(count)[:, None] % 2, own, magnitude(x0))
    spreads = (scales * 10.0 ** (_DECADES * spread)).reshape(count, *shape)
    states = jax.vmap(space.sample, (0, None, 0))(
        u[:, 2:].reshape(count, *shape), x0.reshape(shape), spreads
    )
    return lax.stop_gradient(states.reshape(count, -1))


def find_laws(dynamics: Dynamics, x0: Array) -> Laws:
    """The linear functions that no motion of the model changes, at states sampled around `x0`."""
    model, shape = dynamics.model, dynamics.shape
    n, survey = x0.size, survey_of(dynamics)
    if survey and survey.final:
        return _that_hold(survey, dynamics, x0)
    if declared := model._declared_laws():
        return _that_hold(Survey(0.0, *declared, True), dynamics, x0)
    # A further law would make a continuum of the equilibria that a reduction lists one by one.
    if isinstance(model.space, Simplex) and (not model._may_conserve or model.reduction()):
        rows = Constant(np.arange(n) // shape[-1])
        return Sums(jnp.ones(n // shape[-1], bool), jnp.zeros((0, n)), groups=rows)
    if not model._may_conserve:
        return NoLaws()
    return _orthogonal_to(*_sampled_motion(dynamics, x0, 3 * n + 48, model._motion))


def _sampled_motion(dynamics: Dynamics, x0: Array, count: int, direction: Callable) -> tuple:
    """A traced function of rows of states and of weights, and such rows."""
    shape, simplex = dynamics.shape, isinstance(dynamics.space, Simplex)
    states, weights = sample_states(dynamics, x0, count), uniform((count, 1), 1)
    # A third have some entries at zero. That stops fast reactions, which hide the slow ones.
    emptied = (jnp.arange(count)[:, None] % 3 == 0) & (uniform(states.shape, 2) < weights)
    states = jax.vmap(dynamics.space.project)((states * ~emptied).reshape(count, *shape))
    states = lax.stop_gradient(states.reshape(count, -1))

    def motion(x: Array, weights: Array) -> Array:
        v = direction(x, weights).reshape(shape)
        # The sums of a Simplex are declared, so rounding errors in them must not count as motion.
        return (v - v.mean(axis=-1, keepdims=True) if simplex else v).ravel()

    return with_explicit_constants(jax.vmap(motion), states, weights), states, weights


def _that_hold(survey: Survey, dynamics: Dynamics, x0: Array) -> Laws:
    """Those of a large model's candidates that are laws at its present parameter values."""
    if survey.groups is None:
        return NoLaws(structured=survey.structured)
    labels = survey.groups.value
    further = np.zeros((0, x0.size)) if survey.further is None else survey.further.value
    holds: Any = np.ones(labels.max() + 1 + len(further), bool)
    if (doubted := _doubted(survey, dynamics)).size:
        kept = _are_kept(_candidates(survey)[doubted], dynamics, lax.stop_gradient(x0))
        holds = jnp.asarray(holds).at[doubted].set(kept)
    sums, others = jnp.split(holds, [labels.max() + 1])
    return Sums(sums, others[:, None] * further, groups=survey.groups, structured=survey.structured)


def _candidates(survey: Survey) -> Any:
    """A sparse matrix, with a row for each group and then for each further law."""
    import scipy.sparse

    labels = survey.groups.value  # type: ignore[union-attr]
    sums = scipy.sparse.csr_array((np.ones(labels.size), (labels, np.arange(labels.size))))
    return (
        sums if survey.further is None else scipy.sparse.vstack([sums, survey.further.value], "csr")
    )


def _doubted(survey: Survey, dynamics: Dynamics) -> np.ndarray:
    """The candidates that neither the model declares nor every jump keeps."""
    candidates, model = _candidates(survey), dynamics.model
    doubted = np.full(candidates.shape[0], not model._declared_laws())
    if isinstance(model.space, Simplex):
        doubted[: dynamics.size // dynamics.shape[-1]] = False
    if dynamics.jumps is not None:
        doubted &= abs(candidates @ dynamics.jumps.matrix.T).sum(axis=1) > 0
    return np.flatnonzero(doubted)


def _are_kept(laws: Any, dynamics: Dynamics, x0: Array) -> Array:
    """Whether each total changes by rounding error alone, at some sampled states."""
    dynamics = lax.stop_gradient(dynamics)
    sampled = _sampled_motion(dynamics, x0, _CHECKS, lambda x, _: dynamics.drift(x))
    if dynamics.jumps is None:
        motions, terms = _motions(*sampled)
    else:  # only the jumps that break a law count, so however slow they are, they show
        laws, motions = laws @ dynamics.jumps.matrix.T, jax.vmap(dynamics.rates)(sampled[1])
        motions = jnp.where(jnp.isfinite(motions).all(axis=1, keepdims=True), motions, 0.0)
        terms = jnp.abs(motions)
    laws = laws.tocoo()

    def sums(weights: np.ndarray, rows: Array) -> Array:
        return jax.ops.segment_sum(weights[:, None] * rows.T[laws.col], laws.row, laws.shape[0])

    share = _ROUNDED + EPS * np.bincount(laws.row)[:, None]  # each term of a sum is rounded
    return jnp.all(jnp.abs(sums(laws.data, motions)) <= share * sums(abs(laws.data), terms), axis=1)


def _motions(move: Any, states: Array, weights: Array) -> tuple[Array, Array]:
    """The motions, and the size of the terms that cancel in them; zeros unless finite."""
    move, states = lax.stop_gradient((move, states))
    motions, inputs = move(states, weights), [states, weights, *move.args[0]]
    noise = rounding_error(move.func.code, inputs, EPS * jnp.abs(states))
    terms = jnp.maximum(jnp.abs(motions), noise * (4 / _ROUNDED))
    finite = jnp.all(jnp.isfinite(terms), axis=1, keepdims=True)
    return jnp.where(finite, motions, 0.0), jnp.where(finite, terms, 0.0)


class _NullSpace(NamedTuple):
    """Of the motions times `factors`, which bring each row and each column to size 1."""

    factors: Array
    scales: Array  # of the columns
    normals: Array  # an orthonormal basis, and columns of zeros
    mixture: Array  # combines the motions into a basis of the rest


def _null_space(motions: Array, terms: Array, units: Array) -> _NullSpace:
    rows = jax.vmap(magnitude)(terms / units)[:, None]
    scales = jax.vmap(magnitude, 1)(terms / rows)
    u, singular, vt = jnp.linalg.svd(motions / rows / scales, full_matrices=False)
    null = singular <= _ROUNDED * jnp.maximum(singular[0], 1)
    normals, mixture = jnp.where(null, vt.T, 0.0), jnp.where(null, 0.0, u / singular)
    return _NullSpace(1 / rows / scales, scales, normals, mixture)


def _geometric_mean(terms: Array) -> Array:
    """Of each column's positive entries."""
    logs = jnp.log(jnp.where(terms > 0, terms, 1.0))
    return jnp.exp(logs.sum(axis=0) / jnp.maximum(jnp.sum(terms > 0, axis=0), 1))


def _better_units(motions: Array, terms: Array, found: _NullSpace) -> tuple[Array, Array]:
    """Units in which the laws' coefficients are alike, and whether those are needed.

    A faint coefficient has few correct digits. One that is lost altogether shows in motions that
    break a law by far more than the rounding of the entries that it does hold.
    """
    squares = jnp.sum(found.normals**2, axis=1)
    held = squares > _ROUNDED**2
    faint = jnp.any(held & (squares < FAINT * squares.max()))
    units = found.scales / jnp.sqrt(jnp.where(held, squares, 1.0))
    projector = held * (found.normals @ found.normals.T) * held[:, None]
    gross = jnp.sum(held * terms * found.factors, axis=1, keepdims=True)
    broken = jnp.any(jnp.abs(motions * found.factors @ projector) > NEGLIGIBLE * gross, axis=1)
    own = jax.vmap(magnitude)(held * terms / units)[:, None]
    lost = ~faint & ~held & jnp.any(broken[:, None] & (terms > 0), axis=0)
    return jnp.where(
        lost, _geometric_mean(broken[:, None] * terms / own), units
    ), faint | lost.any()


def _orthogonal_to(move: Callable, states: Array, weights: Array) -> Laws:
    motions, terms = _motions(move, states, weights)
    finite, typical = jnp.any(terms > 0, axis=1, keepdims=True), _geometric_mean(terms)

    def rescale(state: tuple) -> tuple:
        count, units, _, _ = state
        found = _null_space(motions, terms, units)
        units, needed = _better_units(motions, terms, found)
        return count + 1, units, needed & (count < _MOST_RESCALINGS), found

    blank = _NullSpace(0 * motions, typical, jnp.zeros((typical.size,) * 2), 0 * motions)
    found = lax.while_loop(lambda state: state[2], rescale, (1, typical, True, blank))[3]
    projector = found.normals @ found.normals.T
    projector = jnp.where(jnp.abs(projector) < _ROUNDED / 4, 0.0, projector)
    usable = jnp.where(finite, states, states[jnp.argmax(finite)])
    recipe = usable, weights, finite * found.factors, found.mixture, found.normals
    count = jnp.sum(jnp.any(found.normals != 0, axis=0))
    return _AnyLaws(projector + _turn(move, recipe), found.scales, count)


@jax.custom_jvp
def _turn(move: Callable, recipe: tuple) -> Array:
    """Zero, with the derivative of the projector: a law may have parameters as coefficients."""
    return 0 * recipe[-1]  # under vmap, it must be batched whenever its derivative is


@_turn.defjvp
def _turn_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    states, weights, factors, mixture, normals = primals[1]

    def turn(move: Callable) -> Array:
        basis = (move(states, weights) * factors).T @ mixture
        projector = normals @ jnp.linalg.inv(basis + normals)
        return projector - lax.stop_gradient(projector)

    def differentiate(move: Callable) -> Array:
        return lax.cond(jnp.any(normals != 0), turn, lambda _: jnp.zeros_like(normals), move)

    return jax.jvp(differentiate, primals[:1], tangents[:1])
