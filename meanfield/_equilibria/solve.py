"""The search for one root, at a fixed cut-off. It works under any transformation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._conservation.laws import Laws
from .._errors import Status, is_traced
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels, is_valid, start_and_region
from .._numerics.arrays import AnyArray, namespace, rows_of
from .._numerics.compiling import is_transformed, jit, untransformed
from .._roots import eager
from .._roots.equation import Equation, pose, reduced_equation
from .._roots.implicit import implicit_root
from .._roots.plan import plan_for
from .._roots.tolerances import ACCURACY, SAFETY
from .._roots.verify import Root
from .point import Equilibrium, assemble


def solve(dynamics: Dynamics, guess: AnyArray, anchor: AnyArray) -> Equilibrium:
    """The root near `guess` or, without one, the first stable root or else the first root."""
    if dynamics.has_solution:
        return _own_solution(dynamics, anchor)
    fixed = given = dynamics, guess, anchor
    # Under grad the values are known, and only under jit and vmap are they not.
    if is_transformed() and (
        is_traced(fixed := lax.stop_gradient(given)) or dynamics.hides_tracers
    ):
        return _traced(*given)
    with untransformed():
        equation = reduced_equation(fixed[0], fixed[2])
        root, code = rows_of(search(equation, fixed[1], anchor is None), 0)
        if not is_traced(given):
            return assemble(dynamics, root.x, anchor, root.residual, code, root.simple)
    return with_derivatives(dynamics, anchor, equation.laws, root, code)


def search(equation: Equation, guess: AnyArray, own_start: bool) -> tuple[Root, AnyArray]:
    """The root and a `Status`. NumPy's are a batch, even for one equation."""
    xp, driver = namespace(equation.anchor), eager.follow_plan
    if xp is not np:
        from .._roots.traced import follow_plan as driver  # type: ignore[assignment]
    root, is_continuum = driver(
        equation, plan_for(equation, guess, equation.kernels.dynamics.is_unique)
    )
    code = xp.where(is_continuum, Status.CONTINUUM.value, Status.OK.value)
    return root, status_code(is_valid_input(equation.kernels, own_start, xp), root.verified, code)


def is_valid_input(kernels: Kernels, own_start: bool, xp: AnyArray) -> AnyArray:
    """Whether the rates are so at the model's start and, if that is used, whether it is a state."""
    start, _, is_inside = kernels(start_and_region, xp.zeros(0))
    return kernels(is_valid, start) & (is_inside | (not own_start))


def status_code(valid: AnyArray, verified: AnyArray, code: AnyArray = Status.OK.value) -> AnyArray:
    where = namespace(verified).where
    return where(
        valid, where(verified, code, Status.NOT_CONVERGED.value), Status.INVALID_INPUT.value
    )


@jit
def _traced(dynamics: Dynamics, guess: Array | None, anchor: Array | None) -> Equilibrium:
    equation = pose(Kernels.reduced_of(dynamics), anchor, xp=jnp)
    root, code = search(*lax.stop_gradient((equation, guess)), anchor is None)
    x = implicit_root(equation, root.x, root.simple)
    return assemble(dynamics, x, anchor, root.residual, code, root.simple)


@jit
def with_derivatives(
    dynamics: Dynamics, anchor: Array | None, laws: Laws, root: Root, code: Array
) -> Equilibrium:
    x = implicit_root(pose(Kernels.reduced_of(dynamics), anchor, laws, jnp), root.x, root.simple)
    return assemble(dynamics, x, anchor, root.residual, code, root.simple)


@jit
def _own_solution(dynamics: Dynamics, anchor: Array | None) -> Equilibrium:
    """A reduction's own solver answers for each entry's accuracy, so the test here is in norm."""
    root = jnp.ravel(dynamics.reduction.solution())
    x, reduced = lax.stop_gradient((root, dynamics.reduced))
    here, beside = jax.vmap(reduced.drift)(np.array([[1], [0.9]]) * x)
    residual = jnp.max(jnp.abs(here))
    verified = residual <= SAFETY * ACCURACY * jnp.max(jnp.abs(beside - here))
    code = status_code(is_valid_input(Kernels(reduced), anchor is None, jnp), verified)
    return assemble(dynamics, root, anchor, residual, code)
