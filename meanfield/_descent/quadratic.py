"""A dense convex quadratic programme, by Mehrotra's interior-point method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

_MOST_STEPS = 60
_SOLVED = 1e-13  # of each slack or else its multiplier, and of the first residuals
_TO_BOUNDARY = 0.9995  # the share of the way there that a step may go
_HEAVY = 1e4  # a row with more weight would drown the Hessian in its rounding error
_REGULAR = 1e-14  # on the diagonal: the same constraint may be there twice


class Quadratic(NamedTuple):
    """The least ½·xᵀ·hessian·x + gradient·x with rows·x + offsets ≥ 0 and lower ≤ x ≤ upper.

    The bounds are finite and apart, and all is scaled to a size of about 1.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def solve(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x, and the multipliers of the rows.

        The entries that are `held` are guessed to stay at 0, which is one of their bounds. That
        leaves a smaller problem. Any whose multiplier then has the wrong sign is let go.
        """
        while True:
            free, x = ~held, np.zeros(held.size)
            hessian, rows = self.hessian[np.ix_(free, free)], self.rows[:, free]
            bounds = self.lower[free], self.upper[free]
            x[free], multipliers = Quadratic(
                hessian, self.gradient[free], rows, self.offsets, *bounds
            )._interior_point()
            wrong = held & ~self.presses(x, multipliers)
            if not wrong.any():
                return x, multipliers
            held = held & ~wrong

    def presses(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Which entries lie on a bound that holds them back."""
        slope = self.hessian @ x + self.gradient - multipliers @ self.rows
        return np.where(slope >= 0, x <= self.lower, x >= self.upper)

    def _product(self, x: np.ndarray) -> np.ndarray:
        """With all the constraints: the lower bounds, the upper ones, and the rows."""
        return np.concatenate([x, -x, self.rows @ x])

    def _transposed(self, z: np.ndarray) -> np.ndarray:
        n = self.gradient.size
        return z[:n] - z[n : 2 * n] + z[2 * n :] @ self.rows

    def _interior_point(self) -> tuple[np.ndarray, np.ndarray]:
        """The slacks w and their multipliers z stay positive, while the residuals fall to 0."""
        n, offsets = self.gradient.size, np.concatenate([-self.lower, self.upper, self.offsets])
        x, w = np.zeros(n), np.maximum(offsets, 1.0)
        z, left = max(abs(self.gradient).max(), 1.0) / w, 1.0
        for _ in range(_MOST_STEPS):
            if max(np.minimum(w, z).max(), left) <= _SOLVED:
                break
            dual = self.hessian @ x + self.gradient - self._transposed(z)
            primal = self._product(x) + offsets - w
            newton = self._newton(w, z, dual, primal)
            _, dw, dz = newton(-w * z)
            share = min(_longest(w, dw, z, dz), 1)
            centring = ((w + share * dw) @ (z + share * dz) / (w @ z)) ** 3
            dx, dw, dz = newton(centring * (w @ z) / w.size - w * z - share * dw * dz)
            share = min(_TO_BOUNDARY * _longest(w, dw, z, dz), 1)
            if not np.isfinite(share * dx).all():
                break
            x, w, z, left = x + share * dx, w + share * dw, z + share * dz, left * (1 - share)
        on_lower, on_upper = (w < np.minimum(z, _SOLVED**0.5))[: 2 * n].reshape(2, n)
        x = np.where(on_lower, self.lower, np.where(on_upper, self.upper, x))
        return x.clip(self.lower, self.upper), z[2 * n :]

    def _newton(
        self, w: np.ndarray, z: np.ndarray, dual: np.ndarray, primal: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The step in x, w and z, for a wanted change of w·z.

        Each multiplier is eliminated, as in the normal equations, but those of the heavy rows.
        """
        n, weights = self.gradient.size, z / w
        heavy = 2 * n + np.flatnonzero(weights[2 * n :] > _HEAVY)
        compliance, weights[heavy] = w[heavy] / z[heavy] + _REGULAR, 0
        matrix = np.zeros((n + heavy.size,) * 2)
        matrix[:n, :n] = self.hessian + self.rows.T * weights[2 * n :] @ self.rows
        matrix[n:, :n] = self.rows[heavy - 2 * n]
        matrix[:n, n:] = matrix[n:, :n].T
        matrix.flat[:: len(matrix) + 1] += np.append(weights[:n] + weights[n : 2 * n], -compliance)
        factors = scipy.linalg.lapack.dgetrf(matrix.T, overwrite_a=True)[:2]

        def step(change: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            aim = change / z - primal
            right = np.append(self._transposed(weights * aim) - dual, aim[heavy])
            solution = scipy.linalg.lapack.dgetrs(*factors, right)[0]
            moved = self._product(solution[:n])
            dw, dz = moved + primal, weights * (aim - moved)
            dz[heavy] = -solution[n:]
            dw[heavy] = (change - w * dz)[heavy] / z[heavy]
            return solution[:n], dw, dz

        return step


def _longest(w: np.ndarray, dw: np.ndarray, z: np.ndarray, dz: np.ndarray) -> float:
    """The multiple of a step at which a slack or a multiplier reaches 0."""
    fastest = -min((dw / w).min(), (dz / z).min())
    return 1 / fastest if fastest > 0 else np.inf
