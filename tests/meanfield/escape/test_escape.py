import chains
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from scipy.integrate import quad
from zoo import cubic, figure_1, gene, sirs, sis, slope

import meanfield as mf


def schloegl_rates(x, p, n):
    """With `exclusion`, a molecule does not react with itself."""
    pairs = x[0] * (x[0] - p.exclusion / n)
    return [p.inflow + 6 * pairs, 11 * x[0] + pairs * (x[0] - 2 * p.exclusion / n)]


schloegl = mf.population([1, -1], schloegl_rates, [0.5], {"inflow": 6, "exclusion": 0})
toggle = mf.population(
    [[1, 0], [0, 1], [-1, 0], [0, -1]],
    lambda x, p: [p.gain / (1 + x[1] ** 2), p.gain / (1 + x[0] ** 2), x[0], x[1]],
    [2, 0.1],
    {"gain": 3},
)


def passage_time(start, moves, has_arrived):
    states, matrix = chains.generator(start, lambda s: () if has_arrived(s) else moves(s))
    on_the_way = np.flatnonzero(~has_arrived(states.T))
    inner = matrix[on_the_way][:, on_the_way]
    return scipy.sparse.linalg.spsolve(inner, -np.ones(len(on_the_way)))[0]


def test_extinction_with_a_conservation_law():
    way = mf.escape(mf.equilibrium(sis))
    assert abs(way.action - (np.log(2) - 0.5)) < way.error < 1e-4 * way.action
    np.testing.assert_array_equal(way.path[[0, -1]], [way.start.x, [1, 0]])
    np.testing.assert_allclose(way.mean_time([100, 400]), [1.2809697591e8, 9.0511505e32], rtol=1e-7)
    assert way.mean_time(1e4) == np.inf
    assert way.sensitivity() == pytest.approx({"beta": 0.25, "gamma": -0.5}, rel=1e-6)
    assert "extinction" in repr(way) and way.to_pandas()["action"].is_monotonic_increasing


@pytest.mark.parametrize(("total", "unit"), [(3, 1), (1, 1e-9), (0.5001, 1e6)])
def test_the_start_sets_the_total_and_time_has_no_unit(total, unit):
    start = mf.equilibrium(sis.replace(beta=2 * unit, gamma=unit), [0.5, total - 0.5])
    exact = quad(lambda s: np.log(2 * s), 0.5, total)[0]
    assert mf.escape(start).action == pytest.approx(exact, rel=1e-6)


def test_a_time_of_many_states_is_summed_in_strides():
    n, excess = 1e9, 5e-4
    way = mf.escape(mf.equilibrium(sis.replace(beta=1 + excess)))
    action = np.log1p(excess) - excess / (1 + excess)
    asymptotic = np.sqrt(2 * np.pi / n) * (1 + excess) / excess**2 * np.exp(n * action)
    assert way.mean_time(n) == pytest.approx(asymptotic, rel=0.01)


def test_over_a_saddle_both_ways():
    low, saddle, high = mf.equilibria(schloegl)
    up, down = mf.escape(low), mf.escape(high, saddle)
    np.testing.assert_allclose([up.action, down.action], [0.0134602959, 0.0057304208], rtol=1e-6)
    np.testing.assert_allclose(up.mean_time([1000, 4000]), [5.151176e6, 1.712794e24], rtol=1e-6)
    assert mf.escape(low, high).action == up.action
    assert up.plot().get_ylabel() == "action spent"


def test_rates_that_depend_on_the_size_count_in_the_prefactor():
    model, n = schloegl.replace(exclusion=1), 1500
    moves = chains.population_moves([[1], [-1]], lambda x: schloegl_rates(x, model.params, n), n)
    exact = passage_time(
        (3 * n,), lambda s: [m for m in moves(s) if m[0][0] < 5 * n], lambda s: s[0] <= n
    )
    assert mf.escape(mf.equilibria(model)[2]).mean_time(n) == pytest.approx(exact, rel=1e-5)


def test_the_cheapest_of_two_exits_and_both_in_the_time():
    roots = np.array([1, 2, 3, 3.99, 5])

    def rates(x, p=None):
        return [220 - (x[0] - roots).prod() / 2, 220 + (x[0] - roots).prod() / 2]

    found = mf.equilibria(mf.population([1, -1], rates, [3.1], space=mf.Box(0.5, 5.5)))
    way, left, n = mf.escape(found[2]), mf.escape(found[2], found[1]), 2500
    assert way.exit.x == pytest.approx(3.99) and way.action < left.action
    moves = chains.population_moves([[1], [-1]], rates, n)
    exact = passage_time((3 * n,), moves, lambda s: abs(s[0] - 3 * n) >= 2 * n)
    assert way.mean_time(n) == pytest.approx(exact, rel=1e-3)
    with pytest.raises(mf.ModelError, match="edge of the start's basin"):
        mf.escape(found[0], found[3])


