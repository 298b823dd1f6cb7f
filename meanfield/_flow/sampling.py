"""Uniform draws from a bounded state space."""

import numpy as np

from .._errors import ModelError
from .._linalg.dense import DENSE_LIMIT
from .._model.dynamics import Dynamics
from .._model.spaces import Simplex
from .._roots.equation import equation_of


def uniform_states(dynamics: Dynamics, count: int, seed: int) -> np.ndarray:
    """States with the conserved totals of the model's own start."""
    shape, random = dynamics.shape, np.random.default_rng(seed)
    simplex, equation = isinstance(dynamics.space, Simplex), equation_of(dynamics, None)
    basis = equation.laws.echelon(equation.anchor).basis if np.prod(shape) <= DENSE_LIMIT else None
    if simplex and (basis is None or basis.shape[1] == np.prod(shape) - np.prod(shape[:-1])):
        return random.dirichlet(np.ones(shape[-1]), (count, *shape[:-1]))
    if basis is None:
        raise ModelError(f"Starts are drawn for at most {DENSE_LIMIT} states. Pass your own.")
    lower, upper = equation.region.lower, equation.region.upper
    if len(basis.T) == len(basis) and np.isfinite(upper - lower).all():
        return random.uniform(lower, upper, (count, len(lower))).reshape(count, *shape)
    # Hit and run: move to a uniform point of the chord along a random free coordinate.
    x = np.tile(equation.anchor, (count, 1))
    for _ in range(100 + 30 * basis.shape[1] * bool(basis.size)):
        direction = basis.T[random.integers(basis.shape[1], size=count)]
        moving = direction != 0
        limits = (np.array([lower, upper])[:, None] - x) / np.where(moving, direction, 1)
        back = np.where(moving, limits.min(axis=0), -np.inf).max(axis=1)
        ahead = np.where(moving, limits.max(axis=0), np.inf).min(axis=1)
        if not np.isfinite(ahead - back).all():
            raise ModelError(
                "The state space is unbounded, so there is no uniform law on it. Declare a Box, or "
                "pass the starts."
            )
        x = np.clip(
            x + (back + random.random(count) * (ahead - back))[:, None] * direction, lower, upper
        )
    return x.reshape(count, *shape)
