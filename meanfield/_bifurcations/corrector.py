"""The compiled step back onto a curve of equilibria: Newton's method with one coordinate held."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._equilibria.equation import Equation
from .._equilibria.point import Equilibrium, assemble
from .._equilibria.solve import prepare
from .._equilibria.tolerances import ACCURACY, SAFETY
from .._equilibria.verify import is_rounding
from .._errors import Status
from .._model.conservation import Laws
from .._model.dynamics import Dynamics
from .._model.varied import Varied
from .._numerics.arrays import EPS, finite_or_zero, uniform
from .._numerics.compiling import jit, jit_briefly, with_fixed
from .._numerics.linear import factor, finite_part, matrix_of

_MOST_STEPS = 12  # from a good prediction it takes four
_LAST_STEP = 1e-13  # one under this share of a unit is not worth another Jacobian


class Corrected(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray  # 1 in the coordinate that was held
    error: np.ndarray  # of each coordinate, as a share of its unit
    # How far an unknown must move to change some equation by as much as its terms, and the
    # parameter by as much as its rounding.
    reach: np.ndarray
    free: np.ndarray
    jacobian: np.ndarray  # of the drift, with a law in the row of each dependent entry
    converged: bool
    inside: bool
    code: int


def at(dynamics: Dynamics, varied: Varied, p: Any) -> Dynamics:
    return Dynamics(varied.set(dynamics.model, p))


@jit_briefly
def _at(dynamics: Dynamics, varied: Varied, p: Any) -> Dynamics:
    return at(dynamics, varied, p)


def equation_at(dynamics: Dynamics, varied: Varied, p: float) -> Equation:
    """By the code that `equilibrium` compiles, so that the root finder is shared too."""
    return prepare(_at(dynamics, varied, np.float64(p)), None, None).equation


@jit_briefly
def slack_for(dynamics: Dynamics, varied: Varied, u: Any, play: Any) -> Array:
    """An `Equation`'s slack for an error of `play` in each coordinate of `u`."""
    _, push = jax.jvp(
        lambda p: at(dynamics, varied, p).reduced.drift(u[:-1]), (u[-1],), (play[-1],)
    )
    return jnp.stack([play[:-1], finite_or_zero(jnp.abs(push))])


@jit
def result_at(dynamics: Dynamics, varied: Varied, u: Any, simple: Any) -> Equilibrium:
    dynamics = at(dynamics, varied, u[-1])
    reduced = dynamics.reduced
    root = reduced.space.project(u[:-1].reshape(reduced.shape))
    residual = jnp.max(jnp.abs(reduced.drift(root.ravel())))
    return assemble(dynamics, root, None, residual, jnp.asarray(int(Status.OK)), simple)


class Corrector:
    """Without `laws`, they are found anew at each value of the parameter."""

    def __init__(self, dynamics: Dynamics, varied: Varied, laws: Laws | None) -> None:
        self._correct = with_fixed(_correct, dynamics, varied, laws)

    def __call__(self, guess: np.ndarray, units: np.ndarray, held: int, moves: bool) -> Corrected:
        """Unless it `moves`, the result describes the guess itself."""
        packed = np.asarray(self._correct(np.concatenate([guess, units, [held, moves]])))
        table, (converged, inside, code) = packed[:-3].reshape(-1, guess.size), packed[-3:].tolist()
        rest = table[4:, -1] == 0, table[4:, :-1], bool(converged), bool(inside), int(code)
        return Corrected(table[0], table[1], table[2], table[3], *rest)


def _correct(dynamics: Dynamics, varied: Varied, laws: Laws | None, packed: Any) -> Array:
    """It has one array in and one out, for each more would slow every step."""
    (guess, units), (held, moves) = packed[:-2].reshape(2, -1), packed[-2:]
    border, last = jnp.arange(guess.size) == held, jnp.arange(guess.size) == guess.size - 1

    def residual(u: Array) -> tuple[Array, tuple]:
        equation, x = Equation(at(dynamics, varied, u[-1]).reduced, laws=laws), u[:-1]
        echelon = equation.laws.echelon(noise := equation.noise(x))
        noise = lax.stop_gradient(equation.residual_noise(x, noise, echelon))
        return equation.residual(x, equation.drift(x), echelon), (noise, echelon.dependent)

    def newton(state: tuple) -> tuple:
        u, count, before, _, _ = state
        value, push, (noise, dependent) = jax.linearize(residual, u, has_aux=True)
        jacobian = matrix_of(push, u.size)
        matrix = finite_part(jnp.vstack([jacobian, border]))
        noise += EPS * jnp.abs(u[-1] * matrix[:-1, -1])
        draws = noise * (4 * uniform((2, noise.size)) - 2)
        sides = jnp.pad(jnp.vstack([-value, draws]), [(0, 0), (0, 1)])
        solve = factor(lambda v: matrix @ v, units).solve
        tangent, step, *errors = jax.vmap(solve)(jnp.vstack([last, sides]))
        size = jnp.max(jnp.abs(step) / units)
        # It has converged once the steps are at rounding level, or stop shrinking near it.
        slack = noise + EPS * jnp.abs(matrix[:-1]) @ units
        quiet, stuck = is_rounding(value, slack), size > before / 2
        settled = jnp.all(jnp.abs(step) <= _LAST_STEP * jnp.where(last, jnp.abs(u), units))
        inexact = stuck & (size <= ACCURACY) & is_rounding(value, ACCURACY / EPS * slack)
        converged = (quiet & (stuck | settled)) | inexact
        onward = (moves > 0) & ~converged & ((size < 2 * before) | quiet)
        error = jnp.abs(jnp.stack(errors)).max(axis=0) / units + EPS * jnp.abs(u) / units
        table = [tangent, error, _reach(matrix[:-1], u, noise), jnp.c_[jacobian[:, :-1], dependent]]
        u = snapped(u + jnp.where(onward & ~border, step, 0.0))
        converged = (converged | (moves == 0)) & jnp.all(jnp.isfinite(tangent + error))
        return u, jnp.where(onward, count + 1, _MOST_STEPS), size, converged, jnp.vstack(table)

    def snapped(u: Array) -> Array:
        """An entry that rests on a bound stays on it, for the drift may be NaN beyond."""
        x, reach = u[:-1], SAFETY * EPS * units[:-1]
        for bound in at(dynamics, varied, u[-1]).reduced.bounds:
            x = jnp.where(jnp.abs(x - bound) <= reach, bound, x)
        return jnp.append(x, u[-1])

    start = guess, 0, jnp.inf, False, jnp.zeros((guess.size + 2, guess.size))
    u, _, _, converged, table = lax.while_loop(lambda s: s[1] < _MOST_STEPS, newton, start)
    eq, reduced = result_at(dynamics, varied, u, True), at(dynamics, varied, u[-1]).reduced
    within = jnp.abs(jnp.clip(u[:-1], *reduced.bounds) - u[:-1]) <= SAFETY * (table[1] * units)[:-1]
    inside = jnp.all(within) & reduced.is_valid(eq._root)
    return jnp.concatenate([u, table.ravel(), jnp.array([converged, inside, eq._code])])


def _reach(jacobian: Array, u: Array, noise: Array) -> Array:
    sizes = jnp.abs(jacobian)
    terms = sizes @ jnp.abs(u) + noise / jnp.sqrt(EPS)
    needed = jnp.where(jnp.arange(u.size) < noise.size, terms[:, None], noise[:, None])
    return jnp.min(jnp.where(sizes > 0, needed / sizes, jnp.inf), axis=0)
