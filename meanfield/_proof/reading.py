"""From a function that JAX can trace to exact expressions. Loops are unrolled.

A value is an array of expressions or, while it is known exactly, an ordinary array. Rules for
derivatives that the function carries are not used, so none needs to be trusted.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, partial, reduce
from typing import Any, NoReturn

import jax
import numpy as np

from .. import _limits as limits
from .._compat import primitives
from .._compat.jaxprs import Traced
from .._errors import ModelError
from .._model.dynamics import Dynamics
from .._numerics.program import Code, Operation
from .expressions import Expression, apply, number, variable
from .intervals import Interval
from .tape import Tape


def _min(a: Expression, b: Expression) -> Expression:
    return -apply("max", -a, -b)


def _equal(a: Expression, b: Expression) -> Expression:
    if a is b:  # the test for NaN
        return apply("defined", a)
    return 1 - apply("step", apply("abs", a - b))


_NAMED = "abs asin asinh atan atanh cbrt cos exp expm1 log log1p max sin sinh tanh"
_ENTRYWISE: dict[str, Callable] = {name: partial(apply, name) for name in _NAMED.split()} | {
    "add": lambda a, b: a + b,
    "add_any": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "neg": lambda u: -u,
    "square": lambda u: u * u,
    "sqrt": lambda u: u ** Fraction(1, 2),
    "rsqrt": lambda u: u ** Fraction(-1, 2),
    "exp2": lambda u: number(2) ** u,
    "logistic": lambda u: apply("share", 1, apply("exp", -u)),
    "tan": lambda u: apply("sin", u) / apply("cos", u),
    "acos": lambda u: 2 * apply("atan", 1) - apply("asin", u),
    "acosh": lambda u: apply("log", u + (u * u - 1) ** Fraction(1, 2)),
    "log2": lambda u: apply("log", u) / apply("log", 2),
    "polynomial": lambda u, *rising: reduce(lambda total, c: total * u + c, rising[::-1]),
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda u: 1 - u * u,
    "cosh": lambda u: 1 + 2 * apply("sinh", u / 2) ** 2,
    "min": _min,
    "clamp": lambda low, u, high: _min(apply("max", low, u), high),
    "sign": lambda u: apply("step", u) - apply("step", -u),
    "gt": lambda a, b: apply("step", a - b),
    "lt": lambda a, b: apply("step", b - a),
    "ge": lambda a, b: 1 - apply("step", b - a),
    "le": lambda a, b: 1 - apply("step", a - b),
    "eq": _equal,
    "ne": lambda a, b: 1 - _equal(a, b),
    "is_finite": partial(apply, "defined"),
    "and": _min,
    "or": partial(apply, "max"),
    "not": lambda u: 1 - u,
}
_NOT_ON_INTEGERS = ("div", "and", "or", "not")  # there they round, or work on bits
# The operation that each of these repeats, and for a reduction its result on nothing.
_REDUCTIONS = {"sum": ("add", 0), "prod": ("mul", 1), "and": ("and", 1), "or": ("or", 0)}
_REDUCTIONS |= {"max": ("max", -np.inf), "min": ("min", np.inf)}  # type: ignore[dict-item]
_SCATTERS = ("add", "sub", "mul", "min", "max")
_EXACT = {*primitives.WHOLE, *primitives.MOVES, "select_n", "sort"}  # on known numbers
_DECISIONS = ("eq", "ge", "gt", "le", "lt", "ne", "sign")


class Disputed(Exception):
    """A comparison of constants has one result in exact arithmetic, and another in float64."""


class Unreadable(Exception):
    """Its text names the part of a function that has no expression."""


def read(function: Callable, size: int, constant: Callable = number) -> list[Expression]:
    """The entries of `function`, of a vector of so many variables.

    `constant` gives the expression that a float in it stands for.
    """
    traced, reader = jax.make_jaxpr(lambda x: function(x))(np.zeros(size)), _Reader(constant)
    (result,) = reader.run(traced, [np.array([variable(i) for i in range(size)], object)])
    return list(_expressions(reader.with_constants(result)).ravel())


def _for_proof(function: Callable, size: int) -> list[Expression]:
    try:
        return read(function, size)
    except Unreadable as what:
        raise ModelError(
            f"Interval arithmetic does not cover {what}, so there is no proof. Write the drift "
            f"with other operations, give a reduction, or leave out prove=True."
        ) from None


def read_drift(dynamics: Dynamics) -> list[Expression]:
    return _for_proof(dynamics.plain_drift, dynamics.size)


@np.errstate(all="ignore")
def image(function: Callable, box: Interval) -> Interval:
    """A box that holds the entries of `function`, for every vector in this one."""
    unknowns = [variable(i) for i in range(box.lower.size)]
    try:
        return Tape(_for_proof(function, len(unknowns)), unknowns)(box.at(None))[0].at(0)
    except Disputed as cause:
        raise ModelError(str(cause)) from None


def _expressions(value: Any) -> np.ndarray:
    return _entrywise(number, np.asarray(value))


def _entrywise(function: Callable, *operands: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(operands), 1)(*operands), object)


def _refuse(what: str) -> NoReturn:
    raise Unreadable(what)


def _known(value: np.ndarray, what: str) -> np.ndarray:
    if value.dtype == object:
        _refuse(f"{what} that depends on the state or on a rounded number")
    return value


class _Reader:
    def __init__(self, constant: Callable) -> None:
        self._constant, self._work = constant, 0
        # By the id of each exact array that holds no variable: itself, and its value in float64.
        self._rounded: dict[int, tuple[np.ndarray, Callable[[], Any]]] = {}

    def run(self, traced: Traced, inputs: Sequence) -> list[np.ndarray]:
        code = Code(traced)

        def rule(operation: Operation, *operands: Any) -> list[np.ndarray]:
            types = [code.types[place] for place in operation.outputs]
            self._work += sum(aval.size for aval in types if aval.dtype.kind == "f") + 1
            if self._work > (limit := limits.PROOF_STEPS).most:
                _refuse(f"more numbers to compute than the limit of {limit.most:,}")
            source = code.types[operation.inputs[0]].dtype if operands else None
            given = [np.asarray(v) for v in operands]
            results = [np.asarray(v) for v in self._apply(operation, given, source, types)]
            self._follow_floats(operation, given, results)
            return results

        return [np.asarray(result) for result in code.run(inputs, rule)]

    def with_constants(self, value: np.ndarray) -> np.ndarray:
        if value.dtype.kind in "biu" or self._constant is number:
            return value
        return _entrywise(lambda v: self._constant(float(v)) if isinstance(v, float) else v, value)

    def _follow_floats(self, operation: Operation, operands: list, results: list) -> None:
        """Note how float64 computes a constant, and raise if it would take another branch."""
        exact = [v for v in operands if v.dtype == object]
        if operation.holds_functions or any(id(v) not in self._rounded for v in exact):
            return
        sources = [self._rounded.get(id(v), (v, v.view))[1] for v in operands]
        in_floats = cache(lambda: operation.on_host(*(source() for source in sources)))
        for k, result in enumerate(results):
            if result.dtype == object:
                self._rounded[id(result)] = result, partial(lambda k: np.asarray(in_floats()[k]), k)
        if exact and operation.name in _DECISIONS:
            pairs = zip(results[0].ravel(), np.ravel(in_floats()[0]).tolist())
            if any(decision.value not in (None, rounded) for decision, rounded in pairs):
                raise Disputed(
                    "A comparison of the parameters is so close that exact arithmetic and float64 "
                    "take different branches. Move a parameter off that tie."
                )

    def _apply(self, operation: Operation, operands: list, source: Any, types: list) -> Sequence:
        name = operation.name
        if name in primitives.CALLS:
            return self.run(operation.functions[0], operands)
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(operation, operands, types)
        if name == "optimization_barrier":
            return operands
        if name in ("broadcast_in_dim", "slice", "squeeze"):  # these copy nothing in NumPy
            return operation.on_host(*operands)
        known = all(operand.dtype != object for operand in operands)
        if name == "convert_element_type":
            return [_converted(operands[0], source, types[0].dtype)]
        if known and (name in _EXACT or all(aval.dtype.kind in "biu" for aval in types)):
            return operation.on_host(*operands)
        if any(aval.dtype.kind in "fc" and aval.dtype != float for aval in types):
            _refuse(f"`{name}` in {types[0].dtype}")
        if name in primitives.MOVES:
            return _moved(operation, operands)
        return [_computed(operation, [*map(self.with_constants, operands)], types[0].dtype)]

    def _scan(self, operation: Operation, operands: list, types: list) -> list:
        fixed, carry, rows = operation.scan_operands(operands, types)
        (body,), count = operation.functions, len(carry)
        stacks = [np.empty(aval.shape, object) for aval in types[count:]]
        for i in range(operation.length)[:: -1 if operation.reverse else 1]:
            results = self.run(body, [*fixed, *carry, *(row[i] for row in rows)])
            carry = results[:count]
            for stack, result in zip(stacks, results[count:]):
                stack[i, ...] = result
        return [*carry, *stacks]

    def _while(self, operation: Operation, operands: list, types: list) -> list:
        (test, body), (tested, read, carry) = (
            operation.functions,
            operation.while_operands(operands),
        )
        while _known(self.run(test, [*tested, *carry])[0], "a `while` loop with a length"):
            carry = self.run(body, [*read, *carry])
        return carry

    def _cond(self, operation: Operation, operands: list, types: list) -> list:
        if operands[0].dtype != object:
            return self.run(operation.functions[int(operands[0])], operands[1:])
        cases = [self.run(branch, operands[1:]) for branch in operation.functions]
        return [_entrywise(_choice, *map(_expressions, (operands[0], *c))) for c in zip(*cases)]


def _converted(value: np.ndarray, source: np.dtype, target: np.dtype) -> np.ndarray:
    if value.dtype != object:
        return value.astype(target)
    if target.kind == "b":
        return _entrywise(_ENTRYWISE["ne"], _expressions(value), _expressions(0))
    if not (target == np.float64 or (source.kind in "biu" and target.kind == "i")):
        _refuse(f"a conversion from {source} to {target} (`convert_element_type`)")
    return value


def _choice(index: Expression, *cases: Expression) -> Expression:
    if len(cases) == 2:
        return apply("select", index, cases[1], cases[0])
    return apply("select", apply("step", index), _choice(index - 1, *cases[1:]), cases[0])


def _moved(operation: Operation, operands: list) -> list:
    """Run the operation on the entries' numbers, and see where each goes."""
    moving, numbered = range(len(operands))[primitives.MOVES[operation.name]], []
    entries: list = []
    for k, operand in enumerate(operands):
        if k in moving:
            numbered.append(np.arange(operand.size).reshape(operand.shape) + float(len(entries)))
            entries.extend(operand.ravel())
        else:
            numbered.append(_known(operand, f"an index of `{operation.name}`"))
    table = np.array([*entries, np.nan if (fill := operation.fill_value) is None else fill], object)
    results = operation.filling(np.nan).on_host(*numbered)
    return [table[np.nan_to_num(places, nan=-1).astype(int)] for places in results]


