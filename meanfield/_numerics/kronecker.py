"""Lyapunov's equation, and its like for tensors of any rank."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .arrays import magnitude

_TERMS = 8
_LARGE = 1024  # states; past this many, each product takes a good part of a second
_MOST_DOUBLINGS = 64
_FIRST_STEP = 0.01  # over the norm of J: short enough for that many terms to give every digit
_DECAYED = 1e-12  # once exp(Jt) is this small, the rest of the integral is lost in rounding


def along(matrix: Array, tensor: Array, axis: int) -> Array:
    return jnp.moveaxis(jnp.tensordot(matrix, tensor, (1, axis)), 0, axis)


def kronecker_sum(matrix: Array, tensor: Array) -> Array:
    """`matrix` applied along each axis, summed: J·v for a vector, and J·W + W·Jᵀ for a matrix."""
    return sum(along(matrix, tensor, axis) for axis in range(tensor.ndim))  # type: ignore[return-value]


def steady_state(matrix: Array, source: Array) -> tuple[Array, Array]:
    """Where T' = kronecker_sum(matrix, T) + source settles, and about how long that takes.

    It is NaN unless the matrix is stable.
    """

    def solver(matrix: Array) -> Callable:
        return lambda _, b: _integral(matrix, b)

    fixed = lax.stop_gradient(matrix)
    solvers = solver(fixed), solver(fixed.T)
    return lax.custom_linear_solve(
        lambda t: -kronecker_sum(matrix, t), source, *solvers, has_aux=True
    )


def _by_series(matrix: Array, source: Array) -> tuple[Array, Array, Array]:
    """A short time h, exp(Jh) − 1, and the integral up to h."""
    h, eye = _FIRST_STEP / magnitude(jnp.abs(matrix).sum(axis=0)), jnp.eye(len(matrix))

    def horner(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = h / (_TERMS - k)
        return share * matrix @ (eye + state[0]), share * (source + kronecker_sum(matrix, state[1]))

    change, total = lax.fori_loop(0, _TERMS, horner, (0 * eye, 0 * source))
    return h, change, total


def _by_cayley(matrix: Array, source: Array) -> tuple[Array, Array, Array]:
    """The same by one trapezoidal step, whose steady state is exact however long it is (Smith,
    1968). A step on the typical time scale leaves a third of the products."""
    rates = jnp.abs(jnp.diag(matrix))
    h = 2 / jnp.exp(jnp.mean(jnp.log(jnp.where(rates > 0, rates, magnitude(rates)))))
    inverse = jnp.linalg.inv(jnp.eye(len(matrix)) - h / 2 * matrix)
    return h, h * matrix @ inverse, h * inverse @ source @ inverse.T


def _integral(matrix: Array, source: Array) -> tuple[Array, Array]:
    """∫ exp(Jt) along each axis, over all time: a first step, then doubling the time.

    The series takes products alone, which neither a bad scaling nor a far from normal J upsets. The
    exponential is held as its difference from 1, so slow modes keep their digits.
    """
    large, eye = source.ndim == 2 and len(matrix) > _LARGE, jnp.eye(len(matrix))
    h, *first = (_by_cayley if large else _by_series)(matrix, source)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        change, total, count = state
        later = total
        for axis in range(total.ndim):
            later += along(change, later, axis)
        return 2 * change + change @ change, total + later, count + 1

    def left(state: tuple) -> Array:
        return jnp.max(jnp.abs(eye + state[0]))

    start: Any = *first, 0
    end = lax.while_loop(lambda s: (left(s) > _DECAYED) & (s[2] < _MOST_DOUBLINGS), double, start)
    return jnp.where(left(end) <= _DECAYED, end[1], jnp.nan), h * 2.0 ** end[2]
