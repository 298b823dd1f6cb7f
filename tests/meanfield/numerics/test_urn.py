import jax
import numpy as np
import pytest

from meanfield._numerics.urn import Urn


@pytest.mark.parametrize("size", [3, 40, 700])
def test_an_urn_picks_in_proportion(size):
    weights = np.random.default_rng(0).integers(0, 4, size) + np.eye(1, size, 1)[0]
    draws = (np.arange(weights.sum()) + 0.5) / weights.sum()
    picks = jax.jit(jax.vmap(lambda u: Urn.of(weights).pick(u)))(np.append(draws, [0, 1]))
    assert np.array_equal(np.bincount(picks[:-2], minlength=size), weights)
    assert np.all(weights[picks] > 0)