def _computed(operation: Operation, operands: list, dtype: np.dtype) -> np.ndarray:
    name = operation.name
    family, _, member = name.replace("cum", "cum_").partition("_")
    if family == "scatter" and member in _SCATTERS:
        return _scattered(operation, _ENTRYWISE[member], *operands)
    operands = [_expressions(operand) for operand in operands]
    if name in _ENTRYWISE and not (name in _NOT_ON_INTEGERS and dtype.kind in "iu"):
        return _entrywise(_ENTRYWISE[name], *operands)
    if name == "select_n":
        return _entrywise(_choice, *operands)
    if name == "integer_pow":
        return _entrywise(lambda u: u**operation.exponent, *operands)
    if name == "dot_general":
        return _contracted(*operands, *operation.dimension_numbers)  # type: ignore[call-arg]
    if family in ("reduce", "cum") and member in _REDUCTIONS:
        pairwise, nothing = _REDUCTIONS[member]
        (value,), combine = operands, np.frompyfunc(_ENTRYWISE[pairwise], 2, 1)
        if family == "cum":
            flip = partial(np.flip, axis=operation.axis if operation.reverse else ())
            return flip(combine.accumulate(flip(value), operation.axis))
        start = {} if value.size else {"initial": number(nothing)}
        axes = sorted(operation.axes, reverse=True)
        return reduce(lambda v, axis: combine.reduce(v, axis, **start), axes, value)  # type: ignore[call-overload]
    _refuse(f"the operation `{operation.name}`")


def _contracted(a: np.ndarray, b: np.ndarray, summed: tuple, batched: tuple) -> np.ndarray:
    first, second = list(range(a.ndim)), list(range(a.ndim, a.ndim + b.ndim))
    for i, j in [*zip(*summed), *zip(*batched)]:
        second[j] = i
    own = [axis for axis in first + second if (axis in first) != (axis in second)]
    return np.einsum(a, first, b, second, [*batched[0], *own])


def _scattered(
    operation: Operation, combine: Callable, target: np.ndarray, index: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """Its transpose gathers, for each update, the number of the entry that it goes to."""
    index = _known(index, f"an index of `{operation.name}`")
    spread = partial(operation.as_scatter_add, np.zeros(target.shape), index)
    numbers = np.arange(1.0, target.size + 1).reshape(target.shape)
    (places,) = jax.vjp(spread, np.zeros(new.shape))[1](numbers)
    result = _expressions(target).ravel().copy()
    for place, update in zip(np.ravel(places).astype(int), _expressions(new).ravel()):
        if place:
            result[place - 1] = combine(result[place - 1], update)
    return result.reshape(target.shape)
