"""Where a function is not smooth, read from the comparisons, roundings and kinks in its trace.

Each such switch has a smooth argument z, and its result depends only on the cell that z lies in:
which side of zero, or between which integers. With every cell held fixed, the function is smooth.
"""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compat import primitives
from ..._compat.jaxprs import Traced
from ..._numerics.arrays import EPS, finite_or_zero, select
from ..._numerics.program import Code, Operation, Rule
from .loops import may_jump, unrolled

# A longer maximum of the state mostly guards against rounding errors, and is left to error control.
_MOST_KINKS = 64
LEAST_JUMP = 1e-6  # of the size of a function: a square root rises by 1e-8 within one rounding
_MOST_RANKED = 16  # entries of an argmax, which has a switch for each pair
_MOST_NESTED = 2  # loops within loops that are unrolled


def _positive(z: Array) -> Array:
    return z > 0


def _not_negative(z: Array) -> Array:
    return z >= 0


def _sign(z: Array) -> Array:
    return jnp.where(z == 0, 0.0, jnp.where(z < 0, -1.0, 1.0))


def _reversed(a: Array, b: Array) -> Array:
    return b - a


class Switch(NamedTuple):
    argument: Callable  # z, from the operands
    cell: Callable  # from z; it never falls as z rises
    result: Callable = lambda cell, *_: cell  # from the cell and the operands
    jumps: bool = True  # else it is a kink


_SWITCHES = {
    "gt": Switch(operator.sub, _positive),
    "ge": Switch(operator.sub, _not_negative),
    "lt": Switch(_reversed, _positive),
    "le": Switch(_reversed, _not_negative),
    "eq": Switch(operator.sub, _sign, lambda cell, *_: cell == 0),
    "ne": Switch(operator.sub, _sign, lambda cell, *_: cell != 0),
    "sign": Switch(jnp.asarray, _sign),
    "floor": Switch(jnp.asarray, jnp.floor),
    "ceil": Switch(jnp.asarray, jnp.ceil),
    "round": Switch(jnp.asarray, jnp.round),
    "rem": Switch(operator.truediv, jnp.trunc, lambda cell, a, b: a - cell * b),
    "max": Switch(operator.sub, _not_negative, jnp.where, False),
    "min": Switch(_reversed, _not_negative, jnp.where, False),
    "abs": Switch(jnp.asarray, _not_negative, lambda cell, a: jnp.where(cell, a, -a), False),
}
_ROUNDINGS = (jnp.floor, jnp.ceil, jnp.round, jnp.trunc)


def _with_ties(switch: Switch, at_a_tie: bool) -> Switch:
    """In x <= x.min() the least entry stays on the surface, so a tie keeps its own result."""
    return switch._replace(result=lambda c, a, b: jnp.where(a == b, at_a_tie, switch.result(c) > 0))


_AT_A_TIE = {"eq": True, "ge": True, "le": True, "ne": False, "gt": False, "lt": False}


def _bump(operation: Operation) -> Switch:
    """Far from its centre, samples show nothing of a bump. So where a function that can make one
    leads to a switch, the run also stops as its operand passes that point."""
    point = primitives.FLAT_FAR_FROM[operation.name]
    return Switch(lambda a: a - point, _positive, lambda _, a: operation(a)[0], False)


def _table_lookup(operation: Operation, types: list) -> Switch:
    with jax.ensure_compile_time_eval():  # on which side of an equal entry it puts a value
        right = np.any(operation(*(np.zeros(t.shape, t.dtype) for t in types))[0])
    return Switch(
        lambda table, value: jnp.asarray(value)[..., None] - table,
        _not_negative if right else _positive,
        lambda cell, *_: cell.sum(axis=-1),
    )


def _ranking(sign: int, size: int) -> Switch:
    first, second = np.triu_indices(size, 1)
    losses = np.eye(size)[second] - np.eye(size)[first]
    return Switch(
        lambda a: sign * (a[first] - a[second]),
        _not_negative,
        lambda cell, a: jnp.argmin(cell @ losses + np.arange(size)[::-1]),
    )


def _switch_of(
    operation: Operation, code: Code, varying: set, on_state: set, selected: set
) -> Switch | None:
    name, operands = operation.name, operation.inputs
    types, result = [code.types[place] for place in operands], code.types[operation.outputs[0]]
    real = [p for p, t in zip(operands, types) if p in varying and t.dtype.kind == "f"]
    if not real or len(set(operands)) < len(operands):  # x != x is the test for NaN
        return None
    if operation.is_table_lookup and len(operands) == 2:
        return _table_lookup(operation, types)
    if name == "convert_element_type" and result.dtype.kind in "iub":
        truth = Switch(jnp.asarray, _sign, _SWITCHES["ne"].result)
        return truth if result.dtype == bool else Switch(jnp.asarray, jnp.trunc)
    if name in ("argmax", "argmin") and types[0].ndim == 1 < types[0].size <= _MOST_RANKED:
        return _ranking(1 if name == "argmax" else -1, types[0].size)
    if name in _AT_A_TIE and on_state.issuperset(operands) and selected.intersection(operands):
        return _with_ties(_SWITCHES[name], _AT_A_TIE[name])
    switch = _SWITCHES.get(name)
    if switch is None or switch.jumps:
        return switch
    if result.size > _MOST_KINKS and operation.outputs[0] in on_state:
        return None
    # At a tie it takes the operand that moves, so max(0, x) has the slope of x there.
    return switch if operands[0] in varying else switch._replace(cell=_positive)


