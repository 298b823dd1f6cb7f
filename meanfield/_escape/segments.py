"""The action of a polygon: on each side Δx, the greatest θ·Δx with H(midpoint, θ) = 0.

This is the geometric action of Heymann and Vanden-Eijnden (2008), by the midpoint rule. It is the
stationary value of θ·Δx − h·H in the momentum θ and in the time h that the side takes.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._storage.stored import Stored
from .hamiltonian import Hamiltonian

_MOST_ITERATIONS = 60
_CONVERGED = 1e-12  # what Newton's method could still gain, as a share of the action
_TRUSTED = 2.0  # how far the logarithm of a rate may change in a step: H is exponential in θ


class Derivatives(NamedTuple):
    """Of each side's action, in its two ends stacked."""

    gradient: np.ndarray
    hessian: np.ndarray
    convex: np.ndarray  # the Gauss–Newton part of the Hessian, which is never negative


@dataclasses.dataclass(frozen=True)
class Polygon(Stored):
    hamiltonian: Hamiltonian
    nodes: np.ndarray
    momenta: np.ndarray  # of each side
    times: np.ndarray
    inverses: np.ndarray  # of each side's diffusion matrix

    @property
    def midpoints(self) -> np.ndarray:
        return midpoints(self.nodes)

    @property
    def costs(self) -> np.ndarray:
        return _dot(self.momenta, np.diff(self.nodes, axis=0))

    @cached_property
    def action(self) -> float:
        return float(self.costs.sum())

    def derivatives(self) -> Derivatives:
        """By the envelope theorem, and by eliminating θ and h from the second derivatives."""
        force, curvature, mixed = self.hamiltonian.in_state(self.midpoints, self.momenta)
        h, identity = self.times[:, None, None], np.eye(force.shape[1])
        pull = np.tile(-force / 2, 2)
        coupling = np.concatenate([-identity - h * mixed / 2, identity - h * mixed / 2], axis=2)
        response, velocity = self.inverses @ coupling / h, np.diff(self.nodes, axis=0) / h[:, 0]
        convex = coupling.mT @ response
        timing = _times(response.mT, velocity) - pull
        stiffness = _dot(velocity, _times(self.inverses, velocity))[:, None, None] / h
        hessian = convex - timing[..., None] * timing[:, None] / stiffness
        hessian -= h * np.tile(curvature, (2, 2)) / 4
        return Derivatives(
            np.hstack([-self.momenta, self.momenta]) + h[:, 0] * pull, hessian, convex
        )


def midpoints(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=-1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _inverses(diffusion: np.ndarray, laws: np.ndarray) -> np.ndarray:
    """Inverses on the tangent space. No jump changes a total, so those directions are filled in.

    Raises:
        LinAlgError: if a matrix is not positive there, as where a rate is negative.
    """
    spread = np.sqrt(_diagonals(diffusion))
    outer, normals = (
        spread[..., None] * spread[:, None],
        np.linalg.qr(spread[..., None] * laws.T)[0],
    )
    factors = np.linalg.inv(np.linalg.cholesky(diffusion / outer + normals @ normals.mT))
    return factors.mT @ factors / outer


def polygon(
    hamiltonian: Hamiltonian, laws: np.ndarray, nodes: np.ndarray, momenta: np.ndarray
) -> Polygon | None:
    """By Newton's method from these momenta; None if the jumps cannot travel it."""
    xs, sides = midpoints(nodes), np.diff(nodes, axis=0)
    value, velocity, diffusion = hamiltonian.in_momentum(xs, momenta)
    for _ in range(_MOST_ITERATIONS):
        try:
            inverses = _inverses(diffusion, laws)
        except np.linalg.LinAlgError:
            return None
        along, downhill = _times(inverses, sides), _times(inverses, velocity)
        speeds = np.sqrt(np.maximum(_dot(velocity, downhill) - 2 * value, 0) / _dot(sides, along))
        step = speeds[:, None] * along - downhill
        if not np.isfinite(step).all():
            return None
        gain = np.sum(_dot(step, _times(diffusion, step)) / speeds)
        if gain <= _CONVERGED * np.sum(speeds * _dot(sides, along)):
            return Polygon(hamiltonian, nodes, momenta + step, 1 / speeds, inverses)
        for _ in range(_MOST_ITERATIONS):
            value, velocity, new = hamiltonian.in_momentum(xs, momenta + step)
            change = np.abs(np.log(_diagonals(new) / _diagonals(diffusion))).max(axis=1)
            if (trusted := change <= _TRUSTED).all():
                break
            step[~trusted] /= np.fmin(change[~trusted, None], 100.0)
        momenta, diffusion = momenta + step, new
    return None
