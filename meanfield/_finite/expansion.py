"""The moments of z = X − x in powers of 1/N, after Gast, Bortolussi and Tribastone.

    E z = V/N + A/N²,   E z² = W/N + B/N²,   E z³ = C/N²,   E z⁴ = 3 W·W/N²

Derivatives are contracted with a moment one direction at a time, so none is held as a tensor.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._builders.jumping import LIMIT_SIZE
from .._linalg.dense import solve_or_nan
from .._linalg.kronecker import steady_state
from .._linalg.sparsity import DENSE_UP_TO
from .._model.dynamics import Dynamics
from .._model.sparse_rates import sparse_rates
from .._numerics.arrays import AnyArray, namespace
from .._numerics.compiling import jit, jit_briefly_if

Function = Callable[[Array], Any]

# Values of 1/N, in units of a spacing, through which a polynomial gives the rates' own expansion.
_NODES = np.arange(1, 7)
# A smaller spacing loses digits to rounding, and a larger one to higher powers. The second checks
# the first: rates that are smooth in 1/N give the same terms at both.
SPACINGS = np.array([1 / 512, 1 / 1500])
_LITTLE_WORK = 2**19  # states × jumps: so few take less time to run than to optimise


class Moments(NamedTuple):
    """The coefficients of one power of 1/N in E z, E z², and for 1/N² in E z³."""

    mean: Array
    square: Array
    cube: Array | None = None


class Sources(NamedTuple):
    """What the jumps add to the terms in 1/N at an equilibrium."""

    noise: Array  # it drives W
    shifts: Array  # the drift's own term, at each of the `SPACINGS`
    # How far a fast process moves the state from its first state on, which shifts conserved totals.
    offset: Array | None
    measures: dict[str, Array]  # the terms of its metrics, beyond those that the state gives


def slope(g: Function, *directions: Array) -> Function:
    """The derivative of `g` along each of the directions in turn."""
    if not directions:
        return g
    return slope(lambda x: jax.jvp(g, (x,), (directions[0],))[1], *directions[1:])


def _summed(term: Callable, *rows: Array, batch: int = 64) -> Any:
    terms = lax.map(lambda row: term(*row), rows, batch_size=min(batch, len(rows[0])))
    return jax.tree.map(lambda t: t.sum(axis=0), terms)


def curvature(g: Function, w: Array) -> Function:
    """Σ w[j, k]·∂j∂k g."""
    return lambda x: _summed(lambda e, v: slope(g, e, v)(x), jnp.eye(len(w)), w)


def _combined(*terms: tuple[float, Any]) -> Any:
    weights, values = zip(*terms)
    return jax.tree.map(lambda *leaves: sum(w * v for w, v in zip(weights, leaves)), *values)


def first_term(g: Function, x: Array, first: Moments) -> Any:
    """The coefficient of 1/N in E g(X)."""
    return _combined((1, slope(g, first.mean)(x)), (0.5, curvature(g, first.square)(x)))


def second_term(g: Function, x: Array, first: Moments, second: Moments) -> Any:
    """The coefficient of 1/N² in E g(X)."""
    eye = jnp.eye(x.size)
    third = _summed(lambda e, c: slope(curvature(g, c), e)(x), eye, second.cube, batch=1)  # type: ignore[arg-type]
    inner = curvature(g, first.square)
    fourth = _summed(lambda e, v: slope(inner, e, v)(x), eye, first.square, batch=1)
    return _combined((1, first_term(g, x, second)), (1 / 6, third), (1 / 8, fourth))


def coefficient(of_size: Callable[[Array], Any], power: int, spacing: Any = SPACINGS[0]) -> Any:
    """That of N^(−power). Autodiff cannot start from N = ∞. What ignores N gives exactly zero."""
    weights = np.linalg.inv(np.vander(_NODES, _NODES.size + 1, True)[:, 1:])[power - 1]
    values = jax.vmap(of_size)(jnp.append(LIMIT_SIZE, 1 / (spacing * _NODES)))
    return jax.tree.map(lambda v: jnp.tensordot(weights / spacing**power, v[1:] - v[0], 1), values)


def jump_moment(
    dynamics: Dynamics, rank: int, power: int = 0, spacing: Any = SPACINGS[0]
) -> Function:
    """On flat states, the coefficient of N^(−power) in Σ rate·jump ⊗ … ⊗ jump."""
    shape = dynamics.shape

    def moment(x: Array, n: Any) -> Array:
        if rank <= 2 and x.size > DENSE_UP_TO and (jumps := dynamics.jumps) is not None:
            return (jumps.combine, jumps.combine_squares)[rank - 1](dynamics.rates(x, n))

        def hamiltonian(momentum: Array) -> Array:
            return dynamics.model.hamiltonian(x.reshape(shape), momentum.reshape(shape), n)

        derivative = jax.grad(hamiltonian)
        for _ in range(rank - 1):
            derivative = jax.jacfwd(derivative)
        return derivative(jnp.zeros(x.size))

    if power:
        return lambda x: coefficient(functools.partial(moment, x), power, spacing)
    return lambda x: moment(x, LIMIT_SIZE)


def plain_sources(dynamics: Dynamics, x: Array) -> Sources:
    """Those of a model with one time scale."""
    shifts = jax.vmap(lambda spacing: jump_moment(dynamics, 1, 1, spacing)(x))(SPACINGS)
    return Sources(jump_moment(dynamics, 2)(x), shifts, None, {})


def bend(dynamics: Dynamics, w: Array) -> Function:
    """The drift's curvature over the fluctuations."""

    def half(x: Array) -> Array:
        sparse = sparse_rates(dynamics, x)
        return (sparse.curvature(x, w) if sparse else curvature(dynamics.drift, w)(x)) / 2

    return half


