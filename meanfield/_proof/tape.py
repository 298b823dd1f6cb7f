"""Evaluating expressions over many boxes at once, forward and backward."""

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from . import intervals as iv
from .expressions import ONE, Expression, in_order
from .functions import FUNCTIONS, TESTS, Function, whole_power
from .intervals import Interval


class Tape:
    """`results` as a list of elementary steps. Boxes have a row each, and a column per unknown."""

    def __init__(self, results: Sequence[Expression], unknowns: Sequence[Expression]) -> None:
        self._first = len(unknowns)  # the places before this hold the unknowns
        self._steps: list[tuple[Function, tuple[int, ...]]] = []
        self._constant: set[int] = set()
        places = {unknown: i for i, unknown in enumerate(unknowns)}
        for part in in_order(results):
            if part not in places:
                places[part] = self._write(part, places)
        self._results = [places[result] for result in results]

    def __len__(self) -> int:
        return len(self._steps)

    def _step(self, function: Function, *operands: int) -> int:
        self._steps.append((function, operands))
        if self._constant.issuperset(operands):
            self._constant.add(self._first + len(self) - 1)
        return self._first + len(self) - 1

    def _number(self, value: Fraction) -> int:
        enclosure = iv.around(value)
        return self._step(Function(lambda: enclosure))

    def _write(self, part: Expression, places: dict[Expression, int]) -> int:
        def scaled(term: Expression, c: Fraction) -> int:
            if term is ONE:
                return self._number(c)
            if abs(c) == 1:
                return places[term] if c > 0 else self._step(FUNCTIONS["negative"], places[term])
            return self._step(FUNCTIONS["multiply"], self._number(c), places[term])

        if part.name == "long":
            return self._number(part.data[0])
        if part.name == "sum":
            terms = [scaled(*item) for item in (part.terms or {ONE: Fraction(0)}).items()]
            return reduce(lambda a, b: self._step(FUNCTIONS["add"], a, b), terms)
        operands = [places[operand] for operand in part.operands]
        if part.name == "product":
            factors = [
                self._step(whole_power(k), u) if k > 1 else u for u, k in zip(operands, part.data)
            ]
            return reduce(lambda a, b: self._step(FUNCTIONS["multiply"], a, b), factors)
        return self._step(FUNCTIONS[part.name], *operands)

    def _forward(self, boxes: Interval) -> tuple[list[Interval], list]:
        """The range in every place, and whether it may be undefined somewhere."""
        values = [Interval(*ends) for ends in zip(*(np.ascontiguousarray(e.T) for e in boxes))]
        doubts: list[Any] = [False] * self._first
        for function, places in self._steps:
            operands, inherited = [values[i] for i in places], [doubts[i] for i in places]
            value = function.enclose(*operands)
            if function is FUNCTIONS["select"]:
                inherited[1] = inherited[1] & (operands[0].upper > 0)
                inherited[2] = inherited[2] & (operands[0].lower < 1)
            doubt = reduce(lambda a, b: a | b, inherited, False)
            if function in TESTS:  # a comparison with NaN has a result, but either one
                value, doubt = iv.where(doubt, Interval(0.0, 1.0), value), False
            values.append(value)
            doubts.append(doubt | function.fails(*operands) if function.fails else doubt)
        return values, doubts

    def __call__(self, boxes: Interval) -> tuple[Interval, np.ndarray]:
        """The range of each result over each box, and whether it is defined all over that box."""
        values, doubts = self._forward(boxes)
        count = len(boxes.lower)
        ranges = _columns([values[i] for i in self._results], count)
        defined = np.array([np.broadcast_to(doubts[i], count) for i in self._results], bool)
        return ranges, ~defined.reshape(len(self._results), count).T

    def narrow(self, boxes: Interval, wanted: Interval) -> tuple[Interval, np.ndarray]:
        """Boxes that keep every point whose results are in `wanted`, and which have any such.

        The inverse of each step carries what is wanted back to the unknowns. This is HC4-revise
        (Benhamou, Goualard, Granvilliers and Puget, 1999).
        """
        values, _ = self._forward(boxes)
        asked, empty = set(), np.zeros(len(boxes.lower), bool)

        def ask(place: int, interval: Interval) -> None:
            narrower = iv.meet(values[place], interval)
            np.logical_or(empty, narrower.is_empty, out=empty)
            if place not in self._constant:
                values[place] = narrower
                asked.add(place)

        for k, place in enumerate(self._results):
            ask(place, wanted.at(k))
        for place, (function, places) in reversed(list(enumerate(self._steps, self._first))):
            if place in asked and function.invert:
                for pair in zip(
                    places, function.invert(values[place], *(values[i] for i in places))
                ):
                    ask(*pair)
        return _columns(values[: self._first], len(empty)), ~empty


def _columns(intervals: Sequence[Interval], count: int) -> Interval:
    ends = np.empty((2, count, len(intervals)))
    for k, interval in enumerate(intervals):
        ends[0, :, k], ends[1, :, k] = interval
    return Interval(*ends)
