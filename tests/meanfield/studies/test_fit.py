import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from drawn import studies, with_idle
from numpy.testing import assert_allclose
from zoo import sir

import meanfield as mf

ts = np.linspace(0, 12, 25)
decay = mf.ode(lambda x, p: p.a - p.b * p.c * x, [0.0], {"a": 1, "b": 1, "c": 1, "idle": 1})


def curve(t, a, b):
    return a / b * (1 - np.exp(-b * t))


def test_estimates_and_errors_are_those_of_the_closed_form():
    data = curve(ts, 3, 0.5) + 0.1 * np.random.default_rng(0).standard_normal(ts.size)
    values, covariance = scipy.optimize.curve_fit(curve, np.delete(ts, 3), np.delete(data, 3))
    table = pd.DataFrame({"t": ts, "x[0]": data}).astype("Float64")
    table.loc[3, "x[0]"] = pd.NA
    found = mf.fit(decay, "t", table, ["a", "b"])
    assert_allclose(found.to_pandas().estimate, values, rtol=1e-6)
    assert_allclose(found.covariance, covariance, rtol=1e-4)
    assert "independent" in repr(found)
    assert len(found.plot().lines) == 2


def test_a_rate_stays_positive_unless_it_is_freed():
    growth = {"x": curve(ts, 1, -0.1)}
    with pytest.warns(UserWarning):
        assert mf.fit(decay, ts, growth, ["a", "b"]).params["b"] > 0
    free = mf.fit(decay, ts, growth, {"a": (0, None), "b": (None, None)})
    assert free.params["b"] == pytest.approx(-0.1)


def test_parameters_that_the_data_cannot_tell_apart():
    with pytest.warns(UserWarning) as caught:
        found = mf.fit(decay, ts, {"x": curve(ts, 3, 0.5)}, ["a", "b", "c", "idle"])
    assert [
        "nothing about idle" in str(caught[0].message),
        "b and c apart" in str(caught[1].message),
    ] == [True] * 2
    assert np.isinf(list(found.stderr.values())).tolist() == [False, True, True, True]
    assert found.params["a"] == pytest.approx(3)


def test_errors_on_simulated_data_match_the_spread_of_the_estimates():
    runs, guess = (
        mf.simulate(sir, 5000, ts, seed=1, replicas=60).metrics["I"],
        sir.replace(beta=4, gamma=0.5),
    )
    names = ["beta", "gamma"]
    with pytest.warns(UserWarning, match="correlated"):
        estimates = [mf.fit(guess, ts, {"I": run}, names).to_pandas().estimate for run in runs]
    spread = np.std(estimates, axis=0, ddof=1)
    assert_allclose(
        mf.fit(guess, ts, {"I": runs[0]}, names, n=5000).to_pandas().stderr, spread, rtol=0.3
    )
    pooled = mf.fit(guess, ts, {"I": runs}, names).to_pandas()
    assert_allclose(pooled.stderr, spread / np.sqrt(60), rtol=0.3)
    assert_allclose(pooled.estimate, [2, 1], rtol=0.03)


@pytest.mark.parametrize(
    ("data", "names", "message"),
    [
        ({"I": ts[1:]}, ["beta"], "25 times"),
        (pd.DataFrame({"I": ts[1:]}), ["beta"], "25 times"),
        (pd.DataFrame({"I": ts}, pd.Index(2 * ts, name="t")), ["beta"], "other times"),
        ({"J": ts}, ["beta"], "Unknown metric"),
        ({"I": ts}, ["bet"], "Did you mean"),
        ({"I": ts}, [], "at least one"),
        ({"I": ts * np.nan}, ["beta"], "all gaps"),
        ({"I": ["some"] * 25}, ["beta"], "numbers"),
        ({"I": ts}, {"beta": (3, 1)}, "crossed"),
    ],
)
def test_bad_input(data, names, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.fit(sir, ts, data, names)


@pytest.mark.parametrize("start", [20, 8, 0.01, 0.001])
def test_a_start_on_or_past_a_bound(start):
    found = mf.fit(decay.replace(b=start), ts, {"x": curve(ts, 1, 0.7)}, {"b": (0.01, 8)})
    assert (found.params["b"], found.converged) == (pytest.approx(0.7), True)


def test_spare_columns_are_left_out_unless_they_tell_rows_apart():
    table = pd.DataFrame(
        {"Subject": 1, "Dose": 4.0, "t": ts, "x[0]": curve(ts, 3, 0.5), "Remarks": None}
    )
    table.loc[2, "Remarks"] = "late"
    with pytest.warns(UserWarning, match="'Subject', 'Dose', 'Remarks'") as caught:
        assert mf.fit(decay, None, table, ["a", "b"]).params["a"] == pytest.approx(3)
    assert len(caught) == 1
    two = pd.concat([table, table.assign(Subject=2)], ignore_index=True)
    with pytest.raises(mf.ModelError, match="differ in the column 'Subject'"):
        mf.fit(decay, None, two, ["a", "b"])


def test_a_poor_first_guess_is_not_the_last():
    truth, years = np.array([0.55, 0.028, 0.8, 0.024]), np.arange(21.0)
    model = with_idle(studies.predation, [33.0, 6], 0, 0.0, c=truth)
    pelts = mf.integrate(model, years).xs + 3 * np.random.default_rng(0).standard_normal((21, 2))
    data = {"x[0]": pelts[:, 0], "x[1]": pelts[:, 1]}
    found = mf.fit(model.replace(c=[1, 0.1, 2, 0.1]), years, data, ["c"])
    assert_allclose(found.params["c"], truth, rtol=0.15)
    assert "rival local minimum" in repr(found)
