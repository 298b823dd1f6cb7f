"""Linear conservation laws, found from the model itself.

The laws depend on the parameter values: a rate of zero can add one, and a volume or a yield can be
a coefficient in one. So they are found at run time, and held in arrays whose shapes do not depend
on how many there are.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import EPS, magnitude, uniform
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
    n = x0.size
    simplex = isinstance(model.space, Simplex)
    if simplex and n > _SIMPLEX_SEARCH_LIMIT:
        return _Sums(jnp.asarray(Model._groups(model)), jnp.ones(n, bool))
    count = 2 * n + 32 if n <= _SEARCH_LIMIT else 16
    states = sample_states(model, x0, count)
    motions = jax.vmap(model._motion)(states, uniform((count, 1), 1))
    motions = jnp.where(jnp.all(jnp.isfinite(motions), axis=1, keepdims=True), motions, 0.0)
    motions /= lax.stop_gradient(jax.vmap(magnitude)(motions))[:, None]
    if n <= _SEARCH_LIMIT:
        return _orthogonal_to(motions)

    def conserved(labels: Array) -> Array:
        sums, gross = (jax.ops.segment_sum(m.T, labels, n) for m in (motions, jnp.abs(motions)))
        return jnp.all(jnp.abs(sums) <= 64 * EPS * gross, axis=1)[labels]

    groups = jnp.asarray(model._groups())
    labels = jnp.where(jnp.any(conserved(groups)), groups, 0)
    return _Sums(labels, conserved(labels))


def _orthogonal_to(motions: Array) -> Laws:
    scales = lax.stop_gradient(jax.vmap(magnitude, 1)(motions))
    motions = motions / scales
    u, singular, vt = jnp.linalg.svd(lax.stop_gradient(motions), full_matrices=False)
    null = singular <= 200 * EPS * singular[0]
    # The projector, written so that it follows the parameters when those are differentiated.
    frame = jnp.where(null, vt.T, motions.T @ u / jnp.where(null, 1.0, singular))
    projector = jnp.where(null, vt.T, 0.0) @ jnp.linalg.inv(frame)
    projector -= lax.stop_gradient(jnp.where(jnp.abs(projector) < 64 * EPS, projector, 0.0))
    return _AnyLaws(projector, scales, jnp.sum(null))
