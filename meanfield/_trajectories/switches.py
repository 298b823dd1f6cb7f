"""Where a function jumps, read from the comparisons and roundings in its trace.

An adaptive solver can step clean over a short pulse, and the derivative of its steps knows nothing
of the time of a jump. Both need the jumps located.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from .._numerics.arrays import EPS, finite_or_zero

# t ↦ (discrete outcomes, for each the continuous quantity that decides it)
Switches = Callable[[Array], tuple[Array, Array]]


def switches(function: Callable[[Array], Any], t: Array, kinks: bool = True) -> tuple[Array, Array]:
    """The switches of `function` at `t`. The first is a dummy, so that there is always one."""
    found: list[tuple[Any, Any]] = [(0.0, 0.0)]
    _interpret(jax.make_jaxpr(function)(t), [t], found, kinks)
    pairs = [jnp.stack(jnp.broadcast_arrays(*pair)).reshape(2, -1) for pair in found]
    outcomes, deciders = jnp.concatenate(pairs, axis=1).astype(float)
    return lax.stop_gradient(finite_or_zero(outcomes)), deciders


def _interpret(traced: Any, inputs: Sequence, found: list, kinks: bool) -> list:
    """Evaluate a jaxpr, noting each operation whose result is not smooth in its operands."""
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs]))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        args, name = [read(var) for var in eqn.invars], eqn.primitive.name
        if name == "jit" and "searchsorted" in eqn.params["name"]:
            gaps = jnp.ravel(args[1])[:, None] - args[0]
            found.extend([(gaps > 0, gaps), (gaps >= 0, gaps)])
        if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
            outs = _interpret(inner, args, found, kinks)
        else:
            outs = eqn.primitive.bind(*args, **eqn.params)
            outs = outs if eqn.primitive.multiple_results else [outs]
            smooth = not kinks and name in ("max", "min", "abs")
            if not smooth and any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in eqn.invars):
                found.extend(_switches_of(name, args, outs))
        known.update(zip(eqn.outvars, outs))
    return [read(var) for var in jaxpr.outvars]


def _switches_of(name: str, args: list, outs: list) -> list[tuple[Any, Any]]:
    if name in ("lt", "le", "gt", "ge"):
        return [(outs[0], args[0] - args[1])]
    if name in ("max", "min"):
        return [(args[0] > args[1], args[0] - args[1])]
    if name in ("sign", "abs"):
        return [(jnp.sign(args[0]), args[0])]
    if name == "rem":
        return [(jnp.round((args[0] - outs[0]) / args[1]), args[0] / args[1])]
    if name in ("floor", "ceil", "round"):
        return [(outs[0], args[0])]
    integers = [out for out in outs if jnp.issubdtype(out.dtype, jnp.integer)]
    return [(out, args[0] if name == "convert_element_type" else 0.0) for out in integers]


def first_jump(switches: Switches, start: Array, end: Array) -> tuple[Array, Array]:
    """The two sides of the first jump after `start`, or `end` twice if there is none by then."""
    initial = switches(start)[0]

    def apart(sides: tuple[Array, Array]) -> Array:
        return sides[1] - sides[0] > EPS * jnp.maximum(jnp.abs(sides[1]), end - start)

    def halve(sides: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = sides[0] + (sides[1] - sides[0]) / 2
        same = jnp.all(switches(middle)[0] == initial)
        return jnp.where(same, middle, sides[0]), jnp.where(same, sides[1], middle)

    smooth = jnp.all(switches(end)[0] == initial)
    return lax.while_loop(apart, halve, (jnp.where(smooth, end, start), end))


def jump_shift(switches: Switches, before: Array, after: Array) -> Array:
    """Zero, with the derivative of the jump's time in whatever the function depends on."""
    (outcomes, deciders), (_, slopes) = jax.jvp(switches, (before,), (jnp.ones(()),))
    slopes = lax.stop_gradient(slopes)
    moved = (outcomes != switches(after)[0]) & (slopes != 0) & jnp.isfinite(deciders)
    shifts = (lax.stop_gradient(deciders) - deciders) / jnp.where(moved, slopes, 1.0)
    return jnp.where(moved, shifts, 0.0)[jnp.argmax(moved)]


def saltation(field: Callable[[Array], Array], x: Array, y: Array) -> Array:
    """Zero, with the derivative that a step from `x` to `y` lacks if the drift jumps on the way.

    Crossing later by dt means following the first drift for that much longer.
    """
    if jax.eval_shape(lambda x: switches(field, x, kinks=False), x)[0].size == 1:
        return jnp.zeros_like(x)
    start, chord = lax.stop_gradient((x, y - x))

    def on_chord(s: Array) -> tuple[Array, Array]:
        return lax.stop_gradient(switches(field, start + s * chord, kinks=False))

    before, after = first_jump(on_chord, jnp.zeros(()), jnp.ones(()))
    first, second = lax.stop_gradient([field(start + s * chord) for s in (before, after)])
    crossed = on_chord(before)[0] != on_chord(after)[0]

    def deciders(x: Array) -> Array:
        return switches(field, x, kinks=False)[1]

    values, rates = jax.jvp(deciders, (x + before * chord,), (first,))
    rates = lax.stop_gradient(rates)
    crossed &= (rates != 0) & jnp.isfinite(rates) & jnp.isfinite(values)
    i = jnp.argmax(crossed)
    delay = (lax.stop_gradient(values[i]) - values[i]) / jnp.where(crossed[i], rates[i], 1.0)
    return jnp.where(crossed[i], finite_or_zero(first - second), 0.0) * jnp.where(
        crossed[i], delay, 0.0
    )
