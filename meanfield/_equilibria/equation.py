"""The square system whose roots are a model's equilibria."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.base import Model
from .._model.conservation import Laws, find_laws, sample_states
from .._model.tangent import factor_on_tangent, linearised
from .._numerics.arrays import finite_or_zero, magnitude, uniform
from .._numerics.linear import DENSE_LIMIT, Factored, Map
from .._numerics.program import with_explicit_constants


class Equation(eqx.Module):
    """drift(x) = 0 on flat states, among those with the conserved totals of `anchor`."""

    model: Model
    anchor: Array
    drift: Map
    laws: Laws
    lower: Array
    upper: Array

    def __init__(self, model: Model, anchor: Array | None = None, laws: Laws | None = None) -> None:
        start = model._start()
        self.model = model
        self.anchor = (model.space.project(start) if anchor is None else anchor).ravel()
        self.drift = with_explicit_constants(model._flat_drift, self.anchor)
        self.laws = find_laws(model, self.anchor) if laws is None else laws
        self.lower, self.upper = (jnp.ravel(b) for b in model.space.bounds(start.shape))

    def defect(self, x: Array, drift: Array, dependent: Array) -> Array:
        """The drift, with the shortfall of a conserved total in place of each dependent entry."""
        return jnp.where(dependent, self.laws.normal(self.anchor - x), drift)

    def scale(self, x: Array) -> Array:
        return jnp.maximum(jnp.max(jnp.abs(x)), magnitude(self.anchor))

    def nearby(self, x: Array, floor: Array | float, count: tuple[int, ...] = ()) -> Array:
        """States within bounds, apart from `x` by up to a sixteenth of |x| + `floor`."""
        shift = (jnp.abs(x) + floor) * (uniform(count + x.shape) / 16)
        return jnp.where(x - shift >= self.lower, x - shift, jnp.minimum(x + shift, self.upper))

    def gross(self, x: Array, floor: Array | float = 0.0) -> tuple[Array, Array]:
        """The size of the terms that cancel in the drift, and in the totals, near `x`.

        A residual means something only beside this, whatever the units of state and time.
        """
        reach = jnp.array([0, 1, 1, 1, 1, 1 / 64])[:, None]
        states = x + reach * (self.nearby(x, floor, (6,)) - x)
        values = jax.vmap(lambda x: jnp.stack([self.drift(x), self.laws.normal(x)]))(states)
        changes = finite_or_zero(jnp.abs(values[1:] - values[0]))
        # The short reach caps what a steep function, such as an exponential, shows further off.
        sizes = 16 * jnp.minimum(
            changes.max(axis=0), jnp.where(changes[-1] > 0, 1e7 * changes[-1], jnp.inf)
        )
        return sizes[0], sizes[1]

    def underflows(self, x: Array) -> Array:
        """Whether the drift is zero at `x` only for being too small to hold, as exp(−x) gets."""
        line = self.anchor + 0.5 ** jnp.arange(1, 25)[:, None] * (x - self.anchor)
        sizes = finite_or_zero(jnp.abs(lax.map(self.drift, line)))
        remote = magnitude(x) > 1e7 * magnitude(self.anchor)  # beyond what the line can resolve
        return remote | jnp.any((sizes > 0) & (sizes < 1e-80 * sizes.max(axis=0)))

    def starts(self, count: int, seed: int | Array = 0) -> Array:
        """States spread over the space, with about the right totals."""
        return jax.vmap(self.restore)(sample_states(self.model, self.anchor, count, seed))

    def restore(self, x: Array) -> Array:
        """A state near `x`, within bounds, whose totals are about those of the anchor."""
        have, want = (jnp.abs(self.laws.normal(v)) for v in (x, self.anchor))
        x *= jnp.where((have > 0) & (want > 0) & (self.lower == 0), want / have, 1.0)

        def alternate(_: Array, x: Array) -> Array:
            return jnp.clip(x + self.laws.normal(self.anchor - x), self.lower, self.upper)

        return lax.fori_loop(0, 30, alternate, x)

    def is_singular(self, factored: Factored, jacobian: Map, dependent: Array) -> Array:
        """Whether rounding errors in the Jacobian's rows could swamp a solution."""
        if dependent.size > DENSE_LIMIT:
            return jnp.array(False)  # there, a solve that fails gives NaN by itself
        u = uniform(dependent.shape)
        rows = jnp.abs(finite_or_zero(jacobian(u))) + jnp.abs(finite_or_zero(jacobian(u * u)))
        b = jnp.where(dependent, 0.0, jnp.where(rows > 0, rows, 1.0) * u)
        return ~(jnp.max(jnp.abs(factored.solve(b))) < 1e13)

    def implicit(self, root: Array) -> Array:
        """`root`, with its derivatives by the implicit function theorem: NaN where that fails."""
        root = lax.stop_gradient(root)
        dependent = self.laws.dependent(root)

        def defect(x: Array) -> Array:
            return self.defect(x, self.drift(x), dependent)

        def solve(linear: Map, b: Array) -> Array:
            # A lower floor would magnify rounding errors until the matrix seemed singular.
            sizes = jnp.abs(root) + 1e-20 * self.scale(root)
            factored = factor_on_tangent(linear, self.laws, dependent, sizes)
            singular = lax.stop_gradient(self.is_singular(factored, linear, dependent))
            return factored.solve(b) * jnp.where(singular, jnp.nan, -1.0)

        return lax.custom_root(defect, root, lambda _, x: x, solve)

    def tangent_matrix(self, x: Array) -> Array:
        """A matrix with the tangent space's spectrum, and a stable eigenvalue for each law."""
        jacobian = linearised(self.drift, x)
        normals = jax.vmap(self.laws.normal)(jnp.eye(x.size))
        images = finite_or_zero(jax.vmap(jacobian)(jnp.eye(x.size) - normals))
        return (images - magnitude(images) * normals).T
