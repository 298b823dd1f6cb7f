"""What the solvers ask of a model's linear conservation laws."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._numerics.arrays import Constant
from .._numerics.linear import Map

# A coefficient whose square is this far below the largest has lost too many digits to be a pivot.
FAINT = 1e-4


class Parts(NamedTuple):
    """An echelon form of fixed laws, taken apart for a sparse matrix."""

    heads: Array  # the dependent entries of the groups
    pins: Array  # a mask of that of each further law
    rows: Array  # those laws
    total: Map  # the sum of its group, for each entry


class Echelon(NamedTuple):
    """The laws in reduced echelon form: each holds one `dependent` entry, which no other holds.

    So a law with a small total is not mixed with one that has a large total.
    """

    dependent: Array
    totals: Map  # each law's value, in the place of its dependent entry
    bound: Map  # the same with the absolute values of the coefficients
    parts: Parts | None = None


class Laws(eqx.Module):
    """The conserved linear functions of a flat state."""

    # Whether the model's Jacobian is sparse plus low rank, even with these laws among its rows.
    structured: bool = eqx.field(static=True, default=False, kw_only=True)
    groups: Constant | None = eqx.field(static=True, default=None, kw_only=True)  # see `Sums`

    @abc.abstractmethod
    def normal(self, v: Array) -> Array:
        """The part of `v` that changes the conserved totals: a projection."""

    @abc.abstractmethod
    def echelon(self, preference: Array) -> Echelon:
        """The form whose dependent entries are those where `preference` is largest."""

    @abc.abstractmethod
    def capacity(self, x: Array) -> Array:
        """About how large each entry could be with the totals of `x`; 0 if it is in no law."""


class NoLaws(Laws):
    def normal(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def echelon(self, preference: Array) -> Echelon:
        return Echelon(jnp.zeros(preference.size, bool), self.normal, self.normal)

    def capacity(self, x: Array) -> Array:
        return jnp.zeros_like(x)
