"""Parameters that vary in time, and the times at which they jump.

An adaptive solver can step clean over a short pulse. So the schedule's own comparisons and
roundings are read from its trace, and no step crosses a time at which one of them changes.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from .._errors import ModelError
from .._model.base import Model
from .._model.params import Params, shaped_like, unknown
from .._model.tracing import call_for_array
from .._numerics.arrays import EPS, finite_or_zero

Schedule = Mapping[str, Callable[[Array], Any]]
# t ↦ (discrete outcomes, for each the continuous quantity that decides it)
Switches = Callable[[Array], tuple[Array, Array]]


def check_schedule(model: Model, schedule: Any) -> None:
    if not isinstance(schedule, Mapping):
        raise ModelError("schedule must be a dictionary such as {'arrival': lambda t: 1 + t}.")
    for name, function in schedule.items():
        if name not in model.params:
            raise ModelError(unknown("parameter", name, model.params))
        if not callable(function):
            raise ModelError(f"The schedule of {name!r} must be a function of the time.")


def values_at(model: Model, schedule: Schedule, t: Array) -> Params:
    values = Params()
    for name, function in schedule.items():
        label = f"The schedule of {name!r}"
        values[name] = shaped_like(model.params[name], call_for_array(function, label, t), name)
    return values


def model_at(model: Model, schedule: Schedule, t: Array) -> Model:
    return model._with(values_at(model, schedule, t)) if schedule else model


def switches(model: Model, schedule: Schedule, t: Array) -> tuple[Array, Array]:
    traced = jax.make_jaxpr(lambda t: values_at(model, schedule, t))(t)
    found: list[tuple[Any, Any]] = [(0.0, 0.0)]
    _interpret(traced, [t], found)
    pairs = [jnp.stack(jnp.broadcast_arrays(*pair)).reshape(2, -1) for pair in found]
    outcomes, deciders = jnp.concatenate(pairs, axis=1).astype(float)
    return lax.stop_gradient(finite_or_zero(outcomes)), deciders


def _interpret(traced: Any, inputs: Sequence, found: list) -> list:
    """Evaluate a jaxpr, noting each operation whose result is not smooth in its operands."""
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs]))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        args, name = [read(var) for var in eqn.invars], eqn.primitive.name
        if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            outs = _interpret(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], args, found)
        else:
            outs = eqn.primitive.bind(*args, **eqn.params)
            outs = outs if eqn.primitive.multiple_results else [outs]
            if any(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in eqn.invars):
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
    """Zero, with the derivative of the jump's time in whatever the schedule depends on."""
    (outcomes, deciders), (_, slopes) = jax.jvp(switches, (before,), (jnp.ones(()),))
    slopes = lax.stop_gradient(slopes)
    moved = (outcomes != switches(after)[0]) & (slopes != 0) & jnp.isfinite(deciders)
    shifts = (lax.stop_gradient(deciders) - deciders) / jnp.where(moved, slopes, 1.0)
    return jnp.where(moved, shifts, 0.0)[jnp.argmax(moved)]
