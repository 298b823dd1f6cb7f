"""Sparse plus low-rank Jacobians, against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from meanfield._linalg.banded import band_lu, factor_band
from meanfield._linalg.pattern import Pattern
from meanfield._linalg.sparse import Split, factor_split
from meanfield._linalg.sparsity import sparsity_of, split_jacobian

N = 324
random = np.random.default_rng(0)
band = scipy.sparse.diags_array([1.0, 5, 2], offsets=[-2, 0, 1], shape=(N, N))
order, loadings = random.permutation(N), random.random((2, N))


def lattice(x):
    u = x.reshape(18, 18)
    return (jnp.roll(u, 1, 0) * jnp.roll(u, -1, 1) - 3 * u + u.mean() ** 2).ravel()


STRUCTURED = {  # and the rank of each
    "chain": (lambda x: jnp.diff(jnp.pad(x[-1] * x[:-1] - x[1:] ** 2, 1)), 1),
    "lattice": (lattice, 1),
    "products": (lambda x: x * (jnp.tanh(loadings @ x / N) @ loadings), 2),
    "softmax": (lambda x: jax.nn.softmax(x) - x, 1),
    "scatter": (lambda x: x.at[order[1:]].add(x[order[:-1]] ** 2).at[0].set(x.sum()), 1),
    "blocks": (lambda x: jnp.cumsum(jnp.sin(x).reshape(-1, 4), 1)[::-1].ravel(), 0),
    "matrix": (lambda x: x**2 @ band.toarray(), 0),
    "bcoo": (lambda x, matrix=BCOO.from_scipy_sparse(band): matrix @ x**2, 0),  # noqa: B008
    "convolution": (lambda x: jnp.convolve(x**2, jnp.array([1.0, -3, 1]), "same"), 0),
    "moving index": (lambda x: x * x[jnp.argmax(x)], 1),
    "untaken branch": (lambda x: x * jnp.where(x > 0.5, jnp.sqrt(x - 0.5), 0).sum(), 1),
    "loop": (lambda x: x * jax.lax.fori_loop(0, 3, lambda _, a: jnp.cos(a), x.mean()), 1),
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_the_split_is_the_jacobian_and_solves_with_it(name):
    (f, rank), (x, b) = STRUCTURED[name], random.random((2, N))

    @jax.jit
    def parts(x):
        matrix, _ = split_jacobian(f, x)
        diagonal = matrix.pattern.rows == matrix.pattern.cols
        shifted = Split(matrix.pattern, matrix.values + 0.3 * diagonal, matrix.left, matrix.right)
        solve, solve_transposed, sign = factor_split(shifted, x)
        return matrix, solve(b), solve_transposed(b), sign(), jax.jacfwd(f)(x)

    matrix, forward, backward, sign, exact = jax.device_get(parts(x))
    assert len(matrix.left) == rank
    assert_allclose(
        matrix.pattern.matrix(matrix.values) + matrix.left.T @ matrix.right, exact, atol=1e-12
    )
    exact = exact + 0.3 * np.eye(N)
    assert sign == np.linalg.slogdet(exact)[0]
    on_host = factor_split(matrix.plus_diagonal(np.full(N, 0.3)), x)
    assert on_host.sign() == sign
    solutions = forward, backward, on_host.solve(b), on_host.solve_transposed(b)
    for system, v in zip([exact, exact.T] * 2, solutions):
        assert np.abs(system @ v - b).max() < 1e-8 * np.max(np.abs(system) @ np.abs(v))


@pytest.mark.parametrize("f", [jnp.sort, jnp.cumsum, lambda x: np.ones((N, N)).cumsum(0) @ x])
def test_a_dense_jacobian_has_no_structure(f):
    assert sparsity_of(f, jnp.ones(N)) is None


@jax.jit
def _band_solve(bands, y):
    solve, sign = band_lu(bands)
    return solve(y), sign


@given(st.integers(0, 2**32 - 1))
def test_the_band_solver_pivots(seed):
    random, n, b = np.random.default_rng(seed), 8, 2
    offsets = np.arange(n) - np.arange(n)[:, None]
    matrix = random.standard_normal((n, n)) * (abs(offsets) <= b) * (offsets != 0)
    bands = np.zeros((n + b, 2 * b + 1, 1))
    bands[n:, b] = 1
    i, j = np.nonzero(matrix)
    bands[i, j - i + b, 0] = matrix[i, j]
    y = np.pad(random.standard_normal((n, 1)), [(0, b), (0, 0)])
    x, sign = _band_solve(bands, y)
    assert_allclose(x[:n], np.linalg.solve(matrix, y[:n]), rtol=1e-8)
    assert sign == np.linalg.slogdet(matrix)[0]


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 3, 8, 12]))
def test_blocks_of_mixed_sizes_in_any_order(seed, longest):
    random = np.random.default_rng(seed)
    blocks = [random.standard_normal((n, n)) for n in random.integers(1, longest + 1, 6)]
    matrix = scipy.linalg.block_diag(*blocks)
    order = random.permutation(len(matrix))
    matrix, b = matrix[order][:, order], random.standard_normal((2, len(matrix)))
    pattern = Pattern(scipy.sparse.csr_array(abs(matrix)))
    solve, solve_transposed, sign = factor_band(pattern, matrix[pattern.rows, pattern.cols])
    assert_allclose(solve(b), np.linalg.solve(matrix, b.T).T, rtol=1e-8)
    assert_allclose(solve_transposed(b), np.linalg.solve(matrix.T, b.T).T, rtol=1e-8)
    assert sign() == np.linalg.slogdet(matrix)[0]
