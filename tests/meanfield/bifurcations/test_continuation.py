import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import cubic, figure_1, lorenz, plain_figure_1, sis, slope, vessels

import meanfield as mf
from systems import CSMA

FOLDS = [0.0154716686560, 1.1314102347251]
cusp = mf.ode(lambda x, p: p.a + p.b * x - x**3, [0.0], {"a": 0, "b": 1})
brusselator = mf.ode(
    lambda x, p: [p.a - (p.b + 1) * x[0] + x[0] ** 2 * x[1], p.b * x[0] - x[0] ** 2 * x[1]],
    [1, 1],
    {"a": 1.5, "b": 1},
)


def check(diagram, expected, tolerance=1e-9):
    """The points are as expected, and every change of stability is at one of them."""
    assert [point.kind for point in diagram.points] == [kind for kind, _ in expected]
    places = [point.parameter for point in diagram.points]
    assert places == pytest.approx([place for _, place in expected], abs=tolerance)
    for branch in diagram.branches:
        assert not any("stalled" in end for end in branch.ends)
        assert max(float(eq.residual) for eq in branch) < 1e-6 * max(1, np.abs(branch.xs).max())
        for i in np.flatnonzero(np.diff(branch.unstable_dim)):
            assert np.abs(branch.parameter[i : i + 2, None] - places).min() < 1e-8


@pytest.mark.parametrize("model", [figure_1, plain_figure_1], ids=["reduced", "plain"])
def test_the_s_curve_of_the_loss_network(model):
    diagram = mf.continuation(model, "arrival[0]", (0.005, 2.0))
    check(diagram, [("fold", place) for place in FOLDS])
    (branch,) = diagram.branches
    assert branch.ends == ("end of the range",) * 2
    table = diagram.to_pandas()
    assert np.allclose(table["load[0]"] * table["blocking[0]"], table["arrival[0]"])
    lines = diagram.plot(show="load[0]").lines
    assert [line.get_linestyle() for line in lines[:3]] == ["-", "--", "-"]


@settings(max_examples=8)
@given(st.floats(0.01, 3), st.floats(2.1, 30), st.floats(2.1, 30))
def test_folds_do_not_depend_on_the_range(b, below, above):
    fold = np.sqrt(4 * b**3 / 27)
    diagram = mf.continuation(cusp.replace(b=b), "a", (-below, above))
    check(diagram, [("fold", -fold), ("fold", fold)])
    assert len(diagram.branches) == 1


def test_a_far_equilibrium_does_not_hide_the_folds():
    model = mf.ode(lambda x, p: (p.r + x - x**3 / 3) * (1 - x / 1e6), [5e5], {"r": 0})
    check(mf.continuation(model, "r", (-1, 1)), [("fold", -2 / 3), ("fold", 2 / 3)])


def test_a_small_unknown_folds_beside_a_large_one():
    def drift(x, p):
        return [1e3 - x[0], p.r + 1e3 * x[1] - (1e3 * x[1]) ** 3 / 3]

    model = mf.ode(drift, [1e3, 1e-3], {"r": 0})
    check(mf.continuation(model, "r", (-1, 1)), [("fold", -2 / 3), ("fold", 2 / 3)])


def test_lorenz():
    diagram = mf.continuation(lorenz, "rho", (0, 30))
    check(diagram, [("branch", 1), ("hopf", 470 / 19), ("hopf", 470 / 19)])
    assert diagram.points[1].frequency == pytest.approx(np.sqrt(8 / 3 * (10 + 470 / 19)))
    assert diagram.points[1].cycle_stable is False


def test_first_lyapunov_coefficient():
    jerk = mf.ode(
        lambda x, p: [x[1], x[2], -p.a * x[2] - x[1] - x[0] + x[0] ** 2], [0.1, 0, 0], {"a": 2}
    )
    check(diagram := mf.continuation(jerk, "a", (0.3, 2)), [("hopf", 1)])
    (hopf,) = diagram.points
    assert (hopf.frequency, hopf.lyapunov_coefficient) == pytest.approx((1, -0.3))
    assert hopf.cycle_stable


def test_a_neutral_saddle_is_no_hopf_point():
    saddle = mf.ode(lambda x, p: [x[1], x[0] + p.r * x[1]], [1, 1], {"r": 0})
    check(mf.continuation(saddle, "r", (-1, 1)), [])


def test_an_epidemic_branches_off_the_boundary():
    gamma = float(sis.params["gamma"])
    check(diagram := mf.continuation(sis, "beta", (0, 3 * gamma)), [("branch", gamma)])
    _, endemic = diagram.branches
    assert endemic.ends[0].startswith("edge of the state space")
    assert endemic.xs[:, 0] == pytest.approx(gamma / endemic.parameter)


def test_a_closed_loop_is_found_once():
    model = mf.ode(lambda x, p: (1 - x**2 - p.r**2) * (x - 3), [0.0], {"r": 0})
    check(diagram := mf.continuation(model, "r", (-2, 2)), [("fold", -1), ("fold", 1)])
    assert [branch.ends[0] for branch in diagram.branches] == ["end of the range", "closed loop"]


def test_overload_ends_a_branch():
    # Class 0 saturates when its arrivals equal half of the time that class 1 leaves it.
    (branch,) = mf.continuation(CSMA([(0, 1)], 0.2, 1, 1), "arrival[0]", (0.01, 1)).branches
    reason, limit = branch.ends[1].split(", at ")
    assert reason == "the equilibrium stops existing"
    assert float(limit) == pytest.approx(0.4)


