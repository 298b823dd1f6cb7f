"""A user's own functions and classes. The fixtures name them, so none may be renamed or changed."""

import jax.numpy as jnp
import numpy as np

import meanfield as mf
from meanfield import population
from systems import RandomChoice


def logistic(x, p):
    return p.growth * x * (1 - x)


def queue(levels):
    up = np.diff(np.eye(levels), axis=0)
    return population(
        [*up, *-up],
        lambda x, p: jnp.append(p.load * x[:-1], x[1:]),
        np.eye(levels)[0],
        {"load": 0.1},
    )


def scaled(factor, name, x, p):
    return factor * x[name]


class Machines(mf.Process):
    def start(self, x, random):
        return np.round(self.n * x)

    def rates(self, state):
        return self.n * self.model.flows(self.observe(state))

    def jump(self, state, kind, u):
        return state + jnp.where(kind == 0, 1, -1), True

    def observe(self, state):
        return state / self.n


class Balance(mf.Reduction):
    shop: mf.Model

    def drift(self, z):
        return self.shop.drift(z)

    def initial_state(self):
        return jnp.zeros(1)

    def lift(self, z):
        return z

    def restrict(self, x):
        return x


class Workshop(mf.Model):
    failure: float = mf.rate()
    repair: float = mf.rate(positive=True, default=1.0)
    crews: int = 1

    def flows(self, x):
        return jnp.stack([self.failure * (1 - x[0]), self.crews * self.repair * x[0]])

    def drift(self, x):
        return -jnp.diff(self.flows(x))

    def initial_state(self):
        return jnp.zeros(1)

    def process(self, n):
        return Machines(self, n)


class ReducedWorkshop(Workshop):
    def drift(self, x):
        return 2 * super().drift(x)

    def reduction(self):
        return Balance(Workshop(self.failure, self.repair, self.crews))


class Queue(mf.Unbounded):
    load: float = mf.rate()
    levels: int | None = None

    def __init__(self, percent, levels=None):
        self.load, self.levels = percent / 100, levels

    def drift(self, x):
        flow = self.load * x[:-1] - x[1:]
        return -jnp.diff(jnp.pad(flow, 1))

    def initial_state(self):
        return jnp.eye(self.cutoff)[0]


class CostedChoice(RandomChoice):
    def metrics(self, x):
        return super().metrics(x) | {"cost": 2 * self.load}


class Wait(mf.laws.Continuous):
    speed: float

    def cdf(self, x):
        return 1 - self.sf(x)

    def sf(self, x):
        return jnp.exp(-self.speed * x)

    def pdf(self, x):
        return self.speed * self.sf(x)

    def laplace(self, s):
        return self.speed / (self.speed + s)

    def raw_moment(self, k):
        return np.prod(np.arange(1, k + 1)) / self.speed**k


def no_choice(n, i):
    return 1
