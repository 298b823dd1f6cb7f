"""Seeded families of random problems with known answers, for each area of the library.

A family is a function of a random generator and of a number of idle, stable states to add. It draws
one problem, and asserts the answer. Only numbers are drawn, so a family compiles once for a size.
"""

import functools

import jax.numpy as jnp
import numpy as np

import meanfield as mf


@functools.cache
def _built(field, size, shapes, idle, lower):
    rates = np.geomspace(0.5, 2, idle)

    def drift(x, p):
        return jnp.append(jnp.asarray(field(x[:size], p)), rates * (1 - x[size:]))

    params = {name: np.full(shape, 0.7) for name, shape in shapes} | {"start": np.ones(size)}
    return mf.ode(drift, lambda p: jnp.append(p.start, np.full(idle, 0.5)), params, mf.Box(lower))


def with_idle(field, start, idle, lower=-np.inf, **params):
    """The model of `field(x, p)`, whose further entries relax to 1 and touch nothing."""
    shapes = tuple((name, np.shape(value)) for name, value in params.items())
    return _built(field, len(start), shapes, idle, lower).replace(start=start, **params)


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))
