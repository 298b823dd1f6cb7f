"""What a proof knows of each elementary function: its range, its slopes and its inverse."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import intervals as iv
from .expressions import ONE, ZERO, Expression, apply, combination, in_order, product
from .intervals import EVERYTHING, NOT_NEGATIVE, Interval

_HALF = Fraction(1, 2)
_UNIT = Interval(-1.0, 1.0)


class Function(NamedTuple):
    """A condition is a function too, whose values are 0 and 1."""

    # Its range, over the part of the operands where it is defined.
    enclose: Callable[..., Interval]
    # From the expression and its operands, the slope in each operand.
    slopes: Callable[..., Sequence] = lambda *_: ()
    # From an interval for the result and for each operand, what each operand must then lie in.
    invert: Callable[..., Sequence[Interval]] | None = None
    # Whether it may be undefined or infinite, somewhere in the operands.
    fails: Callable[..., Any] | None = None


def _increasing(
    function: Callable, slope: Callable, inverse: str | None = None, domain: Interval = EVERYTHING
) -> Function:
    """One that is 0 at 0."""

    def enclose(u: Interval) -> Interval:
        return iv.increasing(function, Interval(*(np.clip(end, *domain) for end in u)))

    def invert(z: Interval, u: Interval) -> list[Interval]:
        return [FUNCTIONS[inverse].enclose(z) if inverse else domain]

    def fails(u: Interval) -> Any:
        return (u.lower <= domain.lower) | (u.upper >= domain.upper)

    return Function(
        enclose, lambda z, u: [slope(z, u)], invert, None if domain is EVERYTHING else fails
    )


def _truth(surely: Any, possibly: Any) -> Interval:
    return Interval(np.where(surely, 1.0, 0.0), np.where(possibly | surely, 1.0, 0.0))


def _either_sign(size: Interval, u: Interval) -> Interval:
    """The points of `u` whose absolute value is in `size`."""
    above, below = iv.meet(u, size), iv.meet(u, iv.negative(size))
    return iv.where(above.is_empty, below, iv.where(below.is_empty, above, iv.hull(above, below)))


def whole_power(k: int) -> Function:
    def invert(z: Interval, u: Interval) -> list[Interval]:
        root = partial(iv.power, exponent=iv.around(Fraction(1, k)))
        if k % 2 == 0:
            return [_either_sign(root(z), u)]
        return [iv.subtract(root(z), root(iv.negative(z)))]

    return Function(partial(iv.whole_power, exponent=k), invert=invert)


def _invert_power(z: Interval, u: Interval, v: Interval) -> list[Interval]:
    return [iv.where(v.holds_zero, NOT_NEGATIVE, iv.power(z, iv.reciprocal(v))), EVERYTHING]


def _share(a: Interval, b: Interval) -> Interval:
    """a / (a + b). In the second form each stands once, so its range is exact."""
    once = iv.reciprocal(iv.add(iv.ONE, iv.solve(b, a)))
    return iv.meet(iv.multiply(a, iv.reciprocal(iv.add(a, b))), once)


def _invert_share(z: Interval, a: Interval, b: Interval) -> list[Interval]:
    rest = iv.subtract(iv.ONE, z)
    return [iv.solve(iv.multiply(z, b), rest), iv.solve(iv.multiply(rest, a), z)]


def _invert_max(z: Interval, a: Interval, b: Interval) -> list[Interval]:
    return [
        Interval(np.where(other.upper < z.lower, z.lower, -np.inf), z.upper) for other in (b, a)
    ]


def _select(condition: Interval, a: Interval, b: Interval) -> Interval:
    return iv.where(condition.lower > 0, a, iv.where(condition.upper < 1, b, iv.hull(a, b)))


def _invert_select(z: Interval, condition: Interval, a: Interval, b: Interval) -> list[Interval]:
    """Nothing is asked of a branch, for the one that is not taken may be undefined."""
    return [Interval(1.0 * iv.meet(z, b).is_empty, 1.0 - iv.meet(z, a).is_empty)]


def _jump(condition: Expression, a: Expression, b: Expression) -> Expression:
    """a − b, or zero if that has the tested quantity as a factor, as in `where(x > 0, x, 0)`."""
    tests = [term for term in condition.terms if term is not ONE]
    if len(tests) == 1 and tests[0].name == "step":
        tested = tests[0].operands[0].monomial[1]
        if tested and tested.keys() <= (a - b).monomial[1].keys():
            return ZERO
    return a - b


FUNCTIONS: dict[str, Function] = {
    "add": Function(iv.add, invert=lambda z, a, b: [iv.subtract(z, b), iv.subtract(z, a)]),
    "negative": Function(iv.negative, invert=lambda z, u: [iv.negative(z)]),
    "multiply": Function(iv.multiply, invert=lambda z, a, b: [iv.solve(z, b), iv.solve(z, a)]),
    "reciprocal": Function(
        iv.reciprocal,
        lambda z, u: [-z * z],
        lambda z, u: [iv.reciprocal(z)],
        lambda u: u.holds_zero,
    ),
    "share": Function(
        _share,
        lambda z, a, b: [apply("share", b, a) / (a + b), -z / (a + b)],
        _invert_share,
        lambda a, b: iv.add(a, b).holds_zero,
    ),
    "power": Function(
        iv.power,
        lambda z, u, v: [v * u ** (v - 1), z * apply("log", u)],
        _invert_power,
        lambda u, v: (u.lower < 0) | ((u.lower == 0) & (v.lower <= 0)),
    ),
    "exp": Function(iv.exp, lambda z, u: [z], lambda z, u: [iv.log(z)]),
    "log": Function(iv.log, lambda z, u: [u**-1], lambda z, u: [iv.exp(z)], lambda u: u.lower <= 0),
    "expm1": _increasing(np.expm1, lambda z, u: apply("exp", u), "log1p"),
    "log1p": _increasing(np.log1p, lambda z, u: (1 + u) ** -1, "expm1", Interval(-1.0, np.inf)),
    "tanh": _increasing(np.tanh, lambda z, u: 1 - z * z, "atanh"),
    "atanh": _increasing(np.arctanh, lambda z, u: (1 - u * u) ** -1, "tanh", _UNIT),
    "sinh": _increasing(np.sinh, lambda z, u: (1 + z * z) ** _HALF, "asinh"),
    "asinh": _increasing(np.arcsinh, lambda z, u: (1 + u * u) ** -_HALF, "sinh"),
    "atan": _increasing(np.arctan, lambda z, u: (1 + u * u) ** -1),
    "asin": _increasing(np.arcsin, lambda z, u: (1 - u * u) ** -_HALF, domain=_UNIT),
    "cbrt": _increasing(np.cbrt, lambda z, u: z**-2 / 3),
    "sin": Function(iv.sine, lambda z, u: [apply("cos", u)]),
    "cos": Function(partial(iv.sine, quarter_turns=1), lambda z, u: [-apply("sin", u)]),
    # At a kink, the slope may be any between those of its two sides.
    "kink": Function(lambda u: _truth(u.lower >= 0, u.upper > 0)),
    "abs": Function(
        iv.absolute, lambda z, u: [2 * apply("kink", u) - 1], lambda z, u: [_either_sign(z, u)]
    ),
    "max": Function(iv.maximum, lambda z, a, b: [k := apply("kink", a - b), 1 - k], _invert_max),
    # At a jump, it may be any at all.
    "jump": Function(lambda c: iv.where(c.lower < c.upper, EVERYTHING, iv.ZERO)),
    "step": Function(lambda u: _truth(u.lower > 0, u.upper > 0), lambda z, u: [apply("jump", z)]),
    "defined": Function(lambda u: iv.ONE, lambda z, u: [apply("jump", z)]),
    "select": Function(_select, invert=_invert_select),
    "infinity": Function(lambda: Interval(np.finfo(float).max, np.inf)),
    "undefined": Function(lambda: EVERYTHING, fails=lambda: True),
}
TESTS = FUNCTIONS["step"], FUNCTIONS["defined"]


def jacobian(results: Sequence[Expression], unknowns: Sequence[Expression]) -> list[Expression]:
    """Its entries by rows. Over a box they hold every difference quotient, across kinks too."""
    gradients: dict[Expression, dict[Expression, Expression]] = {u: {u: ONE} for u in unknowns}
    for part in in_order(results):
        inner = [gradients.get(operand, {}) for operand in part.operands]
        if not (moving := dict.fromkeys(u for gradient in inner for u in gradient)):
            continue
        if part.name == "select":
            condition, jump = part.operands[0], _jump(*part.operands)
            changes = {u: [gradient.get(u, ZERO) for gradient in inner] for u in moving}
            gradients[part] = {
                u: apply("select", condition, da, db) + jump * dc
                for u, (dc, da, db) in changes.items()
            }
        else:
            pairs = list(zip(_slopes(part), inner, strict=True))
            gradients[part] = {
                u: combination((1, slope * g[u]) for slope, g in pairs if u in g) for u in moving
            }
    return [gradients.get(result, {}).get(u, ZERO) for result in results for u in unknowns]


def _slopes(part: Expression) -> Sequence:
    if part.name == "sum":
        return [ONE * coefficient for coefficient in part.data[1:]]
    if part.name == "product":
        powers = dict(zip(part.operands, part.data))
        return [product(powers | {factor: k - 1}) * k for factor, k in powers.items()]
    return FUNCTIONS[part.name].slopes(part, *part.operands)
