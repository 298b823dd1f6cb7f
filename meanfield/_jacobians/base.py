"""`Jacobian`: what every analysis asks of the derivative of a drift."""

import abc
from typing import ClassVar

import jax
import numpy as np

from .._conservation.laws import Echelon
from .._linalg.dense import Factored
from .._numerics.arrays import AnyArray, Map, namespace, uniform
from .._numerics.powers import STEEP
from .._spectra.arnoldi import rightmost
from .._spectra.cayley import survivor
from .._spectra.spectrum import Modes, Spectrum


class Jacobian(abc.ABC):
    """The Jacobian J of a drift at one state, as a PyTree. A dense one may be a batch.

    Products and factors work in NumPy and in JAX. Eigenvalues are for one matrix, in NumPy.
    """

    takes_complex_shifts: ClassVar[bool] = True

    @abc.abstractmethod
    def __matmul__(self, v: AnyArray) -> AnyArray:
        """J·v, for each vector along the last axis."""

    @abc.abstractmethod
    def transposed_product(self, w: AnyArray) -> AnyArray:
        """Jᵀ·w, likewise."""

    @abc.abstractmethod
    def factor(self, laws: Echelon, sizes: AnyArray, shift: AnyArray = 0.0) -> Factored:
        """Factor shift − J, with the equation of each dependent entry replaced by its law.

        `shift` is a diagonal, and the unknowns are expected to be about `sizes`. The determinant
        has the sign that shift − J has on the tangent space. Infinite slopes are left out.
        """

    @property
    def is_finite(self) -> bool:
        """False if some slope is known to be infinite or undefined."""
        arrays = (leaf for leaf in jax.tree.leaves(self) if np.ndim(leaf))
        return all(np.all(np.abs(array) < STEEP) for array in arrays)

    @abc.abstractmethod
    def dense(self, size: int) -> np.ndarray:
        """The whole matrix."""

    def spectrum(self, laws: Echelon, x: np.ndarray, rough: bool = False) -> Spectrum:
        """The eigenvalues on the tangent space or, if it is large, the rightmost few.

        `rough` ones are only good enough for their signs to guide a search.
        """
        return rightmost(self.__matmul__, laws.totals, laws.dependent, x)

    def is_surely_stable(self, laws: Echelon, sizes: np.ndarray) -> bool:
        """Shown without any eigenvalue, for entries of about these `sizes`."""
        free = ~laws.dependent

        def resolvent(shift: complex) -> Map:
            solve = self.factor(laws, sizes, shift).solve
            return lambda v: solve(free * sizes * v) / sizes

        v = free * sizes * np.random.default_rng(0).standard_normal(sizes.size)
        v = (v - laws.totals(v)) / sizes
        norm = float(np.max(self.terms(sizes) / sizes)) or 1.0
        real_poles = not self.takes_complex_shifts
        return survivor(resolvent, v, norm, real_poles=real_poles) is None

    @abc.abstractmethod
    def modes(self, laws: Echelon, x: np.ndarray) -> Modes:
        """Eigenvalues with their vectors: all of them, or the rightmost few."""

    def terms(self, sizes: AnyArray) -> AnyArray:
        """About |J|·sizes, without the slopes that are infinite."""
        xp = namespace(sizes)
        products = abs(self @ (sizes * uniform(sizes.shape[-1:], 0, xp)))
        return xp.where(products < STEEP, products, 0.0)

    def with_laws(self, laws: Echelon, v: AnyArray, shift: AnyArray = 0.0) -> AnyArray:
        """The product with the matrix of `factor`, infinite slopes included."""
        return laws.with_totals(v, shift * v - self @ v)

    def transposed_with_laws(self, laws: Echelon, w: AnyArray, shift: AnyArray = 0.0) -> AnyArray:
        free = w * ~laws.dependent
        return laws.transposed_totals(w) + shift * free - self.transposed_product(free)
