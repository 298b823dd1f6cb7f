"""The map from a state to the one a period later, to first order, by the variational equations.

The integrator follows kinks and jumps exactly, which collocation does not. A small model gets the
whole monodromy matrix M, and a large one only products with it.
"""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy

from .._errors import SolverError
from .._model.dynamics import Dynamics
from .._numerics.arrays import EPS, Map, magnitude
from .._numerics.tolerances import TINY
from .._roots.equation import equation_of
from .._trajectories.arguments import read_problem
from .._trajectories.perturbed import X0, perturbed
from .._trajectories.problem import Problem
from .._trajectories.trajectory import Trajectory
from .forcing import Forcing

RTOL = 1e-10  # of the runs along a cycle
WHOLE_MATRIX = 128  # states
_PRODUCT_RTOL, _LINEAR_RTOL = 1e-8, 1e-7  # of one product with M, and of a system solved by them
_ARNOLDI_STEPS, _MOST_PRODUCTS = 10, 200
_LEAST_SHIFT = 1e-6  # over the period: keeps the preconditioner regular
_LEAST_SHARE = EPS**2  # a smaller one would be scaled up until its rounding error showed
_NOISE = 1e-2  # of the largest entry: a smaller one is integrated to an absolute error
_LISTED, _LISTED_TO = 4, 1e-6  # the multipliers of a large model, and their residuals


def entry_sizes(path: np.ndarray) -> np.ndarray:
    """Those by which the errors of a run are judged, from a row for each of its states."""
    return abs(path).max(axis=0) + _NOISE * magnitude(path)


@dataclasses.dataclass(eq=False)
class PeriodMap:
    """Near the start of one `turn`. Its vectors hold the entries that the conservation laws leave
    free. Without a `forcing`, the period is an unknown too."""

    turn: Trajectory
    forcing: Forcing | None
    anchor: Any

    def __post_init__(self) -> None:
        self.dynamics, self.period = Dynamics(self.turn.model), float(np.asarray(self.turn.ts)[-1])
        self.path = np.asarray(self.turn.xs).reshape(len(self.turn.ts), -1)
        typical = self.forcing.averaged(self.dynamics) if self.forcing else self.dynamics
        self.equation = equation_of(typical, self.anchor)
        self.laws = self.equation.laws.echelon(abs(self.path[0]))
        self.free = ~self.laws.dependent

    def problem(self, ts: np.ndarray, rtol: float = RTOL) -> Problem:
        start, schedule = (
            self.path[0].reshape(self.turn.xs.shape[1:]),
            self.forcing and self.forcing.schedule,
        )
        return read_problem(self.dynamics, ts, start, rtol, None, schedule, None, None)

    def _images(self, vectors: np.ndarray, rtol: float = RTOL) -> np.ndarray:
        ends = perturbed(
            self.problem(np.array([0, self.period]), rtol), (X0,), self.laws.tangent(vectors)
        ).x[-1]
        return ends.reshape(len(vectors), -1)[:, self.free]

    @cached_property
    def _matrix(self) -> np.ndarray | None:
        return self._images(np.eye(self.free.sum())).T if self.free.size <= WHOLE_MATRIX else None

    def __matmul__(self, v: np.ndarray) -> np.ndarray:
        return self._images(v[None], _PRODUCT_RTOL)[0] if self._matrix is None else self._matrix @ v

    @cached_property
    def _velocity(self) -> np.ndarray:
        """At the end, in the direction in which the run has moved: it may slide on a jump there."""
        ts = (jax.tree_util.GetAttrKey("ts"),)
        later = perturbed(self.problem(np.array([0, self.period])), (ts,), np.array([[0, 1.0]]))
        return later.x[-1].ravel()[self.free]

    def shift(self, gap: np.ndarray) -> tuple[np.ndarray, float]:
        """The changes v of the start and τ of the period with v − M·v − τ·velocity = gap."""
        if self._matrix is None:
            return self._by_gmres(gap), 0.0
        matrix = np.eye(gap.size) - self._matrix
        if self.forcing:
            return np.linalg.solve(matrix, gap), 0.0
        flow = self._velocity
        change = np.linalg.solve(np.block([[matrix, -flow[:, None]], [flow, 0]]), np.append(gap, 0))
        return change[:-1], change[-1]

    @cached_property
    def _preconditioner(self) -> Map:
        """For a constant Jacobian J, the inverse of I − M is I − (period·J)⁻¹ within a third."""
        mean = self.path.mean(axis=0)
        sizes, jacobian = self.equation.pivot_sizes(mean), self.equation.linearise(mean).jacobian
        solve = jacobian.factor(self.laws, sizes, _LEAST_SHIFT / self.period).solve
        return lambda v: v + solve(self.laws.tangent(v) * self.free)[self.free] / self.period

    def _by_gmres(self, gap: np.ndarray) -> np.ndarray:
        def product(u: np.ndarray) -> np.ndarray:
            return (v := self._preconditioner(u)) - self @ v

        operator = scipy.sparse.linalg.LinearOperator((gap.size,) * 2, product, dtype=float)
        u = scipy.sparse.linalg.gmres(
            operator, gap, rtol=_LINEAR_RTOL, restart=_MOST_PRODUCTS, maxiter=1
        )[0]
        if not np.linalg.norm(product(u) - gap) <= _LINEAR_RTOL**0.5 * np.linalg.norm(gap):
            raise np.linalg.LinAlgError
        return self._preconditioner(u)

    @cached_property
    def exponents(self) -> np.ndarray:
        """The logarithms of the multipliers, largest first; of a large model, the first few."""
        if (matrix := self._matrix) is None:
            values = self._largest()
        elif self.forcing:
            values = np.linalg.eigvals(matrix)
        else:
            across = np.linalg.qr(self._velocity[:, None], "complete")[0][:, 1:]
            values = np.linalg.eigvals(across.T @ matrix @ across)
        return -np.sort(-np.log(values + 0j + TINY))

    def _largest(self) -> np.ndarray:
        """By Davidson's method. Its first steps are Arnoldi's, which find any that stand apart.
        The later ones are preconditioned, which parts those that crowd just below 1."""
        sizes = abs(self.path).max(axis=0)[self.free]
        # Over the roots of its shares, a long queue has a nearly symmetric matrix.
        scale = np.sqrt(sizes / magnitude(sizes) + _LEAST_SHARE) if self.dynamics.cutoff else 1.0
        new = np.random.default_rng(0).standard_normal(sizes.size)
        basis = images = np.zeros((0, sizes.size))
        for k in range(min(_MOST_PRODUCTS, sizes.size)):
            for _ in range(2):
                new = new - basis @ new @ basis
            basis = np.vstack([basis, new / np.linalg.norm(new)])
            images = np.vstack([images, self @ (scale * basis[-1]) / scale])
            values, vectors = np.linalg.eig(basis @ images.T)
            first = np.argsort(-abs(values))[:_LISTED]
            values, vectors = values[first], vectors[:, first].T
            residuals = vectors @ images - values[:, None] * (vectors @ basis)
            is_found = np.logical_and.accumulate(np.linalg.norm(residuals, axis=1) <= _LISTED_TO)
            if is_found[0] and (k >= _ARNOLDI_STEPS or not images[-1].any()):
                return values[is_found]
            new = images[-1]
            if k >= _ARNOLDI_STEPS and values[0].imag == 0 and values[0].real > 1 / 2:
                new = self._preconditioner(scale * residuals[0].real) / scale
        raise SolverError(
            "The greatest multipliers of this cycle lie too near each other to be found. Use "
            f"mf.integrate, or a model or a cut-off of up to {WHOLE_MATRIX} states."
        )
