"""The jump vectors of a population process, stored sparsely."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError
from .._numerics.arrays import Constant
from .params import as_floats, known_value


class Jumps:
    """A matrix with one row for each jump, and one column for each entry of the flat state."""

    def __init__(self, jumps: Any, shape: tuple[int, ...]) -> None:
        import scipy.sparse

        size = int(np.prod(shape))
        if not scipy.sparse.issparse(jumps):
            if hasattr(jumps, "todense"):  # JAX's sparse matrices
                jumps = scipy.sparse.coo_array((jumps.data, tuple(jumps.indices.T)), jumps.shape)
            else:
                jumps = known_value(as_floats(jumps, "jumps"))
                if jumps is None:
                    raise ModelError("jumps are fixed numbers; they cannot be traced by JAX.")
                if jumps.ndim and (jumps.shape[1:] == shape or jumps.ndim == size == 1):
                    jumps = jumps.reshape(len(jumps), size)
        if jumps.shape[1:] != (size,) or jumps.shape[0] == 0:
            raise ModelError(
                f"jumps has shape {jumps.shape}, but needs one row of shape {shape} for each jump."
            )
        self.matrix = scipy.sparse.csr_array(jumps, dtype=float, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        if not np.isfinite(self.matrix.data).all():
            raise ModelError("jumps must be finite, but holds a NaN or an infinity.")
        parts = self.matrix.data, self.matrix.indices, self.matrix.indptr
        self._key = (size, *map(Constant, parts))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Jumps) and self._key == other._key

    def combine(self, rates: Array) -> Array:
        """The sum of `rates[i] * jumps[i]`."""
        by_state = self.matrix.T.tocsr()
        counts = np.diff(by_state.indptr)
        size, width = len(counts), counts.max()
        if size * len(self) <= 1024:
            return jnp.asarray(by_state.toarray()) @ rates
        state = np.repeat(np.arange(size), counts)
        if size * width > 4 * by_state.nnz:
            terms = by_state.data * rates[by_state.indices]
            return jax.ops.segment_sum(terms, state, size, indices_are_sorted=True)
        # Where rows pad well to one width, a gather is several times faster than that scatter.
        slot = np.arange(by_state.nnz) - by_state.indptr[state]
        index, weight = np.zeros((width, size), np.int32), np.zeros((width, size))
        index[slot, state], weight[slot, state] = by_state.indices, by_state.data
        taken = rates.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.sum(weight * taken, axis=0)

    def components(self) -> np.ndarray:
        """A label for each entry of the state; the same for any two that one jump changes."""
        import scipy.sparse.csgraph

        pattern = abs(self.matrix)
        return scipy.sparse.csgraph.connected_components(pattern.T @ pattern, directed=False)[1]
