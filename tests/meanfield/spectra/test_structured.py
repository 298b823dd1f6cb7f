import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from meanfield._linalg.pattern import Pattern
from meanfield._linalg.sparse import Split
from meanfield._spectra.structured import Rescaled


def _spectrum(sparse, left, right):
    pattern, n = Pattern(abs(sparse) + scipy.sparse.eye_array(sparse.shape[0])), sparse.shape[0]
    matrix = Split(pattern, -sparse.tocsr()[pattern.rows, pattern.cols], -left, right)
    return Rescaled(matrix, np.ones(n, bool), np.ones(n)).pairs(6, 1e-5).values


@pytest.mark.parametrize("frequency", [1e-2, 30.0])
def test_an_unstable_oscillation_is_found_far_from_slow_modes(frequency):
    rates = scipy.sparse.diags_array(-np.geomspace(1e-5, 1e3, 2000))
    turn = frequency * np.array([[0.01, 1], [-1, 0.01]])
    values = _spectrum(scipy.sparse.block_diag([rates, turn]), *np.zeros((2, 0, 2002)))
    assert_allclose(
        values[:3], [frequency * (0.01 + 1j), frequency * (0.01 - 1j), -1e-5], rtol=1e-5
    )


def test_a_multiple_unstable_eigenvalue_counts_each_time():
    rates = np.append(np.full(20, 0.5), -np.linspace(1, 9, 500))
    values = _spectrum(scipy.sparse.diags_array(rates), *np.zeros((2, 0, 520)))
    assert_allclose(values[:21], [0.5] * 20 + [-1], rtol=1e-6)
