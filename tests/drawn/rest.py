"""Stability at any size, what passes as a root, and where the flow ends."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import meanfield as mf

from . import log_uniform, with_idle


def _turned(x, angle):
    u, v = x.reshape(-1, 2).T
    return jnp.stack(
        [np.cos(angle) * u - np.sin(angle) * v, np.sin(angle) * u + np.cos(angle) * v], 1
    )


def _mixed_rotors(x, p):
    """Blocks [[a, −w], [w, a]], in a basis that joins them all into one ring."""
    u, v = jnp.roll(_turned(x - 1, 0.6).ravel(), 1).reshape(-1, 2).T
    moves = jnp.stack([p.a * u - p.w * v, p.w * u + p.a * v], 1).ravel()
    return _turned(jnp.roll(moves, -1), -0.6).ravel()


def spectrum(random, idle):
    """Here the further states are not idle, but part of the ring."""
    count, spread = 130 + idle // 2, random.uniform(1, 4)
    a = -(10 ** random.uniform(-spread, spread, count))
    w = a * random.uniform(0.2, 1, count)
    odd, unstable = random.choice(count, 6, replace=False), random.integers(3)
    w[odd] *= log_uniform(random, 1, 300, 6)
    a[odd[:unstable]] *= -1
    model = with_idle(_mixed_rotors, np.ones(2 * count), 0, a=a, w=w)
    stability = mf.equilibrium(model, np.ones(2 * count)).stability
    assert (stability.kind, stability.unstable_dim) == (
        "saddle" if unstable else "stable",
        2 * unstable,
    )
    assert stability._verdict.eigenvalues[0].real == pytest.approx(a.max(), rel=0.01)


def _wells(x, p):
    return p.rate * (x - x**3)


def wells(random, idle):
    start = random.normal(size=4) * (random.random(4) < 0.3)
    eq = mf.equilibrium(with_idle(_wells, start, idle, rate=log_uniform(random, 1e-6, 1e6, 4)))
    assert_allclose(np.abs(eq.x), 1)
    assert eq.stability.kind == "stable"


def _chain(x, p):
    return jnp.diff(jnp.pad(p.links * jnp.diff(x), 1))


def cut_chain(random, idle):
    links, start = log_uniform(random, 0.1, 10, 59), random.random(60)
    links[cuts := np.sort(random.choice(59, random.integers(4), replace=False))] = 0
    model = with_idle(_chain, start, idle, links=links)
    eq = mf.equilibrium(model, model.initial_state() if random.integers(2) else None)
    means = [np.full(part.size, part.mean()) for part in np.split(start, cuts + 1)]
    assert_allclose(eq.x[:60], np.concatenate(means))
    assert eq.stability.kind == "stable"


def _rational(x, p):
    return -jnp.prod(x - p.roots, keepdims=True) / jnp.prod(p.scale * x - p.poles)


def poles(random, idle):
    places, scale = np.cumsum(random.uniform(0.2, 2, 5)), random.uniform(0.5, 2)
    roots, where = np.split(random.permutation(places), [3])
    model = with_idle(_rational, [1.0], idle, 0.0, roots=roots, poles=scale * where, scale=scale)
    if not idle:
        assert_allclose([eq.x[0] for eq in mf.equilibria(model)], np.sort(roots))
    eq = mf.equilibrium(model, np.r_[where[0] * (1 + 1e-15), np.ones(idle)], throw=False)
    assert eq.status is not mf.Status.OK or np.isclose(eq.x[0], roots).any()


def _branching(x, p):
    return jnp.where(p.a * p.b + p.c - p.total < 0, 2 - x, 3 - x)


def near_tie(random, _):
    a, b, c = random.integers(1, 30, 3) / 10
    model = with_idle(_branching, [1.0], 0, 0.0, a=a, b=b, c=c, total=round(a * b + c, 2))
    (eq,) = mf.equilibria(model, prove=True)
    assert eq.x[0] == mf.equilibrium(model).x[0]


@functools.cache
def sir_network(degree):
    rules = {"S -> I": lambda m, p: p.beta * m.I, "I -> R": lambda m, p: 1}
    start, params = (lambda p: {"S": 1 - p.seed, "I": p.seed, "R": 0}), {"beta": 1, "seed": 0.1}
    return mf.network(rules, start, params, degree, "pair")


def _epidemic(x, p):
    return [-p.beta * x[0] * x[1], (p.beta * x[0] - 1) * x[1], x[1]]


def final_size(random, idle):
    beta, seed = log_uniform(random, 0.1, 5), log_uniform(random, 1e-5, 0.3)
    if idle:
        left = brentq(lambda s: s - (1 - seed) * np.exp(beta * (s - 1)), 0, 1, xtol=1e-15)
        model = with_idle(_epidemic, [1 - seed, seed, 0], idle, 0.0, beta=beta)
    else:
        edge = brentq(lambda t: beta * (1 - seed) * t**3 + 1 - (1 + beta) * t, 0, 1, xtol=1e-15)
        left, model = (1 - seed) * edge**4, sir_network(4).replace(beta=beta, seed=seed)
    call = mf.attractor if random.integers(2) else mf.equilibrium
    assert call(model).x[0] == pytest.approx(left, abs=1e-6)


def _twisted(x, p):
    """A cycle of period 2π, whose multipliers are −exp(2π·growth) and a far smaller one."""
    radius = jnp.hypot(x[0], x[1])
    phase, off = (x[0] + 1j * x[1]) / radius, radius - 1 + 1j * x[2]
    away = (0.5j + p.growth - 0.5 - (off * off.conj()).real) * off + phase * off.conj() / 2
    around = phase * (away.real + 1j * radius)
    return [around.real, around.imag, away.imag]


def least_period(random, idle):
    growth = random.choice([-1, 1]) * log_uniform(random, 5e-3, 0.1)
    start = np.eye(3)[0] + random.uniform(-0.2, 0.2, 3)
    period = mf.attractor(with_idle(_twisted, start, idle, growth=growth)).period
    assert period == pytest.approx(2 * np.pi * (1 + (growth > 0)), rel=1e-6)


def competition(x, p):
    return x * (1 - x - p.a * jnp.roll(x, -1) - p.b * jnp.roll(x, 1))


def three_species(random, idle):
    a, excess = random.uniform(0.3, 0.9), random.choice([-1, 1]) * random.uniform(0.02, 0.09)
    model = with_idle(competition, random.uniform(0.05, 1, 3), idle, a=a, b=2 - a + excess)
    if excess < 0:
        return assert_allclose(mf.attractor(model).x[:3], 1 / (3 + excess))
    with pytest.raises(mf.SolverError, match="heteroclinic"):
        mf.attractor(model)


def rubbing(x, p):
    return [x[1], -x[0] - p.friction * jnp.sign(x[1])]


def friction(random, idle):
    """Each swing is shorter than the last by twice the friction."""
    force, end = random.uniform(0.05, 0.5), random.uniform(0.5, 3)
    model = with_idle(rubbing, [end, 0], idle, friction=force)
    while abs(end) > force:
        end = 2 * np.copysign(force, end) - end
    call = mf.attractor if random.integers(2) else mf.equilibrium
    assert_allclose(call(model).x[:2], [end, 0], atol=1e-6)


def _tandem(x, p):
    served = p.service * (x > 0)
    return jnp.array([p.arrival, served[0]]) - served - p.patience * x


def tandem(random, idle):
    arrival, patience, *service = log_uniform(random, 0.2, 5, 4)
    rates = {"arrival": arrival, "patience": patience, "service": np.array(service)}
    model = with_idle(_tandem, random.uniform(0, 3, 2), idle, 0.0, **rates)
    waiting = np.maximum(np.subtract([arrival, min(arrival, service[0])], service), 0) / patience
    eq = (mf.attractor if random.integers(2) else mf.equilibrium)(model)
    assert_allclose(eq.x[:2], waiting, atol=1e-12)
    assert eq.stability.kind == "stable"


def _pendulum(x, p):
    return [x[1], p.push - jnp.sin(x[0]) - p.damping * x[1]]


def weak_spiral(random, idle):
    push, damping = random.uniform(0, 0.4), log_uniform(random, 1e-3, 0.1)
    model = with_idle(_pendulum, [random.uniform(0.5, 1), 0], idle, push=push, damping=damping)
    assert_allclose(mf.attractor(model).x[:2], [np.arcsin(push), 0], atol=1e-12)


FAMILIES = [spectrum, wells, cut_chain, poles, near_tie, final_size, least_period, three_species]
FAMILIES += [friction, tandem, weak_spiral]
