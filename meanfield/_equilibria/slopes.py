"""The derivatives of a metric in the parameters, by the implicit function theorem.

They are a table whose last axis runs over the entries of all the parameters.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .. import _limits as limits
from .._errors import Status
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels, drift
from .._numerics.arrays import AnyArray, finite_or_zero, namespace, uniform
from .._numerics.compiling import jit, result_shapes
from .._numerics.powers import with_capped_powers
from .._numerics.program import Program, with_explicit_constants
from .._roots.equation import Equation, pose
from .._roots.implicit import refined
from .._roots.tolerances import ACCURACY
from .point import Equilibrium, moved_root, state_of

Metric = str | Program

# Up to this many parameters, forward mode is used. Reverse mode takes a NaN from a `where`.
_FEW = 8


def _measured(dynamics: Dynamics, metric: Metric, x: Array) -> Array:
    def of_root(root: Array) -> Array:
        if not isinstance(metric, str):
            return dynamics.evaluate(metric, state_of(dynamics.model, root))
        metrics = dynamics.reduced.metrics(root)
        return metrics[metric] if metric in metrics else state_of(dynamics.model, root)

    root = x.reshape(dynamics.reduced.shape)
    return with_explicit_constants(of_root, root)(root, rule=with_capped_powers)


def _drift_and_start(dynamics: Dynamics, _: None, x: Array) -> Array:
    return jnp.stack([drift(dynamics.reduced, x), dynamics.reduced.start.ravel()])


def _of_both(function: Callable, dynamics: Dynamics, metric: Metric) -> tuple[Callable, Array]:
    """`function` of the root and of the flat parameters, and the present values of those."""
    values, unravel = ravel_pytree(dynamics.params)
    return lambda x, p: function(dynamics.with_params(unravel(p)), metric, x), values.astype(float)


def _pushed(
    dynamics: Dynamics, function: Callable, metric: Metric, x: Array, *changes: Array
) -> Array:
    function, values = _of_both(function, dynamics, metric)
    return jax.jvp(function, (x, values), changes)[1]


def _pulled(dynamics: Dynamics, function: Callable, metric: Metric, x: Array, w: Array) -> tuple:
    function, values = _of_both(function, dynamics, metric)
    value, back = jax.vjp(function, x, values)
    return back(w.reshape(value.shape))


def _sizes(eq: Equilibrium, metric: Metric) -> tuple[tuple[int, ...], int, bool]:
    """The metric's shape, the number of parameters, and whether to use forward mode."""
    value = result_shapes(_measured, Dynamics(eq.model), metric, eq._root)
    inputs = sum(leaf.size for leaf in jax.tree.leaves(eq.model.params))
    limits.SENSITIVITY.require(inputs * value.size, "Ask for a metric with fewer entries.")
    return value.shape, inputs, inputs <= max(value.size, _FEW)


@np.errstate(all="ignore")
def known_slopes(eq: Equilibrium, metric: Metric) -> np.ndarray:
    """In NumPy, from one factorisation of the Jacobian."""
    shape, inputs, is_forward = _sizes(eq, metric)
    if not (inputs and eq._simple):
        return np.full((*shape, inputs), np.nan)
    equation, x, kernels = eq._equation(), np.asarray(eq._root).ravel(), Kernels(Dynamics(eq.model))
    jacobian, laws = equation.linearise(x).jacobian, equation.laws.echelon(equation.noise(x))
    matrix, own_start = jacobian.factor(laws, equation.pivot_sizes(x)), eq._anchor is None
    # A law's coefficients may be parameters. The way from the root to the anchor then turns with
    # the drifts at the sampled states, of which it is a mixture.
    states, readers = equation.laws.samples or (np.zeros((0, x.size)),) * 2
    mixture, leak = readers @ (equation.anchor - x), _leak(equation, x)
    if is_forward:
        push, each = partial(kernels, _pushed, fixed=(_drift_and_start, None)), np.eye(inputs)
        drifts, starts = push(x, 0 * x, each).swapaxes(0, 1)
        turns = np.tensordot(mixture, push(states[:, None], 0 * x, each)[..., 0, :], 1)
        side = laws.with_totals(own_start * starts - turns, drifts)
        moves = refined(matrix.solve, partial(jacobian.with_laws, laws), side)
        table = np.moveaxis(kernels(_pushed, x, moves, each, fixed=(_measured, metric)), 0, -1)
        return _unless_law_breaks(table, equation, x, drifts @ leak)

    def pull(x: np.ndarray, on_drift: np.ndarray, on_start: np.ndarray) -> np.ndarray:
        w = np.concatenate([on_drift, on_start], axis=-1)
        return kernels(_pulled, x, w, fixed=(_drift_and_start, None))[1]

    in_root, table = kernels(
        _pulled, x, np.eye(np.prod(shape, dtype=int)), fixed=(_measured, metric)
    )
    w = refined(matrix.solve_transposed, partial(jacobian.transposed_with_laws, laws), in_root)
    totals = laws.transposed_totals(w)
    table = table + pull(x, w * ~laws.dependent, own_start * totals)
    table -= np.tensordot(mixture, pull(states[:, None], totals, 0 * totals), 1)
    return _unless_law_breaks(table.reshape(*shape, inputs), equation, x, pull(x, leak, 0 * x))


@jit
def traced_slopes(eq: Equilibrium, metric: Metric) -> Array:
    """In JAX, so that they have derivatives themselves."""
    dynamics, (shape, inputs, is_forward) = Dynamics(eq.model), _sizes(eq, metric)
    if not inputs:
        return jnp.zeros((*shape, 0))

    def at_root(dynamics: Dynamics, metric: Metric, _: None) -> Array:
        return _measured(dynamics, metric, moved_root(eq, dynamics))

    function, values = _of_both(at_root, dynamics, metric)
    table = (jax.jacfwd if is_forward else jax.jacrev)(function, 1)(None, values)
    table += jnp.where(eq._code == Status.OK, 0.0, jnp.nan)
    if dynamics.reduction:
        return table
    dynamics, x, anchor = jax.lax.stop_gradient((dynamics, eq._root.ravel(), eq._anchor))
    equation = pose(Kernels(dynamics), anchor, xp=jnp)
    weights = jnp.concatenate([_leak(equation, x), 0 * x])
    leaks = _pulled(dynamics, _drift_and_start, None, x, weights)[1]  # type: ignore[arg-type]
    return _unless_law_breaks(table, equation, x, leaks)


def _leak(equation: Equation, x: AnyArray) -> AnyArray:
    """Weights that give how fast a drift changes the totals, as a share of how fast it could."""
    xp, laws = namespace(x), equation.laws.echelon(x)
    speeds = equation.fastest_rate(equation.linearise(x)) * xp.maximum(abs(x), equation.scale)
    shares = laws.dependent * uniform(x.shape, 0, xp) / laws.bound(speeds)
    return laws.transposed_totals(finite_or_zero(shares))


def _unless_law_breaks(
    table: AnyArray, equation: Equation, x: AnyArray, leaks: AnyArray
) -> AnyArray:
    """NaN for a parameter whose change breaks a law, as that of a zero rate can: the root jumps."""
    xp, dynamics = namespace(x), equation.kernels.dynamics
    if equation.kernels.reduced or equation.laws.is_empty:
        return table
    values = xp.concatenate([xp.asarray(leaf).ravel() for leaf in jax.tree.leaves(dynamics.params)])
    sizes = xp.where(values == 0, equation.fastest_rate(equation.linearise(x)), abs(values))
    return table + xp.where(abs(leaks) * sizes > ACCURACY, np.nan, 0.0)
