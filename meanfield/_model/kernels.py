"""All that JAX computes for an analysis: small functions of a model, at any number of states."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.dense import matrix_of
from .._linalg.sparse import Split
from .._linalg.sparsity import Sparsity, split_jacobian
from .._numerics.arrays import AnyArray, Constant
from .._numerics.compiling import jit
from .._numerics.kernels import Kernel, iterated
from .._numerics.powers import with_capped_powers
from .._numerics.program import Code
from .._numerics.rounding import rounding_error
from .dynamics import Dynamics
from .spaces import Region
from .sparse_rates import sparse_rates
from .varied import Varied, at_point


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(eq=False)
class Kernels:
    """Evaluates functions of a model, or of its reduction if `reduced`.

    The parameters `axes` take these `values`, which are flat along their last axis. Any axes before
    that make a batch of models.
    """

    dynamics: Dynamics
    reduced: bool = False
    axes: tuple[Varied, ...] = ()
    values: tuple[AnyArray, ...] = ()
    _bound: dict[tuple, Kernel] = dataclasses.field(default_factory=dict)

    @classmethod
    def reduced_of(cls, dynamics: Dynamics, axes: tuple[Varied, ...] = ()) -> "Kernels":
        """Those of the model's reduction, where there is one."""
        return cls(dynamics, dynamics.reduced is not dynamics, axes)

    def __call__(
        self, function: Callable, *vectors: AnyArray, fixed: tuple[Hashable, ...] = ()
    ) -> Any:
        """`function(dynamics, *fixed, *vectors)`, over the leading axes of the vectors.

        For NumPy's arrays it runs as a kernel that is compiled once. JAX's arrays trace it.
        """
        if type(vectors[0]) is not np.ndarray:
            return self._traced(function, fixed, (*self.values, *vectors))
        if (kernel := self._bound.get(key := (function, *fixed))) is None:
            arguments = self.dynamics.without_structure(), self.reduced, self.axes, fixed
            kernel = self._bound[key] = Kernel(_on_one_model(function), *arguments)
        return kernel(*self.values, *vectors)

    def _traced(self, function: Callable, fixed: tuple, vectors: tuple[Array, ...]) -> object:
        arguments = self.dynamics, self.reduced, self.axes, fixed
        mapped: Callable = functools.partial(_on_one_model(function), *arguments)
        batch = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
        for _ in batch:
            mapped = jax.vmap(mapped)
        return mapped(*(jnp.broadcast_to(v, (*batch, v.shape[-1])) for v in vectors))

    @property
    def solved(self) -> Dynamics:
        """The model that the functions get, at its own values."""
        return self.dynamics.reduced if self.reduced else self.dynamics

    def at(self, *values: AnyArray) -> "Kernels":
        return Kernels(self.dynamics, self.reduced, self.axes, values, self._bound)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.dynamics, self.values), (self.reduced, self.axes)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Kernels":
        return cls(children[0], *static, children[1])  # type: ignore[call-arg]


@functools.cache
def _on_one_model(function: Callable) -> Callable:
    @functools.wraps(function)
    def evaluate(
        dynamics: Dynamics, reduced: bool, axes: tuple[Varied, ...], fixed: tuple, *vectors: Array
    ) -> object:
        model = dynamics.model
        values = [v.reshape(a.shape(model) if v.size > 1 else ()) for a, v in zip(axes, vectors)]
        dynamics = Dynamics(at_point(model, axes, values)) if axes else dynamics
        return function(dynamics.reduced if reduced else dynamics, *fixed, *vectors[len(axes) :])

    return evaluate


@jit  # so that the model's Python code runs once for all its kernels
def _drift(dynamics: Dynamics, x: Array) -> Array:
    return dynamics.drift(x)


def drift_code(dynamics: Dynamics, x: Array) -> Code:
    return Code(jax.make_jaxpr(functools.partial(_drift, dynamics))(x))


def drift(dynamics: Dynamics, x: Array) -> Array:
    """The drift, whose infinite slopes count as finite ones above `STEEP`."""
    return drift_code(dynamics, x).run([x], with_capped_powers)[0]


@iterated
def rounded_drift(dynamics: Dynamics, x: Array, uncertainty: Array) -> tuple[Array, Array]:
    """The drift, and a bound on its error if each entry of `x` is off by its `uncertainty`."""
    code = drift_code(dynamics, x)
    return code.run([x])[0], rounding_error(code, [x], uncertainty)


@iterated
def dense_jacobian(dynamics: Dynamics, x: Array) -> tuple[Array, Array]:
    """The drift and its Jacobian."""
    if rates := sparse_rates(dynamics, x):
        return dynamics.drift(x), jnp.nan_to_num(rates.jacobian(x), nan=jnp.nan)
    function = functools.partial(drift, dynamics)
    return function(x), matrix_of(lambda v: jax.jvp(function, (x,), (v,))[1], x.size)


def sparse_jacobian(
    dynamics: Dynamics, groups: Constant | None, x: Array
) -> tuple[Array, tuple[Split, Sparsity] | None]:
    """The drift and, if it is sparse plus low rank, its Jacobian."""
    return drift(dynamics, x), split_jacobian(functools.partial(drift, dynamics), x, groups)


def jacobian_product(dynamics: Dynamics, x: Array, v: Array) -> Array:
    return jax.jvp(functools.partial(drift, dynamics), (x,), (v,))[1]


def transposed_product(dynamics: Dynamics, x: Array, w: Array) -> Array:
    return jax.vjp(functools.partial(drift, dynamics), x)[1](w)[0]


def start_and_region(dynamics: Dynamics, _: Array) -> tuple[Array, Region, Array]:
    """The flat start, moved into the region if need be, and whether it was there already."""
    region, start = dynamics.region, dynamics.start
    return region.project(start.ravel()), region, dynamics.space.contains(start)


def is_valid(dynamics: Dynamics, x: Array) -> Array:
    return dynamics.is_valid(x)
