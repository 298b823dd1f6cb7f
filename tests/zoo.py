"""Models that several test files use. Sharing them shares their compiled code."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import meanfield as mf
from systems import LossNetwork

infection = {"S + I -> 2 I": lambda x, p: p.beta * x.S * x.I}
sis = mf.reactions(
    infection | {"I -> S": lambda x, p: p.gamma * x.I},
    x0={"S": 0.99, "I": 0.01},
    params={"beta": 2, "gamma": 1},
)
sir = mf.reactions(
    infection | {"I -> R": lambda x, p: p.gamma * x.I},
    x0={"S": 0.99, "I": 0.01, "R": 0},
    params={"beta": 2, "gamma": 1},
)
outbreak = mf.reactions(
    infection | {"I -> R": lambda x, p: p.gamma * x.I},
    x0=lambda p: {"S": p.total - p.seed, "I": p.seed, "R": 0},
    params={"beta": 2, "gamma": 1, "seed": 0.01, "total": 1},
)
sirs = mf.reactions(
    infection | {"I -> R": lambda x, p: x.I, "R -> S": lambda x, p: p.waning * x.R},
    x0={"S": 0.99, "I": 0.01, "R": 0},
    params={"beta": 2, "waning": 1},
)
replicator = mf.ode(
    lambda x, p: x * (p.payoff @ x - x @ p.payoff @ x),
    [0.5, 0.3, 0.2],
    {"payoff": -np.eye(3)},
    mf.Simplex(),
)
robertson = mf.reactions(
    {
        "A -> B": lambda x, p: p.slow * x.A,
        "2 B -> B + C": lambda x, p: 3e7 * x.B**2,
        "B + C -> A + C": lambda x, p: 1e4 * x.B * x.C,
    },
    x0={"A": 1, "B": 0, "C": 0},
    params={"slow": 0.04},
)
cubic = mf.ode(lambda x, p: p.speed * (p.r + x - x**3 / 3), [0.1], {"r": 0, "speed": 1})
lorenz = mf.ode(
    lambda x, p: [10 * (x[1] - x[0]), x[0] * (p.rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
    x0=[1, 1, 1],
    params={"rho": 28},
)
relaxation = mf.ode(
    lambda x, p: p.rate * (p.target - x),
    x0=[0],
    params={"rate": 1, "target": 0},
    metrics={"gap": lambda x, p: p.target - x[0]},
)
# Two vessels of different volumes: the conserved quantity depends on the parameters.
vessels = mf.ode(
    lambda x, p: (x[1] - x[0]) * jnp.array([1, -1]) / p.volume, [1, 0], {"volume": [2, 3]}
)


def gene_rates(x, gain):
    return [0.15 + 3 * gain * x[0] ** 2 / (1 + x[0] ** 2), 1.4 * x[0]]


# A gene that promotes itself: bistable at a gain of 1.
gene = mf.population([[1], [-1]], lambda x, p: gene_rates(x, p.gain), [0.1], {"gain": 1})


def _joining_an_idle_server(x, p):
    joined = jnp.where(x[0] > 0, np.eye(len(x) - 1)[0], x[:-1])
    return jnp.append(p.load * joined, x[1:])


_up = np.diff(np.eye(40), axis=0)
idle_queue = mf.population(
    [*_up, *-_up],
    _joining_an_idle_server,
    np.eye(40)[3],
    {"load": 0.9},
    mf.Simplex(),
    metrics={"queue": lambda x, p: x @ np.arange(40)},
)

figure_1 = LossNetwork(arrival=[0.68, 9], transfer=1, service=0, demand=[1, 20], capacity=20)


def as_plain_ode(model, **options):
    """The same vector field, with none of the model's hooks."""
    return mf.ode(
        lambda x, p: model.replace(**p).drift(x),
        model.initial_state(),
        model.params,
        model.space,
        metrics={
            name: lambda x, p, name=name: model.replace(**p).metrics(x)[name]
            for name in model.metrics(model.initial_state())
        },
        **options,
    )


plain_figure_1 = as_plain_ode(figure_1)


def finite_queue(size, load):
    """The forward equation of the M/M/1 queue with `size` states."""
    up = scipy.sparse.eye_array(size - 1, size, k=1) - scipy.sparse.eye_array(size - 1, size)
    return mf.population(
        scipy.sparse.vstack([up, -up]),
        lambda x, p: jnp.concatenate([p.load * x[:-1], x[1:]]),
        np.eye(1, size)[0],
        {"load": load},
    )


def slope(f, x, h=1e-5):
    """A fourth-order central difference."""
    return (8 * (f(x + h) - f(x - h)) - (f(x + 2 * h) - f(x - 2 * h))) / (12 * h)


promoter = mf.reactions(
    {
        "On -> On + P": lambda x, p: p.make,
        "On -> Off": lambda x, p: p.repress * x.P,
        "Off -> On": lambda x, p: p.release,
        "P ->": lambda x, p: x.P,
    },
    {"P": 0},
    {"make": 4, "repress": 2, "release": 1},
    environment=["On", "Off"],
)
