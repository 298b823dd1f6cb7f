"""The verifier, which every root passes before it is returned. It knows nothing of any search.

A point is a root if each equation holds to its own rounding error. The root is simple if Newton's
map contracts on the box in which rounding leaves it, which is Krawczyk's test, here on samples.
Both verdicts are the same in any units of the entries, of the equations and of time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.laws import Echelon
from .._model.tangent import factor_on_tangent, linearised
from .._numerics.arrays import EPS, uniform
from .._numerics.linear import Factored, Map
from .._numerics.powers import STEEP
from .equation import Equation, terms
from .tolerances import ACCURACY, MULTIPLE_ROOT, SAFETY

_CONTRACTION = 0.25  # by Kantorovich's theorem, a map that contracts so has one root in the box
_CURED = 1e-3  # the share of a residual that a correction may leave
_JACOBIAN_NOISE = 256 * EPS  # an entry of the Jacobian is a sum of many rounded terms
# In the pivoting, an entry counts as at least this share of its scale. A derivative need not be
# small where the entry is, and one round of refinement makes up for this much bad scaling.
_PIVOT_FLOOR = 1e-8


class Root(NamedTuple):
    x: Any
    verified: Any
    simple: Any  # else it is multiple, on a continuum, or too near another root to tell
    error: Any  # of each entry
    correction: Any  # Newton's
    residual: Any  # the largest entry of the drift
    sign: Any  # of det(−J) on the tangent space


def is_rounding(residual: Any, noise: Any) -> Any:
    """Whether every equation holds to rounding."""
    return (abs(residual) <= SAFETY * noise).all() & (noise < jnp.inf).all()


def pivot_sizes(equation: Equation, x: Array) -> Array:
    return jnp.abs(x) + _PIVOT_FLOOR * equation.scale


class _Local(NamedTuple):
    """The equation to first order at `x`."""

    x: Array
    drift: Array
    jacobian: Map
    laws: Echelon
    matrix: Factored  # −J on the tangent space
    residual: Array  # the drift, with the conserved totals in the place of the dependent entries
    bound: Array  # on the rounding error of that
    noise: Array  # the same for the drift
    arithmetic: Array  # and for the drift, had `x` no error of its own


def verify(equation: Equation, x: Array) -> Root:
    local = _local(equation, x)
    limit = MULTIPLE_ROOT * jnp.maximum(jnp.abs(x), equation.scale)
    correction, errors = _correction_and_errors(local, limit)
    error = jnp.abs(errors).max(axis=0) + equation.uncertainty(x)
    simple = _contracts(equation, local, errors) & ~jnp.all(local.laws.dependent)
    accurate = jnp.all(jnp.abs(correction) <= ACCURACY * jnp.abs(x) + equation.uncertainty(x))
    verified = (
        _each_holds(local, lenient=simple & accurate)
        & _all_hold_at_once(local, correction, limit)
        & ((simple & jnp.all(error < limit)) | ~_is_asymptote(equation, x, local.noise))
        & jnp.all(equation.clip(x) == x)
        & equation.is_valid(x)
    )
    residual = jnp.max(jnp.abs(local.drift))
    return Root(x, verified, simple, error, correction, residual, local.matrix.sign)


def _local(equation: Equation, x: Array) -> _Local:
    drift, jacobian = jax.linearize(equation.drift, x)
    noise, arithmetic = jax.vmap(equation.noise, (None, 0))(x, jnp.array([0.0, 1.0]))
    arithmetic = jnp.where(noise < STEEP, arithmetic, 0.0)  # near overflow, it too is inflated
    laws = equation.laws.echelon(noise)
    matrix = factor_on_tangent(
        equation.drift, x, jacobian, equation.laws, laws, pivot_sizes(equation, x)
    )
    residual, bound = equation.residual(x, drift, laws), equation.residual_noise(x, noise, laws)
    return _Local(x, drift, jacobian, laws, matrix, residual, bound, noise, arithmetic)


def _correction_and_errors(local: _Local, limit: Array) -> tuple[Array, Array]:
    """Newton's correction, and how far a few draws of the rounding errors would move the root."""
    signs = jnp.vstack([jnp.ones(local.x.size), 4 * uniform((3, local.x.size)) - 2])
    draws = signs * (local.bound + jnp.abs(local.residual))
    solutions = jax.vmap(local.matrix.solve)(jnp.vstack([local.residual, draws]))
    return solutions[0], jnp.clip(jnp.nan_to_num(solutions[1:]), -limit, limit)


def _each_holds(local: _Local, lenient: Array) -> Array:
    """Whether each equation holds to rounding or, if `lenient`, to `ACCURACY`.

    The dropped equations follow from the others only if the laws are true, so they are tested.
    """
    laws = local.laws
    both = jnp.stack([local.residual, jnp.where(laws.dependent, laws.totals(local.drift), 0.0)])
    bounds = jnp.stack([local.bound, laws.bound(local.noise)])
    return is_rounding(both, jnp.where(lenient, ACCURACY / EPS, 1.0) * bounds)


def _all_hold_at_once(local: _Local, correction: Array, limit: Array) -> Array:
    """The last digit of x may explain each residual alone, and yet not all of them together.

    So unless they are small beside their terms, one small correction must remove them all.
    """
    free = ~local.laws.dependent
    left, before = (
        jnp.max(jnp.where(free & (v != 0), jnp.abs(v) / local.bound, 0.0))
        for v in (local.drift + local.jacobian(correction), local.drift)
    )
    removed = (left <= _CURED * before) & jnp.all(jnp.abs(correction) <= limit)
    return removed | is_rounding(free * local.drift, ACCURACY / EPS * local.arithmetic)


def _contracts(equation: Equation, local: _Local, errors: Array) -> Array:
    """Whether I − J(x)⁻¹·J(y) shrinks vectors, for a y as far from `x` as the root may be."""
    x, laws, sizes = local.x, local.laws, pivot_sizes(equation, local.x)
    worst = errors[jnp.argmax(jnp.abs(errors / sizes).max(axis=1))]
    inward = jnp.where(jnp.all(equation.clip(x + worst) == x + worst), 1.0, -1.0)
    jacobian = linearised(equation.drift, equation.clip(x + inward * SAFETY * worst))
    signs = jnp.sign(uniform(x.shape, 1) - 0.5)

    def shrink(v: Array, _: None) -> tuple[Array, Array]:
        image = jacobian(v) + _JACOBIAN_NOISE * signs * terms(jacobian, v)
        v -= local.matrix.solve(jnp.where(laws.dependent, laws.totals(v), -image))
        return v, jnp.max(jnp.abs(v / sizes))

    # The first product turns the vector towards the direction that shrinks least.
    before, after = lax.scan(shrink, sizes * uniform(x.shape, 2), length=2)[1]
    return (after <= _CONTRACTION * before) & jnp.isfinite(before)


def _is_asymptote(equation: Equation, x: Array, noise: Array) -> Array:
    """Whether an equation has only faded below rounding on the way out, as 1 − tanh(x) does."""
    beyond = x + (x - equation.anchor) / jnp.e
    near, far = jnp.abs(jax.vmap(equation.drift)(jnp.stack([equation.anchor, beyond])))
    faded = (noise > 0) & (ACCURACY * near > noise) & (far <= SAFETY * noise)
    return jnp.any(faded & jnp.all(equation.clip(beyond) == beyond))
