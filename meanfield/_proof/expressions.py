"""Real functions of a few variables, as expressions with exact rational coefficients.

Sums and products are kept in a normal form, and equal expressions are one object. So terms that
cancel do so exactly, where intervals would add their widths.
"""

import itertools
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, ClassVar

_MOST_BITS = 4096  # a longer coefficient takes no further part in exact arithmetic

# Values that are rational, and that a drift may need exactly on the boundary.
_ODD = ("asin", "asinh", "atan", "atanh", "cbrt", "expm1", "log1p", "sin", "sinh", "tanh")
_KNOWN = {(name, 0): 0 for name in _ODD} | {("exp", 0): 1, ("cos", 0): 1, ("log", 1): 0}
_RATIONAL: dict[str, Callable] = {
    "abs": abs,
    "max": max,
    "step": lambda u: int(u > 0),
    "kink": lambda u: int(u > 0),
    "defined": lambda u: 1,
    "reciprocal": lambda u: 1 / u if u else None,
    "power": lambda u, v: u if u == 1 or (u == 0 and v > 0) else None,
}


class Expression:
    """The function `name` of the `operands`.

    The `data` of a "sum" is its constant and then its coefficients, that of a "product" its powers,
    and that of a "variable" its index. The other names are those of `functions.py`.
    """

    __slots__ = ("__weakref__", "data", "name", "operands", "serial")
    _known: ClassVar[weakref.WeakValueDictionary] = weakref.WeakValueDictionary()
    _serials = itertools.count()  # an operand is always older than its result

    name: str
    operands: tuple["Expression", ...]
    data: Any
    serial: int

    def __new__(cls, name: str, operands: tuple = (), data: Any = None) -> "Expression":
        if (self := cls._known.get(key := (name, operands, data))) is None:
            self = cls._known[key] = super().__new__(cls)
            self.name, self.operands, self.data = key
            self.serial = next(cls._serials)
        return self

    @property
    def value(self) -> Fraction | None:
        """If it is a rational number."""
        return self.data[0] if self.name == "sum" and not self.operands else None

    @property
    def terms(self) -> dict["Expression", Fraction]:
        """The coefficient of each term, where the constant is that of `ONE`."""
        if self.name != "sum":
            return {self: Fraction(1)}
        return {term: c for term, c in zip((ONE, *self.operands), self.data) if c}

    @property
    def monomial(self) -> tuple[Fraction, dict["Expression", int]]:
        """A coefficient, and the power of each factor. A sum among those has a first term of 1."""
        terms = self.terms
        term, coefficient = next(iter(terms.items()), (ONE, Fraction(0)))
        if len(terms) > 1:
            return coefficient, {_sum({t: c / coefficient for t, c in terms.items()}): 1}
        if term.name == "product":
            return coefficient, dict(zip(term.operands, term.data))
        return coefficient, {} if term is ONE else {term: 1}

    def __add__(self, other: Any) -> "Expression":
        return combination([(1, self), (1, number(other))])

    def __sub__(self, other: Any) -> "Expression":
        return combination([(1, self), (-1, number(other))])

    def __rsub__(self, other: Any) -> "Expression":
        return number(other) - self

    def __neg__(self) -> "Expression":
        return combination([(-1, self)])

    def __mul__(self, other: Any) -> "Expression":
        other = number(other)
        for a, b in [(self, other), (other, self)]:
            if a.value is not None:
                return combination([(a.value, b)])
        (first, powers), (second, more) = self.monomial, other.monomial
        powers |= {factor: powers.get(factor, 0) + k for factor, k in more.items()}
        return combination([(first * second, product(powers))])

    def __truediv__(self, other: Any) -> "Expression":
        other = number(other)
        if self.name == "exp" and all(term.name == "exp" for term in other.terms):
            # A softmax. Its shift by the greatest exponent cancels, and with it a kink at each tie.
            shifted = [(c, term.operands[0] - self.operands[0]) for term, c in other.terms.items()]
            return combination((c, apply("exp", u)) for c, u in shifted) ** -1
        return self * other**-1

    def __pow__(self, exponent: Any) -> "Expression":
        if (k := number(exponent).value) is None or k.denominator > 1:
            return apply("power", self, exponent)
        if k < 0:
            scale, powers = self.monomial
            inverse = product({apply("reciprocal", factor): j for factor, j in powers.items()})
            return (apply("reciprocal", scale) * inverse) ** -k
        if k <= 1:
            return self if k else ONE
        half = self ** (k // 2)
        return half * half * self ** (k % 2)

    __radd__, __rmul__ = __add__, __mul__


ZERO, ONE = (Expression("sum", (), (Fraction(k),)) for k in (0, 1))


def variable(index: int) -> Expression:
    return Expression("variable", (), index)


def number(value: Any) -> Expression:
    """A float stands for the rational number that it is."""
    if isinstance(value, Expression):
        return value
    value = value.item() if hasattr(value, "item") else value
    if value != value:
        return Expression("undefined")
    if abs(value) == float("inf"):
        return Expression("infinity") * (1 if value > 0 else -1)
    return Expression("sum", (), (Fraction(value),))


def _by_age(items: Mapping[Expression, Any]) -> tuple[tuple, tuple]:
    kept = sorted((key for key in items if items[key]), key=lambda key: key.serial)
    return tuple(kept), tuple(items[key] for key in kept)


def _sum(terms: dict[Expression, Fraction]) -> Expression:
    constant = terms.pop(ONE, Fraction(0))
    operands, coefficients = _by_age(terms)
    if not constant and coefficients == (1,):
        return operands[0]
    return Expression("sum", operands, (constant, *coefficients))


def combination(parts: Iterable[tuple[Any, Expression]]) -> Expression:
    """Σ coefficient·expression."""
    terms: dict[Expression, Fraction] = {}
    for scale, part in parts:
        for term, coefficient in part.terms.items():
            terms[term] = terms.get(term, 0) + scale * coefficient
    for term, c in list(terms.items()):
        if c.numerator.bit_length() + c.denominator.bit_length() > _MOST_BITS:
            terms[term] -= c
            long = product(term.monomial[1] | {Expression("long", (), (c, term)): 1})
            terms[long] = terms.get(long, Fraction(0)) + 1
    return _sum(terms)


def product(powers: Mapping[Expression, int]) -> Expression:
    """Of factors as `monomial` gives them."""
    operands, exponents = _by_age(powers)
    if sum(exponents) <= 1:
        return operands[0] if operands else ONE
    return Expression("product", operands, exponents)


def apply(name: str, *arguments: Any) -> Expression:
    operands = tuple(map(number, arguments))
    values = [operand.value for operand in operands]
    if name == "select" and (values[0] is not None or operands[1] is operands[2]):
        return operands[1 if values[0] else 2]
    if None not in values:
        exact = _RATIONAL[name](*values) if name in _RATIONAL else _KNOWN.get((name, *values))  # type: ignore[arg-type]
        if exact is not None:
            return number(exact)
    return Expression(name, operands)


def in_order(results: Iterable[Expression]) -> list[Expression]:
    """These and all that they are made of, each after its operands."""
    seen, waiting = set(), list(results)
    while waiting:
        if (expression := waiting.pop()) not in seen:
            seen.add(expression)
            waiting.extend(expression.operands)
    return sorted(seen, key=lambda expression: expression.serial)


def rebuilt(results: Sequence[Expression], change: Callable[[Expression], Expression]) -> list:
    """The expressions with `change` made to every part, from the innermost outward."""
    new: dict[Expression, Expression] = {}
    for old in in_order(results):
        operands = [new[operand] for operand in old.operands]
        if all(a is b for a, b in zip(operands, old.operands)):
            part = old
        elif old.name == "sum":
            part = combination(zip(old.data, [ONE, *operands]))
        elif old.name == "product":
            part = ONE
            for factor, k in zip(operands, old.data):
                part *= factor**k
        elif old.name in ("reciprocal", "power"):
            part = operands[0] ** (*operands, -1)[1]
        else:
            part = apply(old.name, *operands)
        new[old] = change(part)
    return [new[result] for result in results]


def substituted(results: Sequence[Expression], values: Mapping[Expression, Expression]) -> list:
    return rebuilt(results, lambda part: values.get(part, part))
