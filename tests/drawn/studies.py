"""Networks, escapes and studies."""

import warnings

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import meanfield as mf

from . import log_uniform, with_idle

_GRAPH = nx.gnm_random_graph(12, 24, seed=0)


def weights(random, _):
    """Whole weights in another unit give the same run."""
    whole, unit = random.integers(1, 5, 24), random.choice([0.1, 1 / 3, random.random()])
    least, seed = random.integers(1, 7), random.integers(1000)
    nx.set_edge_attributes(graph := _GRAPH.copy(), dict(zip(graph.edges, whole * unit)), "weight")
    rules = {"S -> I": lambda m, p: 1.0 * (p.least <= m.I)}
    model = mf.network(rules, {"S": 0.7, "I": 0.3}, {"least": least * unit}, graph, "node")
    first, last = mf.simulate(model, 12, [0, 1000], seed, 20).xs[..., 1].swapaxes(0, 1) > 0
    nx.set_edge_attributes(graph, dict(zip(graph.edges, whole)), "weight")
    for _ in graph:
        first |= first @ nx.to_numpy_array(graph) >= least
    assert np.array_equal(first, last)


def _five_roots(x, p):
    return [jnp.exp(jnp.tanh(-p.depth * jnp.prod(x[0] - p.roots))), 1]


def two_exits(random, _):
    roots, depth, n = (
        np.cumsum(random.uniform(0.6, 1.4, 5)),
        log_uniform(random, 0.02, 0.5),
        random.integers(5, 30),
    )
    model = mf.population([1, -1], _five_roots, roots[2:3], {"roots": roots, "depth": depth})
    low, start, high = np.round(n * roots[::2]).astype(int)
    births = np.exp(np.tanh(-depth * np.prod(np.arange(low + 1, high)[:, None] / n - roots, 1)))
    generator = np.diag(births[:-1], 1) + np.eye(births.size, k=-1) - np.diag(births + 1)
    exact = np.linalg.solve(n * generator, -np.ones(births.size))[start - low - 1]
    assert mf.escape(mf.equilibrium(model)).mean_time(n) == pytest.approx(exact, rel=1e-6)


def _decay(x, p):
    return -p.rate * x


def fit_from_a_bound(random, idle):
    rate, ts = log_uniform(random, 0.1, 3), np.linspace(0, 5, 11)
    low, high = rate / log_uniform(random, 1.1, 100), rate * log_uniform(random, 1.1, 30)
    model = with_idle(_decay, [1.0], idle, rate=random.choice([low / 2, low, high, 2 * high]))
    found = mf.fit(model, ts, {"x[0]": np.exp(-rate * ts)}, {"rate": (low, high)})
    assert (found.params["rate"], found.converged) == (pytest.approx(rate), True)


def predation(x, p):
    return [x[0] * (p.c[0] - p.c[1] * x[1]), x[1] * (p.c[3] * x[0] - p.c[2])]


def fit_from_afar(random, idle):
    truth, ts = (
        np.array([0.55, 0.028, 0.8, 0.024]) * log_uniform(random, 0.8, 1.2, 4),
        np.arange(21.0),
    )
    model = with_idle(predation, [33.0, 6], idle, 0.0, c=truth)
    pelts = mf.integrate(model, ts).xs[:, :2] + 2 * random.standard_normal((21, 2))
    guess = model.replace(c=truth * log_uniform(random, 0.2, 5, 4))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The residuals of")  # as one in a hundred are, by chance
        found = mf.fit(guess, ts, {"x[0]": pelts[:, 0], "x[1]": pelts[:, 1]}, ["c"])
    assert np.all(np.abs(found.params["c"] - truth) < 5 * found.stderr["c"])


def _admission(x, p):
    return jnp.sum(np.arange(9) < p.limit) - p.service * x


def _cost(eq):
    return (eq.x[0] - eq.model.params.wanted) ** 2 + eq.model.params.service


def threshold(random, idle):
    limit, wanted = random.uniform(1, 8, 2)
    model = with_idle(_admission, [0.0], idle, limit=limit, service=1.0, wanted=wanted)
    with pytest.warns(UserWarning, match="gradient in limit is zero"):
        assert not mf.optimize(model, _cost, {"limit": (0, 9), "service": (0.1, 3)}).converged


class _Cubic(mf.Reduction):
    speed: float
    a: float

    def drift(self, x):
        return self.speed * (self.a - x - x**3)

    def initial_state(self):
        return jnp.zeros(1)

    def lift(self, z):
        return z

    restrict = lift

    def uniqueness(self):
        return "the drift falls."


class _Unique(_Cubic):
    def reduction(self):
        return _Cubic(self.speed, self.a)


def followed_roots(random, _):
    """A sweep large enough to go from each root to the next, over speeds of any size."""
    speeds, a = log_uniform(random, 1e-12, 1e12, 100), random.uniform(0.1, 3) * np.arange(1, 11)
    x = mf.sweep(_Unique(1, 1), {"speed": speeds, "a": a}).x.values[..., 0]
    assert_allclose(x + x**3, np.tile(a, (100, 1)), rtol=1e-12)


FAMILIES = [weights, two_exits, fit_from_a_bound, fit_from_afar, threshold, followed_roots]
