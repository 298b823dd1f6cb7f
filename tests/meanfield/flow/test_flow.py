import numpy as np
import pytest
from zoo import cubic, figure_1, lorenz

import meanfield as mf

van_der_pol = mf.ode(lambda x, p: [x[1], p.mu * (1 - x[0] ** 2) * x[1] - x[0]], [0.1, 0], {"mu": 1})


@pytest.mark.parametrize(("mu", "period"), [(1, 6.66328685932), (10, 19.0783695669)])
def test_a_cycle_has_its_period(mu, period):
    cycle = mf.attractor(van_der_pol.replace(mu=mu))
    assert isinstance(cycle, mf.Cycle)
    assert cycle.period == pytest.approx(period, rel=1e-7)


def test_a_damped_oscillation_is_no_cycle():
    eq = mf.attractor(van_der_pol.replace(mu=-0.01))
    assert eq.x == pytest.approx(np.zeros(2), abs=1e-12)


def test_chaos_is_not_called_settled_and_an_invariant_line_ends_on_its_saddle():
    unsettled, origin = mf.basins(lorenz, [[1, 1, 1], [0, 0, 1]]).attractors
    assert unsettled == "unsettled"
    assert origin.stability.kind == "saddle"


def test_shares_are_the_lengths_of_the_basins():
    allee = mf.ode(lambda x, p: x * (x - p.a) * (1 - x), [0.5], {"a": 0.3}, mf.Box(0, 1))
    result = mf.basins(allee, 100)
    ends = np.array([float(eq.x[0]) for eq in result.attractors])
    assert ends[result.labels] == pytest.approx(1.0 * (result.starts[:, 0] > 0.3))
    assert result.shares @ ends == pytest.approx(0.7, abs=0.15)
    assert len(result.to_pandas()) == 100
    assert len(result.plot().lines) == 2


def test_barriers_are_differences_of_the_energy():
    low, saddle, high = mf.equilibria(figure_1)
    paths = mf.saddle_paths(saddle)
    assert {round(float(end.metrics["load"][0]), 6) for end in paths.ends} == {
        round(float(eq.metrics["load"][0]), 6) for eq in (low, high)
    }
    top, *floors = (figure_1.energy(eq.metrics["load"]) for eq in (saddle, *paths.ends))
    assert paths.barriers == pytest.approx(top - np.array(floors))
    with pytest.raises(mf.ModelError, match="one unstable direction"):
        mf.saddle_paths(low)


def test_a_slow_ramp_jumps_just_past_the_folds():
    loop = mf.hysteresis(cubic, "r", (-1, 1))
    up = loop.parameter[np.argmax(loop.up.xs[:, 0] > 0)]
    down = loop.parameter[::-1][np.argmax(loop.down.xs[:, 0] < 0)]
    assert 2 / 3 < up < 0.72
    assert down == pytest.approx(-up, abs=0.005)


def test_a_weakly_damped_spiral_settles():
    spiral = mf.ode(lambda x, p: [x[1] - 1, 1 - x[0] - 2e-3 * (x[1] - 1)], [0.5, 1])
    assert np.allclose(mf.attractor(spiral).x, 1)
