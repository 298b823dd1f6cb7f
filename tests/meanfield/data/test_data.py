"""Tables as they come from files. Each must give what the clean one gives, or a named error."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from zoo import sir, sis

import meanfield as mf
from meanfield._data.text import read_numbers
from meanfield._model.dynamics import Dynamics
from meanfield._studies.observations import read_observations

ts = np.arange(15.0)
values = np.round(np.r_[0.01, 0.15 * np.exp(-(((ts[1:] - 5) / 3) ** 2)) + 0.001], 4)
clean = pd.DataFrame({"t": ts, "I": values})
dates = pd.date_range("2020-02-20", periods=15)
dated, daily = clean.set_index(dates)[["I"]], clean.rename(columns={"t": "day"}).set_index("day")
shuffled = clean.sample(frac=1, random_state=0)
runs = pd.concat([clean.set_index("t"), 2 * clean.set_index("t")], keys=[0, 1], names=["replica"])


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(**options)), sep=options.get("sep", ","))


def observed(ts, data, unit="days"):
    times, _, (series,), _ = read_observations(Dynamics(sir), ts, data, unit)
    return times, series.values


TABLES = {
    "a column": (clean.t, clean),
    "a column by default": (None, clean),
    "a column and an array": (ts, shuffled),
    "a column of shuffled rows": (shuffled.t, shuffled[["I"]]),
    "a column in another order": (clean.t, shuffled[["I"]]),
    "reversed arrays": (ts[::-1], {"I": values[::-1]}),
    "reversed rows and times": (ts[::-1], clean[["I"]][::-1]),
    "reversed days": (ts, daily[::-1]),
    "reversed days alone": (None, daily[::-1]),
    "reversed dates": (ts, dated[::-1]),
    "reversed dates alone": (None, dated[::-1]),
    "a reversed Series": (ts, {"I": daily.I[::-1]}),
    "a Series": (None, dated.I),
    "xarray": (None, daily[::-1].to_xarray()),
    "a dictionary": (None, {"t": list(ts), "I": list(values)}),
    "dates": (dates, {"I": values}),
    "Python's dates": (list(dates.date), {"I": values}),
    "a time zone": (None, dated.tz_localize("Asia/Tokyo")),
    "periods": (None, dated.to_period()),
    "durations": (dates - dates[0], {"I": values}),
    "durations as text": (None, through_csv(clean.assign(t=dates - dates[0]))),
    "dates as text": (None, through_csv(dated)),
    "dates with dots": ("Date", through_csv(dated.rename_axis("date"), date_format="%d.%m.%Y")),
    "American dates": (None, through_csv(dated.rename_axis("date"), date_format="%m/%d/%y")),
    "dates in words": (None, through_csv(dated.rename_axis("date"), date_format="%d %b %Y")),
    "dates as numbers": (None, through_csv(dated.rename_axis("date"), date_format="%Y%m%d")),
    "decimal commas": (None, through_csv(clean, sep=";", decimal=",")),
    "percent signs": ("t", clean.assign(I=[f"{100 * v:.2f} %" for v in values])),
    "other headers": (None, clean.set_axis(["\ufeffTime (days) ", " i"], axis=1)),
    "trailing rows": (None, pd.read_csv(io.StringIO(clean.to_csv(index=False) + ",\n-, \n"))),
    "trailing rows and an array": (ts, clean[["I"]].reindex(range(18))),
    "a trailing separator": (None, through_csv(clean, lineterminator=",\n")),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_read_like_the_clean_one(name):
    times, found = observed(*TABLES[name])
    assert_array_equal(times, ts)
    assert_allclose(found, [values], rtol=1e-14)


REPLICATED = [
    runs,
    runs.swaplevel(),
    runs.swaplevel().rename_axis([None, None]),
    runs.sample(frac=1, random_state=0).sort_index(level="replica", sort_remaining=False),
    runs.reset_index(),
    through_csv(runs),
    pd.concat([clean, clean.assign(I=2 * values)], keys=["a", "b"]),
]


@pytest.mark.parametrize("table", REPLICATED, ids=range(len(REPLICATED)))
@pytest.mark.parametrize("times", [None, ts], ids=["own", "given"])
def test_replicas_are_found_by_their_labels(table, times):
    times, found = observed(times, table)
    assert_array_equal(times, ts)
    assert_allclose(found, [values, 2 * values], rtol=1e-14)


@pytest.mark.parametrize(
    ("times", "table", "message"),
    [
        (ts, clean[["I"]][::-1], "not in the order"),
        (None, runs.set_axis(pd.MultiIndex.from_product([range(2), range(15)])), "which level"),
        (None, pd.DataFrame({"date": ["01/02/2020", "02/02/2020"], "I": 0.1}), "month first"),
        (None, pd.DataFrame({"t": [0, 1], "I": ["1,234", "2,345"]}), "thousands"),
        (None, pd.DataFrame({"t": ["0", "Total"], "I": 0.1}), "'Total'"),
        (None, pd.DataFrame({"t": [0, np.nan], "I": 0.1}), "no time"),
        (None, pd.DataFrame({"t": [0, 1], "I": ["0,5", "0.5"]}), "one decimal mark"),
        (None, clean.assign(date=dates), "Name one"),
        (None, clean.assign(i=values), "twice"),
        (None, pd.read_csv(io.StringIO(clean.to_csv(sep=";"))), "sep="),
    ],
)
def test_what_is_ambiguous_is_refused(times, table, message):
    with pytest.raises(mf.ModelError, match=message):
        observed(times, table)


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1),
    st.sampled_from([",.", ".,", " ,", "\u202f,", "'."]),
)
def test_numbers_as_text(cents, marks):
    texts = [f"{c / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in cents]
    assert_array_equal(read_numbers({"a": [*texts, "-"]})["a"], [*np.divide(cents, 100), np.nan])


def test_a_column_of_counts_settles_the_comma_for_the_others():
    found = read_numbers({"I": ["12", "480", "1,920"], "S": ["9,988", "9,520", "8,080"]})
    assert_array_equal(found["I"] + found["S"], 10_000)


def test_the_unit_of_time_and_a_dated_impulse():
    assert_array_equal(observed(None, dated, "hours")[0], 24 * ts)
    assert_allclose(observed(None, dated, datetime.timedelta(weeks=1))[0], ts / 7)
    change = {"S": -0.1, "R": 0.1}
    run = mf.integrate(sir, dates, impulses=[(3, change)]).to_pandas().set_index(dates)
    found = mf.fit(sir.replace(beta=3), None, run, "beta", impulses={"2020-02-23": change})
    assert found.params["beta"] == pytest.approx(2)
    assert "days since 2020-02-20" in repr(found)


def test_data_in_other_units_are_called_out():
    for scale in (100, 763):
        with pytest.raises(mf.ModelError, match="between 0 and 1"):
            mf.fit(sir, ts, {"I": scale * values}, ["beta"])
    with pytest.warns(UserWarning) as caught:
        mf.fit(sir, ts, {"I": 0.9 + values / 10}, ["beta"])
    assert "no better than a constant" in str(caught[0].message)


def test_a_series_is_a_state_by_its_labels():
    start, expected = pd.Series({"I": 0.3, "S": 0.7}), mf.integrate(sis, [0, 1], [0.7, 0.3]).xs
    for labelled in (
        start,
        start.to_xarray(),
        pd.Series([0.3, 0.7], [1, 0]),
        pd.Series([0.7, 0.3]),
    ):
        assert_array_equal(mf.integrate(sis, [0, 1], labelled).xs, expected)
    assert_array_equal(mf.simulate(sis, 10, [0, 1], x0=start).xs[0, 0], [0.7, 0.3])
    with pytest.raises(mf.ModelError, match="Unknown state 'infected'"):
        mf.integrate(sis, [0, 1], start.rename({"I": "infected"}))


def test_no_name_clashes_with_one_of_ours():
    names = ["residual", "kind", "t", "time", "replica", "branch", "stable", "status", "attractor"]
    metrics = {name: lambda x, p, k=k: k + 0 * x.A for k, name in enumerate(names)}
    flows = {"0 -> A": lambda x, p: p.status, "A -> 0": lambda x, p: x.A}
    model = mf.reactions(flows, {"A": 0}, {"status": 1}, metrics=metrics)
    run = mf.integrate(model, [0, 1, 2]).to_pandas()
    tables = [
        run,
        mf.equilibria(model).to_pandas(),
        mf.simulate(model, 9, [0, 1]).to_pandas(),
        mf.continuation(model, "status", (1, 2)).to_pandas(),
        mf.sweep_table(mf.sweep(model, {"status": [1, 2]}, stability=True)),
    ]
    for table in tables:
        table = through_csv(table)
        for k, name in enumerate(names):
            assert (table.get(f"metric {name}", table[name]) == k).all()
    assert tables[-1]["parameter status"].tolist() == [1, 2]
    assert read_observations(Dynamics(model), None, through_csv(run), "days")[0].tolist() == [
        0,
        1,
        2,
    ]
