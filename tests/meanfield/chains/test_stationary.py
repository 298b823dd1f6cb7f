import functools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

from meanfield._chains.stationary import stationary
from meanfield._chains.transitions import read_transitions

GRAPHS = {
    "pair": lambda: nx.path_graph(2),
    "path": lambda: nx.path_graph(2000),
    "wheel": lambda: nx.wheel_graph(500),
    "random": lambda: nx.random_regular_graph(3, 300, 0),
}


@functools.cache
def chain(name):
    edges = np.array(GRAPHS[name]().to_directed().edges)
    return edges, jax.jit(lambda rates: stationary(read_transitions(edges), rates).law)


@pytest.mark.parametrize("name", GRAPHS)
@settings(max_examples=5)
@given(st.integers(0, 2**32))
def test_every_share_keeps_its_digits(name, seed):
    """Fluxes that balance around each edge give a chosen law."""
    (edges, law_of), random = chain(name), np.random.default_rng(seed)
    law = softmax(random.uniform(-30, 30, edges.max() + 1))
    fluxes = 10 ** random.uniform(-4, 4, 2 * law.shape)[*np.sort(edges).T]
    assert_allclose(law_of(fluxes / law[edges[:, 0]]), law, rtol=1e-12)


@pytest.mark.parametrize("ratio", [1e-8, 1e8])
def test_a_law_that_spans_more_than_floats_do(ratio):
    edges, law_of = chain("path")
    law = law_of(np.where(edges[:, 0] < edges[:, 1], ratio, 1))
    assert_allclose(law, softmax(np.log(ratio) * np.arange(2000)), rtol=1e-11, atol=1e-290)


def test_wells_that_no_flux_joins_get_no_weights():
    edges, law_of = chain("path")
    outward = (edges[:, 0] < edges[:, 1]) == (edges[:, 0] >= 1000)
    assert np.isnan(law_of(np.where(outward, 10.0, 1))).all()


@pytest.mark.parametrize("size", [3, 40])
def test_slopes_and_poissons_equation_where_states_are_transient(size):
    """A one-way ring, whose law is proportional to the mean stay in each state."""
    ring = read_transitions([(i, (i + 1) % size) for i in range(size)])
    rates, f = np.linspace(1, 2, size) * (np.arange(size) != 1), np.cos(np.arange(size))

    def exact(rates):
        stays = jnp.where(np.eye(size, dtype=bool), 1, rates).prod(axis=1)
        return stays / stays.sum()

    @jax.jit
    def results(rates):
        found, slopes = stationary(ring, rates), jax.grad(lambda r: f @ stationary(ring, r).law)
        return found.law, slopes(rates), found.deviation(f), found.response(f)

    law, slopes, deviation, response = results(rates)
    generator = (np.roll(np.eye(size), 1, axis=1) - np.eye(size)) * rates[:, None]
    fundamental = np.linalg.inv(law - generator) - law
    assert_allclose(law, np.eye(size)[1], atol=0)
    assert_allclose(slopes, jax.jit(jax.grad(lambda r: f @ exact(r)))(rates), atol=1e-13)
    assert_allclose([deviation, response], [fundamental @ f, f @ fundamental], atol=1e-11)
