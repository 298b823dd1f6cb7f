"""The equilibria at many parameter values: side by side in NumPy, or in turn in compiled code."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._equilibria.point import Equilibrium, assemble, state_of
from .._equilibria.solve import is_valid_input, search, solve
from .._errors import Status
from .._linalg.dense import inverse
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels
from .._model.varied import Varied, at_point
from .._numerics.arrays import magnitude, select
from .._numerics.compiling import jit
from .._roots.eager import in_batches
from .._roots.equation import Equation, pose
from .._roots.tolerances import ACCURACY
from .._roots.verify import Root, verify

_ROUNDS = 5  # each with a Jacobian, new but for the first
_STEPS = 10
_LEAST_SHARE = 1e-3
# Row k extends the polynomial through the last k + 1 values.
_PREDICTORS = np.array(
    [[(-1.0) ** j * math.comb(k + 1, j + 1) for j in range(5)] for k in range(5)]
)


class Rows(NamedTuple):
    """The results of several points, along the first axis."""

    code: Any
    root: Any
    edge_mass: Any
    metrics: dict[str, Any]
    simple: Any


def row_of(eq: Equilibrium) -> Rows:
    metrics = eq.metrics or {
        "x": state_of(eq.model, eq._root) * jnp.where(eq._code == Status.OK, 1.0, jnp.nan)
    }
    return Rows(eq._code, eq._root, eq.edge_mass, metrics, eq._simple)


def _row(dynamics: Dynamics, x: Array, code: Array, simple: Array) -> Rows:
    return row_of(assemble(dynamics, x, None, 0.0, code[0], simple[0] > 0))


def search_together(
    dynamics: Dynamics, axes: tuple[Varied, ...], values: tuple, start: Any, anchor: Any
) -> Rows:
    """The search of `equilibrium`, on a batch of equations."""
    values = tuple(v.reshape(len(v), -1) for v in values[: len(axes)])
    equation = pose(Kernels.reduced_of(dynamics, axes).at(*values), anchor)
    return _rows(equation, *search(equation, start, anchor is None))


@np.errstate(all="ignore")
def follow_together(
    dynamics: Dynamics, axes: tuple[Varied, ...], values: tuple, count: int, first: np.ndarray
) -> Rows:
    """Broyden's method along the first `count` points, and the verifier on where it ends."""
    states = np.asarray(_follow_each(dynamics, axes, values, np.asarray(count), first))[:count]
    flat = (v[:count].reshape(count, -1) for v in values)
    equation = pose(Kernels.reduced_of(dynamics, axes).at(*flat))
    root = in_batches(verify, equation, states)
    root = root._replace(x=equation.region.clip(root.x + root.simple[:, None] * root.correction))
    valid = root.verified & is_valid_input(equation.kernels, True, np)
    return _rows(equation, root, np.where(valid, Status.OK.value, Status.NOT_CONVERGED.value))


def _rows(equation: Equation, root: Root, code: np.ndarray) -> Rows:
    whole = Kernels(
        equation.kernels.dynamics, False, equation.kernels.axes, equation.kernels.values
    )
    return whole(_row, root.x, code[:, None], root.simple[:, None])


def _at(dynamics: Dynamics, axes: tuple, values: tuple, i: Any) -> Dynamics:
    return Dynamics(at_point(dynamics.model, axes, [v[i] for v in values]))


def _blank(row: Any, count: int) -> Any:
    return jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), row)


def _put(rows: Any, i: Array, row: Any) -> Any:
    return jax.tree.map(lambda rows, a: lax.dynamic_update_index_in_dim(rows, a, i, 0), rows, row)


@jit
def search_each(
    dynamics: Dynamics, axes: tuple, values: tuple, count: Any, start: Any, anchor: Any
) -> Rows:
    """The search of `equilibrium`, at each of the first `count` points."""

    def row(i: Any) -> Rows:
        return row_of(solve(_at(dynamics, axes, values, i), start, anchor))

    blank = _blank(jax.eval_shape(row, 0), len(values[0]))
    return lax.fori_loop(0, count, lambda i, rows: _put(rows, i, row(i)), blank)


@jit
def _follow_each(dynamics: Dynamics, axes: tuple, values: tuple, count: Any, first: Any) -> Array:
    """From each point's root to the next, where a theorem says that there is only one. `first` is
    the root of the first point."""

    def point(i: Array, carry: tuple) -> tuple:
        rows, past, run, memory = carry
        drift = _at(dynamics, axes, values, i).reduced.drift
        # Polynomial predictor through the last roots, while the grid is about evenly spaced.
        steady = jnp.array(True)
        for v in values:
            step, before = v[i] - v[i - 1], v[i - 1] - v[i - 2]
            steady &= jnp.all(jnp.abs(step - before) <= 0.3 * jnp.abs(before))
        run = jnp.where(steady, jnp.minimum(run, len(past) - 1), 0)
        guess = jnp.sum(jnp.asarray(_PREDICTORS)[run, :, None] * past, axis=0)
        new, settled, learned = _broyden(drift, guess, past[0], memory, i == 0)
        onward = jnp.vstack([new, past[:-1]]), run + 1, learned
        return _put(rows, i, new), *select(settled, onward, (past, 0, memory))

    blank = _blank(z := first.ravel(), len(values[0]))
    start = blank, jnp.tile(z, (len(_PREDICTORS), 1)), 0, (jnp.eye(z.size), 0 * z)
    return lax.fori_loop(0, count, point, start)[0]


def _sizes(z: Array) -> Array:
    """An entry near zero is held to a share of the largest. Those of a reduction have one unit."""
    return jnp.abs(z) + _LEAST_SHARE * magnitude(z)


def _broyden(drift: Any, guess: Array, fallback: Array, memory: tuple, fresh: Array) -> tuple:
    """`memory` is an inverse Jacobian, and the size of the terms that cancel in the drift."""

    def settled(z: Array, f: Array, memory: tuple) -> Array:
        small = jnp.abs(memory[0] @ f) <= ACCURACY / 10 * _sizes(z)
        return jnp.all(small & (jnp.abs(f) <= ACCURACY * memory[1]))

    def step(state: tuple) -> tuple:
        z, f, (h, terms), steps, _ = state
        delta = -h @ f
        after = drift(z + delta)
        across = delta @ h
        better = h - jnp.outer(h @ after, across) / (across @ (after - f))
        # A step at the level of rounding says nothing about the Jacobian.
        h = jnp.where(
            (magnitude(delta) > ACCURACY * magnitude(z)) & jnp.isfinite(better), better, h
        )
        return z + delta, after, (h, terms), steps + 1, settled(z + delta, after, (h, terms))

    def renewed(z: Array) -> tuple:
        jacobian = jax.jacfwd(drift)(z)
        return inverse(jacobian), jnp.abs(jacobian) @ _sizes(z)

    def round_(state: tuple) -> tuple:
        z, _, memory, rounds, _ = state
        memory = lax.cond(fresh | (rounds > 0), renewed, lambda _: memory, z)
        start = z, (f := drift(z)), memory, 0, settled(z, f, memory)
        new, after, memory, _, done = lax.while_loop(lambda s: ~s[4] & (s[3] < _STEPS), step, start)
        nearer = done | (jnp.linalg.norm(after) < jnp.linalg.norm(f))
        return jnp.where(nearer, new, fallback), after, memory, rounds + 1, done

    start = guess, guess, memory, 0, jnp.array(False)
    z, f, memory, _, done = lax.while_loop(lambda s: ~s[4] & (s[3] < _ROUNDS), round_, start)
    return z - memory[0] @ f, done, memory
