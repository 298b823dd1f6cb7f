"""Lyapunov's equation, and its like for tensors of any rank."""

import numpy as np
from jax import lax

from .._numerics.arrays import AnyArray, magnitude, namespace, while_loop

_TERMS = 8
_LARGE = 1024  # states; past this many, each product takes a good part of a second
_MOST_DOUBLINGS = 64
_FIRST_STEP = 0.01  # over the norm of J: short enough for that many terms to give every digit
_DECAYED = 1e-12  # once exp(Jt) is this small, the rest of the integral is lost in rounding


def along(matrix: AnyArray, tensor: AnyArray, axis: int) -> AnyArray:
    xp = namespace(matrix)
    return xp.moveaxis(xp.tensordot(matrix, tensor, (1, axis)), 0, axis)


def kronecker_sum(matrix: AnyArray, tensor: AnyArray) -> AnyArray:
    """`matrix` applied along each axis, summed: J·v for a vector, and J·W + W·Jᵀ for a matrix."""
    return sum(along(matrix, tensor, axis) for axis in range(tensor.ndim))


def steady_state(matrix: AnyArray, source: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Where T' = kronecker_sum(matrix, T) + source settles, and about how long that takes.

    It is NaN unless the matrix is stable.
    """
    if namespace(matrix) is np:
        return _integral(matrix, source)
    fixed = lax.stop_gradient(matrix)
    solvers = (lambda _, b: _integral(fixed, b)), (lambda _, b: _integral(fixed.T, b))
    return lax.custom_linear_solve(
        lambda t: -kronecker_sum(matrix, t), source, *solvers, has_aux=True
    )


def _by_series(matrix: AnyArray, source: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """A short time h, exp(Jh) − 1, and the integral up to h."""
    xp, h = namespace(matrix), _FIRST_STEP / magnitude(abs(matrix).sum(axis=0))
    eye = xp.eye(len(matrix))

    def horner(state: tuple) -> tuple:
        k, change, total = state
        total = h / k * (source + kronecker_sum(matrix, total))
        return k - 1, h / k * matrix @ (eye + change), total

    _, change, total = while_loop(xp, lambda s: s[0] > 0, horner, (_TERMS, 0 * eye, 0 * source))
    return h, change, total


def _by_cayley(matrix: AnyArray, source: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The same by one trapezoidal step, whose steady state is exact however long it is (Smith,
    1968). A step on the typical time scale leaves a third of the products."""
    xp, rates = namespace(matrix), abs(matrix.diagonal())
    h = 2 / xp.exp(xp.log(xp.where(rates > 0, rates, magnitude(rates))).mean())
    inverse = xp.linalg.inv(xp.eye(len(matrix)) - h / 2 * matrix)
    return h, h * matrix @ inverse, h * inverse @ source @ inverse.T


def _integral(matrix: AnyArray, source: AnyArray) -> tuple[AnyArray, AnyArray]:
    """∫ exp(Jt) along each axis, over all time: a first step, then doubling the time.

    The series takes products alone, which neither a bad scaling nor a far from normal J upsets. The
    exponential is held as its difference from 1, so slow modes keep their digits.
    """
    xp, large = namespace(matrix), source.ndim == 2 and len(matrix) > _LARGE
    h, *first = (_by_cayley if large else _by_series)(matrix, source)

    def double(state: tuple) -> tuple:
        change, total, count = state
        later = total
        for axis in range(total.ndim):
            later = later + along(change, later, axis)
        return 2 * change + change @ change, total + later, count + 1

    def left(state: tuple) -> AnyArray:
        return abs(xp.eye(len(matrix)) + state[0]).max()

    end = while_loop(
        xp, lambda s: (left(s) > _DECAYED) & (s[2] < _MOST_DOUBLINGS), double, (*first, 0)
    )
    return xp.where(left(end) <= _DECAYED, end[1], np.nan), h * 2.0 ** end[2]
