"""Choosing the form of a model's Jacobian, and computing it in that form."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._conservation.laws import Groups
from .._conservation.structure import is_structured
from .._linalg.dense import DENSE_LIMIT, matrix_of
from .._linalg.sparsity import split_jacobian
from .._model.dynamics import Dynamics
from .._model.kernels import (
    Kernels,
    dense_jacobian,
    drift,
    jacobian_product,
    sparse_jacobian,
    transposed_product,
)
from .._model.sparse_rates import has_many_jumps
from .._numerics.arrays import AnyArray, Map
from .base import Jacobian
from .dense import Dense
from .large import MatrixFree, Structured
from .lifted import Lifted, can_be_lifted, lifted_jacobian

_LIFTED_FROM = 600  # states: below that, a dense matrix is factored sooner than this is compiled


class Form(enum.Enum):
    DENSE = enum.auto()
    STRUCTURED = enum.auto()
    LIFTED = enum.auto()  # outside compiled code
    MATRIX_FREE = enum.auto()


def form_of(dynamics: Dynamics, xp: Any = jnp) -> Form:
    """For a search with NumPy's arrays, or with JAX's."""
    if is_structured(dynamics):
        return Form.STRUCTURED
    if xp is not jnp and dynamics.size > _LIFTED_FROM and can_be_lifted(dynamics):
        return Form.LIFTED
    is_small = dynamics.size <= DENSE_LIMIT or has_many_jumps(dynamics)
    return Form.DENSE if is_small else Form.MATRIX_FREE


def linearise(
    kernels: Kernels, form: Form, groups: Groups | None, x: AnyArray
) -> tuple[AnyArray, Jacobian]:
    """A model's drift and Jacobian. The pattern of a structured one has room for `groups`."""
    if form is Form.DENSE:
        value, matrix = kernels(dense_jacobian, x)
        return value, Dense(matrix)
    if form is Form.STRUCTURED:
        value, found = kernels(sparse_jacobian, x, fixed=(groups,))
        return value, Structured(*found)
    products = Partial(_product, kernels, x), Partial(_transposed, kernels, x)
    if form is Form.LIFTED:
        value, split = kernels(lifted_jacobian, x)
        return value, Lifted(*products, split)
    return kernels(drift, x), MatrixFree(*products)


def _product(kernels: Kernels, x: AnyArray, v: AnyArray) -> AnyArray:
    return kernels(jacobian_product, x, v)


def _transposed(kernels: Kernels, x: AnyArray, w: AnyArray) -> AnyArray:
    return kernels(transposed_product, x, w)


def jacobian_of(function: Map, form: Form, groups: Groups | None, x: Array) -> Jacobian:
    """Within compiled code, that of any function with the model's structure."""
    if form is Form.STRUCTURED and (found := split_jacobian(function, x, groups)):
        return Structured(*found)
    product: Callable = jax.linearize(function, x)[1]
    if x.size <= DENSE_LIMIT:
        return Dense(matrix_of(product, x.size))
    return MatrixFree(product, lambda w: jax.vjp(product, jnp.zeros_like(w))[1](w)[0])