def test_jumps_of_two_sizes_give_the_exponent_only():
    rules = {"A -> 2 A": lambda x, p: x.A, "2 A -> ": lambda x, p: x.A**2 / 2}
    model = mf.reactions(rules | {" -> A": lambda x, p: p.inflow}, {"A": 0.5}, {"inflow": 0})
    way = mf.escape(mf.equilibrium(model))
    assert abs(way.action - 2 * (1 - np.log(2))) < way.error
    with pytest.warns(UserWarning, match="only the exponent"):
        assert way.mean_time(10) == pytest.approx(np.exp(10 * way.action))
    with pytest.raises(mf.SolverError, match="derivative in 'inflow' is not finite"):
        way.sensitivity()


def test_toggle_switch_and_its_gradient():
    def action(gain):
        return mf.escape(mf.equilibrium(toggle.replace(gain=gain))).action

    way = mf.escape(mf.equilibrium(toggle))
    assert way.action == pytest.approx(0.09118196, rel=1e-6)
    assert way.sensitivity()["gain"] == pytest.approx(slope(action, 3.0, 0.02), rel=1e-4)
    ax = way.plot()
    assert {"x[0]′ = 0", "likeliest escape"} <= {*ax.get_legend_handles_labels()[1]}


def test_a_spiral_to_extinction_against_the_exact_chain_in_two_dimensions():
    def rates(x):
        return [2 * x[0] * x[1], x[1], x[2]]

    sizes, logs = np.array([100, 150, 200]), []
    for n in sizes:
        moves = chains.population_moves([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], rates, n)
        start = (n // 2, n // 4, n - n // 2 - n // 4)
        logs.append(np.log(passage_time(start, moves, lambda s: s[1] == 0) * np.sqrt(n)))
    fitted = np.linalg.solve(np.c_[sizes, np.ones(3), 1 / sizes], logs)[0]
    assert mf.escape(mf.equilibrium(sirs)).action == pytest.approx(fitted, rel=0.01)


def test_the_slope_of_simulated_switching_times():
    low, _, high = mf.equilibria(gene)
    way, sizes = mf.escape(high), [14, 32]
    means = mf.switching_times(high, low, sizes, 1e5, replicas=400).mean
    assert np.diff(np.log(means)) / np.diff(sizes) == pytest.approx(way.action, rel=0.1)
    np.testing.assert_allclose(means, way.mean_time(sizes), rtol=0.2)


def test_the_loss_network():
    first, saddle, last = mf.equilibria(figure_1)
    ways = mf.escape(first), mf.escape(last)
    for way, barrier in zip(ways, [0.409997, 0.662438]):
        assert barrier < way.action and way.error < 1e-4 * way.action
        assert way.path.min() > 0
        np.testing.assert_allclose(way.path.sum(axis=1), 1, rtol=1e-12)
        np.testing.assert_allclose(way.exit.x, saddle.x)
    other = mf.escape(mf.equilibria(figure_1.replace(arrival=[0.681, 9]))[0])
    mean_slope = (ways[0].sensitivity()["arrival"][0] + other.sensitivity()["arrival"][0]) / 2
    assert mean_slope == pytest.approx((other.action - ways[0].action) / 0.001, rel=1e-3)


def test_refusals():
    with pytest.raises(mf.ModelError, match="no jumps"):
        mf.escape(mf.equilibrium(cubic))
    with pytest.raises(mf.ModelError, match="not stable"):
        mf.escape(mf.equilibria(gene)[1])
    with pytest.raises(mf.ModelError, match="no exit"):
        mf.escape(mf.equilibrium(sis.replace(beta=0.5)))
    with pytest.raises(mf.ModelError, match="no exit"):
        mf.escape(mf.equilibrium(gene.replace(gain=3)))
    with pytest.raises(mf.ModelError, match="one model"):
        mf.escape(mf.equilibrium(gene), mf.equilibria(gene.replace(gain=1.01))[1])
    with pytest.raises(mf.ModelError, match="needs results of"):
        mf.escape(gene)


def test_the_action_under_grad_and_not_under_jit():
    def action(beta):
        return mf.escape(mf.equilibrium(sis.replace(beta=beta))).action

    assert jax.grad(action)(3.0) == pytest.approx(1 / 3 - 1 / 9, rel=1e-6)
    with pytest.raises(mf.ModelError, match="jit"):
        jax.jit(mf.escape)(mf.equilibrium(sis))


def test_two_exits_that_are_both_near():
    def rates(x, p=None):
        return [jnp.exp(jnp.tanh(-0.1 * (x[0] - np.arange(1, 6)).prod())), 1]

    found = mf.equilibria(mf.population([1, -1], rates, [3.0]))
    assert mf.escape(found[2]).mean_time(10) == pytest.approx(18.452, abs=1e-3)
    with pytest.warns(UserWarning, match="another exit"):
        mf.escape(found[2], found[0]).mean_time(10)
