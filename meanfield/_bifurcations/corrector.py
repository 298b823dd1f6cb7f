"""The compiled step back onto a curve of equilibria."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._equilibria.equation import Equation
from .._equilibria.point import Equilibrium, assemble, solved_form
from .._errors import Status
from .._model.base import Model
from .._model.conservation import Laws
from .._model.varied import Varied
from .._numerics.arrays import EPS, magnitude, uniform
from .._numerics.compiling import jit
from .._numerics.linear import matrix_of


class Corrected(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray
    jacobian: np.ndarray  # in the unknowns, with a law in the row of each dependent entry
    free: np.ndarray
    converged: bool
    finite: bool
    inside: bool
    code: int


@jit
def equation_at(model: Model, varied: Varied, p: Any) -> Equation:
    return Equation(solved_form(varied.set(model, p)))


@jit
def keeps(first: Laws, second: Laws, x: Array) -> Array:
    """Whether every motion that keeps the second laws also keeps the first."""
    v = uniform(x.shape)
    return jnp.max(jnp.abs(first.normal(v - second.normal(v)))) < 1e-13


@jit
def result_at(model: Model, varied: Varied, u: Any) -> Equilibrium:
    model = varied.set(model, u[-1])
    form = solved_form(model)
    root = form.space.project(u[:-1].reshape(form._start().shape))
    residual = jnp.max(jnp.abs(form._flat_drift(root.ravel())))
    return assemble(model, root, None, residual, jnp.asarray(int(Status.OK)))


def correct(model: Model, varied: Varied, laws: Laws | None, frame: np.ndarray) -> Corrected:
    """Newton's method. The rows of `frame` are the guess, the units, the direction of the curve,
    and that across which to move. Without `laws`, they are found anew at each parameter value."""
    packed, n = np.asarray(_correct(model, varied, laws, frame)), frame.shape[1] - 1
    converged, finite, inside, code = packed[-4:].astype(int).tolist()
    table = packed[:-4].reshape(-1, n + 1)
    flags = bool(converged), bool(finite), bool(inside)
    return Corrected(table[0], table[1], table[2:, :-1], table[2:, -1] == 0, *flags, code)


@jit  # one result, for each more would slow every step
def _correct(model: Model, varied: Varied, laws: Laws | None, frame: Any) -> Array:
    guess, units, along, border = frame
    last = jnp.arange(guess.size) == guess.size - 1

    def defect(u: Array) -> tuple[Array, Array]:
        equation = Equation(solved_form(varied.set(model, u[-1])), laws=laws)
        dependent = equation.laws.dependent(u[:-1])
        return equation.defect(u[:-1], equation.drift(u[:-1]), dependent), dependent

    def newton(state: tuple) -> tuple:
        u, _, _, before, count, _, _ = state
        value, push, dependent = jax.linearize(defect, u, has_aux=True)
        jacobian = matrix_of(push, u.size)
        rows = jax.vmap(magnitude)(jacobian * units)
        matrix = jacobian * units / rows[:, None]
        # A matrix moved by rounding error is never exactly singular.
        systems = jnp.stack([jnp.vstack([matrix, row]) for row in (border, along)])
        systems = systems * (1 + 4 * EPS * uniform(systems.shape)) + 1e-100 * jnp.eye(u.size)
        sides = jnp.stack([jnp.append(-value / rows, 0), last])
        step, tangent = jnp.linalg.solve(systems, sides[..., None])[..., 0]
        size = jnp.linalg.norm(step)
        # Near a branch point rounding errors are magnified, and the steps stop shrinking.
        converged = (size < 1e-11) | ((before / 2 < size) & (size < 1e-8))
        finite = jnp.all(jnp.abs(jacobian) < 1e200) & jnp.all(jnp.abs(value) < 1e200)
        onward = finite & (converged | (size < 2 * before))
        table = jnp.column_stack([jacobian[:, :-1], dependent])
        count = jnp.where(onward & ~converged, count + 1, 10)
        u = jnp.where(onward, u + step * units, u)
        return u, tangent, table, size, count, converged & finite, finite

    start = guess, guess, jnp.zeros((guess.size - 1, guess.size)), jnp.inf, 0, False, True
    u, tangent, table, _, _, converged, finite = lax.while_loop(lambda s: s[4] < 10, newton, start)
    tangent /= magnitude(tangent)
    tangent *= units / jnp.linalg.norm(tangent)
    eq = result_at(model, varied, u)
    form, slack = solved_form(eq.model), 1e-12 * units[:-1]
    lower, upper = map(jnp.ravel, form.space.bounds(eq._root.shape))
    inside = jnp.all((u[:-1] >= lower - slack) & (u[:-1] <= upper + slack)) & form._valid(eq._root)
    return jnp.concatenate(
        [u, tangent, table.ravel(), jnp.array([converged, finite, inside, eq._code])]
    )