# The cells to use, from the switches' numbers, their arguments, and the cells that those are in.
Hold = Callable[[slice, Array, Array], Array]


def unheld(numbers: slice, z: Array, cells: Array) -> Array:
    return cells


def _find_switches(code: Code, on_state: set) -> dict[int, Switch]:
    """By the place of their result."""
    varying = code.depending_on(code.inputs[-2:])
    operations = [o for o in code.operations if varying.intersection(o.outputs)]
    selected = code.depending_on(
        [p for o in operations if o.name in primitives.ORDER_STATISTICS for p in o.outputs]
    )
    found = {}
    watched: set[int] = set()  # the values that the switches' arguments are computed from
    for operation in reversed(operations):
        switch, place = (
            _switch_of(operation, code, varying, on_state, selected),
            operation.outputs[0],
        )
        if place in watched and operation.name in primitives.FLAT_FAR_FROM:
            switch = _bump(operation) if code.types[place].size <= _MOST_KINKS else None
        if switch:
            found[place] = switch
        if switch or watched.intersection(operation.outputs):
            watched.update(operation.inputs)
    return found


class Switches:
    """The switches of a program whose last two inputs are the time and the state, in one row."""

    def __init__(self, traced: Traced) -> None:
        code = Code(traced, flatten_branches=True)
        for _ in range(_MOST_NESTED):
            code = unrolled(code, code.inputs[-2:])
        self.code = code
        self.found = {}
        on_state = code.depending_on(code.inputs[-1:])
        switches = _find_switches(code, on_state)
        rows: list[tuple] = []
        for operation in code.operations:
            if operation.outputs and (switch := switches.get(place := operation.outputs[0])):
                types = [code.types[operand] for operand in operation.inputs]
                size = jax.eval_shape(lambda *a, s=switch: s.argument(*a), *types).size
                self.found[place] = switch, slice(len(rows), len(rows) + size)
                rows += [(switch.cell, place in on_state, switch.jumps)] * size
        self.size, self._cells = len(rows), np.array([row[0] for row in rows])
        self.cell_widths = np.array([1.0 if row[0] in _ROUNDINGS else np.inf for row in rows])
        self.on_state = np.array([row[1] for row in rows], bool)
        self.jumps = np.array([row[2] for row in rows], bool)
        self.may_slide = self.on_state & self.jumps
        # Those that may jump as the state changes, or as the time does, and are no switches.
        varying = code.depending_on(code.inputs[-2:])
        unread = [o for o in code.operations if not varying.isdisjoint(o.inputs)]
        unseen = [o for o in unread if switches.keys().isdisjoint(o.outputs) and may_jump(o, code)]
        self.unseen_in_time = bool(unseen)
        self.unseen_in_state = any(not on_state.isdisjoint(o.inputs) for o in unseen)

    def cells(self, z: Array) -> Array:
        """The cells that these arguments lie in."""
        cells = jnp.zeros_like(z)
        for cell in dict.fromkeys(self._cells):
            cells = jnp.where(self._cells == cell, cell(z), cells)
        return finite_or_zero(cells)

    def run(
        self, inputs: Sequence, hold: Hold, rule: Rule = Operation.__call__
    ) -> tuple[list, Array, Array]:
        """The program's outputs, with the arguments of the switches and the cells in use."""
        arguments, used = [jnp.zeros(0)], [jnp.zeros(0)]

        def switched(operation: Operation, *operands: Array) -> Sequence:
            if not operation.outputs or operation.outputs[0] not in self.found:
                return rule(operation, *operands)
            switch, numbers = self.found[operation.outputs[0]]
            z = jnp.asarray(switch.argument(*map(jnp.asarray, operands)), float)
            cell = finite_or_zero(switch.cell(lax.stop_gradient(z).ravel()).astype(float))
            arguments.append(z.ravel())
            used.append(hold(numbers, z.ravel(), cell))
            result = switch.result(used[-1].reshape(z.shape), *operands)
            return [result.astype(self.code.types[operation.outputs[0]].dtype)]

        outputs = self.code.run(inputs, switched)
        return outputs, jnp.concatenate(arguments), jnp.concatenate(used)


def is_jump(before: Array, after: Array, typical: Array) -> Array:
    """Whether a function differs on two sides of a point by more than rounding explains."""
    size = jnp.max(finite_or_zero(jnp.abs(jnp.stack([before, after, typical]))))
    return jnp.any(jnp.abs(after - before) > LEAST_JUMP * size)


def bisect(beyond: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """The two sides of a point at which `beyond(t)` turns true, as near as floats allow."""
    least = EPS**2 * (high - low)  # near zero, floats would allow a thousand halvings

    def middle(sides: tuple[Array, Array]) -> Array:
        return sides[0] + (sides[1] - sides[0]) / 2

    def apart(sides: tuple[Array, Array]) -> Array:
        return (sides[0] + least < middle(sides)) & (middle(sides) < sides[1])

    def halve(sides: tuple[Array, Array]) -> tuple[Array, Array]:
        return select(beyond(t := middle(sides)), (sides[0], t), (t, sides[1]))

    return lax.while_loop(apart, halve, (low, high))
