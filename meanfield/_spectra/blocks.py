"""The diagonal blocks of a sparse matrix's triangular form, which hold all its eigenvalues.

Each term of the low-rank part counts as one more unknown, so that it joins only the entries that
it reads and those that it feeds.
"""

import numpy as np
import scipy

from .._linalg.sparse import Split
from .dense import eigenvalues, is_swamped
from .spectrum import Spectrum


def _bordered(matrix: Split) -> "scipy.sparse.coo_array":
    """A sparse matrix that gives `matrix` once its last unknowns are eliminated."""
    left, right = map(scipy.sparse.csr_array, (matrix.left.T, matrix.right))
    corner = -scipy.sparse.eye_array(len(matrix.right))
    whole = scipy.sparse.block_array(
        [[matrix.pattern.matrix(matrix.values), left], [right, corner]], format="coo"
    )
    whole.eliminate_zeros()
    return whole


def blocks_of(matrix: Split) -> np.ndarray:
    """The strongly connected component of each entry, and then of each low-rank term."""
    return scipy.sparse.csgraph.connected_components(_bordered(matrix), connection="strong")[1]


def block_diagonal(matrix: Split, blocks: np.ndarray, kept: np.ndarray) -> Split:
    """Without what joins two blocks, and with the identity but in the entries that are `kept`."""
    i, j, (entries, terms) = matrix.pattern.rows, matrix.pattern.cols, np.split(blocks, [kept.size])
    values = np.where(kept[i], matrix.values * (entries[i] == entries[j]), i == j)
    inside = kept & (terms[:, None] == entries)
    used = inside.any(axis=1)
    return Split(
        matrix.pattern, values, (matrix.left * inside)[used], (matrix.right * inside)[used]
    )


def spectrum_by_blocks(matrix: Split, free: np.ndarray) -> Spectrum:
    """Every eigenvalue, where `matrix` is −J in the `free` rows and has a law in each other row.

    Blocks of one shape are solved as a batch. Each has the tolerance of its own rounding.
    """
    whole, blocks = _bordered(matrix), blocks_of(matrix)
    free = np.pad(free, (0, blocks.size - free.size))
    sizes, dimensions = np.bincount(blocks), np.bincount(blocks, free).astype(int)
    # The place of each unknown in its block, where the free ones come first.
    places = np.argsort(np.lexsort((~free, blocks))) - (np.cumsum(sizes) - sizes)[blocks]
    (i, j), spectrum = whole.coords, Spectrum(np.zeros(0), 0.0, 0)
    for size, n in np.unique(np.c_[sizes, dimensions][dimensions > 0], axis=0):
        chosen = (sizes == size) & (dimensions == n)
        stack, own = (
            np.zeros((chosen.sum(), size, size)),
            chosen[blocks[i]] & (blocks[i] == blocks[j]),
        )
        members = (np.cumsum(chosen) - 1)[blocks[i[own]]]
        stack[members, places[i[own]], places[j[own]]] = whole.data[own]
        eliminated = np.linalg.solve(stack[:, n:, n:], stack[:, n:, :n])
        jacobians = stack[:, :n, n:] @ eliminated - stack[:, :n, :n]
        values = np.linalg.eigvals(jacobians) + 0j
        for k in np.flatnonzero(is_swamped(values)):
            values[k] = eigenvalues(jacobians[k])
        tolerance = Spectrum.of(values).tolerance
        spectrum = spectrum.joined(Spectrum(values.ravel(), tolerance.ravel(), values.size))
    return spectrum
