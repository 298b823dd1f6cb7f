"""Models past the size of dense matrices, written with no hook."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import meanfield as mf
from benchmarks.models import cache, cache_of_swaps, routing
from meanfield._linalg.sparse import Split
from meanfield._model import kernels


def cache_miss(popularity, lists):
    """By the product form: x[k, s] is proportional to popularity[k]^s · z[s]."""

    def shares(log_z):
        weights = popularity[:, None] ** np.arange(3) * np.exp([0, *log_z])
        return weights / weights.sum(axis=1, keepdims=True)

    root = scipy.optimize.root(lambda z: shares(z).sum(axis=0)[1:] - lists, [7, 14], tol=1e-14)
    return popularity @ shares(root.x)[:, 0]


def test_the_cache_keeps_its_list_sizes():
    model = pickle.loads(pickle.dumps(cache(1000, (250, 150))))
    eq, popularity = mf.equilibrium(model), np.asarray(model.params.popularity)
    assert eq.metrics["miss"] == pytest.approx(0.3063561502, abs=1e-10)
    assert eq.stability.kind == "stable"
    step = 1e-5 * popularity * np.random.default_rng(0).standard_normal(1000)
    up, down = (cache_miss(popularity + sign * step, (250, 150)) for sign in (1, -1))
    assert mf.sensitivity(eq, "miss")["popularity"] @ step == pytest.approx((up - down) / 2, 1e-6)


def test_a_total_that_only_the_drift_keeps_cannot_be_refined():
    eq = mf.equilibrium(cache(20, (5, 3)))
    assert (eq.stability.kind, eq.metrics["miss"]) == ("stable", pytest.approx(0.4407949074))
    with pytest.raises(mf.ModelError, match="as one jump"):
        mf.refine(eq)


@pytest.mark.parametrize(
    ("items", "lists", "limit", "refined", "error"),
    [
        (20, (5, 3), 0.4407949074, 0.4343153005, 1e-9),
        (100, (25, 15), 0.3649972143, 0.3637186841, 1e-5),
    ],
)
def test_the_refined_cache(items, lists, limit, refined, error):
    eq = mf.equilibrium(cache_of_swaps(items, lists))
    assert eq.metrics["miss"] == pytest.approx(limit, abs=1e-10)
    assert mf.refine(eq).metrics(1)["miss"] == pytest.approx(refined, abs=error)


def test_alternative_routing():
    model = routing(300, 0.92)
    found = sorted(mf.equilibria(model), key=lambda eq: float(eq.x[-1]))
    assert_allclose(
        [eq.x[-1] for eq in found], [0.0292356299, 0.0674812635, 0.1408483230], atol=1e-10
    )
    assert [eq.stability.kind for eq in found] == ["stable", "saddle", "stable"]
    few, every = found[1].stability._verdict.eigenvalues, found[1].stability.eigenvalues
    assert every.size == 300
    assert_allclose(few, every[: few.size], rtol=1e-6)
    points = mf.continuation(model, "load", (0.9, 0.94)).points
    assert [point.kind for point in points] == ["fold", "fold"]
    assert_allclose([point.parameter for point in points], [0.9179449613, 0.9213483703], atol=1e-10)


def closed_chain(x, p):
    """Single servers. Nobody is sent to a full queue, so the mean is conserved."""
    flow = p.speed * (x[1:].sum() / x[:-1].sum() * x[:-1] - x[1:])
    return -jnp.diff(jnp.pad(flow, 1))


def test_a_weighted_law_and_a_stiff_run_with_its_gradient():
    def model(mean):
        start = (1 - mean / 10) * np.eye(1, 2000)[0] + mean / 10 * np.eye(1, 2000, 10)[0]
        return mf.ode(closed_chain, start, {"speed": 1}, mf.Simplex())

    run = mf.integrate(model(3.0), [0, 1e7])
    assert_allclose(run.xs[-1], scipy.stats.geom.pmf(np.arange(1, 2001), 1 / 4), atol=1e-8)
    assert run.steps < 1000
    slope = jax.grad(lambda mean: mf.equilibrium(model(mean)).x[0])(3.0)
    assert slope == pytest.approx(-1 / 16)  # the share of empty queues is 1 / (1 + mean)


def ring_epidemic(x, p):
    s, i = x.reshape(2, -1)
    flow = p.beta * s * (jnp.roll(i, 1) + jnp.roll(i, -1)) / 2 - i
    return jnp.concatenate([-flow, flow])


class Ring(mf.Model):
    beta: float

    def drift(self, x):
        return ring_epidemic(x, self)

    def initial_state(self):
        return jnp.repeat(jnp.array([0.9, 0.1]), 900)


def test_a_class_whose_laws_lie_across_a_flat_state():
    eq = mf.equilibrium(Ring(beta=4))
    assert_allclose(eq.x, np.repeat([0.25, 0.75], 900))
    waves = np.cos(2 * np.pi * np.arange(900) / 900)
    assert eq.stability.eigenvalues[0] == pytest.approx(np.max(waves - 4))


def test_a_structure_that_fails_its_check_is_not_used(monkeypatch):
    true = kernels.split_jacobian

    def faulty(*arguments):
        matrix, structure = true(*arguments)
        return Split(matrix.pattern, 2 * matrix.values, matrix.left, matrix.right), structure

    monkeypatch.setattr(kernels, "split_jacobian", faulty)
    model = mf.ode(lambda x, p: 1 + jnp.roll(x, 2) - 3 * x, np.zeros(259))
    assert model._structure.step_cost is None
    assert_allclose(mf.integrate(model, [0, 1]).xs[-1], (1 - np.exp(-2)) / 2)


def test_without_structure_a_search_names_the_dense_step():
    model = mf.ode(lambda x, p: p.a - jnp.sort(x) - x, np.zeros(6000), {"a": 1})
    for call in (mf.equilibria, lambda model: mf.continuation(model, "a", (0, 1))):
        with pytest.raises(mf.ModelError, match="dense matrix"):
            call(model)


def test_a_lattice_with_many_unstable_modes():
    def drift(u, p):
        around = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return u * (p.growth - u) + around - 4 * u

    model = mf.ode(drift, np.full((20, 20), 0.1), {"growth": 3.1}, mf.Box(0))
    assert_allclose(mf.equilibrium(model).x, 3.1)
    waves = 2 * np.cos(2 * np.pi * np.arange(20) / 20) - 2
    empty = mf.equilibrium(model, guess=np.zeros((20, 20)))
    assert empty.stability.unstable_dim == np.sum(3.1 + waves + waves[:, None] > 0)
