"""What can be done exactly before any box is split: linear equations, and products that vanish."""

import dataclasses
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from .expressions import (
    ONE,
    ZERO,
    Expression,
    apply,
    combination,
    in_order,
    product,
    rebuilt,
    substituted,
    variable,
)
from .functions import FUNCTIONS

_MOST_FACTORED = 10  # equations along one line of cases, each of which may double their number


@dataclasses.dataclass(frozen=True)
class System:
    """`equations` in some entries of the state, and the whole `state` in terms of those."""

    equations: Sequence[Expression]
    state: Sequence[Expression]

    @property
    def free(self) -> list[int]:
        return [i for i, entry in enumerate(self.state) if entry is variable(i)]

    @property
    def unknowns(self) -> list[Expression]:
        return [self.state[i] for i in self.free]

    def without_linear(self, sizes: np.ndarray) -> "System":
        """The same, with each linear equation solved for its largest term, and none that is 0 = 0.

        `sizes` are typical of the entries. A small one would lose its digits as a difference.
        """
        equations, state = list(self.equations), self.state
        while (linear := next(filter(_is_linear, equations), None)) is not None:
            terms = {term: c for term, c in linear.terms.items() if term is not ONE}
            pivot = max(terms, key=lambda u: abs(terms[u]) * Fraction(sizes[u.data]))
            both = substituted([*state, *equations], {pivot: pivot - linear / terms[pivot]})
            state, equations = both[: len(state)], both[len(state) :]
        return System([equation for equation in equations if equation is not ZERO], state)

    def cases(self, sizes: np.ndarray, depth: int = 0) -> Iterator["System"]:
        """Simpler systems that have all its solutions: a product is zero where a factor is."""
        system = self.without_linear(sizes)
        for k, equation in enumerate(system.equations if depth < _MOST_FACTORED else ()):
            if (factors := _factors(equation)) != [equation]:
                for factor in factors:
                    equations = [*system.equations[:k], factor, *system.equations[k + 1 :]]
                    deeper = depth + (len(factors) > 1)
                    yield from System(equations, system.state).cases(sizes, deeper)
                return
        yield system


def _is_linear(equation: Expression) -> bool:
    return {term.name for term in equation.terms if term is not ONE} == {"variable"}


def _factors(expression: Expression) -> list[Expression]:
    """Expressions of which one is zero wherever this is."""
    if expression.name == "power":
        base, exponent = expression.operands
        return [base] if (exponent.value or 0) > 0 else [expression]
    if expression.name in ("exp", "reciprocal") and not _may_fail(*expression.operands):
        return []
    terms = [(c, term.monomial[1]) for term, c in expression.terms.items()]
    common = {u: min(powers.get(u, 0) for _, powers in terms) for u in terms[0][1]}
    rest = combination(
        (c, product({u: k - common.get(u, 0) for u, k in powers.items()})) for c, powers in terms
    )
    return [u for u, k in common.items() if k] + [rest] * (rest.value is None or rest is ZERO)


def _may_fail(expression: Expression) -> bool:
    functions = filter(None, (FUNCTIONS.get(part.name) for part in in_order([expression])))
    return any(function.fails for function in functions)


def with_shares(results: Sequence[Expression]) -> list[Expression]:
    """Each a / (a + b) as one function, or intervals would not show that it is below 1."""

    def change(part: Expression) -> Expression:
        powers = dict(zip(part.operands, part.data)) if part.name == "product" else {}
        for divisor in (factor for factor in powers if factor.name == "reciprocal"):
            (total,) = divisor.operands
            for term, c in total.terms.items() if total.name == "sum" else ():
                needed = term.monomial[1] | {divisor: 1}
                if term is not ONE and all(powers.get(u, 0) >= k for u, k in needed.items()):
                    rest = product({u: k - needed.get(u, 0) for u, k in powers.items()})
                    return change(rest) * apply("share", term, total / c - term) / c
        return part

    return rebuilt(results, change)


def dependences(expressions: Sequence[Expression]) -> list[list[Fraction]]:
    """The coefficients of independent combinations of these that vanish, term by term."""
    marks = [Expression("mark", (), i) for i in range(len(expressions))]
    rows = [expression + mark for expression, mark in zip(expressions, marks)]
    found = []
    while rows:
        row = rows.pop()
        pivot = next((term for term in row.terms if term.name != "mark"), None)
        if pivot is None:
            found.append([row.terms.get(mark, Fraction(0)) for mark in marks])
        else:
            rows = [other - row * (other.terms.get(pivot, 0) / row.terms[pivot]) for other in rows]
    return found


def pivots(rows: Sequence[Sequence[Fraction]], columns: Sequence[int]) -> dict[int, int]:
    """For each row that is independent of those before it in these columns, its pivot's column."""
    table, found = np.array(rows, object), {}
    for k, row in enumerate(table):
        if (j := next((j for j in columns if row[j]), None)) is not None:
            found[k] = j
            table[k + 1 :] -= np.outer(table[k + 1 :, j] / row[j], row)
    return found
