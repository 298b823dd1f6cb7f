"""Both modes of differentiation, to any order, on top of `solve`.

With few inputs, one solve carries the derivative in each, and these are contracted with the
tangent. That is linear, so JAX transposes it for reverse mode. With many inputs, the tangent map is
a primitive: forward it is a solve with one derivative, and transposed it is diffrax's adjoint.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from ..._compat.equinox import linear_primitive
from ..._compat.tracing import zero_tangent
from ..._errors import is_traced
from ..._numerics.arrays import finite_or_zero, magnitude, uniform
from ..._numerics.compiling import jit, jit_briefly
from ..._numerics.powers import times
from ..driver.solution import Needs, Solution
from ..driver.solve import run_whole, solve
from ..system import Report, System
from .variational import Variational

# Up to this many inputs, or derivatives of entries, one solve is quicker than the adjoint.
_FEW_INPUTS, _FEW_DERIVATIVES, _MOST_INPUTS = 16, 4096, 1024
_AGREEMENT = 1e3  # in tolerances, of the adjoint with a derivative in forward mode
_REVERSE_MODE_FAILS = (
    "meanfield: reverse mode gives no gradient of this trajectory, probably for a NaN in a branch "
    "of jnp.where that is not taken. Guard that branch, or use jax.jacfwd, or leave out jit."
)


@jax.custom_jvp
def differentiable_solve(system: System) -> Solution:
    return solve(system)


def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    (system,), moving = primals, dict(jax.tree.leaves_with_path(tangents[0]))
    moving = {path: t for path, t in moving.items() if _moves(t)}
    count, changes = sum(t.size for t in moving.values()), list(moving.values())
    if not count:
        solution = differentiable_solve(system)
        return solution, jax.tree.map(zero_tangent, solution)
    few = (
        count <= min(_FEW_DERIVATIVES / system.problem.x0.size, _MOST_INPUTS)
        or count <= _FEW_INPUTS
    )
    variational = Variational(system, tuple(moving), None if few else _probe(count))
    reports, outcome = differentiable_solve(variational)
    if few:
        report, slopes = _contract(variational, reports, changes)
    else:
        report, (leaves, structure) = _values(reports), jax.tree.flatten(variational)
        shapes = tuple(a.shape for a in jax.tree.leaves(report))
        known = {"structure": structure, "shapes": shapes, "needs": outcome.needs}
        slopes = _tangent_map(*leaves, *changes, **known)
        slopes = jax.tree.unflatten(jax.tree.structure(report), slopes)
    return Solution(report, outcome), Solution(slopes, jax.tree.map(zero_tangent, outcome))


differentiable_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _moves(tangent: Array) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype == float and tangent.size > 0


def _probe(count: int) -> Array:
    """A generic direction, whose derivative shows what steps all the others need."""
    return 0.5 + uniform((1, count))


def _flat(arrays: Sequence) -> Array:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])


def _values(reports: Report) -> Report:
    return jax.tree.map(lambda a: a[:, 0], reports)


@jit_briefly
def _contract(variational: Variational, reports: Report, changes: list) -> tuple:
    direction = _flat(changes) / variational.scales()

    def contract(rows: Array) -> Array:
        # A metric's infinite derivative at one time must not spoil those at the others.
        slopes = jnp.moveaxis(rows[:, 1:], 1, -1)
        failed = jnp.isnan(reports.x.reshape(len(rows), -1)[:, 0])
        return (times(slopes, direction).sum(axis=-1).T * jnp.where(failed, jnp.nan, 1.0)).T

    return _values(reports), jax.tree.map(contract, reports)


def _in_direction(variational: Variational, direction: Array, solver: Callable) -> list[Array]:
    along = Variational(variational.base, variational.paths, direction[None])
    return [rows[:, 1] for rows in jax.tree.leaves(solver(along).report)]


def _push(variational: Variational, changes: list) -> list[Array]:
    direction = _flat(changes) / variational.scales()
    size = lax.stop_gradient(magnitude(direction))
    return [size * a for a in _in_direction(variational, direction / size, differentiable_solve)]


def _weighed(cotangents: list, slopes: list) -> list[Array]:
    return [times(slope, c) for c, slope in zip(cotangents, slopes) if c is not None]


def _one_by_one(variational: Variational, cotangents: list, needs: Needs | None) -> Array:
    """The gradient by a solve for each input."""
    scales = variational.scales()

    def derivative(i: Array | int) -> Array:
        unit = 1.0 * (jnp.arange(scales.size) == i)
        slopes = _in_direction(variational, unit, differentiable_solve)
        return _flat([jnp.zeros(1), *_weighed(cotangents, slopes)]).sum()

    if needs is not None:  # outside jit, where each solve reuses the code of the probe's
        return jnp.stack([derivative(i) for i in range(scales.size)]) / scales
    return lax.map(derivative, jnp.arange(scales.size)) / scales


@jit
def _adjoint(
    variational: Variational, cotangents: list, needs: Needs | None
) -> tuple[Array, Array]:
    """The gradient by diffrax's adjoint, and whether it disagrees with forward mode in the probe's
    direction: reverse mode meets the NaN in a branch of `where` that was not taken."""

    def weighed(variational: Variational, cotangents: list, direction: Array) -> tuple:
        slopes = _in_direction(variational, direction, lambda v: run_whole(v, needs, True))
        terms = _flat([jnp.zeros(1), *_weighed(cotangents, slopes)])
        return terms.sum(), jnp.abs(terms).sum()

    @jax.custom_batching.sequential_vmap
    def gradient(variational: Variational, cotangents: list) -> tuple[Array, Array]:
        probe = variational.directions[0]  # type: ignore[index]
        (value, size), slopes = jax.value_and_grad(weighed, 2, True)(variational, cotangents, probe)
        size += finite_or_zero(jnp.abs(slopes) @ probe)
        agrees = jnp.abs(slopes @ probe - value) <= _AGREEMENT * variational.problem.rtol * size
        return slopes / variational.scales(), ~agrees & jnp.isfinite(value)

    return gradient(variational, cotangents)


@jax.custom_jvp
def _pull(variational: Variational, cotangents: list, needs: Needs | None) -> Array:
    gradient, wrong = _adjoint(variational, cotangents, needs)
    if is_traced(wrong):
        return eqx.error_if(gradient, wrong, _REVERSE_MODE_FAILS)
    return _one_by_one(variational, cotangents, needs) if wrong else gradient


def _jvp_of(function: Callable, primals: Sequence, tangents: Sequence) -> tuple:
    """`jax.jvp` in only those of the flat arguments that have a tangent."""
    moving = [i for i, t in enumerate(tangents) if t is not None and _moves(t)]

    def varied(*values: Array) -> object:
        changed = dict(zip(moving, values))
        return function(*(changed.get(i, value) for i, value in enumerate(primals)))

    return jax.jvp(varied, [primals[i] for i in moving], [tangents[i] for i in moving])


def _pull_jvp(primals: tuple, tangents: tuple) -> tuple:
    leaves, structure = jax.tree.flatten(primals)

    def flat(*leaves: Array) -> Array:
        return _one_by_one(*jax.tree.unflatten(structure, leaves))

    return _jvp_of(flat, leaves, jax.tree.leaves(tangents))


_pull.defjvp(_pull_jvp, symbolic_zeros=True)


def _tangent(*flat: Array, structure: PyTreeDef, needs: Needs | None) -> list[Array]:
    count = structure.num_leaves
    return _push(jax.tree.unflatten(structure, flat[:count]), list(flat[count:]))


def _transposed(cotangents: list, *flat: Array, structure: PyTreeDef, needs: Needs | None) -> list:
    variational = jax.tree.unflatten(structure, flat[: structure.num_leaves])
    inputs, gradient = variational.inputs(), _pull(variational, cotangents, needs)
    parts = lax.split(gradient, [value.size for value in inputs])
    return [None] * structure.num_leaves + [p.reshape(v.shape) for p, v in zip(parts, inputs)]


_tangent_map = linear_primitive("trajectory_tangent", _tangent, _jvp_of, _transposed)
