"""Where the flow ends, when that is no simple root of a smooth drift."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from drawn import rest, with_idle
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import meanfield as mf

queue = mf.ode(lambda x, p: p.arrival - (x > 0), [3.0], {"arrival": 0.25}, mf.Box(0))
friction = with_idle(rest.rubbing, [1.05, 0], 0, friction=0.1)
# A heater that is on below a threshold, and a wall that follows the room.
thermostat = mf.ode(
    lambda x, p: [p.power * (x[0] < p.wanted) - 2 * x[0] + x[1], x[0] - 3 * x[1]],
    [0.0, 0],
    {"power": 4, "wanted": 1.5},
)


def test_an_epidemic_on_a_network_ends_at_its_final_size():
    sir = rest.sir_network(4).replace(seed=0.01)

    def final_size(beta):
        """By the chance θ that an edge has passed on no infection."""
        theta = brentq(lambda t: beta * 0.99 * t**3 + 1 - (1 + beta) * t, 0, 1, xtol=1e-15)
        return 1 - 0.99 * theta**4

    for eq in (mf.equilibrium(sir), mf.attractor(sir)):
        assert eq.metrics["R"] == pytest.approx(0.8580793516, abs=1e-9)
    swept = mf.sweep(sir, {"beta": [0.2, 0.7]}).R
    assert_allclose(swept, [final_size(0.2), final_size(0.7)], rtol=1e-8)


def test_the_least_period_just_before_it_doubles():
    def drift(x, p):
        return [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - p.c)]

    rossler = mf.ode(drift, [1.0, 1, 0], {"c": 2.78})
    assert mf.attractor(rossler).period == pytest.approx(5.766737, abs=1e-6)
    assert mf.attractor(rossler.replace(c=2.9)).period == pytest.approx(11.54, abs=0.02)


def test_a_heteroclinic_cycle_is_named():
    model = with_idle(rest.competition, [0.5, 0.3, 0.1], 0, a=0.8, b=1.3)
    with pytest.raises(mf.SolverError, match="heteroclinic cycle: it passes 3 saddles"):
        mf.attractor(model)
    cycle, alone = mf.basins(model, [[0.1, 0.2, 0.4], [0.5, 0.3, 0]]).attractors
    assert (cycle, alone.stability.kind) == ("heteroclinic cycle", "saddle")


@pytest.mark.parametrize("damping", [1e-3, 1e-5])
def test_a_weakly_damped_spiral_ends_at_its_centre(damping):
    spiral = mf.ode(lambda x, p: [x[1], -x[0] - p.damping * x[1]], [1.0, 0], {"damping": damping})
    assert_allclose(mf.attractor(spiral).x, 0)


def test_species_that_only_pile_up_are_named():
    rules = {
        " -> X": lambda x, p: 1,
        "2 X + Y -> 3 X": lambda x, p: x.X**2 * x.Y,
        "X -> Y + D": lambda x, p: p.b * x.X,
        "X -> E": lambda x, p: x.X,
    }
    model = mf.reactions(rules, {"X": 1, "Y": 1, "D": 0, "E": 0}, {"b": 3})
    for b in (3, 1):
        with pytest.raises(mf.SolverError, match="no rate reads them: D, E"):
            mf.attractor(model.replace(b=b))


def test_an_empty_queue_is_an_equilibrium():
    for eq in (mf.equilibrium(queue), mf.equilibrium(queue, [1]), mf.attractor(queue)):
        assert (eq.x[0], eq.stability.kind, eq.stability.relaxation_time) == (0, "stable", 0)
    assert [eq.x[0] for eq in mf.equilibria(queue)] == [0]
    assert mf.sensitivity(eq)["arrival"] == pytest.approx(0)
    assert_allclose(mf.sweep(queue, {"arrival": [0.1, 0.9, 1.1]}).x[:, 0], [0, 0, np.nan])
    (branch,) = mf.continuation(queue, "arrival", (0.1, 2)).branches
    assert branch.stable.all() and not branch.xs.any()
    assert branch.ends[1] == "the equilibrium stops existing, at 1.000000001"


def test_dry_friction_stops_short_of_the_centre():
    for eq in (
        mf.attractor(friction),
        mf.equilibrium(friction),
        mf.equilibrium(friction, [-0.05, 0]),
    ):
        assert_allclose(eq.x, [-0.05, 0], atol=1e-8)
        assert eq.stability.kind == "non-hyperbolic"
    assert mf.equilibria(friction).completeness.kind == "continuum"


def test_a_thermostat_holds_its_threshold():
    eq = mf.equilibrium(thermostat)
    assert pickle.loads(pickle.dumps(eq)).stability.kind == "stable"
    assert_allclose(eq.x, [1.5, 0.5], rtol=1e-13)
    assert_allclose(eq.stability.eigenvalues.real, [-3, -np.inf])
    assert_allclose(mf.sensitivity(eq)["wanted"], [1, 1 / 3])
    slope = jax.grad(lambda wanted: mf.equilibrium(thermostat.replace(wanted=wanted)).x[1])(1.5)
    assert slope == pytest.approx(1 / 3)
    assert_allclose(mf.equilibrium(thermostat.replace(power=1)).x, [0.6, 0.2])
    best = mf.optimize(thermostat, lambda eq: (eq.x[1] - 0.4) ** 2, {"wanted": (0.1, 2)})
    assert best.params["wanted"] == pytest.approx(1.2, abs=1e-5)


def test_a_root_on_a_jump_that_repels_is_unstable():
    model = mf.ode(lambda x, p: jnp.sign(x) - x, [0.0])
    assert [eq.stability.kind for eq in mf.equilibria(model)] == ["stable", "unstable", "stable"]


@pytest.mark.parametrize(
    ("drift", "space", "kind"),
    [
        (lambda x: jnp.where(x > 0, -x, 1), mf.Box(-1, 1), "stable"),
        (lambda x: jnp.where(x > 0, x, 1), mf.Box(-1, 1), "non-hyperbolic"),  # it leaves to x > 0
        (lambda x: x / 2 - (x > 0), mf.Box(0, 1), "stable"),  # the free side is out of reach
    ],
)
def test_a_root_at_the_edge_of_the_sliding_answers_to_both_sides(drift, space, kind):
    eq = mf.equilibrium(mf.ode(lambda x, p: drift(x), [0.0], space=space), [0.0])
    assert eq.x == 0 and eq.stability.kind == kind


def test_a_spiral_that_leaves_the_sliding_is_not_called_unstable():
    # Servers that are switched off when idle, and on when a job finds none (U) idle.
    def queued(name):
        return lambda x, p: 0.3 * (x.U <= 0) * getattr(x, name) / (x.Q1 + x.Q2 + 1e-12)

    rates = {
        "U -> Q1": lambda x, p: 0.3 * (x.U > 0),
        "Q1 -> U": lambda x, p: x.Q1,
        "Q2 -> Q1": lambda x, p: x.Q2,
        "Q1 -> Q2": queued("Q1"),
        "U -> Off": lambda x, p: x.U / 10,
        "Off -> Setup": lambda x, p: 0.3 * (x.U <= 0),
        "Setup -> U": lambda x, p: x.Setup / 10,
    }
    rest = {"U": 0, "Q1": 0.3, "Q2": 0, "Off": 0.7, "Setup": 0}
    model = mf.reactions(rates, rest | {"Q1": 0.299, "Off": 0.701})
    assert np.abs(mf.integrate(model, [0, 200]).xs[-1] - np.array([*rest.values()])).max() < 1e-8
    stability = mf.equilibrium(model, rest).stability
    assert stability.eigenvalues[0].real > 0
    assert (stability.kind, stability.unstable_dim) == ("non-hyperbolic", 0)