def mean_push(dynamics: Dynamics, w: Array) -> Function:
    """What drives V: that, and the drift's own term in 1/N."""
    return lambda x: bend(dynamics, w)(x) + jump_moment(dynamics, 1, 1)(x)


def _is_brief(dynamics: Dynamics, *_: object) -> bool:
    jumps = len(dynamics.jumps or ())
    return dynamics.size * max(dynamics.size, jumps) <= _LITTLE_WORK


def first_order_kernel(function: Callable) -> Callable:
    return kernel(function, jit_briefly_if(_is_brief))


def kernel(function: Callable, compile: Callable = jit) -> Callable:
    """`jit` for `function(dynamics, x, ...)`, with results in NumPy if `x` is."""
    compiled = compile(function)

    @functools.wraps(function)
    def call(dynamics: Dynamics, x: AnyArray, *rest: object) -> Any:
        result = compiled(dynamics, x, *rest)
        return jax.device_get(result) if namespace(x) is np else result

    return call


@first_order_kernel
def _source_of_v(dynamics: Dynamics, x: Array, w: Array, offset: Array | None) -> Array:
    return bend(dynamics, w)(x) + (0 if offset is None else slope(dynamics.drift, offset)(x))


def first_moments(
    dynamics: Dynamics, x: AnyArray, matrix: AnyArray, sources: Sources
) -> tuple[Moments, AnyArray]:
    """V and W at the equilibrium `x`, and the time that W takes to settle.

    `matrix` is the Jacobian on the tangent space, and any offset is normal to that space.
    """
    w, settling = steady_state(matrix, sources.noise)
    w, offset = (w + w.T) / 2, sources.offset
    v = solve_or_nan(matrix, -_source_of_v(dynamics, x, w, offset) - sources.shifts[0])
    return Moments(v if offset is None else v + offset, w), settling


def second_moments(dynamics: Dynamics, x: AnyArray, matrix: AnyArray, first: Moments) -> Moments:
    """A, B and C: each from the terms in 1/N² of the balance of its moment."""
    c = steady_state(matrix, _source_of_c(dynamics, x, first))[0]
    b = steady_state(matrix, _source_of_b(dynamics, x, first, c))[0]
    return Moments(solve_or_nan(matrix, -_source_of_a(dynamics, x, first, b, c)), b, c)


@kernel
def _source_of_c(dynamics: Dynamics, x: Array, first: Moments) -> Array:
    """E[drift ⊗ z²] and E[noise ⊗ z], with the four z of each second derivative in pairs."""
    (v, w, _), noise, outer = first, jump_moment(dynamics, 2), jnp.multiply.outer
    pairs = lax.map(lambda a: jax.vmap(lambda b: slope(dynamics.drift, a, b)(x))(w), w)
    cubic = pairs + outer(mean_push(dynamics, w)(x), w) + outer(noise(x), v)
    cubic += lax.map(lambda a: slope(noise, a)(x), w)
    cubic = cubic + cubic.transpose(1, 2, 0) + cubic.transpose(2, 0, 1)
    return cubic + jump_moment(dynamics, 3)(x)


@kernel
def _source_of_b(dynamics: Dynamics, x: Array, first: Moments, c: Array) -> Array:
    (v, w, _), noise, eye = first, jump_moment(dynamics, 2), jnp.eye(x.size)

    def with_entry(cube: Array, square: Array) -> Array:
        return curvature(dynamics.drift, cube)(x) / 2 + slope(mean_push(dynamics, w), square)(x)

    half = lax.map(lambda rows: with_entry(*rows), (c, w))
    half += jnp.outer(v, jump_moment(dynamics, 1, 1)(x))
    spread = _summed(lambda e, a: slope(noise, e, a)(x), eye, w, batch=1) / 2 + slope(noise, v)(x)
    return half + half.T + spread + jump_moment(dynamics, 2, 1)(x)


@kernel
def _source_of_a(dynamics: Dynamics, x: Array, first: Moments, b: Array, c: Array) -> Array:
    push = second_term(dynamics.drift, x, first, Moments(0 * first.mean, b, c))
    return push + first_term(jump_moment(dynamics, 1, 1), x, first) + jump_moment(dynamics, 1, 2)(x)
