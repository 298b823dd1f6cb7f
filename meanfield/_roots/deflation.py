"""Deflation: a factor on the drift that hides known roots from Newton's method.

See Farrell, Birkisson and Funke, SIAM J. Sci. Comput. 37 (2015). The faces of the state space can
be hidden too, each in its own equation. That leaves the rates per head of a population model, whose
roots are those with every species present.
"""

from typing import NamedTuple

import numpy as np

from .._conservation.laws import Echelon
from .._numerics.arrays import Map, finite_or_zero
from .equation import Equation, Local
from .tolerances import AS_ZERO

MOST_DEFLATED = 8  # roots at a time; those further off have little effect


class Deflation(NamedTuple):
    """For each start, the factor Π(1 + 1/distance²) over roots, or 1/distance from each face."""

    roots: np.ndarray
    weights: np.ndarray  # of each entry in the distance from each root
    hidden: np.ndarray  # which roots count
    faces: np.ndarray  # a lower and an upper one for each entry; NaN for one that does not count

    @classmethod
    def of(
        cls, equation: Equation, starts: np.ndarray, roots: np.ndarray, hidden: np.ndarray,
        hides_faces: np.ndarray,
    ) -> "Deflation":  # fmt: skip
        """Each entry is measured in its own size."""
        weights = 1 / (np.abs(roots) + (np.abs(starts) + AS_ZERO * equation.scale)[..., None, :])
        # An entry without a lower bound may have a face at zero all the same. An upper bound is
        # more often just a box's edge, which is no face of the flow unless a root lies on it.
        lower, upper = finite_or_zero(equation.region.lower), equation.region.upper
        upper = np.where(np.any(roots == upper[..., None, :], axis=-2), upper, np.nan)
        faces = np.stack(np.broadcast_arrays(lower, upper), axis=-2)
        faces = np.where(hides_faces[..., None, None], faces, np.nan)
        count = hidden.sum(axis=-1).max()
        return cls(roots[..., :count, :], weights[..., :count, :], hidden[..., :count], faces)

    @property
    def hides_faces(self) -> np.ndarray:
        return self.faces[..., 0, :1] == self.faces[..., 0, :1]

    def _offsets(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each root, and their squared lengths, which are infinite unless it is hidden."""
        offsets = (x[..., None, :] - self.roots) * self.weights
        return offsets, np.where(self.hidden, (offsets**2).sum(-1), np.inf)

    def _gaps(self, x: np.ndarray) -> np.ndarray:
        """From each face; NaN for one that does not count, or that `x` is on."""
        gaps = x[..., None, :] - self.faces
        return np.where(gaps == 0, np.nan, gaps)

    def factor(self, x: np.ndarray) -> np.ndarray:
        """For each entry of the drift."""
        gaps = np.abs(self._gaps(x))
        faces = np.where(gaps == gaps, gaps, 1.0).prod(-2)
        return (1 + 1 / self._offsets(x)[1]).prod(-1, keepdims=True) / faces

    def solver(self, local: Local, laws: Echelon, sizes: np.ndarray) -> Map:
        """For the Jacobian of the deflated drift, with each row divided by its factor.

        The faces add a diagonal to the plain Jacobian, and the roots a matrix of rank one.
        """
        x, drift, jacobian = local
        solve = jacobian.factor(
            laws, sizes, finite_or_zero(1 / self._gaps(x)).sum(-2) * drift
        ).solve
        if not self.hidden.any():
            return solve
        offsets, squares = self._offsets(x)
        gradient = -2 * (offsets * self.weights / (squares * (1 + squares))[..., None]).sum(-2)
        reply = solve(drift * ~laws.dependent)
        reply /= 1 - (gradient * reply).sum(-1, keepdims=True)

        def sherman_morrison(b: np.ndarray) -> np.ndarray:
            plain = solve(b)
            return plain + reply * (gradient * plain).sum(-1, keepdims=True)

        return sherman_morrison
