import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from chains import stationary
from numpy.testing import assert_allclose
from zoo import promoter, slope

import meanfield as mf
from systems import CSMA


def test_the_gene_and_the_derivative_of_its_bias():
    def bias(make):
        return mf.refine(mf.equilibrium(promoter.replace(make=make))).bias[0]

    refined = mf.refine(mf.equilibrium(promoter))
    assert_allclose([refined.bias[0], refined.covariance[0, 0]], [-0.03174386, 1.27731795], 2e-7)
    assert_allclose(
        refined.coefficients["On"], refined.coefficients["P"] / 4
    )  # what is made decays
    assert jax.grad(bias)(4.0) == pytest.approx(float(slope(bias, 4.0, 1e-3)), rel=1e-7)


def test_a_total_that_the_environment_holds_part_of_against_the_exact_chains():
    """One enzyme binds S, and lets it go as P. The rates depend on the size as well."""
    jumps, pairs = np.array([[-1, 0], [0, 1], [1, 0], [1, -1]]), [(0, 1), (1, 0), (1, 0), None]

    def rates(x, p, n):
        return [3 * x[0] * (x[0] - 1 / n), 2 + 1 / n, x[1], x[1] * (1 + x[0])]

    def exact(n):
        def moves(state):
            for jump, pair, rate in zip(jumps, pairs, rates(np.array(state) / n, None, n)):
                source, target = pair or [state[2]] * 2
                yield (*np.add(state[:2], jump).tolist(), target), rate * (source == state[2])

        states, law = stationary((n // 2, n - n // 2, 0), moves)
        return [*law @ states / [n, n, 1], np.cov(states[:, 0], aweights=abs(law), ddof=0) / n]

    sizes = np.arange(60, 300, 30)
    terms = np.polynomial.polynomial.polyfit(1 / sizes, [exact(n) for n in sizes], 6)
    refined = mf.refine(mf.equilibrium(mf.population(jumps, rates, [1, 0], environment=pairs)))
    assert_allclose(refined.coefficients["x"], terms[:2, :2], rtol=1e-6)
    assert_allclose(refined.coefficients["environment"][:, 1], terms[:2, 2], rtol=1e-6)
    assert_allclose(refined.covariance[0, 0], terms[0, 3], rtol=1e-6)


def csma_from_its_rules(network):
    classes, levels = network.initial_state().shape
    sets = [s for k in range(classes + 1) for s in itertools.combinations(range(classes), k)]
    sets = [s for s in sets if not any({*edge} <= {*s} for edge in network.graph.edges)]
    unit, rules = np.eye(classes * levels).reshape(classes, levels, classes, levels), []
    for c, m in np.ndindex(classes, levels - 1):
        up = (unit[c, m + 1] - unit[c, m]) / network.share[c]
        rules.append((up, None, c * levels + m, network.arrival[c]))
        for y, s in enumerate(sets):
            if (more := tuple(sorted((*s, c)))) in sets:
                rate = network.backoff[c] * network.backoff_factor(m + 1)
                rules.append((-up, (y, sets.index(more)), c * levels + m + 1, rate))
                rules += [(0 * up, (sets.index(more), y), -1, network.transmission[c])] * (m == 0)
    jumps, pairs, entries, constants = zip(*rules)

    def rates(x, p):
        return np.array(constants) * jnp.append(x, 1)[np.array(entries)]

    start = network.initial_state()
    return mf.population(np.array(jumps), rates, start, space=mf.Simplex(), environment=pairs)


def test_csma_against_the_general_builder():
    rates = [0.3, 0.2, 0.4], [1, 2, 1.5], [1, 2, 3], [0.2, 0.3, 0.5]
    network = CSMA(nx.path_graph(3), *rates, buffer=2, backoff_factor=np.sqrt)
    general, x = csma_from_its_rules(network), np.random.default_rng(0).dirichlet([1] * 3, 3)
    assert_allclose(jax.jit(general.drift)(x), jax.jit(network.drift)(x), atol=1e-14)
    own, theirs = (mf.refine(mf.equilibrium(model)) for model in (network, general))
    assert_allclose(own.bias, theirs.bias, atol=1e-11)
    assert_allclose(own.covariance, theirs.covariance, atol=1e-11)
    terms = own.coefficients
    assert_allclose(terms["throughput"][1], -terms["loss_rate"][1])


@pytest.mark.parametrize(
    ("network", "metric", "term"),
    [
        (
            CSMA([(0, 1)], [0.3, 0.2], [1.5, 1], [1, 2], buffer=1),
            "activity",
            [0.02058888, 0.04526625],
        ),
        (CSMA([(0, 1), (1, 2)], [0.2, 0.1, 0.2], 1, 1), "mean_queue", [0.35961585, 0.28728458]),
        # A class that never has a packet leaves one class of a third of the nodes.
        (CSMA([(0, 1), (1, 2)], [0.3, 0, 0], 1, 1), "mean_queue", [3 * 0.225, 0]),
    ],
)
def test_csma_against_reference_values(network, metric, term):
    refined = mf.refine(mf.equilibrium(network))
    assert_allclose(refined.coefficients[metric][1, :2], term, atol=1e-8, rtol=0)


def test_what_is_not_covered_is_refused():
    with pytest.raises(mf.ModelError, match=r"two time scales.*order 2"):
        mf.refine(mf.equilibrium(promoter), order=2)
    with pytest.raises(mf.ModelError, match=r"two time scales.*trajectory"):
        mf.refine(mf.integrate(promoter, np.arange(6.0)))
    with pytest.raises(mf.ModelError, match="2,584 activity states"):
        mf.refine(mf.equilibrium(CSMA(nx.path_graph(16), 0.1, 1, 1)))


def test_a_share_that_turns_negative_warns():
    def rates(x, p):
        return [1, x[0], x[0] ** 4, 1]

    watched = mf.population([1, -1, 0, 0], rates, [1], environment=[None, None, (0, 1), (1, 0)])
    refined = mf.refine(mf.equilibrium(watched))
    with pytest.warns(UserWarning, match="corrected environment is -"):
        metrics = refined.metrics(0.01)
    assert metrics["x"] == pytest.approx(1) and metrics["environment"].min() < 0
