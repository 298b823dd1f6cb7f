"""Models and results that are saved, or sent to another process."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from zoo import cubic, figure_1, outbreak, sis

import meanfield as mf
from systems import ASIP, CSMA, LocalChoice

stock = mf.ode(
    lambda x, p: p.items - p.β * x,
    lambda p: [p.keys],
    {"items": 1 / 3, "β": 1, "keys": 0.1},
    metrics={"größe": lambda x, p: x[0]},
)


def again(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize(
    "model",
    [
        stock,
        outbreak,
        figure_1,
        CSMA([("a", "b")], 0.1, 1, 1, backoff_factor=lambda n: 1 + n),
        LocalChoice(0.5),
        ASIP(1, [1, 2]),
        mf.unbounded(lambda levels: mf.ode(lambda x, p: -x, np.eye(levels)[0])),
    ],
    ids=lambda model: type(model).__name__,
)
def test_models_survive_pickle(model):
    x = model.initial_state()
    assert_array_equal(again(model).initial_state(), x)
    assert_array_equal(again(model).drift(x), model.drift(x))
    assert type(again(model)) is type(model)


def test_results_survive_pickle():
    ts = np.linspace(0, 5, 11)
    run, eq = mf.integrate(sis, ts), mf.equilibrium(sis)
    for result in [
        run,
        eq,
        mf.equilibria(cubic),
        mf.continuation(cubic, "r", (-1, 1)),
        mf.simulate(sis, 100, ts),
        mf.refine(eq),
        mf.fit(sis, ts, {"I": run.metrics["I"]}, ["beta"]),
    ]:
        assert repr(again(result)) == repr(result)
    assert again(eq).stability.kind == "stable"


def test_a_fresh_process_keeps_float64():
    program = """
import pickle, sys
metrics, model = pickle.load(sys.stdin.buffer)
for value in metrics["größe"][0], model.params.items, model.drift(model.initial_state())[0]:
    print(float(value))
"""
    payload = pickle.dumps((mf.integrate(stock, [0, 1]).metrics, stock))
    done = subprocess.run([sys.executable, "-c", program], input=payload, capture_output=True)
    assert [*map(float, done.stdout.split())] == [0.1, 1 / 3, 1 / 3 - 0.1], done.stderr


@pytest.mark.parametrize(
    "call",
    [
        lambda: mf.simulate(sis, 100, [0, 1]),
        lambda: mf.integrate(sis, [0, 1]),
        lambda: mf.equilibrium(sis),
        lambda: mf.ode(lambda x, p: -x, [1]),
    ],
)
def test_float32_is_refused(call):
    with jax.enable_x64(False), pytest.raises(mf.ModelError, match="float64"):
        call()


@pytest.mark.parametrize("engine", ["scipy", "netcdf4", "h5netcdf"])
def test_a_sweep_survives_netcdf(engine, tmp_path):
    grids = [
        mf.sweep(stock, {"β": [0.5, 1, 2]}, stability=True, sensitivities="größe"),
        mf.sweep(CSMA([(0, 1)], 0.2, 1, 1), {"arrival[0]": [0.1, 2], "backoff": [1, 2]}),
    ]
    for i, grid in enumerate(grids):
        grid.to_netcdf(tmp_path / f"{i}.nc", engine=engine)
        back = xr.load_dataset(tmp_path / f"{i}.nc", engine=engine)
        pd.testing.assert_frame_equal(mf.sweep_table(back), mf.sweep_table(grid), check_like=True)
        assert mf.plot_sweep(back).get_xlabel() == ["β", "arrival[0]"][i]
    assert_allclose(mf.sweep_table(grids[0])["größe"], [2 / 3, 1 / 3, 1 / 6])
