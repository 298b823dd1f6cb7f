"""Interval arithmetic on arrays, rounded outward (Moore, Kearfott and Cloud, 2009).

It runs in NumPy, because XLA reorders and fuses operations. A result is computed to the nearest
float and then moved outward, but never across zero where its sign is certain: so an exact zero
stays one. An end may be infinite. Callers turn NumPy's warnings of that off.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import EPS

# IEEE 754 rounds +, × and ÷ to half a unit in the last place; moving an end is rounded as well.
_ARITHMETIC = 2 * EPS
# No standard binds exp, log, sin and their like. NumPy's builds are tested to 4 units at worst.
_LIBRARY = 32 * EPS
# Every end also moves by this much, which covers a processor that flushes subnormals to zero.
UNDERFLOW = 1e-290
_LARGEST = np.finfo(float).max
_LAST_PHASE = 1e9  # beyond it, a sine is only known to lie between −1 and 1


class Interval(NamedTuple):
    lower: Any
    upper: Any

    def at(self, index: Any) -> "Interval":
        return Interval(self.lower[index], self.upper[index])

    @property
    def centre(self) -> np.ndarray:
        """A point within, which is finite even if an end is not."""
        middle = np.nan_to_num(self.lower / 2 + self.upper / 2, posinf=0.0, neginf=0.0)
        return np.clip(middle, self.lower, self.upper)

    @property
    def radius(self) -> np.ndarray:
        """No point is further than this from the centre."""
        centre = self.centre
        far = np.maximum(self.upper - centre, centre - self.lower)
        return np.where(self.lower == self.upper, 0.0, _up(far))

    @property
    def is_empty(self) -> np.ndarray:
        return self.lower > self.upper

    @property
    def holds_zero(self) -> np.ndarray:
        return (self.lower <= 0) & (self.upper >= 0)

    def within(self, other: "Interval") -> np.ndarray:
        return (self.lower >= other.lower) & (self.upper <= other.upper)


EVERYTHING, NOT_NEGATIVE = Interval(-np.inf, np.inf), Interval(0.0, np.inf)
ZERO, ONE = Interval(0.0, 0.0), Interval(1.0, 1.0)


def _down(x: Any, share: float = _ARITHMETIC) -> Any:
    x = np.minimum(x, _LARGEST)  # what has overflowed is still finite
    return x - (np.abs(x) * share + UNDERFLOW)


def _up(x: Any, share: float = _ARITHMETIC) -> Any:
    x = np.maximum(x, -_LARGEST)
    return x + (np.abs(x) * share + UNDERFLOW)


def _outward(
    lower: Any, upper: Any, not_negative: Any, not_positive: Any, share: float = _ARITHMETIC
) -> Interval:
    lower, upper = _down(lower, share), _up(upper, share)
    return Interval(
        np.where(not_negative, np.fmax(lower, 0.0), lower),
        np.where(not_positive, np.fmin(upper, 0.0), upper),
    )


def around(value: Fraction) -> Interval:
    """The float itself, if the number is one."""
    nearest = np.float64(max(min(value, Fraction(_LARGEST)), -Fraction(_LARGEST)))
    if value == Fraction(nearest) and not 0 < abs(value) < UNDERFLOW:
        return Interval(nearest, nearest)
    return _outward(nearest, nearest, value > 0, value < 0)


def widened(a: Interval, share: float) -> Interval:
    return _outward(a.lower, a.upper, a.lower >= 0, a.upper <= 0, share)


def meet(a: Interval, b: Interval) -> Interval:
    """The intersection. An end that is NaN says nothing."""
    return Interval(np.fmax(a.lower, b.lower), np.fmin(a.upper, b.upper))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.lower, b.lower), np.maximum(a.upper, b.upper))


def where(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.lower, b.lower), np.where(condition, a.upper, b.upper))


def negative(a: Interval) -> Interval:
    return Interval(-a.upper, -a.lower)


def add(a: Interval, b: Interval) -> Interval:
    return _outward(a.lower + b.lower, a.upper + b.upper, a.lower >= -b.lower, a.upper <= -b.upper)


def subtract(a: Interval, b: Interval) -> Interval:
    return add(a, negative(b))


def multiply(a: Interval, b: Interval) -> Interval:
    # 0·∞ is NaN, which fmin and fmax pass over.
    p, q, r, s = (x * y for x in a for y in b)
    a_below, a_above, b_below, b_above = a.lower < 0, a.upper > 0, b.lower < 0, b.upper > 0
    return _outward(
        np.fmin(np.fmin(p, q), np.fmin(r, s)),
        np.fmax(np.fmax(p, q), np.fmax(r, s)),
        ~np.logical_or(a_below & b_above, a_above & b_below),
        ~np.logical_or(a_below & b_below, a_above & b_above),
    )


def reciprocal(a: Interval) -> Interval:
    positive, below = (a.lower >= 0) & (a.upper > 0), (a.upper <= 0) & (a.lower < 0)
    lower = np.where(a.upper == 0, -np.inf, np.divide(1.0, a.upper))
    upper = np.where(a.lower == 0, np.inf, np.divide(1.0, a.lower))
    return where(positive | below, _outward(lower, upper, positive, below), EVERYTHING)


def solve(product: Interval, factor: Interval) -> Interval:
    """Every x with factor·x = product."""
    free = product.holds_zero & factor.holds_zero
    return where(free, EVERYTHING, multiply(product, reciprocal(factor)))


def absolute(a: Interval) -> Interval:
    least = np.maximum(np.maximum(a.lower, -a.upper), 0.0)
    return Interval(least, np.maximum(-a.lower, a.upper))


def maximum(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.lower, b.lower), np.maximum(a.upper, b.upper))


def increasing(function: Callable, a: Interval, zero: float = 0.0) -> Interval:
    """The image under a library's increasing function, whose sign changes at `zero`."""
    return _outward(
        function(a.lower), function(a.upper), a.lower >= zero, a.upper <= zero, _LIBRARY
    )


