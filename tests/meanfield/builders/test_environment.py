import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from chains import stationary
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import promoter

import meanfield as mf


def level(make, repress=2, release=1):
    """The root of make·release/(release + repress·P) = P."""
    return 2 * make * release / (release + jnp.sqrt(release**2 + 4 * make * repress * release))


@given(st.lists(st.floats(-4, 4), min_size=3, max_size=3))
def test_the_gene_in_closed_form(exponents):
    make, repress, release = rates = 10 ** np.array(exponents)
    eq = mf.equilibrium(promoter.replace(make=make, repress=repress, release=release))
    on, off = (p := level(*rates)) / make, repress * p / (release + repress * p)
    assert_allclose([eq.metrics[name] for name in ("P", "On", "Off")], [p, on, off], rtol=1e-12)


def test_it_is_an_ordinary_model():
    makes = np.array([0.5, 4, 9])
    assert_allclose(mf.sweep(promoter, {"make": makes}).On, level(makes) / makes)
    (branch,) = mf.continuation(promoter, "make", (0, 9)).branches
    assert_allclose(branch.xs[:, 0], level(branch.parameter), atol=1e-12)
    assert_allclose(mf.sensitivity(mf.equilibrium(promoter), "P")["make"], jax.grad(level)(4.0))
    assert mf.equilibria(promoter, prove=True).completeness.kind == "proof"
    assert_allclose(pickle.loads(pickle.dumps(promoter)).drift([1.0]), [1 / 3])


def test_a_fit_from_a_start_at_which_a_state_is_transient():
    low, high = np.sort(np.roots([2, 1, -4]))
    levels = np.linspace(0, 1.1, 6)
    logs = (1 + 2 * high) * np.log1p(-levels / high) - (1 + 2 * low) * np.log1p(-levels / low)
    found = mf.fit(promoter.replace(make=3), logs / (2 * (low - high)), {"P": levels}, ["make"])
    assert found.params["make"] == pytest.approx(4, rel=1e-6)
    assert_allclose(found.trajectory.metrics["On"], 1 / (1 + 2 * levels), rtol=1e-6)


def test_the_joint_process_against_its_exact_chain():
    def moves(state):
        count, on = state
        yield from [((count + 1, on), 8 * on), ((count - 1, on), count)]
        yield (count, 1 - on), 2 * count if on else 2

    states, law = stationary((2, 1), lambda s: [m for m in moves(s) if m[0][0] < 60])
    sim = mf.simulate(promoter, 2, np.linspace(0, 4e5, 100_001))
    for name, exact in zip(["P", "On"], law @ states / [2, 1]):
        found = sim.estimate(name)
        assert abs(found.mean - exact) < 1.7 * found.half_width < 0.01
    assert sim.metrics["On"][0, 0] == 1 and np.all(sim.metrics["On"] + sim.metrics["Off"] == 1)


def test_an_impulse_leaves_the_environment_where_it_is():
    once = promoter.replace(release=1e-9, repress=1e6, make=1e-9)
    sim = mf.simulate(once, 10, [0, 1, 2], x0=[5], impulses=[(1, {"P": 1})])
    assert sim.metrics["Off"].tolist() == [[0, 1, 1]]


def test_two_thousand_states_with_rates_far_apart():
    """A birth–death environment with a geometric law, which feeds the population in its last."""
    speeds, up = np.geomspace(1e-4, 1e4, 1999), [(y, y + 1) for y in range(1999)]
    pairs = [*up, *(pair[::-1] for pair in up), (1999, 1999), None]
    jumps = scipy.sparse.csr_array(np.r_[np.zeros(3998), 1, -1][:, None])

    def rates(x, p):
        return jnp.concatenate([p.ratio * speeds, speeds, jnp.ones(1), x])

    eq = mf.equilibrium(mf.population(jumps, rates, [0], {"ratio": 0.99}, environment=pairs))
    law = 0.99 ** np.arange(2000) / np.sum(0.99 ** np.arange(2000))
    assert_allclose(eq.metrics["environment"], law, rtol=1e-11)
    assert_allclose(eq.metrics["x"], law[-1:], rtol=1e-11)


def build(*texts, environment=("A", "B")):
    both_ways = dict.fromkeys(["A -> B", "B -> A", "P ->", *texts], lambda x, p: 1)
    return mf.reactions(both_ways, {"P": 0}, environment=environment)


def numbered(*pairs):
    return mf.population([1, -1], lambda x, p: [1, x[0]], [0], environment=pairs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(environment=["A", "B", "C"]), r"2 closed classes: {'A', 'B'}, {'C'}"),
        (lambda: promoter.replace(release=0), r"closed classes at x0.*{'On'}, {'Off'}"),
        (lambda: numbered((0, 1), (0, 2)), r"closed classes: \{1}, \{2}"),
        (lambda: build("A -> Bb"), "Unknown state 'Bb'"),
        (lambda: numbered((0, -1), None), "Unknown state -1"),
        (lambda: build("A + B -> P"), "one state at a time"),
        (lambda: build("2 A -> 2 A + P"), "one state at a time"),
        (lambda: numbered((0, 1, 1), None), "one state at a time"),
        (lambda: build("A -> P"), "one side only"),
        (lambda: build(environment=["A", "B", "P"]), "'P' is named twice"),
        (lambda: build(environment="AB"), "must list the names"),
        (lambda: numbered((0, 0)), "2 jumps, but environment has 1"),
        (lambda: numbered((0, 10**12), None), "over the limit of 2,000"),
        (lambda: build(environment=[*map(str, range(2001))]), "2,001 states of an environment"),
        (lambda: mf.reactions({"P ->": lambda x, p: x.A}, {"P": 0}, environment=["A"]), "cannot"),
        (lambda: mf.escape(mf.equilibrium(promoter)), "averaged Hamiltonian"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mf.ModelError, match=message):
        call()
