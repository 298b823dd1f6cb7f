import _thread
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from zoo import cubic, sis

import meanfield as mf
from systems import CSMA, RandomChoice

pair = CSMA([(0, 1)], 0.2, 1, 1)


@settings(max_examples=8)
@given(
    st.lists(st.just(0.0) | st.floats(1e-9, 0.9), min_size=1, max_size=12, unique=True),
    st.integers(1, 60),
)
def test_csma_against_its_closed_form_in_and_out_of_overload(arrivals, count):
    grid = mf.sweep(pair, {"arrival[0]": arrivals, "backoff": np.geomspace(0.21, 30, count)})
    first, backoff = xr.broadcast(grid["arrival[0]"], grid["backoff"])
    with np.errstate(divide="ignore"):
        activity = (
            np.stack([first, 0.2 + 0 * first], -1) / (backoff * (0.8 - first)).values[..., None]
        )
    exists = np.all((activity >= 0) & (activity < 1), axis=-1)
    assert_array_equal(grid.status, np.where(exists, mf.Status.OK, mf.Status.NO_EQUILIBRIUM))
    assert_allclose(grid.activity, np.where(exists[..., None], activity, np.nan), rtol=1e-10)


def test_stability_counts_and_sensitivities():
    values = np.linspace(-1, 1, 8)
    grid = mf.sweep(
        cubic, {"r": values, "speed": [1, 2]}, stability=True, count=True, sensitivities="x"
    )
    x = grid.x.values[:, 0, 0]
    assert_allclose(x**3 / 3 - x, values, atol=1e-12)
    assert_allclose(grid.d_x_d_r[:, 1, 0], 1 / (x**2 - 1))
    assert_array_equal(grid.equilibria[:, 0], np.where(abs(values) < 2 / 3, 3, 1))
    assert (grid.kind == "stable").all()
    assert [text.get_text() for text in mf.plot_sweep(grid).get_legend().texts] == ["1", "2"]
    assert len(mf.plot_sweep(grid, show="x").lines) == 2


def test_sizes_and_cut_offs_that_differ_between_points():
    grid = mf.sweep(RandomChoice(0), {"load": [0.5, 0.9, 1.5], "choices": [1, 2]})
    assert_allclose(grid.mean_queue.sel(choices=1), [1, 9, np.nan])
    assert_allclose(grid.queue_length.values.sum(axis=-1), [[1, 1], [1, 1], [np.nan] * 2])


def test_whole_vectors_as_values():
    grid = mf.sweep(pair, {"arrival": [[0.1, 0.2], [0.3, 0.1]]})
    assert_allclose(grid.throughput, grid.arrival_values)


def test_a_table_has_a_row_for_each_point():
    table = mf.sweep_table(mf.sweep(pair, {"arrival": [[0.1, 0.2], [0.3, 0.1], [2, 2]]}))
    assert list(table.status) == ["ok", "ok", "no equilibrium"]
    assert_allclose(table["throughput[1]"][:2], table["arrival[1]"][:2])


def test_values_that_the_model_refuses_get_a_status():
    grid = mf.sweep(pair, {"share[0]": [0.25, 0.5, 0.75], "arrival": [-0.1, 0.2]})
    assert_array_equal(grid.status != mf.Status.INVALID_INPUT, [[0, 0], [0, 1], [0, 0]])


def test_ctrl_c_keeps_the_points_that_are_done():
    mf.sweep(cubic, {"r": [0.0], "speed": [1]}, count=True, stability=True)
    threading.Timer(1.5, _thread.interrupt_main).start()
    with pytest.warns(UserWarning, match="Interrupted"):
        values = {"r": np.linspace(1, 2, 100_000), "speed": [1]}
        grid = mf.sweep(cubic, values, count=True, stability=True)
    done = grid.status.values == mf.Status.OK
    assert done.any() and (grid.status.values[~done] == mf.Status.INTERRUPTED).all()
    assert_array_equal(np.isfinite(grid.x[..., 0]), done)
    assert_array_equal(grid.kind != "", done)


def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path):
    from dask.distributed import Client, LocalCluster

    flag, here = str(tmp_path / "ended"), os.getpid()

    def end_once(beta):
        if beta == 3 and os.getpid() != here and not os.path.exists(flag):
            open(flag, "w").close()
            os._exit(1)
        return beta

    model = mf.reactions(
        {"S + I -> 2 I": lambda x, p: p.beta * x.S * x.I, "I -> S": lambda x, p: x.I},
        {"S": 0.9, "I": 0.1},
        {"beta": 2},
        metrics={"fatal": lambda x, p: jax.pure_callback(end_once, p.beta, p.beta)},
    )
    grid, ts = {"beta": np.linspace(2, 4, 33)}, [0, 1, 2]
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "memory_limit": 0,
    }
    with (
        LocalCluster(
            host="127.0.0.1", scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        remote = mf.sweep(model, grid, client)
        runs = mf.simulate(model, 50, ts, replicas=5, executor=client)
        interrupt = threading.Timer(2, _thread.interrupt_main)
        with pytest.warns(UserWarning, match="Interrupted"):
            interrupt.start()
            mf.simulate(model, 10**6, [0, 1e9], replicas=2, executor=client)
        assert client.submit(abs, -1).result(timeout=120) == 1  # so a worker is free again
    assert os.path.exists(flag)
    xr.testing.assert_identical(remote, mf.sweep(model, grid))
    assert_allclose(remote.S, 1 / remote.beta)
    assert_array_equal(runs.xs, mf.simulate(model, 50, ts, replicas=5).xs)


def test_a_pool_of_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        runs = mf.simulate(sis, 500, [0, 1], replicas=3, executor=pool)
    assert_array_equal(runs.xs, mf.simulate(sis, 500, [0, 1], replicas=3).xs)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "dictionary"),
        ({"arrival": []}, "finite values"),
        ({"arrival": [0.1, np.nan]}, "finite values"),
        ({"arival": [0.1]}, "Did you mean"),
        ({"arrival": [-2, -1]}, "never negative"),
        ({"arrival": [0.1], "arrival[0]": [0.1]}, "overlap"),
        ({"arrival": [[1, 2, 3]]}, "shape"),
        ({"buffer": [1.5]}, "whole"),
        ({"arrival": np.ones(10**5), "backoff": np.ones(10**5)}, "over the limit"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.sweep(pair, grid)


def test_a_jump_that_only_the_grid_turns_on_holds_the_flow():
    model = mf.ode(lambda x, p: x - 1 - p.brake * (x > 2), [1.5], {"brake": 0}, mf.Box(0, 4))
    assert_allclose(mf.sweep(model, {"brake": [0, 5]}).x[1], 2)
