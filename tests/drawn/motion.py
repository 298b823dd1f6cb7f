"""Points on branches of cycles, and events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import meanfield as mf

from . import log_uniform, with_idle


def _bautin(x, p):
    """The cycles fold at the radius √(c/2), and double where their radius is `doubling`."""
    z, w, square = x[0] + 1j * x[1], x[2] + 1j * x[3], x[0] ** 2 + x[1] ** 2
    dz, dw = z * (p.mu + 1j + p.c * square - square**2), (0.5j - p.doubling) * w + z * w.conj()
    return [dz.real, dz.imag, dw.real - w.real**3, dw.imag - w.imag**3]


def fold_and_doubling(random, _):
    c = log_uniform(random, 0.01, 1.5)
    radius = np.sqrt(c / 2) * (1 + random.choice([-1, 1]) * log_uniform(random, 1e-3, 0.3))
    model = with_idle(_bautin, [0.1, 0, 0, 0], 0, mu=0.0, c=c, doubling=radius)
    points = mf.continuation(model, "mu", (-1, 1), cycles=True).points
    assert [point.kind for point in points] == ["cycle fold", "period doubling", "hopf"]
    places = [-(c**2) / 4, radius**4 - c * radius**2, 0]
    assert_allclose([point.parameter for point in points], places, atol=1e-7 * c**2)


def _relay(x, p):
    """Each comparison but the first is set off at once by the one before."""
    return [p.speed, x[0] > p.a, x[1], x[2], x[3] > 0, p.gain * (x[4] > 0)]


def chained_events(random, idle):
    speed, a, gain = log_uniform(random, 0.5, 2, 3)
    model, end = with_idle(_relay, np.zeros(6), idle, speed=speed, a=a, gain=gain), 4.5

    def last(a):
        return mf.integrate(model.replace(a=a), [0, end]).xs[-1, 4:6]

    assert_allclose(jax.jacfwd(last)(a), [-1 / speed, -gain / speed], rtol=1e-6)


def _stairs(x, p):
    return lax.scan(lambda speed, level: (speed + (x > level), None), jnp.ones(1), p.levels)[0]


def jumps_in_a_loop(random, idle):
    levels = np.sort(random.uniform(0.1, 2, 4))
    model, speeds = with_idle(_stairs, [0.0], idle, levels=levels), np.arange(1, 5)
    slopes = jax.jacfwd(lambda v: mf.integrate(model.replace(levels=v), [0, 3]).xs[-1, 0])(levels)
    assert_allclose(slopes, -5 * (1 / speeds - 1 / (speeds + 1)), rtol=1e-6)


def _filter(x, p):
    return p.u - x


def steps_and_impulses(random, idle):
    """The saves lie on the breaks, and so do some of the impulses."""
    horizon, levels = float(random.choice([1, 3, 7, 10, 12, 24, 365])), random.random(60)
    ts, kicks = np.linspace(0, horizon, 61), random.random(8)
    times = np.r_[random.choice(ts, 4), random.uniform(0, horizon, 4)]
    schedule = {"u": lambda t: jnp.asarray(levels)[jnp.clip((t / horizon * 60).astype(int), 0, 59)]}
    impulses = [(time, np.r_[kick, np.zeros(idle)]) for time, kick in zip(times, kicks)]
    run = mf.integrate(
        with_idle(_filter, [0.0], idle, u=0.0), ts, schedule=schedule, impulses=impulses
    )

    def since(moments):
        return np.exp(-np.maximum(ts[:, None] - moments, 0))

    exact = (since(ts[1:]) - since(ts[:-1])) @ levels + since(times) * (
        ts[:, None] >= times
    ) @ kicks
    assert_allclose(run.xs[:, 0], exact, atol=1e-7)


def _growth(x, p):
    return p.rate * x


def _target(x, p):
    gap = x[0] - p.level
    return jnp.select(
        [p.shape == k for k in range(3)], [gap, gap**2, jnp.abs(gap)], 1 - jnp.cos(gap)
    )


def touching(random, idle):
    rate, level, shape = random.uniform(0.2, 2), random.uniform(1.5, 4), random.integers(4)
    model, time = (
        with_idle(_growth, [1.0], idle, rate=rate, level=level, shape=shape),
        np.log(level) / rate,
    )
    share = random.choice([0.99, 1, 1.2])
    hit = mf.hitting_time(model, _target, share * time)
    assert hit.time == pytest.approx(time if share >= 1 else np.inf, rel=1e-6)


FAMILIES = [fold_and_doubling, chained_events, jumps_in_a_loop, steps_and_impulses, touching]