def test_a_stalled_branch_is_kept():
    model = mf.ode(lambda x, p: jnp.where(p.r < 1, p.r - x, jnp.nan), [0.0], {"r": 0})
    (branch,) = mf.continuation(model, "r", (0, 2)).branches
    assert branch.ends[1].startswith("stalled")
    assert branch.parameter[-1] == pytest.approx(1)
    assert branch.xs[:, 0] == pytest.approx(branch.parameter)


def test_derivative_of_a_fold():
    def fold(large):
        model = figure_1.replace(arrival=[0.68, large])
        return mf.continuation(model, "arrival[0]", (0.005, 2.0)).points[1]

    expected = slope(lambda large: fold(large).parameter, 9.0, 1e-2)
    assert fold(9.0).sensitivity()["arrival"][1] == pytest.approx(expected, rel=1e-7)


def test_derivative_of_a_hopf_point():
    check(diagram := mf.continuation(brusselator, "b", (1, 5)), [("hopf", 1 + 1.5**2)])
    place = jax.value_and_grad(lambda a: diagram.points[0].locate(brusselator.replace(a=a)))
    assert place(1.6) == pytest.approx((1 + 1.6**2, 3.2), rel=1e-9)


def test_fold_curves_meet_in_a_cusp():
    region = mf.continuation(cusp, "a", (-1, 1)).fold_curves("b", (-1, 2))
    ((a, b),) = (curve.T for curve in region.curves)
    assert 27 * a**2 == pytest.approx(4 * b**3, abs=1e-9)
    assert region.cusps == pytest.approx(np.zeros((1, 2)), abs=1e-8)
    shaded = [patch.get_path() for patch in region.plot().patches]
    for a, b in [(0.01, 1), (0.9, 1.9), (-0.3, 1), (0.5, 1), (0, -0.5)]:
        assert any(path.contains_point((a, b)) for path in shaded) == (27 * a**2 < 4 * b**3)


# SIS with saturated treatment: the healthy state is stable up to beta = 3.
treated = mf.ode(
    lambda x, p: x * (p.beta * (1 - x) - 1 - 2 / (1 + p.a * x)),
    [0.5],
    {"beta": 2.7, "a": 10},
    mf.Box(0, 1),
)


def test_a_branch_ends_where_it_meets_one_on_the_boundary():
    for a in np.linspace(0.1, 1.4, 14):
        diagram = mf.continuation(treated.replace(a=a), "beta", (1, 4))
        assert [b.parameter.min() for b in diagram.branches] == pytest.approx([1, 3])


def test_the_shaded_region_ends_at_a_branch_point():
    region = mf.continuation(treated, "beta", (1, 4)).fold_curves("a", (0.1, 20))
    shaded = [patch.get_path() for patch in region.plot().patches]
    x = np.linspace(0, 0.99, 1000)
    for beta, a in np.random.default_rng(0).uniform([1, 0.1], [4, 20], (300, 2)):
        fold = np.min((1 + 2 / (1 + a * x)) / (1 - x))
        if min(abs(beta - fold), abs(beta - 3)) > 0.01:
            assert any(path.contains_point((beta, a)) for path in shaded) == (fold < beta < 3)


@pytest.mark.parametrize(
    ("model", "name", "span", "message"),
    [
        (cubic, "rr", (0, 1), "Unknown parameter"),
        (cubic, "r", (1, 1), "two different"),
        (cubic, "r", (0, np.inf), "finite"),
        (figure_1, "capacity", (1, 5), "integer"),
        (figure_1, "demand[0]", (1, 5), "integer"),
        (figure_1, "arrival[2]", (1, 5), "shape"),
        (figure_1, "arrival[0]", (-1, 5), "arrival"),
    ],
)
def test_bad_input(model, name, span, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.continuation(model, name, span)


def test_a_branch_that_only_tends_to_the_end_of_the_range_stops():
    model = mf.ode(lambda x, p: p.heat * jnp.exp(x) - x, [0.0], {"heat": 0.1})
    check(diagram := mf.continuation(model, "heat", (0, 1)), [("fold", np.exp(-1))])
    (branch,) = diagram.branches
    assert branch.xs.max() < 40


def test_the_bistable_region_of_a_loss_network_ends_in_a_cusp():
    network = figure_1.replace(service=0.01)
    region = mf.continuation(network, "arrival[0]", (0.005, 20)).fold_curves(
        "arrival[1]", (1e-3, 10)
    )
    ((small, large),) = region.cusps
    # The folds part like the power 3/2 on one side of it, and there are none on the other.
    widths = []
    for factor in (0.99, 1.01, 1.04):
        model = network.replace(arrival=[small, factor * large])
        points = mf.continuation(model, "arrival[0]", (0.9 * small, 1.1 * small)).points
        widths.append(np.ptp([point.parameter for point in points]) if points else 0)
    assert widths[0] == 0
    assert widths[2] / widths[1] == pytest.approx(8, rel=0.05)


def test_a_conservation_law_that_moves_with_the_parameter():
    (branch,) = mf.continuation(vessels, "volume[0]", (0.5, 4)).branches
    assert branch.xs[:, 1] == pytest.approx(branch.parameter / (branch.parameter + 3))


def test_a_branch_point_that_would_unfold_has_no_derivative():
    model = mf.ode(lambda x, p: p.h + p.r * x - x**3, [0.5], {"r": 1, "h": 0})
    (point,) = mf.continuation(model, "r", (-1, 1)).points
    with pytest.raises(mf.ModelError, match="unfolds when h changes"):
        point.sensitivity()
