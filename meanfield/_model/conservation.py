"""Linear conservation laws, found from the model itself.

The laws depend on the parameter values: a rate of zero can add one, and a volume or a yield can be
a coefficient in one. So they are found at run time, and held in arrays whose shapes do not depend
on how many there are.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import EPS, magnitude, uniform
from .._numerics.program import with_explicit_constants
from .base import Model
from .spaces import Simplex

# Finding every law takes a singular value decomposition. Larger models get the sums alone.
_SEARCH_LIMIT = 1024
_SIMPLEX_SEARCH_LIMIT = 256


class Laws(eqx.Module):
    """The conserved linear functions of a flat state."""

    @abc.abstractmethod
    def normal(self, v: Array) -> Array:
        """The part of `v` that changes the conserved totals: a projection."""

    @abc.abstractmethod
    def dependent(self, x: Array) -> Array:
        """A mask of one entry for each law, which the others determine.

        Large entries are chosen, since a small one would be lost to cancellation.
        """


class _NoLaws(Laws):
    def normal(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def dependent(self, x: Array) -> Array:
        return jnp.zeros(x.size, bool)


class _AnyLaws(Laws):
    projector: Array  # orthogonal, in units of `scales`
    scales: Array
    count: Array

    def normal(self, v: Array) -> Array:
        return self.scales * (self.projector @ (v / self.scales))

    def dependent(self, x: Array) -> Array:
        size = (jnp.abs(x) / magnitude(x) + 1e-6) / self.scales
        weight = lax.stop_gradient(size / magnitude(size)) ** 2

        def choose(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, mask = state  # Cholesky's method with pivoting
            i = jnp.argmax(jnp.where(jnp.diag(rest) > 1e-14, weight * jnp.diag(rest), -1.0))
            return rest - jnp.outer(rest[i], rest[i] / rest[i, i]), mask | (jnp.arange(x.size) == i)

        start = lax.stop_gradient(self.projector), jnp.zeros(x.size, bool)
        return lax.fori_loop(0, self.count, choose, start)[1]


class _Sums(Laws):
    labels: Array
    conserved: Array  # for each entry, whether the sum of its group is

    def _total(self, v: Array) -> Array:
        return jax.ops.segment_sum(v, self.labels, v.size)[self.labels]

    def normal(self, v: Array) -> Array:
        return jnp.where(self.conserved, self._total(v) / self._total(jnp.ones(v.size)), 0.0)

    def dependent(self, x: Array) -> Array:
        n, size = x.size, lax.stop_gradient(jnp.abs(x))
        largest = size == jax.ops.segment_max(size, self.labels, n)[self.labels]
        first = jax.ops.segment_min(jnp.where(largest, jnp.arange(n), n), self.labels, n)
        return self.conserved & (jnp.arange(n) == first[self.labels])


def sample_states(model: Model, x0: Array, count: int, seed: int | Array = 0) -> Array:
    """Flat states all over the model's space, most of them on the scale of `x0`."""
    shape = model._start().shape
    u = uniform((count, x0.size + 1), seed)
    decades = 3 * (2 * u[:, 0] - 1) ** 3
    scale = 1.0 if isinstance(model.space, Simplex) else magnitude(x0)
    states = jax.vmap(model.space.sample, (0, None, 0))(
        u[:, 1:].reshape(count, *shape), x0.reshape(shape), scale * 10.0**decades
    )
    return lax.stop_gradient(states.reshape(count, -1))


def find_laws(model: Model, x0: Array) -> Laws:
    """The linear functions that no motion of the model changes, at states sampled around `x0`."""
    n, simplex = x0.size, isinstance(model.space, Simplex)
    # A further law would make a continuum of the equilibria that a reduction lists one by one.
    plain = not model._may_conserve or model.reduction() is not None
    if simplex and (n > _SIMPLEX_SEARCH_LIMIT or plain):
        return _Sums(jnp.asarray(Model._groups(model)), jnp.ones(n, bool))
    if not model._may_conserve:
        return _NoLaws()
    count = 2 * n + 32 if n <= _SEARCH_LIMIT else 16
    states, weights = sample_states(model, x0, count), uniform((count, 1), 1)

    def motion(x: Array, weights: Array) -> Array:
        v = model._motion(x, weights).reshape(model._start().shape)
        # The sums of a Simplex are declared, so rounding errors in them must not count as motion.
        return (v - v.mean(axis=-1, keepdims=True) if simplex else v).ravel()

    move = with_explicit_constants(jax.vmap(motion), states, weights)
    if n <= _SEARCH_LIMIT:
        return _orthogonal_to(move, states, weights)
    motions = _normalised(move, states, weights)[0]

    def conserved(labels: Array) -> Array:
        sums, gross = (jax.ops.segment_sum(m.T, labels, n) for m in (motions, jnp.abs(motions)))
        return jnp.all(jnp.abs(sums) <= 64 * EPS * gross, axis=1)[labels]

    groups = jnp.asarray(model._groups())
    labels = jnp.where(jnp.any(conserved(groups)), groups, 0)
    return _Sums(labels, conserved(labels))


def _normalised(move: Callable, states: Array, weights: Array) -> tuple[Array, Array]:
    """The motions, each scaled to size 1, and the factors: 0 for one that is not finite."""
    motions = lax.stop_gradient(move(states, weights))
    finite = jnp.all(jnp.isfinite(motions), axis=1, keepdims=True)
    factors = jnp.where(finite, 1 / jax.vmap(magnitude)(motions)[:, None], 0.0)
    return jnp.where(finite, motions * factors, 0.0), factors


def _orthogonal_to(move: Callable, states: Array, weights: Array) -> Laws:
    motions, factors = _normalised(move, states, weights)
    scales = jax.vmap(magnitude, 1)(motions)
    u, singular, vt = jnp.linalg.svd(motions / scales, full_matrices=False)
    null = singular <= 200 * EPS * singular[0]
    normals = jnp.where(null, vt.T, 0.0)
    projector = normals @ normals.T
    projector = jnp.where(jnp.abs(projector) < 64 * EPS, 0.0, projector)
    usable = jnp.where(factors > 0, states, states[jnp.argmax(factors > 0)])
    recipe = usable, weights, factors / scales, jnp.where(null, 0.0, u / singular), normals
    return _AnyLaws(projector + _turn(move, recipe), scales, jnp.sum(null))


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
