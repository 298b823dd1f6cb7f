"""A bound on the rounding error of a traced function, by running error analysis.

Each value carries a first-order bound on its error (Higham, Accuracy and Stability of Numerical
Algorithms). The bound scales with the units of each result, so it is the one yardstick by
which a residual can be called zero whatever those are.

The rules are written in `lax`, which traces several times faster than `jax.numpy`.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compat import primitives
from .arrays import EPS, finite_or_zero, uniform
from .program import Code, Operation

Errors = dict[int, Array]  # of the operands that have one, by their position

_HIDDEN_ROUNDINGS = 64  # assumed within an operation whose steps the trace does not show
_UNDERFLOW = 1e-280  # what exp and its like may lose at the bottom of float64's range

# The change in the result y for a change e in one operand. JAX differentiates the other functions.
_CHANGES: dict[tuple[str, int], Callable] = {
    ("div", 0): lambda e, y, a, b: lax.div(e, b),
    ("div", 1): lambda e, y, a, b: lax.mul(lax.div(e, b), y),
    ("exp", 0): lambda e, y, a: lax.mul(e, y),
    ("log", 0): lambda e, y, a: lax.div(e, a),
}


def rounding_error(code: Code, inputs: Sequence, uncertainty: Array) -> Array:
    """The bound for the one result, if the first input is off by `uncertainty` and no other is."""
    errors = {code.inputs[0]: uncertainty}

    def rule(operation: Operation, *operands: Array) -> Sequence:
        results = operation(*operands)
        inexact = {k: errors[at] for k, at in enumerate(operation.inputs) if at in errors}
        if inexact and not operation.is_free_choice and any(map(_is_float, results)):
            bounds = _propagate(operation, operands, inexact, results)
            errors.update((at, e) for at, e in zip(operation.outputs, bounds) if e is not None)
        return results

    (value,) = code.run(inputs, rule)
    return errors.get(code.outputs[0], jnp.zeros_like(value))


def _is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _propagate(operation: Operation, operands: Sequence, errors: Errors, results: list) -> list:
    """The errors of one operation's results. One that would not be finite is zero."""
    name, (result, *_) = operation.name, results
    real = all(e.dtype == result.dtype == operands[k].dtype for k, e in errors.items())
    if real and name in ("abs", "neg", "convert_element_type"):
        return [errors[0]]
    if real and (name in primitives.MOVES or name == "select_n") and name != "stop_gradient":
        return _applied(operation.filling(0), operands, errors)
    if name in primitives.MOVES or name in primitives.PICKS:
        return _changes(operation, operands, errors)
    if name in primitives.TRANSFORMS or (operation.holds_functions and name not in primitives.SUMS):
        return _sampled(operation, operands, errors, results)
    carried = functools.reduce(lax.add, _carried(operation, operands, errors, result, real))
    size = lax.abs(result)
    total = lax.add(carried, lax.mul(size, size.dtype.type(EPS)))
    if len(operands) == 1 and name not in primitives.SUMS | primitives.PRODUCTS:
        # Its slope may round to zero, as that of tanh does.
        total, carried = total + _UNDERFLOW, errors[0]
    counts = lax.bitwise_and(lax.gt(carried, carried.dtype.type(0)), lax.is_finite(total))
    return [lax.select(counts, total, lax.full_like(total, 0))]


def _carried(
    operation: Operation, operands: Sequence, errors: Errors, result: Array, real: bool
) -> list[Array]:
    """What the operands' errors add to the result's. On absolute values, no two can cancel."""
    name = operation.name
    if name in ("add", "add_any", "sub"):
        return list(errors.values())
    if name in primitives.SUMS:
        return (_applied if real else _changes)(operation, operands, errors)
    if real and name in primitives.BILINEAR:
        a, b = operands
        pairs = [(lax.abs(a), e) if k else (e, lax.abs(b)) for k, e in errors.items()]
        return [operation(*pair)[0] for pair in pairs]
    if name in primitives.PRODUCTS:
        return _changes(operation, [jnp.abs(operand) for operand in operands], errors)
    return [
        _finite_size(_CHANGES[name, k](e, result, *operands))
        if real and (name, k) in _CHANGES
        else _changes(operation, operands, {k: e})[0]
        for k, e in errors.items()
    ]


def _applied(operation: Operation, operands: Sequence, errors: Errors) -> list[Array]:
    """A linear operation on the errors, with zeros for the exact operands and the same indices."""
    others = (lax.full(np.shape(a), 0, a.dtype) if _is_float(a) else a for a in operands)
    return operation(*(errors.get(k, other) for k, other in enumerate(others)))


def _finite_size(change: Array) -> Array:
    size = lax.abs(change)
    return lax.select(lax.is_finite(size), size, lax.full_like(size, 0))


def _changes(operation: Operation, operands: Sequence, errors: Errors) -> list:
    """The size of the first-order change in each result, for these changes in the operands."""

    def varied(*values: Array) -> list:
        chosen = dict(zip(errors, values))
        return operation(*(chosen.get(k, operand) for k, operand in enumerate(operands)))

    primals = [jnp.asarray(operands[k]) for k in errors]
    tangents = [e.astype(primal.dtype) for e, primal in zip(errors.values(), primals)]
    changes = jax.jvp(varied, primals, tangents)[1]
    return [_finite_size(change) if _is_float(change) else None for change in changes]


def _sampled(operation: Operation, operands: Sequence, errors: Errors, results: list) -> list:
    """The errors of an operation that cannot be opened, from two draws of the operands' errors."""
    draws = {k: e * (4 * uniform((2, *e.shape), k) - 2) for k, e in errors.items()}
    changes = jax.vmap(lambda draw: _changes(operation, operands, draw))(draws)
    return [
        c if c is None else finite_or_zero(_HIDDEN_ROUNDINGS * (c.max(axis=0) + EPS * jnp.abs(y)))
        for c, y in zip(changes, results)
    ]
