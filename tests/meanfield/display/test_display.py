import numpy as np
import pytest
from zoo import lorenz, sirs, sis

import meanfield as mf
from systems import RandomChoice

ODD = "_<b>$x_$"


def test_users_names_stay_text():
    model = mf.ode(lambda x, p: p[ODD] - x, [0.0], {ODD: 1}, metrics={ODD: lambda x, p: x[0]})
    eq = mf.equilibrium(model)
    run = mf.integrate(model, [0, 1])
    for result in [run, eq, mf.equilibria(model), mf.sensitivity(eq, ODD)]:
        assert ODD in repr(result)
        assert "_&lt;b&gt;$x_$" in result._repr_html_()
        assert ODD not in result._repr_html_()
        assert ODD in result.to_pandas().to_string()
        result.plot().figure.canvas.draw()  # as mathematics, the name would not parse
    assert len(run.plot().get_legend().get_texts()) == 1


def test_trajectory_table_and_plot():
    run = mf.integrate(sis, np.linspace(0, 10, 7))
    table = run.to_pandas()
    assert list(table) == ["S", "I"]
    np.testing.assert_array_equal(run.plot(show="I").lines[0].get_ydata(), table["I"])
    with pytest.raises(mf.ModelError, match="Known: S, I"):
        run.plot(show="R")


def test_phase_portrait_uses_the_free_coordinates():
    ax = mf.phase_portrait(sirs.replace(beta=4), states=["I", "R"])
    marks = {line.get_label(): line.get_xydata() for line in ax.lines}
    np.testing.assert_allclose(marks["stable"], [[0.375, 0.375]])
    with pytest.raises(mf.ModelError, match="has 3"):
        mf.phase_portrait(lorenz)


def test_a_queue_at_rest_is_drawn_as_its_distribution():
    ax = mf.equilibrium(RandomChoice(0.5, choices=1)).plot()
    shares = ax.lines[0].get_ydata()
    np.testing.assert_allclose(shares, 0.5 ** np.arange(1, shares.size + 1))
    assert ax.get_xlabel() == "queue length" and shares.sum() > 0.999 and shares.size < 20
