"""A bound on the rounding error of a traced function, by running error analysis.

Each value carries a first-order bound on its error (Higham, Accuracy and Stability of Numerical
Algorithms). The bound scales with the units of each result, so it is the one yardstick by
which a residual can be called zero whatever those are.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params

from .arrays import EPS, finite_or_zero, uniform
from .program import Code, Operation

# Operations that only move or pick numbers, and so do not round.
_EXACT = {"abs", "broadcast_in_dim", "clamp", "concatenate", "convert_element_type", "copy"}
_EXACT |= {"dynamic_slice", "dynamic_update_slice", "gather", "max", "min", "neg", "pad"}
_EXACT |= {"reduce_max", "reduce_min", "reshape", "rev", "scatter", "select_n", "slice", "sort"}
_EXACT |= {"split", "squeeze", "stack", "tile", "transpose", "unstack"}
# Sums of products. On the operands' absolute values, no two errors can cancel in them.
_SUMS = {
    "add",
    "add_any",
    "cumsum",
    "reduce_sum",
    "reduce_window_sum",
    "scatter-add",
    "scatter_add",
}
_PRODUCTS = {"conv_general_dilated", "cumprod", "dot_general", "mul", "reduce_prod"}
# Operations that mix entries with either sign, as does any that holds a function of its own.
_MIXING = {"cholesky", "eig", "eigh", "fft", "lu", "qr", "svd", "triangular_solve"}
_HIDDEN_ROUNDINGS = 64  # assumed within one of those
_UNDERFLOW = 1e-280  # what exp and its like may lose at the bottom of float64's range


def rounding_error(code: Code, inputs: Sequence, uncertainty: Array) -> Array:
    """The bound for the one result, if the first input is off by `uncertainty` and no other is."""
    errors = {code.inputs[0]: uncertainty}

    def rule(operation: Operation, *operands: Any) -> Sequence:
        inexact = {k: errors[at] for k, at in enumerate(operation.inputs) if at in errors}
        if not inexact or not any(_is_float(code.types[at]) for at in operation.outputs):
            return operation(*operands)
        results, bounds = _propagate(operation, operands, inexact)
        errors.update((at, e) for at, e in zip(operation.outputs, bounds) if e is not None)
        return results

    (value,) = code.run(inputs, rule)
    return errors.get(code.outputs[0], jnp.zeros_like(value))


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _changes(operation: Operation, operands: Sequence, errors: dict[int, Array]) -> list:
    """The size of the first-order change in each result, for these changes in the operands."""

    def varied(*values: Array) -> list:
        chosen = dict(zip(errors, values))
        return operation(*(chosen.get(k, operand) for k, operand in enumerate(operands)))

    primals = [jnp.asarray(operands[k]) for k in errors]
    tangents = [e.astype(primal.dtype) for e, primal in zip(errors.values(), primals)]
    changes = jax.jvp(varied, primals, tangents)[1]
    return [finite_or_zero(jnp.abs(change)) if _is_float(change) else None for change in changes]


def _propagate(operation: Operation, operands: Sequence, errors: dict[int, Array]) -> tuple:
    """The results of one operation, and their errors."""
    name, results = operation.primitive.name, operation(*operands)
    if name in _EXACT:
        return results, _changes(operation, operands, errors)
    if name in _MIXING or (name not in _SUMS and any(jaxprs_in_params(operation.params))):
        return results, _sampled(operation, operands, errors, results)
    own = EPS * jnp.abs(results[0])
    if name == "sub":
        carried = sum(errors.values())
    elif name in _SUMS | _PRODUCTS:
        sizes = [jnp.abs(operand) for operand in operands] if name in _PRODUCTS else operands
        (carried,) = _changes(operation, sizes, errors)
    else:
        carried = sum(_changes(operation, operands, {k: errors[k]})[0] for k in errors)
        if len(operands) == 1:  # its slope may round to zero, as that of tanh does
            return results, [carried + jnp.where(errors[0] > 0, own + _UNDERFLOW, 0.0)]
    return results, [carried + jnp.where(carried > 0, own, 0.0)]


def _sampled(
    operation: Operation, operands: Sequence, errors: dict[int, Array], results: Sequence
) -> list:
    """The errors of an operation that cannot be opened, from two draws of the operands' errors."""
    draws = {k: e * (4 * uniform((2, *e.shape), k) - 2) for k, e in errors.items()}
    changes = jax.vmap(lambda draw: _changes(operation, operands, draw))(draws)
    return [
        None if change is None else _HIDDEN_ROUNDINGS * (change.max(axis=0) + EPS * jnp.abs(value))
        for change, value in zip(changes, results)
    ]
