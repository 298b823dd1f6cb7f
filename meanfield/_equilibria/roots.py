"""The one compiled root finder, which `equilibrium`, `equilibria` and `continuation` all call."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.tangent import linearised
from .._numerics.arrays import select
from .._numerics.compiling import jit_iteration
from .._numerics.linear import finite_part, matrix_of
from .deflation import MOST_DEFLATED, Deflation
from .equation import Equation
from .newton import DampedNewton
from .pseudo_transient import CAREFUL, ROUGH, PseudoTransient
from .tolerances import MARGIN, SAFETY
from .verify import Root, verify

BATCH = 32
_HUGE = 20_000  # entries
SMALL = 256  # past this size, a determinant's sign stands in for the eigenvalues


class Method(enum.IntEnum):
    FLOW = 0  # pseudo-transient continuation, and then Newton's method
    NEWTON = 1
    INTERIOR = 2  # Newton's method with the faces deflated
    DEFLATED = 3  # Newton's method with the known roots deflated
    NONE = 4  # the start is verified as it stands


class Goal(enum.IntEnum):
    """When the remaining starts can be left."""

    EVERY_ROOT = 0
    ANY_ROOT = 1
    STABLE_ROOT = 2  # or two that are not simple, which may mean a continuum


class Starts(NamedTuple):
    """Padded to fixed sizes, so that every caller meets the same compiled code."""

    states: Any
    known: Any  # roots
    numbers: Any  # a method for each state; then the numbers of states and of roots, and the goal


def batch_size(entries: int) -> int:
    """Several copies of a batch are in memory at once, so it is smaller for a huge state."""
    return BATCH if entries <= _HUGE else BATCH // 8


def starts(states: Any, methods: Any, goal: Goal, known: Any = ()) -> Starts:
    """Up to `batch_size` states, in NumPy's arrays unless they come in JAX's."""
    xp: Any = jnp if isinstance(states, jax.Array) else np
    roots = np.zeros((MOST_DEFLATED, states.shape[1]))
    roots[: len(known)] = np.reshape(known, (-1, states.shape[1]))
    unused = BATCH - len(states)
    numbers = np.array([*methods, *[0] * unused, len(states), len(known), goal], np.int64)
    spare = np.zeros((batch_size(states.shape[1]) - len(states), states.shape[1]))
    return Starts(xp.concatenate([states, spare]), roots, numbers)


@jit_iteration
def find_roots(equation: Equation, starts: Starts) -> tuple[Root, Array]:
    """The root from each start, and which meets the goal. They run in turn, so that none waits."""
    methods, (count, known, goal) = starts.numbers[:BATCH], starts.numbers[BATCH:]

    def attempt(state: tuple) -> tuple:
        i, roots, met = state
        # After a root that is not simple, Newton's method from beside it shows if it is isolated.
        last, start = roots.x[i - 1], starts.states[i]
        probing = (goal == Goal.STABLE_ROOT) & roots.verified[i - 1] & ~roots.simple[i - 1]
        beside = last + MARGIN * (start - last).clip(-equation.scale, equation.scale)
        method = jnp.where(probing, Method.NEWTON, methods[i])
        deflation = Deflation(
            start=equation.clip(jnp.where(probing, beside, start)),
            roots=starts.known,
            count=jnp.where(method == Method.DEFLATED, known, 0),
            faces=method == Method.INTERIOR,
        )
        root = _find_root(equation, deflation, method, goal)
        wanted = root.verified & root.simple & (goal == Goal.STABLE_ROOT)
        stable = lax.cond(wanted, lambda: _is_stable(equation, root), lambda: jnp.array(False))
        met = met.at[i].set(stable | (root.verified & (goal == Goal.ANY_ROOT)))
        return i + 1, jax.tree.map(lambda rows, row: rows.at[i].set(row), roots, root), met

    def unfinished(state: tuple) -> Array:
        i, roots, met = state
        continuum = (goal == Goal.STABLE_ROOT) & (jnp.sum(roots.verified & ~roots.simple) > 1)
        return (i < count) & ~met.any() & ~continuum

    blank = jax.vmap(_no_root)(starts.states)
    return lax.while_loop(unfinished, attempt, (0, blank, blank.verified))[1:]


def _no_root(x: Array) -> Root:
    no, zero = jnp.array(False), jnp.zeros(())
    return Root(x, no, no, jnp.zeros_like(x), jnp.zeros_like(x), zero, zero)


def _undeflated(x: Array, equation: Equation) -> tuple[Array, Array]:
    return equation.drift(x), jnp.zeros_like(x)


def _find_root(equation: Equation, deflation: Deflation, method: Array, goal: Array) -> Root:
    searching = method != Method.NONE
    x = jnp.where(searching, equation.restore(deflation.start), deflation.start)
    flow = PseudoTransient(local_error=jnp.where(goal == Goal.EVERY_ROOT, ROUGH, CAREFUL))
    x = flow.run(_undeflated, x, equation, method == Method.FLOW)
    x = DampedNewton(deflation).run(deflation, x, equation, searching)

    def check(state: tuple) -> tuple:
        count, x, best = state
        root = verify(equation, x)
        polished = _polished(equation, root, deflation.start)
        again = searching & (count == 0) & jnp.any(polished != x)
        # The first verdict stands unless it hangs on the last digits, or the point only tends to
        # one where the drift is not defined.
        alike = jnp.all(jnp.abs(x - best.x) <= SAFETY * equation.uncertainty(x))
        refuted = (alike & ~best.simple) | ~jnp.isfinite(root.residual)
        decides = root.verified | (count == 0) | refuted
        return jnp.where(again, 1, 2), polished, select(decides, root, best)

    return lax.while_loop(lambda state: state[0] < 2, check, (0, x, _no_root(x)))[2]


def _polished(equation: Equation, root: Root, start: Array) -> Array:
    """The root after a last correction, and exactly at zero or a bound where it may be there.

    The error of a point on a continuum has no bound, so that must have come most of the way.
    """
    safe = root.simple | (jnp.abs(root.correction) <= SAFETY / 2 * equation.uncertainty(root.x))
    x = equation.clip(root.x + jnp.where(root.verified & safe, root.correction, 0.0))
    share = jnp.where(root.simple, jnp.inf, MARGIN)
    return equation.snap(x, lambda there: jnp.fmin(SAFETY * root.error, share * abs(start - there)))


def _is_stable(equation: Equation, root: Root) -> Array:
    if root.x.size > SMALL or root.x.size == 1:
        return root.sign > 0
    laws, jacobian = equation.laws.echelon(root.x), linearised(equation.drift, root.x)
    free = ~laws.dependent

    def on_tangent(v: Array) -> Array:
        return free * jacobian(jnp.where(free, v, -laws.totals(free * v)))

    matrix = finite_part(matrix_of(on_tangent, root.x.size))
    return jnp.max(jnp.linalg.eigvals(matrix).real) <= 0
