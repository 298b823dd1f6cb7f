"""A many-server queue with impatient customers, whose variance equals its mean below capacity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from chains import generator, population_moves
from numpy.testing import assert_allclose
from zoo import slope

import meanfield as mf
from systems import RandomChoice

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def departures(q, servers):
    return jnp.minimum(q, servers) + jnp.maximum(q - servers, 0) / 4


queue = mf.population(
    [1, -1],
    lambda x, p: [p.arrival, departures(x[0], p.servers)],
    [0],
    {"arrival": 1.5, "servers": 1},
)


def bias(arrival, end=2.0):
    """It steps by ½·¾·1/(arrival − 1) when the servers fill, and then decays at the rate ¼."""
    return 0.375 / (arrival - 1) * jnp.exp((jnp.log(arrival / (arrival - 1)) - end) / 4)


def refined(model=queue, end=2.0, x0=None, schedule=None):
    run = mf.integrate(model, [0, end], x0, schedule=schedule)
    return mf.refine(run, schedule=schedule)


def test_a_crossing_and_its_derivative():
    def ours(arrival):
        return refined(queue.replace(arrival=arrival)).bias[-1, 0]

    assert_allclose([ours(1.5), ours(4.0)], [0.5986794295, bias(4.0)], rtol=1e-7)
    assert jax.grad(ours)(1.5) == pytest.approx(float(slope(bias, 1.5)), rel=1e-6)
    assert ours(0.9) == 0


def test_a_crossing_downward_against_the_master_equation():
    def mean(n):
        moves = population_moves([[1], [-1]], lambda x: [0.2, min(x[0], 0.75 + x[0] / 4)], n)
        states, matrix = generator((2 * n,), lambda s: [m for m in moves(s) if m[0][0] < 3 * n])
        law = scipy.sparse.linalg.expm_multiply(2 * matrix.T, np.eye(1, len(states))[0])
        return law @ states[:, 0] / n

    sizes = np.arange(200, 700, 100)
    terms = np.polynomial.polynomial.polyfit(1 / sizes, [mean(n) for n in sizes], 4)
    ours = refined(queue.replace(arrival=0.2), x0=[2])
    assert_allclose([ours.mean(np.inf)[-1, 0], ours.bias[-1, 0]], terms[:2], rtol=1e-4)


def test_a_capacity_that_moves_across_the_queue_or_jumps_over_it():
    def moving(fall, drop):
        schedule = {"servers": lambda t: 1.5 - fall * t - drop * (t > 0.5)}
        return refined(queue.replace(arrival=1), 1.0, [1], schedule)

    # The queue stays at 1 until t = ½, when its variance is 1 − 1/e.
    assert_allclose(moving(1.0, 0.0).bias[-1], 0.375 * -np.expm1(-1) * np.exp(-1 / 8), rtol=1e-7)
    assert moving(0.0, 0.9).bias[-1] == 0
    with pytest.raises(mf.ModelError, match="stays on one"):
        schedule = {"servers": lambda t: 1.0 + 0.9 * (t > 0.5)}
        refined(queue.replace(arrival=1), 1.0, [1], schedule)


def test_each_way_to_write_a_kink_and_several_at_one_time():
    def rates(x, p):
        lines = jnp.stack([x, 0.75 + x / 4])
        own = [
            lines[:, 0].min(),
            jnp.where(x[1] < 1, *lines[:, 1]),
            lines[:, 2].mean() - 0.375 * abs(x[2] - 1),
            jnp.interp(x[3], np.array([-1, 1, 5]), np.array([-1, 1, 2])),
            x[4] - 0.75 * jax.nn.relu(x[4] - 1),
            jax.lax.scan(lambda a, b: (jnp.minimum(a, b), None), 9.0, lines[:, 5])[0],
        ]
        return jnp.append(jnp.full(6, 1.5), jnp.array(own))

    queues = mf.population([*np.eye(6), *-np.eye(6)], rates, np.zeros(6))
    assert_allclose(refined(queues).bias[-1], 0.5986794295, rtol=1e-7)


def test_a_run_that_grazes_a_kink_between_its_times_or_tends_to_it_is_refused():
    def grazing(clearance):
        schedule = {"servers": lambda t: 1 + clearance + (t - 0.7) ** 2}
        return refined(queue.replace(arrival=1), 2.0, [1], schedule)

    with pytest.raises(mf.ModelError, match="grazes"):
        grazing(1e-7)
    with pytest.warns(UserWarning, match="reach a kink"):
        grazing(0.05).mean(100)
    assert grazing(0.05).mean(10_000)[-1] == pytest.approx(1)
    with pytest.raises(mf.ModelError, match="order 1/√N"):
        refined(queue.replace(arrival=1), 30.0)


def test_an_equilibrium_near_a_kink_warns_at_sizes_that_reach_it():
    near = mf.refine(mf.equilibrium(queue.replace(arrival=0.9)))
    with pytest.warns(UserWarning, match="below about n = 36"):
        near.mean(50)
    assert near.mean(1000) == pytest.approx(0.9)


def test_a_negative_probability_is_not_given_in_silence():
    random = mf.refine(mf.equilibrium(RandomChoice(0.9, levels=12)))
    assert random.mean(20).min() > -1e-12
    with pytest.warns(UserWarning, match="cannot be negative"):
        assert random.mean(1).min() < 0
    with pytest.warns(UserWarning, match="queue_length is -"):
        random.metrics(1)


def test_a_run_that_stays_on_the_kink_of_a_metric_is_refused():
    excess = {"excess": lambda x, p: jnp.append(x - 1, 0).max()}
    servers = mf.population([1, -1], lambda x, p: [p.load, x[0]], [1], {"load": 1}, metrics=excess)
    with pytest.raises(mf.ModelError, match="stays on one"):
        refined(servers)
    assert refined(servers.replace(load=3)).metrics(100)["excess"][-1] == pytest.approx(
        2 - 2 * np.exp(-2)
    )
