import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import meanfield as mf


def build(levels):
    up = np.diff(np.eye(levels), axis=0)
    return mf.population(
        [*up, *-up],
        lambda x, p: jnp.append(p.arrival * x[:-1], p.service * x[1:]),
        np.eye(levels)[0],
        {"arrival": 0.5, "service": 1},
        mf.Simplex(),
        metrics={"mean": lambda x, p: np.arange(levels) @ x},
    )


queue = mf.unbounded(build)


def test_the_cut_off_grows_for_an_equilibrium_and_its_gradient():
    def mean(arrival):
        return mf.equilibrium(queue.replace(arrival=arrival)).metrics["mean"]

    eq = mf.equilibrium(queue.replace(arrival=0.8))
    assert eq.x.size > 64
    assert 0 < eq.edge_mass < 1e-12
    assert_allclose(jax.value_and_grad(mean)(0.8), [4, 25], rtol=1e-8)
    assert_allclose(mf.equilibrium(queue, guess=eq).metrics["mean"], 1)


def test_a_cut_off_that_cannot_grow_is_a_failure():
    batch = jax.vmap(lambda a: mf.equilibrium(queue.replace(arrival=a), throw=False))(
        jnp.array([0.5, 0.8])
    )
    assert list(batch.status) == [mf.Status.OK, mf.Status.CUT_OFF]
    assert_allclose(batch.metrics["mean"], [1, np.nan])
    with pytest.raises(mf.SolverError, match=r"cut-off at 8 levels holds a mass of 0.0039"):
        mf.equilibrium(queue.replace(levels=8))


def test_a_root_that_the_cut_off_makes_is_no_equilibrium():
    overloaded = queue.replace(arrival=1.5)
    with pytest.raises(mf.NoEquilibriumError, match="grow without bound"):
        mf.equilibrium(overloaded)
    assert len(mf.equilibria(overloaded)) == 0


def test_a_trajectory_grows_and_takes_a_short_start():
    run = mf.integrate(queue.replace(arrival=1, service=0), [0, 50], x0=[0, 1])
    assert run.xs.shape == (2, 128)
    assert_allclose(run.xs[-1], scipy.stats.poisson.pmf(np.arange(128) - 1, 50), atol=1e-9)


def test_mass_at_the_edge_between_save_times_is_seen():
    rush = {"arrival": lambda t: jnp.where(t < 5, 5.0, 0.0)}
    with pytest.raises(mf.SolverError, match="reaches its cut-off at t = 0"):
        mf.integrate(queue.replace(levels=8), [0, 1000], schedule=rush)


def batch_queue(batch, departing, arrival):
    def build(levels):
        at, room = np.eye(levels), max(levels - batch, 0)
        return mf.population(
            [*(at[batch:] - at[:room]), *(at[:-departing] - at[departing:])],
            lambda x, p: jnp.append(p.arrival * x[:room], x[departing:]),
            at[0],
            {"arrival": arrival},
            metrics={"mean": lambda x, p: x @ np.arange(levels)},
        )

    return mf.unbounded(build)


def test_jumps_that_skip_the_last_level_still_reach_the_edge():
    run = mf.integrate(batch_queue(2, 2, 2.0), [0, 40])
    assert run.metrics["mean"][-1] == pytest.approx(2 * (40 + 1), rel=1e-4)


def test_a_jump_longer_than_the_first_cut_off():
    batch, load = 70, 1e-3
    eq = mf.equilibrium(batch_queue(batch, 1, load / batch))
    assert eq.metrics["mean"] == pytest.approx(load * (batch + 1) / (2 * (1 - load)))
