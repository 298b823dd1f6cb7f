"""The Jacobian of a drift that reads running sums, such as the share of queues at least so long.

Those fill a triangle of the matrix. But each is the one before it plus a term, so with the sums as
further unknowns, the linear system is sparse again.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compat.jaxprs import Operation
from .._conservation.laws import Echelon
from .._linalg.dense import Factored
from .._linalg.sparse import Split, factor_split
from .._linalg.sparsity import MOST_RANK, SHORT_GROUP, split_jacobian
from .._model.dynamics import Dynamics
from .._model.kernels import drift_code
from .._numerics.arrays import AnyArray, Map, magnitude, padded
from .._numerics.compiling import result_shapes
from .._numerics.powers import with_capped_powers
from .large import MatrixFree


def _is_running_sum(operation: Operation, *operands: Any) -> bool:
    return operation.name == "cumsum" and operands[0].shape[operation.axis] > SHORT_GROUP


def _before(operation: Operation, sums: Array) -> Array:
    """For each running sum, the one that has a term less."""
    shift = -1 if operation.reverse else 1
    widths = [(shift, -shift, 0) if a == operation.axis else (0, 0, 0) for a in range(sums.ndim)]
    return lax.pad(sums, jnp.zeros((), sums.dtype), widths)


def lifted_jacobian(dynamics: Dynamics, x: Array) -> tuple[Array, Split | None]:
    """The drift and, if it has running sums and that is sparse plus low rank, the Jacobian of the
    drift and of their recurrences, in the state and then the sums."""
    code, values = drift_code(dynamics, x), [x]
    moving = code.depending_on(code.inputs)

    def is_lifted(operation: Operation, *operands: Any) -> bool:
        is_real = code.types[operation.outputs[0]].dtype == float
        return _is_running_sum(operation, *operands) and is_real and operation.inputs[0] in moving

    def recording(operation: Operation, *operands: Any) -> Sequence:
        results = with_capped_powers(operation, *operands)
        values.extend(results if is_lifted(operation, *operands) else ())
        return results

    def equations(unknowns: Array) -> Array:
        state, *sums = lax.split(unknowns, [value.size for value in values])
        recurrences = []

        def given(operation: Operation, *operands: Any) -> Sequence:
            if not is_lifted(operation, *operands):
                return with_capped_powers(operation, *operands)
            own = sums.pop(0).reshape(operands[0].shape)
            recurrences.append(jnp.ravel(operands[0] + _before(operation, own) - own))
            return [own]

        return jnp.concatenate([code.run([state], given)[0], *recurrences])

    drift = code.run([x], recording)[0]
    found = values[1:] and split_jacobian(equations, jnp.concatenate([*map(jnp.ravel, values)]))
    return drift, found[0] if found else None


def can_be_lifted(dynamics: Dynamics) -> bool:
    return result_shapes(lifted_jacobian, dynamics, np.zeros(dynamics.size))[1] is not None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Lifted(MatrixFree):
    """In NumPy alone."""

    split: Split

    takes_complex_shifts = True

    def factor(self, laws: Echelon, sizes: AnyArray, shift: AnyArray = 0.0) -> Factored:
        heads, jacobian = np.flatnonzero(laws.dependent), self.split.finite_part()
        if heads.size > MOST_RANK:
            return super().factor(laws, sizes, shift)
        pattern, size = jacobian.pattern, sizes.size
        free, i, j = ~padded(laws.dependent, (pattern.size,)), pattern.rows, pattern.cols
        units = 1.0 * (heads[:, None] == np.arange(pattern.size))
        rows = np.reshape([*map(laws.transposed_totals, units[:, :size])], (-1, size))
        left = np.vstack([-jacobian.left * free, units])
        right = np.vstack([jacobian.right, padded(rows, units.shape) - units])
        matrix = Split(pattern, np.where(free[i], -jacobian.values, i == j), left, right)
        whole = factor_split(
            matrix.plus_diagonal(padded(shift * ~laws.dependent, free.shape)),
            np.append(sizes, np.full(pattern.size - size, magnitude(sizes))),
        )

        def on_state(solve: Map) -> Map:
            return lambda b: solve(padded(b, (*b.shape[:-1], pattern.size)))[..., :size]

        return Factored(on_state(whole.solve), on_state(whole.solve_transposed), whole.sign)
