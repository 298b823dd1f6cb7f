"""What JAX's primitives do, by name. Each reader of a traced program takes the traits it needs."""

from typing import Any

import numpy as np


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each entry of a result is a copy of one entry of these operands. The others are indices.
MOVES = dict.fromkeys(
    _names("""broadcast_in_dim concatenate copy device_put optimization_barrier pad rev slice split
    squeeze stack stop_gradient tile transpose unstack"""),
    slice(None),
)
MOVES |= dict.fromkeys(["dynamic_slice", "gather", "reshape"], slice(1))
MOVES |= {"dynamic_update_slice": slice(2), "scatter": slice(0, 3, 2)}

# The commonest of those in NumPy, which need not compile them, from the parameters and operands.
NUMPY_MOVES: dict[str, Any] = {
    "broadcast_in_dim": lambda p, a: np.broadcast_to(
        np.expand_dims(a, tuple({*range(len(p["shape"]))} - {*p["broadcast_dimensions"]})),
        p["shape"],
    ),
    "concatenate": lambda p, *arrays: np.concatenate(arrays, p["dimension"]),
    "copy": lambda p, a: a,
    "reshape": lambda p, a: a.transpose(p["dimensions"] or range(a.ndim)).reshape(p["new_sizes"]),
    "slice": lambda p, a: a[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))
    ],
    "squeeze": lambda p, a: a.squeeze(tuple(p["dimensions"])),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
}

# Which entry they copy depends on the values.
ORDER_STATISTICS = _names("reduce_max reduce_min sort")
# They round nothing: each entry of a result is one of an operand, up to its sign and type.
PICKS = ORDER_STATISTICS | _names("abs clamp convert_element_type max min neg select_n")
# Their results jump as their operands change.
JUMPS = _names("argmax argmin ceil eq floor ge gt le lt ne rem round sign top_k")
# Their slopes do.
KINKS = ORDER_STATISTICS | _names("abs clamp cummax cummin max min")
# An entry of their result is zero if that entry of every operand is.
KEEP_ZERO = _names("abs add convert_element_type max min neg or sqrt square sub")
# Their results are exact, whatever their operands.
WHOLE = _names("ceil floor iota round")

# Sums in which each entry of an operand goes into one result; all sums; and sums of products.
DISJOINT_SUMS = _names("reduce_sum scatter_add")
SUMS = DISJOINT_SUMS | _names("add add_any cumsum reduce_window_sum")
BILINEAR = _names("conv_general_dilated dot_general mul")
PRODUCTS = BILINEAR | _names("cumprod polynomial reduce_prod")
# Those of a linearised program that work entry by entry.
ENTRYWISE_LINEAR = _names("add add_any convert_element_type div mul neg select_n sub")
# They mix entries with either sign, in steps that the trace does not show.
TRANSFORMS = _names("cholesky eig eigh fft lu qr svd triangular_solve")
# They call one function on their operands.
CALLS = _names("checkpoint closed_call custom_jvp_call custom_vjp_call eval_jaxpr jit remat2")

# Digits can cancel in them. The last three may hold any other operation.
CANCELLING = DISJOINT_SUMS | _names("add cos cumsum dot_general log polynomial sin sub")
CANCELLING |= _names("cond custom_jvp_call scan")
# They are NaN on one side of some point.
PARTIAL = _names("acos acosh asin atanh log log1p pow rsqrt sqrt")
# They, or their reciprocals, are flat far from this point, on one side or on both.
FLAT_FAR_FROM = {"exp": -16.0} | dict.fromkeys(_names("cosh erf erfc logistic tanh"), 0.0)
