"""Linear conservation laws, found from the model itself.

The laws depend on the parameter values: a rate of zero can add one, and a volume or a yield can be
a coefficient in one. So they are found at run time, and held in arrays whose shapes do not depend
on how many there are.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import EPS, magnitude, uniform
from .._numerics.linear import Map
from .._numerics.program import with_explicit_constants
from .._numerics.rounding import rounding_error
from .._numerics.tolerances import NEGLIGIBLE
from .dynamics import Dynamics
from .spaces import Simplex

# Finding every law takes a singular value decomposition. Larger models get the sums alone.
_SEARCH_LIMIT = 1024
_SIMPLEX_SEARCH_LIMIT = 256
_ROUNDED = 256 * EPS  # a motion, or a coefficient of a law, this far below the largest is rounding
# A coefficient whose square is this far below the largest has lost too many digits to be a pivot.
_FAINT = 1e-4
_MOST_RESCALINGS = 4
# Samples lie within this many decades of the start, and of 1 in an entry that starts at zero.
_DECADES, _UNKNOWN_DECADES = 3, 12


class Echelon(NamedTuple):
    """The laws in reduced echelon form: each holds one `dependent` entry, which no other holds.

    So a law with a small total is not mixed with one that has a large total.
    """

    dependent: Array
    totals: Map  # each law's value, in the place of its dependent entry
    bound: Map  # the same with the absolute values of the coefficients


class Laws(eqx.Module):
    """The conserved linear functions of a flat state."""

    @abc.abstractmethod
    def normal(self, v: Array) -> Array:
        """The part of `v` that changes the conserved totals: a projection."""

    @abc.abstractmethod
    def echelon(self, preference: Array) -> Echelon:
        """The form whose dependent entries are those where `preference` is largest."""

    @abc.abstractmethod
    def capacity(self, x: Array) -> Array:
        """About how large each entry could be with the totals of `x`; 0 if it is in no law."""


class _NoLaws(Laws):
    def normal(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def echelon(self, preference: Array) -> Echelon:
        return Echelon(jnp.zeros(preference.size, bool), self.normal, self.normal)

    def capacity(self, x: Array) -> Array:
        return jnp.zeros_like(x)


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
            usable = pivots > _FAINT * pivots.max()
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


class _Sums(Laws):
    labels: Array
    conserved: Array  # for each entry, whether the sum of its group is

    def _total(self, v: Array) -> Array:
        return jnp.where(
            self.conserved, jax.ops.segment_sum(v, self.labels, v.size)[self.labels], 0
        )

    def normal(self, v: Array) -> Array:
        return self._total(v) / jnp.maximum(self._total(jnp.ones(v.size)), 1)

    def echelon(self, preference: Array) -> Echelon:
        n, size = preference.size, lax.stop_gradient(jnp.abs(preference))
        largest = size == jax.ops.segment_max(size, self.labels, n)[self.labels]
        first = jax.ops.segment_min(jnp.where(largest, jnp.arange(n), n), self.labels, n)
        dependent = self.conserved & (jnp.arange(n) == first[self.labels])
        return Echelon(dependent, self._total, self._total)

    def capacity(self, x: Array) -> Array:
        return self._total(jnp.abs(x))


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
    n, simplex = x0.size, isinstance(model.space, Simplex)
    # A further law would make a continuum of the equilibria that a reduction lists one by one.
    plain = not model._may_conserve or model.reduction() is not None
    if simplex and (n > _SIMPLEX_SEARCH_LIMIT or plain):
        return _Sums(jnp.arange(n) // shape[-1], jnp.ones(n, bool))
    if not model._may_conserve:
        return _NoLaws()
    count = 3 * n + 48 if n <= _SEARCH_LIMIT else 24
    states, weights = sample_states(dynamics, x0, count), uniform((count, 1), 1)
    # A third have some entries at zero. That stops fast reactions, which hide the slow ones.
    emptied = (jnp.arange(count)[:, None] % 3 == 0) & (uniform(states.shape, 2) < weights)
    states = jax.vmap(dynamics.space.project)((states * ~emptied).reshape(count, *shape))
    states = lax.stop_gradient(states.reshape(count, n))

    def motion(x: Array, weights: Array) -> Array:
        v = model._motion(x, weights).reshape(shape)
        # The sums of a Simplex are declared, so rounding errors in them must not count as motion.
        return (v - v.mean(axis=-1, keepdims=True) if simplex else v).ravel()

    move = with_explicit_constants(jax.vmap(motion), states, weights)
    if n <= _SEARCH_LIMIT:
        return _orthogonal_to(move, states, weights)
    motions, terms = _motions(move, states, weights)

    def conserved(labels: Array) -> Array:
        sums, gross = (jax.ops.segment_sum(m.T, labels, n) for m in (motions, terms))
        return jnp.all(jnp.abs(sums) <= _ROUNDED * gross, axis=1)[labels]

    groups = jnp.asarray(model._groups())
    labels = jnp.where(jnp.any(conserved(groups)), groups, 0)
    return _Sums(labels, conserved(labels))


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
    faint = jnp.any(held & (squares < _FAINT * squares.max()))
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
