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
from .._model.dynamics import Dynamics
from .._model.laws import Laws
from .._model.varied import Varied
from .._numerics.arrays import EPS, finite_or_zero, uniform
from .._numerics.compiling import jit, jit_briefly, with_fixed
from .bordered import dense_bordered, least_ratio, split_bordered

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
    # That of the drift, or minus that if it is a `Split`, with a law in each dependent row.
    jacobian: Any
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
        packed, split = self._correct(np.concatenate([guess, units, [held, moves]]))
        packed = np.asarray(packed)
        table, (converged, inside, code) = packed[:-3].reshape(-1, guess.size), packed[-3:].tolist()
        jacobian = table[5:, :-1] if split is None else jax.device_get(split)
        rest = table[4, :-1] == 0, jacobian, bool(converged), bool(inside), int(code)
        return Corrected(table[0], table[1], table[2], table[3], *rest)


def _correct(dynamics: Dynamics, varied: Varied, laws: Laws | None, packed: Any) -> tuple:
    """For a small model it has one array in and one out, for each more would slow every step."""
    (guess, units), (held, moves) = packed[:-2].reshape(2, -1), packed[-2:]
    border, last = jnp.arange(guess.size) == held, jnp.arange(guess.size) == guess.size - 1

    def equation_for(p: Array) -> Equation:
        return Equation(at(dynamics, varied, p).reduced, laws=laws)

    def residual(u: Array) -> tuple[Array, tuple]:
        equation, x = equation_for(u[-1]), u[:-1]
        echelon = equation.laws.echelon(noise := equation.noise(x))
        bound = lax.stop_gradient(equation.residual_noise(x, noise, echelon))
        return equation.residual(x, equation.drift(x), echelon), (bound, noise, echelon.dependent)

    def newton(state: tuple) -> tuple:
        u, count, before, *_ = state
        value, push, (noise, preference, dependent) = jax.linearize(residual, u, has_aux=True)
        structured = laws is not None and laws.structured
        matrix = (
            structured and split_bordered(equation_for(u[-1]), u, preference, push, border, units)
        ) or dense_bordered(push, border, units)
        noise += EPS * jnp.abs(u[-1] * matrix.slope)
        draws = noise * (4 * uniform((2, noise.size)) - 2)
        sides = jnp.pad(jnp.vstack([-value, draws]), [(0, 0), (0, 1)])
        tangent, step, *errors = jax.vmap(matrix.solve)(jnp.vstack([last, sides]))
        size = jnp.max(jnp.abs(step) / units)
        # It has converged once the steps are at rounding level, or stop shrinking near it.
        slack = noise + EPS * matrix.terms(units)
        quiet, stuck = is_rounding(value, slack), size > before / 2
        settled = jnp.all(jnp.abs(step) <= _LAST_STEP * jnp.where(last, jnp.abs(u), units))
        inexact = stuck & (size <= ACCURACY) & is_rounding(value, ACCURACY / EPS * slack)
        converged = (quiet & (stuck | settled)) | inexact
        onward = (moves > 0) & ~converged & ((size < 2 * before) | quiet)
        error = jnp.abs(jnp.stack(errors)).max(axis=0) / units + EPS * jnp.abs(u) / units
        # How far each coordinate must move; see `Corrected`.
        reach = jnp.append(
            matrix.reach(matrix.terms(jnp.abs(u)) + noise / jnp.sqrt(EPS)),
            least_ratio(noise, matrix.slope),
        )
        table = jnp.vstack([tangent, error, reach, jnp.append(dependent, 0), matrix.dense])
        u = snapped(u + jnp.where(onward & ~border, step, 0.0))
        converged = (converged | (moves == 0)) & jnp.all(jnp.isfinite(tangent + error))
        return u, jnp.where(onward, count + 1, _MOST_STEPS), size, converged, table, matrix.split

    def snapped(u: Array) -> Array:
        """An entry that rests on a bound stays on it, for the drift may be NaN beyond."""
        x, reach = u[:-1], SAFETY * EPS * units[:-1]
        for bound in at(dynamics, varied, u[-1]).reduced.bounds:
            x = jnp.where(jnp.abs(x - bound) <= reach, bound, x)
        return jnp.append(x, u[-1])

    shapes = (
        jax.eval_shape(newton, (guess, 0, jnp.inf))[4:]
        if laws is not None and laws.structured
        else (jnp.zeros((guess.size + 3, guess.size)), None)
    )
    start: Any = guess, 0, jnp.inf, False, *jax.tree.map(jnp.zeros_like, shapes)
    u, _, _, converged, table, split = lax.while_loop(lambda s: s[1] < _MOST_STEPS, newton, start)
    eq, reduced = result_at(dynamics, varied, u, True), at(dynamics, varied, u[-1]).reduced
    within = jnp.abs(jnp.clip(u[:-1], *reduced.bounds) - u[:-1]) <= SAFETY * (table[1] * units)[:-1]
    inside = jnp.all(within) & reduced.is_valid(eq._root)
    return jnp.concatenate([u, table.ravel(), jnp.array([converged, inside, eq._code])]), split
