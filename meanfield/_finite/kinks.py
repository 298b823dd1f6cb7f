"""Where the drift's slope jumps, as that of a minimum does.

On a surface g = 0 the second derivative is then a Dirac mass. A run that crosses it takes a step in
its bias. One that lingers there is off by a term of order 1/√N, which the expansion does not have.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compat import primitives
from .._linalg.dense import matrix_of
from .._model.derived import Derived
from .._model.dynamics import Dynamics
from .._model.spaces import Region
from .._numerics.arrays import finite_or_zero
from .._numerics.compiling import jit, result_shapes
from .._numerics.program import Code, Operation
from .._numerics.tolerances import FAR, NEGLIGIBLE, TINY
from .._trajectories.events.loops import may_jump, unrolled
from .._trajectories.events.switches import LEAST_JUMP, Switches, unheld

Field = Callable[[Array, Array], Array]  # of a time and a flat state, as the drift is

_NOT_SMOOTH = primitives.JUMPS | primitives.KINKS
_HIDING = frozenset({"scan", "while", "sort", "top_k"})
_DEVIATIONS = 2  # a kink this far away is reached 2 % of the time


def _larger(a: Array, b: Array) -> Array:
    return jnp.where(a >= b, a, b)


def _smaller(a: Array, b: Array) -> Array:
    return jnp.where(a <= b, a, b)


def _tournament(choose: Callable, operation: Operation, a: Array) -> Array:
    axes = tuple(operation.axes)
    a = jnp.moveaxis(a, axes, range(len(axes)))
    a = a.reshape(-1, *a.shape[len(axes) :])
    while half := len(a) // 2:
        a = jnp.concatenate([choose(a[:half], a[half : 2 * half]), a[2 * half :]])
    return a[0]


def _running(choose: Callable, operation: Operation, a: Array) -> Array:
    return lax.associative_scan(choose, a, operation.reverse, operation.axis)


_BY_COMPARISONS: dict[str, Callable] = {
    "max": lambda _, a, b: _larger(a, b),
    "min": lambda _, a, b: _smaller(a, b),
    "abs": lambda _, a: _larger(a, -a),
    "clamp": lambda _, low, a, high: _smaller(_larger(a, low), high),
    "reduce_max": functools.partial(_tournament, _larger),
    "reduce_min": functools.partial(_tournament, _smaller),
    "cummax": functools.partial(_running, _larger),
    "cummin": functools.partial(_running, _smaller),
}


def _code(function: Callable, x: Array) -> tuple[Code, set[int]]:
    """With its branches and short loops laid out; and the values that follow from `x`."""
    code = Code(jax.make_jaxpr(function)(x), flatten_branches=True)
    code = unrolled(code, code.inputs, _NOT_SMOOTH)
    return code, code.depending_on(code.inputs)


class Piecewise(Derived):
    """The same drift, with each kink written as a comparison. Its derivatives then change at that
    comparison alone, which the integrator takes as an event."""

    def initial_state(self) -> Array:
        return self.base.start.ravel()

    def drift(self, x: Array) -> Array:
        return with_comparisons(Dynamics.drift, self.base, x)


@jit  # so that it is traced once for all its derivatives
def with_comparisons(function: Callable, dynamics: Dynamics, x: Array) -> Array:
    """`function(dynamics, x)`, with each kink written as a comparison."""
    code, moving = _code(functools.partial(function, dynamics), x)

    def rule(operation: Operation, *operands: Array) -> Sequence:
        written = _BY_COMPARISONS.get(operation.name)
        is_real = all(code.types[place].dtype.kind == "f" for place in operation.inputs)
        if not (written and is_real and moving.intersection(operation.inputs)):
            return operation(*operands)
        # At a tie, the slope is that of the first operand. That should be one that moves.
        is_swapped = len(operands) == 2 and operation.inputs[0] not in moving
        return [written(operation, *operands[:: -1 if is_swapped else 1])]

    return code.run([x], rule)[0]


def metric_entries(dynamics: Dynamics, x: Array) -> Array:
    values = dynamics.metrics(x.reshape(dynamics.shape)).values()
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, values)])


def _rough_operations(dynamics: Dynamics, function: Callable) -> dict[str, tuple]:
    code, moving = _code(functools.partial(function, dynamics), jnp.zeros(dynamics.size))
    on_state = (o for o in code.operations if moving.intersection(o.inputs))
    return {o.name: () for o in on_state if may_jump(o, code, _NOT_SMOOTH)}


def may_have_kinks(dynamics: Dynamics, function: Callable = Dynamics.drift) -> bool:
    return bool(result_shapes(_rough_operations, dynamics, function))


def may_hide_kinks(dynamics: Dynamics) -> bool:
    """Whether some may lie in a long loop or a ranking, where no crossing is seen."""
    return not _HIDING.isdisjoint(result_shapes(_rough_operations, dynamics, Dynamics.drift))


class Surfaces:
    """Those on which a comparison of the state changes, at states like `x`.

    They are the drift's or, if one is given, another `function`'s.
    """

    def __init__(self, field: Field, t: Array, x: Array, function: Field | None = None) -> None:
        self._switches = Switches(jax.make_jaxpr(function or field)(t, x))
        self.drift: Field = field if function else self.value

    def value(self, t: Array, x: Array) -> Array:
        return self._switches.code.run([t, x])[0]

    def gaps(self, t: Array, x: Array) -> Array:
        """For each surface, the g that is zero on it."""
        z = self._switches.run([t, x], unheld)[1]
        if (rounds := self._switches.cell_widths == 1).any():
            z -= rounds * jnp.round(lax.stop_gradient(z))
        return z[self._switches.on_state]

    def speeds(self, t: Array, x: Array) -> Array:
        """How fast each g changes on a run."""
        return jax.jvp(self.gaps, (t, x), (jnp.ones(()), self.drift(t, x)))[1]


class Nearness(NamedTuple):
    """Of the kink at which a run lingers most."""

    size: Array  # below which the fluctuations reach it
    individuals: Array  # how many lie between it and the run, at about that size


def nearness(surfaces: Surfaces, region: Region, t: Array, x: Array, w: Array) -> Nearness:
    """For a state with the covariance w/N.

    A run that passes at speed does not linger. So the margin is |g| + g′²/|g″|, which is small only
    if the run turns, or comes to rest, near the surface.
    """
    g, slope = jax.linearize(functools.partial(surfaces.gaps, t), x)
    if not g.size:
        return Nearness(jnp.zeros(()), jnp.zeros(()))
    speeds, bends = jax.jvp(surfaces.speeds, (t, x), (jnp.ones(()), surfaces.drift(t, x)))
    margins = abs(g) + speeds**2 / (abs(bends) + TINY) + TINY
    normals = finite_or_zero(matrix_of(slope, x.size))
    variances = jnp.sum(normals @ w * normals, axis=1)

    def is_kink(g: Array, way: Array) -> Array:
        """Whether the slope differs on its two sides, as far as those are in the state space."""
        sides = region.clip(x - (g + NEGLIGIBLE * (abs(g) + 1) * jnp.array([[-1], [1]])) * way)
        sides += NEGLIGIBLE**2 * (x - sides)
        slopes = jax.vmap(lambda y: jax.jvp(lambda y: surfaces.value(t, y), (y,), (way,))[1])(sides)
        return jnp.any(abs(slopes[0] - slopes[1]) > LEAST_JUMP * abs(slopes).max())

    # Each way is the likeliest fluctuation that moves its g by 1.
    real = lax.map(lambda pair: is_kink(*pair), (g, normals @ w / variances[:, None]))
    counts = variances / (margins * abs(normals).max(axis=1))
    # Within a few individuals of it, as near extinction, a kink does no more than those can.
    real &= counts > _DEVIATIONS
    sizes = _DEVIATIONS**2 * variances / margins**2
    return Nearness(*(jnp.where(real, a, 0.0).max().clip(max=FAR) for a in (sizes, counts)))
