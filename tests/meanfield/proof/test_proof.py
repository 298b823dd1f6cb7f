"""`equilibria(prove=True)`. Most cases get no help from a search, so the proof finds the roots."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from zoo import sis

import meanfield as mf
from meanfield._model.dynamics import Dynamics
from meanfield._proof.intervals import Interval
from meanfield._proof.problem import problem_of
from meanfield._proof.proof import prove
from meanfield._proof.reading import read_drift
from systems import LossNetwork, RandomChoice


def unaided(drift, x0, space, laws=0):
    dynamics, x0 = Dynamics(mf.ode(lambda x, p: drift(x), x0, space=space)), np.array(x0, float)
    problem = problem_of(dynamics, read_drift(dynamics), x0, np.ones((laws, x0.size)))
    return prove(problem, x0, np.zeros((0, x0.size)), np.zeros(0, bool), True)


def count_holding(boxes, root, slack=1e-11):
    near = Interval(*np.sort([np.multiply(root, 1 - slack), np.multiply(root, 1 + slack)], axis=0))
    return sum(np.all((box.lower <= near.upper) & (near.lower <= box.upper)) for box in boxes)


def assert_proved(proof, roots, slack=1e-11):
    assert not proof.undecided and len(proof.enclosures) == len(roots)
    assert all(count_holding(proof.enclosures, root, slack) == 1 for root in roots)


@pytest.mark.parametrize("seed", range(6))
def test_lotka_volterra_in_any_units_with_its_roots_on_the_boundary(seed):
    random, n = np.random.default_rng(seed), 1 + seed
    a = random.uniform(-0.3, 1, (n, n)) + np.eye(n)
    r, unit = random.uniform(0.2, 1, n), 10.0 ** random.uniform(-9, 9, n)
    roots = []
    for alive in map(np.array, itertools.product([False, True], repeat=n)):
        roots.append(np.zeros(n))
        roots[-1][alive] = np.linalg.solve(a[alive][:, alive], r[alive])
    proof = unaided(lambda x: x * (r - a @ (x / unit)), unit, mf.Box(0))
    assert_proved(proof, [root * unit for root in roots if root.min() >= 0])
    assert proof.region is None


def test_a_ring_of_hill_switches():
    def repress(u):
        return 3 / (1 + u**2.5)

    def loop(u):
        return repress(repress(repress(repress(u)))) - u

    firsts = [brentq(loop, *bracket, xtol=1e-15) for bracket in [(0, 1), (1, 2), (2, 4)]]
    roots = [[u, repress(u)] * 2 for u in firsts]
    assert_proved(unaided(lambda x: repress(jnp.roll(x, 1)) - x, [1] * 4, mf.Box(0)), roots)


@pytest.mark.parametrize(
    ("drift", "space", "roots"),
    [
        (lambda x: (x - 1) * (x - 1 - 2**-30) * (x - 3), mf.Box(), [1, 1 + 2**-30, 3]),
        (lambda x: x**2 + 1e-30, mf.Box(), []),
        (jnp.sin, mf.Box(0, 10), np.pi * np.arange(4)),
        (lambda x: jnp.where(x < 1, 0.5 - x, 3 - x), mf.Box(1.5, 9), [3]),
        (lambda x: jnp.abs(x - 1) - 0.5, mf.Box(), [0.5, 1.5]),
        (lambda x: x + 1e-20, mf.Box(0), []),
    ],
)
def test_roots_in_one_dimension(drift, space, roots):
    assert_proved(unaided(drift, [2.0], space), roots, 1e-14)


@pytest.mark.parametrize(
    ("drift", "x0", "within"),
    [
        (lambda x: (x - 1) ** 2, [2], [1]),
        (lambda x: x * x - 2 * x + 1, [2], [1]),
        (lambda x: (x[0] * x[1] - 1) * jnp.array([1, -x[0]]), [1, 2], [2, 0.5]),
        (lambda x: jnp.maximum(x - 1, 0), [2], [0.3]),
    ],
)
def test_a_double_root_or_a_continuum_stays_undecided(drift, x0, within):
    proof = unaided(drift, x0, mf.Box(0, 4))
    assert count_holding(proof.undecided, within) > 0


def test_a_jump_over_zero_is_no_root():
    assert not unaided(lambda x: jnp.where(x < 1, 1.0, -1.0), [2], mf.Box(0, 4)).enclosures


def test_logit_dynamics_on_a_simplex_whose_roots_have_ties():
    proof = unaided(lambda x: jax.nn.softmax(4 * x) - x, [0.5, 0.3, 0.2], mf.Simplex(), laws=1)

    def excess(u):
        return 1 / (1 + 2 * np.exp(2 - 6 * u)) - u

    firsts = [brentq(excess, *bracket, xtol=1e-15) for bracket in [(0, 0.3), (0.5, 1)]]
    roots = [np.roll([u, (1 - u) / 2, (1 - u) / 2], k) for u in firsts for k in range(3)]
    assert_proved(proof, [*roots, [1 / 3] * 3])


def test_roots_without_a_bound_are_counted_in_a_stated_box():
    proof = unaided(lambda x: jnp.exp(-x) * (jnp.exp(x) - x**2 - 2) + 0 * x, [1], mf.Box(0))
    root = brentq(lambda u: np.exp(u) - u**2 - 2, 0, 5, xtol=1e-15)
    assert_proved(proof, [root])
    assert proof.region is None or proof.region.upper >= 100 * root


def test_a_conservation_law():
    found = mf.equilibria(sis, prove=True)
    assert found.completeness.kind == "proof" and found.undecided == ()
    assert len(found) == 2
    for eq in found:
        lower, upper = eq.enclosure
        assert np.all((lower <= eq.x) & (eq.x <= upper) & (upper - lower < 1e-12))
    assert mf.equilibria(sis)[0].enclosure is None


def test_roots_that_the_search_missed_are_added_and_a_double_one_is_no_proof():
    def spike(x, p):
        return (p.a - x) ** 2 - p.b - p.depth * jnp.exp(-(((x - 3.21) / 1e-7) ** 2))

    model = mf.ode(spike, [1.0], {"a": 1, "b": 0.25, "depth": 9}, mf.Box(0, 4))
    assert len(mf.equilibria(model)) == 2
    found = mf.equilibria(model, prove=True)
    half = 1e-7 * np.log(9 / (2.21**2 - 0.25)) ** 0.5
    expected = [0.5, 1.5, 3.21 - half, 3.21 + half]
    np.testing.assert_allclose([eq.x[0] for eq in found], expected, rtol=1e-13)
    assert found.completeness.kind == "proof"
    assert [eq.stability.kind for eq in found] == ["stable", "unstable"] * 2

    found = mf.equilibria(model.replace(b=0, depth=0), prove=True)
    assert found.completeness.kind == "undecided" and found[0].enclosure is None
    ((lower, upper),) = found.undecided
    assert 1 - 1e-6 < lower <= 1 <= upper < 1 + 1e-6


def test_figure_1_has_exactly_three_equilibria():
    found = mf.equilibria(LossNetwork([0.68, 9], 1, 0, [1, 20], 20), prove=True)
    assert found.completeness.kind == "proof"
    assert [eq.stability.kind for eq in found] == ["stable", "saddle", "stable"]
    for eq in found:
        np.testing.assert_allclose(*eq.enclosure, rtol=1e-8)
        assert np.isfinite(mf.sensitivity(eq, "blocking")["arrival"]).all()


def test_a_theorem_stands_where_intervals_cannot_go():
    assert mf.equilibria(RandomChoice(0.5), prove=True).completeness.kind == "theorem"


def test_too_many_unknowns_are_refused():
    with pytest.raises(mf.ModelError, match="unknowns in a proof"):
        mf.equilibria(mf.ode(lambda x, p: -x, np.ones(65)), prove=True)


def test_a_branch_on_which_floats_and_fractions_disagree_is_undecided():
    def drift(x, p):
        return jnp.where(p.a + p.b < 1, 2 - x, 1.0)

    model = mf.ode(drift, [0.0], {"a": 0.3, "b": 0.7}, mf.Box(0, 5))
    found = mf.equilibria(model, prove=True)
    assert (len(found), found.completeness.kind, len(found.undecided)) == (0, "undecided", 1)
    for a, b, count in [(0.5, 0.5, 0), (0.3, 0.6, 1)]:
        found = mf.equilibria(model.replace(a=a, b=b), prove=True)
        assert (len(found), found.completeness.kind) == (count, "proof")