def exp(a: Interval) -> Interval:
    return _outward(np.exp(a.lower), np.exp(a.upper), True, False, _LIBRARY)


def log(a: Interval) -> Interval:
    """Of the part that is not negative."""
    return increasing(np.log, maximum(a, ZERO), 1.0)


def power(base: Interval, exponent: Interval) -> Interval:
    """Of the part of the base that is not negative."""
    vanishes = (base.upper <= 0) & (exponent.lower > 0)
    return where(vanishes, ZERO, exp(multiply(exponent, log(base))))


def whole_power(base: Interval, exponent: int) -> Interval:
    """For an exponent of at least 1."""
    base = base if exponent % 2 else absolute(base)
    return increasing(lambda x: np.copysign(np.abs(x) ** float(exponent), x), base)


def sine(a: Interval, quarter_turns: int = 0) -> Interval:
    """sin(a), or with one quarter turn cos(a)."""
    ends = [(np.sin, np.cos)[quarter_turns](end) for end in a]
    first, last = (end / (2 * np.pi) + quarter_turns / 4 for end in a)
    size = absolute(a).upper
    slack, lost = _LIBRARY * (1 + size), ~(size < _LAST_PHASE)

    def passes(phase: float) -> Any:
        return lost | (np.ceil(first - phase - slack) <= last - phase + slack)

    # Near a zero other than 0 itself, only the absolute error is relied on.
    error = _LIBRARY * np.minimum(size + quarter_turns, 1)
    lower = np.where(passes(0.75), -1.0, _down(np.minimum(*ends) - error))
    upper = np.where(passes(0.25), 1.0, _up(np.maximum(*ends) + error))
    return where(size + quarter_turns == 0, ZERO, meet(Interval(lower, upper), Interval(-1.0, 1.0)))


def matrix_product(matrix: np.ndarray, centre: np.ndarray, radius: np.ndarray) -> Interval:
    """matrix·(centre ± radius), in whatever order the sums are taken (Rump, 1999)."""
    share = (matrix.shape[-1] + 2) * _ARITHMETIC
    spread = _up(np.abs(matrix) @ _up(radius + share * np.abs(centre)), share)
    middle = matrix @ centre
    bounded = np.isfinite(spread) & np.isfinite(middle)
    return where(bounded, Interval(_down(middle - spread), _up(middle + spread)), EVERYTHING)
