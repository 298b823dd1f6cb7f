"""The rightmost eigenvalues of a large model, by SciPy's ARPACK on a rescaled Jacobian."""

import numpy as np
import scipy

from .._linalg.krylov import factor_matrix_free
from .._linalg.superlu import decompose
from .._numerics.arrays import Map
from .._numerics.tolerances import ROUNDING
from .cayley import line_beside, survivor
from .rational_krylov import ATTAINABLE, UNSURE, too_crowded
from .scaling import MOST_LOG_SCALE, log_scalings, scale_of
from .spectrum import Spectrum, ordered

_SWEEP_LIMIT = 30_000  # reading the Jacobian's large entries takes one product for each column
_COLUMNS = 128
_LARGE, _MOST_LARGE = 1e-6, 32  # an entry's share of its column's largest, and their number
_ROUGH = 1e-4, 1e-5, 1e-6, 1e-8  # ARPACK's tolerances, as shares of the norm
_CLEAR = 20  # a rough tolerance does for real parts that are this many times as large
_PIVOT_THRESHOLD = 1e-4  # a diagonal entry is the pivot down to this share of its column


def _large_entries(product: Map, n: int) -> "scipy.sparse.sparray":
    """The sparse matrix of each column's largest entries in the Jacobian."""
    blocks = []
    if n > _SWEEP_LIMIT:
        return scipy.sparse.csr_array((n, n))
    for first in range(0, n, _COLUMNS):
        columns = product(np.eye(min(_COLUMNS, n - first), n, first))
        size = np.abs(columns)
        keep = size > _LARGE * size.max(axis=1, keepdims=True)
        if keep.sum() > _MOST_LARGE * _COLUMNS:
            keep &= size > np.partition(size, -_MOST_LARGE, axis=1)[:, -_MOST_LARGE, None]
        where = np.nonzero(keep)
        blocks.append(scipy.sparse.coo_array((columns[where], where), columns.shape))
    return scipy.sparse.vstack(blocks).T.tocsr()


def rightmost(product: Map, totals: Map, dependent: np.ndarray, x: np.ndarray) -> Spectrum:
    """Those of the Jacobian with this `product`, down to the first stable one at least.

    A tangent vector is one whose `totals`, in the places of the `dependent` entries, are zero.
    """
    large, free = _large_entries(product, x.size), np.flatnonzero(~dependent)

    def scaled(log_scale: np.ndarray) -> Map:
        # The large entries are scaled exactly. The rest is, as far as floats allow.
        exact = large.tocoo(copy=True)
        exact.data *= np.exp(
            np.minimum(log_scale[exact.col] - log_scale[exact.row], MOST_LOG_SCALE)
        )
        scale = scale_of(log_scale)

        def apply(entries: np.ndarray) -> np.ndarray:
            v = np.zeros(x.size)
            v[free] = entries.ravel()
            needed = -totals(scale * v)
            image = product(scale * v + needed)
            if not large.nnz and not log_scale.any():
                return image[free]
            v += needed / scale
            rest = image - large @ (scale * v)
            return (exact @ v + rest / scale)[free]

        return apply

    n = free.size
    probe, check = np.random.default_rng(0).standard_normal((2, n))
    with np.errstate(over="ignore", invalid="ignore"):
        candidates = map(scaled, log_scalings(large, x))
        apply = min(candidates, key=lambda apply: np.linalg.norm(apply(probe)))
    size = float(np.abs(apply(probe)).max()) or 1.0
    # The shift makes Arnoldi's relative tolerance an absolute one, which zero can meet.
    operator = scipy.sparse.linalg.LinearOperator(
        (n, n), lambda v: apply(v) / size + v.ravel(), dtype=float
    )

    def resolvent(shift: complex) -> Map:
        return factor_matrix_free(lambda v: shift * v - apply(v), apply, probe).solve

    # In a huge model they crowd, and are told apart only as far as their signs need.
    rough = [(6, tolerance) for tolerance in _ROUGH if x.size > _SWEEP_LIMIT]
    for count, tolerance in [*rough, (6, ATTAINABLE), (24, ATTAINABLE), (96, ATTAINABLE)]:
        options = {"which": "LR", "ncv": 2 * count + 60, "tol": tolerance, "maxiter": 1000}
        try:
            found, vectors = scipy.sparse.linalg.eigs(operator, count, v0=probe, **options)
        except scipy.sparse.linalg.ArpackError:
            break
        values = ordered((found - 1) * size)
        clear = tolerance == ATTAINABLE or np.abs(values.real).min() > _CLEAR * tolerance * size
        if values[-1].real < -UNSURE * size and clear:
            line = line_beside(values, UNSURE * size)
            if survivor(resolvent, check, size, line, vectors, real_poles=True):
                break
            return Spectrum(values, UNSURE * size, n)
    raise too_crowded(n)


def nearest_zero(matrix: "scipy.sparse.sparray", n: int) -> Spectrum:
    """The six eigenvalues nearest to zero of a reduction's `sparse_jacobian`, by inversion."""
    extra, norm = matrix.shape[0] - n, float(np.abs(matrix.diagonal()[:n]).max())
    identity = scipy.sparse.diags_array(1.0 * (np.arange(n + extra) < n))

    def resolvent(shift: complex) -> Map:
        # Free pivoting would pick the few dense rows, and fill the factors.
        factors = decompose(shift * identity - matrix, _PIVOT_THRESHOLD)
        return lambda v: factors.solve(np.pad(v, (0, extra)) + 0 * shift)[:n]

    inverse = scipy.sparse.linalg.LinearOperator((n, n), resolvent(0.0), dtype=float)
    start, check = np.random.default_rng(0).standard_normal((2, n))
    try:
        found, vectors = scipy.sparse.linalg.eigs(
            inverse, 6, v0=start, ncv=48, tol=UNSURE, maxiter=300
        )
    except scipy.sparse.linalg.ArpackError:
        raise too_crowded(n) from None
    values = ordered(-1 / found)
    if survivor(resolvent, check, norm, line_beside(values, ROUNDING * norm), vectors):
        raise too_crowded(n)
    return Spectrum(values, ROUNDING * norm, n)
