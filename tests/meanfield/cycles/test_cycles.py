"""Limit cycles. The models are polynomials of two forms, so that they share their compiled code."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from zoo import slope

import meanfield as mf


def family(letters, degree):
    """Models from the terms of each equation, as `{"xxy": 2}`. The parameter is `r`."""
    terms = [
        "".join(term)
        for k in range(degree + 1)
        for term in itertools.combinations_with_replacement(letters, k)
    ]

    def drift(x, p):
        values = {"": 1.0}
        for term in terms[1:]:
            values[term] = (
                values[term[:-1]] * x[letters.index(term[-1])] / p.unit[letters.index(term[-1])]
            )
        return p.unit * ((p.c[0] + p.r * p.c[1]) @ jnp.array([*values.values()]))

    n = len(letters)
    params = {"r": 0, "c": np.zeros((2, n, len(terms))), "unit": np.ones(n), "start": np.ones(n)}
    base = mf.ode(drift, lambda p: p.start * p.unit, params)

    def model(*equations, pace=1, **params):
        c = np.zeros((2, n, len(terms)))
        for i, equation in enumerate(equations):
            for term, value in equation.items():
                c[int("r" in term), i, terms.index(term.replace("r", ""))] = pace * value
        return base.replace(c=c, **params)

    return model


plane, space = family("xy", 5), family("xyz", 2)
brusselator = mf.reactions(
    {
        "0 -> X": lambda x, p: p.a,
        "X -> Y": lambda x, p: p.b * x.X,
        "2 X + Y -> 3 X": lambda x, p: x.X**2 * x.Y,
        "X -> 0": lambda x, p: x.X,
    },
    x0={"X": 1, "Y": 1},
    params={"a": 1, "b": 3},
)


def points(diagram):
    return [(point.kind, point.parameter) for point in diagram.points]


def near(value, error=1e-8):
    return pytest.approx(value, abs=error)


def test_the_brusselator_from_its_hopf_point():
    diagram = mf.continuation(brusselator, "b", (1, 3), cycles=True)
    (branch,) = diagram.cycles
    assert points(diagram) == [("hopf", near(2))] and branch.stable.all()
    assert branch.ends == ("Hopf point, at 2", "end of the range")
    assert branch.period[[0, -1]] == pytest.approx([2 * np.pi, 7.1569199212], rel=1e-6)
    for cycle in branch[-1], mf.attractor(brusselator):
        assert cycle.period == pytest.approx(7.1569199212, rel=1e-9)
        assert cycle.multipliers == pytest.approx([2.5163758e-4], rel=1e-7)
    np.testing.assert_allclose(branch.metrics["X"], 1, rtol=1e-8)  # as (X + Y)′ = 1 − X
    assert list(branch.to_pandas()) == ["b", "period", "stable", "unstable_dim", "X", "Y"]

    least, most = (line.get_ydata()[-1] for line in diagram.plot(show="X").lines[2:4])
    run = mf.integrate(brusselator, np.linspace(0, 8, 1025), branch[-1].orbit.xs[0])
    assert [least, most] == pytest.approx(np.sort(run.xs[:, 0])[[0, -1]], rel=2e-3)
    assert "cycle" in mf.phase_portrait(brusselator).get_legend_handles_labels()[1]


def test_derivatives_of_the_period_and_of_the_means():
    def period(b):
        return mf.attractor(brusselator.replace(b=b)).period

    def mean(b):
        return mf.attractor(brusselator.replace(b=b)).metrics["Y"]

    cycle = mf.attractor(brusselator)
    for name, function in [("period", period), ("Y", mean)]:
        expected = pytest.approx(slope(function, 3.0, 0.005), rel=1e-6)
        assert mf.sensitivity(cycle, name)["b"] == expected
        assert jax.grad(function)(3.0) == expected
    assert mf.sensitivity(cycle, "X") == pytest.approx({"a": 1, "b": 0}, abs=1e-8)
    assert mf.sensitivity(cycle)["a"][0] == pytest.approx(1)
    assert mf.sensitivity(cycle, lambda x, p: p.b * x.X) == pytest.approx({"a": 3, "b": 1})
    with pytest.raises(mf.ModelError, match="first derivatives only"):
        jax.grad(jax.grad(period))(3.0)


def bautin(**options):
    """ρ′ = ρ·(r + ρ² − ρ⁴), θ′ = 1."""
    first = {"rx": 1, "y": -1, "xxx": 1, "xyy": 1, "xxxxx": -1, "xxxyy": -2, "xyyyy": -1}
    second = {"ry": 1, "x": 1, "xxy": 1, "yyy": 1, "xxxxy": -1, "xxyyy": -2, "yyyyy": -1}
    return plane(first, second, **options)


@pytest.mark.parametrize(("unit", "pace"), [(1, 1), ([1e-7, 1e5], 1e6), ([1e9, 1], 1e-8)])
def test_a_fold_of_cycles_in_any_units(unit, pace):
    diagram = mf.continuation(bautin(unit=unit, pace=pace), "r", (-1, 1), cycles=True)
    assert points(diagram) == [("cycle fold", near(-0.25)), ("hopf", near(0))]
    assert diagram.points[0].period * pace == pytest.approx(2 * np.pi, rel=1e-9)
    (branch,) = diagram.cycles
    squares = np.array([np.sum((cycle.orbit.xs[0] / np.array(unit)) ** 2) for cycle in branch])
    np.testing.assert_allclose(branch.parameter, squares**2 - squares, atol=1e-8)
    logs = np.log([cycle.multipliers[0] for cycle in branch])
    np.testing.assert_allclose(logs, 4 * np.pi * squares * (1 - 2 * squares), rtol=1e-4, atol=1e-7)
    np.testing.assert_array_equal(branch.stable, squares > 0.5001)


def van_der_pol(**options):
    return plane({"y": 1}, {"ry": 1, "rxxy": -1, "x": -1}, **options)


def test_a_relaxation_oscillation():
    (branch,) = mf.continuation(van_der_pol(), "r", (1, 100), cycles=True).cycles
    assert branch.period[[0, -1]] == pytest.approx([6.66328685932, 162.83707109], rel=1e-9)
    assert branch.stable.all()


def test_through_two_canards_from_one_hopf_point_to_the_other():
    nagumo = plane({"x": 1, "xxx": -1 / 3, "y": -1, "r": 1}, {"x": 0.08, "": 0.056, "y": -0.064})
    diagram = mf.continuation(nagumo, "r", (0, 2), cycles=True)
    kinds, values = zip(*points(diagram))
    assert kinds == ("cycle fold", "hopf", "hopf", "cycle fold")
    assert values[0] + values[3] == near(1.75)  # the model's symmetry
    (branch,) = diagram.cycles
    assert all(end.startswith("Hopf point, at") for end in branch.ends)


def test_a_saddle_node_on_the_cycle():
    """ρ′ = ρ·(1 − ρ²), θ′ = r − x."""
    first = {"x": 1, "xxx": -1, "xyy": -1, "ry": -1, "xy": 1}
    second = {"y": 1, "xxy": -1, "yyy": -1, "rx": 1, "xx": -1}
    (branch,) = mf.continuation(plane(first, second), "r", (0.5, 3), cycles=True).cycles
    assert branch.ends == ("the period grows without bound, near 1", "end of the range")
    np.testing.assert_allclose(np.hypot(1, 2 * np.pi / branch.period), branch.parameter, rtol=1e-10)


def test_a_centre_has_no_branch_and_says_so():
    diagram = mf.continuation(plane({"rx": 1, "y": -1}, {"x": 1}), "r", (-1, 1), cycles=True)
    assert diagram.cycles == () and "all at that one value" in repr(diagram)


def test_roessler_doubles_its_period():
    equations = {"y": -1, "z": -1}, {"x": 1, "y": 0.2}, {"": 0.2, "xz": 1, "rz": -1}
    diagram = mf.continuation(space(*equations, r=3.2), "r", (2.6, 3.5), cycles=True)
    (point,) = diagram.points
    assert (point.kind, point.parameter) == ("period doubling", near(2.8324450279))
    assert point.period == pytest.approx(5.7698200165, rel=1e-9)
    simple, doubled = diagram.cycles
    assert doubled.ends[0].startswith("period doubling of a shorter cycle, near 2.83")
    np.testing.assert_array_equal(simple.stable, simple.parameter < point.parameter)

    # Liouville's formula gives the product of the multipliers, though one is 1e-16.
    cycle = doubled[-1]

    def flow(t, u):
        x, y, z, _ = u
        return [-y - z, x + 0.2 * y, 0.2 + z * (x - 3.5), 0.2 + x - 3.5]

    start = np.r_[cycle.orbit.xs[0], 0]
    end = solve_ivp(flow, (0, cycle.period), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(end[:3], start[:3], atol=1e-7)
    assert np.log(cycle.multipliers.prod()) == near(end[3], 1e-4)


def test_unstable_cycles_of_lorenz_end_in_homoclinic_orbits():
    equations = {"y": 10, "x": -10}, {"rx": 1, "y": -1, "xz": -1}, {"xy": 1, "z": -8 / 3}
    diagram = mf.continuation(space(*equations, start=[0, 0, 1]), "r", (10, 30), cycles=True)
    assert len(diagram.cycles) == 2
    for branch in diagram.cycles:
        assert branch.ends[0] == "the period grows without bound, near 13.9266"
        assert np.all(branch.unstable_dim == 1)


def test_a_torus_point():
    """The cycle is the unit circle, and across it the Jacobian is [[0, 1], [−2, r]]."""
    equations = {"xz": 1, "y": -1}, {"x": 1, "yz": 1}, {"": 1, "xx": -1, "yy": -1, "rz": 1}
    diagram = mf.continuation(space(*equations, start=[1, 0, 0.1]), "r", (-1, 0.01), cycles=True)
    assert points(diagram) == [("torus", near(0))]
    expected = np.sort(np.exp(2 * np.pi * np.roots([1, 1, 2])))
    np.testing.assert_allclose(np.sort(diagram.cycles[0][0].multipliers), expected, rtol=1e-6)


def test_a_conserved_total_adds_no_multiplier_and_has_its_derivative():
    def replicator(x, p):
        payoff = jnp.roll(x, 1) - 1.5 * jnp.roll(x, -1)
        return x * (payoff - x @ payoff / x.sum()) + p.mutation * (x.sum() - 3 * x) * x.sum()

    params = {"mutation": 0.01, "total": 2}
    model = mf.ode(replicator, lambda p: p.total * np.array([0.5, 0.3, 0.2]), params, mf.Box(0))
    cycle = mf.attractor(model)
    assert cycle.multipliers.shape == (1,) and cycle.stable
    # The drift is homogeneous of degree 2, so the period is inversely proportional to the total.
    assert mf.sensitivity(cycle, "period")["total"] == pytest.approx(-cycle.period / 2, rel=1e-7)


def test_a_cycle_across_a_jump_of_the_drift_has_its_multiplier_and_derivatives():
    def drift(x, p):
        return [x[1], p.push * jnp.sign(x[1]) - p.damping * x[1] - x[0]]

    params, size = {"push": 1, "damping": 0.5}, {"size": lambda x, p: abs(x[0])}
    cycle = mf.attractor(mf.ode(drift, [0.1, 0.1], params, metrics=size))
    assert cycle.period == pytest.approx(2 * np.pi / np.sqrt(1 - 1 / 16), rel=1e-7)
    np.testing.assert_allclose(cycle.multipliers, [np.exp(-cycle.period / 4)], rtol=1e-6)
    slopes = mf.sensitivity(cycle, "period")
    assert slopes["damping"] == pytest.approx(np.pi / 4 * (1 - 1 / 16) ** -1.5, rel=1e-6)
    # The whole orbit grows in proportion to the push.
    assert mf.sensitivity(cycle, "size")["push"] == pytest.approx(cycle.metrics["size"], rel=1e-6)


def test_a_fold_just_beside_the_hopf_point():
    def drift(x, p):
        square = x @ x
        return x * (p.mu + 0.03 * square - square**2) + jnp.array([-x[1], x[0]])

    diagram = mf.continuation(mf.ode(drift, [0.1, 0], {"mu": 0.5}), "mu", (-1, 1), cycles=True)
    (fold, hopf), (branch,) = diagram.points, diagram.cycles
    assert (fold.kind, hopf.kind) == ("cycle fold", "hopf")
    assert fold.parameter == pytest.approx(-2.25e-4, rel=1e-6)
    assert set(branch.unstable_dim) == {0, 1}


def test_hodgkin_and_huxley_where_two_crossings_cancel():
    def drift(x, p):
        v, gates = x[0], x[1:]
        m, h, n = gates
        opening = [(2.5 - v / 10) / jnp.expm1(2.5 - v / 10), 0.07 * jnp.exp(-v / 20)]
        opening.append((0.1 - v / 100) / jnp.expm1(1 - v / 10))
        closing = [4 * jnp.exp(-v / 18), 1 / (jnp.exp(3 - v / 10) + 1), jnp.exp(-v / 80) / 8]
        current = p.I - 120 * m**3 * h * (v - 115) - 36 * n**4 * (v + 12) - 0.3 * (v - 10.599)
        return jnp.append(current, jnp.array(opening) * (1 - gates) - jnp.array(closing) * gates)

    model = mf.ode(drift, [0, 0.05, 0.6, 0.32], {"I": 10})
    points = mf.continuation(model, "I", (5, 12), cycles=True).points
    folds, doublings = (
        [point.parameter for point in points if point.kind == kind]
        for kind in ("cycle fold", "period doubling")
    )
    assert folds[:2] == pytest.approx([6.26452, 7.84655], abs=1e-5)
    assert doublings[0] == pytest.approx(7.84954, abs=1e-5)
    assert len(folds) == 3 and 7.915 < folds[2] < 7.93
    assert doublings[1:] == pytest.approx(folds[2:], abs=1e-4)
