"""`Equation`: the system whose roots are a model's equilibria, as every root finder sees it."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._model.conservation import find_laws
from .._model.dynamics import Dynamics
from .._model.laws import Echelon, Laws
from .._model.sparse_rates import sparse_rates
from .._model.survey import is_structured
from .._numerics.arrays import EPS, finite_or_zero, magnitude, uniform
from .._numerics.compiling import jit, jit_briefly
from .._numerics.linear import DENSE_LIMIT, Map
from .._numerics.powers import STEEP, with_capped_powers
from .._numerics.program import with_explicit_constants
from .._numerics.rounding import rounding_error
from .._numerics.tolerances import ROUNDING, TINY
from .tolerances import ACCURACY, AS_ZERO, SAFETY

_PROJECTIONS = 30  # alternating ones bring a start near its totals; Newton's method does the rest


class Equation(eqx.Module):
    """drift(x) = 0 on flat states within bounds, among those with the totals of `anchor`.

    It holds arrays and traced functions, and no model. `scale` is a first idea of each entry's
    size. It guides the searches, and sets only the floor and the cap of a root's error.
    """

    anchor: Array
    laws: Laws
    lower: Array
    upper: Array
    scale: Array
    shared: Array  # which entries are part of a conserved total
    slack: Array  # a further error that is allowed in each entry, and in each equation
    is_valid: Any
    _drift: Any
    _jacobian: Any  # or None, if the whole matrix takes no less than a product for each column

    def __init__(self, dynamics: Dynamics, anchor: Any = None, laws: Laws | None = None) -> None:
        self.anchor = jnp.ravel(
            dynamics.space.project(dynamics.start) if anchor is None else anchor
        )
        rates = None if is_structured(dynamics) else sparse_rates(dynamics, self.anchor)
        self._drift = with_explicit_constants(dynamics.drift, self.anchor, tables=bool(rates))
        self._jacobian = rates and with_explicit_constants(rates.jacobian, self.anchor, tables=True)
        self.is_valid = with_explicit_constants(dynamics.is_valid, self.anchor)
        self.laws = find_laws(dynamics, self.anchor) if laws is None else laws
        self.lower, self.upper = dynamics.bounds
        self.slack = jnp.zeros((2, self.anchor.size))
        capacity = self.laws.capacity(self.anchor)
        own, self.shared = jnp.maximum(jnp.abs(self.anchor), capacity), capacity > 0
        width = finite_or_zero(self.upper - self.lower)
        self.scale = lax.stop_gradient(
            jnp.where(own > 0, own, jnp.where(width > 0, width, magnitude(own)))
        )

    def drift(self, x: Array) -> Array:
        if self._jacobian is not None:
            return _with_jacobian(self._drift, self._jacobian, x)
        return self._drift(x, rule=with_capped_powers)

    def uncertainty(self, x: Array, exact: Array | float = 0.0) -> Array:
        """The least error that each entry of `x` must be allowed."""
        if x.size > DENSE_LIMIT and not self.laws.structured:  # GMRES is accurate in norm only
            return jnp.full(x.shape, EPS * magnitude(x))
        digit, floor = EPS * jnp.abs(x), AS_ZERO * self.scale
        return jnp.where(digit > floor, (1 - exact) * digit + TINY, floor) + self.slack[0]

    def noise(self, x: Array, exact: Array | float = 0.0) -> Array:
        """For each entry of the drift at `x`, the size below which it cannot be told from zero.

        If `x` is `exact`, its own last digit does not count.
        """
        uncertainty = self.uncertainty(x, exact)
        return _rounding_error(*lax.stop_gradient((self._drift, x, uncertainty))) + self.slack[1]

    def residual(self, x: Array, drift: Array, laws: Echelon) -> Array:
        """The drift, with the shortfall of a conserved total in place of each dependent entry."""
        return jnp.where(laws.dependent, laws.totals(self.anchor - x), drift)

    def residual_noise(self, x: Array, noise: Array, laws: Echelon) -> Array:
        in_totals = laws.bound(self.uncertainty(x) + EPS * jnp.abs(self.anchor))
        return jnp.where(laws.dependent, in_totals, noise)

    def clip(self, x: Any) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def snap(self, x: Array, reach: Any) -> Array:
        """`x`, with each entry at zero or at a bound if it is within `reach(there)` of it."""
        snapped = x
        for there in (self.clip(jnp.zeros_like(x)), self.lower, self.upper):
            near = jnp.isfinite(there) & (jnp.abs(x - there) <= reach(there))
            snapped = jnp.where(near, there, snapped)
        return snapped

    def restore(self, x: Array) -> Array:
        """A state near `x`, within bounds, whose totals are about those of the anchor."""
        have, want = (jnp.abs(self.laws.normal(v)) for v in (x, self.anchor))
        # A start that has them already keeps its small entries, which any change would swamp.
        near = jnp.all(jnp.abs(self.laws.normal(self.anchor - x)) <= ACCURACY * self.scale)
        x *= jnp.where(~near & (have > 0) & (want > 0) & (self.lower == 0), want / have, 1.0)

        def project(state: tuple) -> tuple:
            x, count = state
            aim = x + self.laws.normal(self.anchor - x)
            return self.clip(aim), jnp.where(
                jnp.all(self.clip(aim) == aim), _PROJECTIONS, count + 1
            )

        return lax.while_loop(
            lambda state: state[1] < _PROJECTIONS, project, (x, near * _PROJECTIONS)
        )[0]


@jax.custom_jvp
def _with_jacobian(drift: Any, jacobian: Any, x: Array) -> Array:
    return drift(x, rule=with_capped_powers)


def _with_jacobian_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (drift, jacobian, x), constants = primals, primals[0].args[0]
    moved = {i: t for i, t in enumerate(tangents[0].args[0]) if type(t) is not SymbolicZero}

    def varied(values: dict) -> Array:
        given = [values.get(i, constant) for i, constant in enumerate(constants)]
        return drift.func(given, x, rule=with_capped_powers)

    change = jax.jvp(varied, ({i: constants[i] for i in moved},), (moved,))[1]
    if type(tangents[2]) is not SymbolicZero:
        change += jnp.nan_to_num(jacobian(x), nan=jnp.nan) @ tangents[2]
    return _with_jacobian(*primals), change


_with_jacobian.defjvp(_with_jacobian_jvp, symbolic_zeros=True)


@jit
def _rounding_error(drift: Any, x: Array, uncertainty: Array) -> Array:
    return rounding_error(drift.func.code, [x, *drift.args[0]], uncertainty)


@jit
def equation_of(dynamics: Dynamics, anchor: Array | None) -> Equation:
    return Equation(dynamics, anchor)


@jit_briefly
def same_laws(first: Equation, second: Equation) -> Array:
    """Whether every motion that keeps the laws of one keeps those of the other."""
    v = first.scale * uniform(first.scale.shape)
    pairs = itertools.permutations([first.laws, second.laws])
    changes = jnp.stack([a.normal(v - b.normal(v)) for a, b in pairs])
    return jnp.all(jnp.abs(changes) <= SAFETY * ROUNDING * first.scale)


def terms(jacobian: Map, sizes: Array) -> Array:
    """About |J|·sizes, without the slopes that are infinite."""
    products = jnp.abs(jacobian(sizes * uniform(sizes.shape)))
    return jnp.where(products < STEEP, products, 0.0)


@jit
def fastest_rate(equation: Equation, x: Array) -> Array:
    """About the inverse of the model's shortest time scale at `x`."""
    drift, jacobian = jax.linearize(equation.drift, x)
    sizes = jnp.maximum(jnp.abs(x), equation.scale)
    return magnitude((terms(jacobian, sizes) + jnp.abs(finite_or_zero(drift))) / sizes)
