"""A function of a model as SymPy's formulas, from the expressions that a proof reads."""

from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import jax.flatten_util
import numpy as np
import sympy

from .._display.tables import entries
from .._model.dynamics import Dynamics
from .._numerics.tolerances import LAST_DIGITS
from .._proof.expressions import Expression, in_order, number
from .._proof.reading import Disputed, Unreadable, read

_GUARD = 2e-60  # a smaller constant is there to keep 0/0 away, as in the closures, and is left out
_DENOMINATOR = 10_000  # the greatest for which a float is taken as a fraction
_REPEATED = 60  # operations: a part gets a name if writing it out each time would add more
_SIMPLIFIED = 40  # operations: a quotient with more is not worth the wait for cancelling it

_FUNCTIONS: dict[str, Callable] = {
    "abs": sympy.Abs,
    "cbrt": lambda u: sympy.sign(u) * sympy.cbrt(abs(u)),
    "defined": lambda u: sympy.S.One,
    "expm1": lambda u: sympy.exp(u) - 1,
    "infinity": lambda: sympy.oo,
    "log1p": lambda u: sympy.log(1 + u),
    "power": sympy.Pow,
    "reciprocal": lambda u: 1 / u,
    "share": lambda a, b: a / (a + b),
    "undefined": lambda: sympy.nan,
}


class Formulas(NamedTuple):
    states: list[sympy.Symbol]
    parameters: dict[sympy.Symbol, float]
    parts: list[tuple[sympy.Symbol, sympy.Expr]]  # that recur, each in terms of those before it
    results: list[sympy.Expr]

    def written_out(self) -> list[sympy.Expr]:
        parts: dict = {}
        for name, part in self.parts:
            parts[name] = part.xreplace(parts)
        return [result.xreplace(parts) for result in self.results]

    def at(self, states: np.ndarray) -> np.ndarray:
        """The results at each row of `states`."""
        names = [*self.states, *self.parameters, *(name for name, _ in self.parts)]
        plain = {name: sympy.Symbol(f"v{k}") for k, name in enumerate(names)}  # they go into code
        parts = [(plain[name], part.xreplace(plain)) for name, part in self.parts]
        function = sympy.lambdify(
            [plain[name] for name in (*self.states, *self.parameters)],
            [result.xreplace(plain) for result in self.results],
            "numpy",
            cse=lambda results: (parts, results),
        )
        values = np.array([*self.parameters.values()])
        return np.array([function(*x, *values) for x in states], float)


def formulas_of(dynamics: Dynamics, function: Callable[[Dynamics, Any], Any]) -> Formulas:
    """Of `function(dynamics, x)` on flat states. It raises `Unreadable` if it has none."""
    size, (flat, unravel) = dynamics.size, jax.flatten_util.ravel_pytree(dynamics.params)

    def of_both(v: Any) -> Any:
        return function(dynamics.with_params(unravel(v[size:])), v[:size])

    try:
        results = read(of_both, size + flat.size, _as_typed)
    except Disputed:
        raise Unreadable("a comparison that rounding decides") from None
    taken: set[str] = set()

    def symbol(name: str) -> sympy.Symbol:
        while name in taken:
            name += "'"
        taken.add(name)
        return sympy.Symbol(name)

    states = [*map(symbol, dynamics.model.state_names())]
    parameters = {symbol(name): float(value) for name, value in entries(dynamics.params)}
    variables, parts, found = [*states, *parameters], list[tuple](), dict[Expression, Any]()
    nodes = in_order(results)
    uses = Counter([*results, *(operand for node in nodes for operand in node.operands)])
    for node in nodes:
        formula = _formula(node, [found[operand] for operand in node.operands], variables)
        if (uses[node] - 1) * (length := sympy.count_ops(formula)) > _REPEATED and length > 2:
            parts.append((symbol(f"a[{len(parts) + 1}]"), formula))
            formula = parts[-1][0]
        found[node] = formula
    parts = [(name, _with_decimals(part)) for name, part in parts]
    return Formulas(states, parameters, parts, [_with_decimals(found[r]) for r in results])


def _as_typed(value: float) -> Expression:
    """The number that a user meant: 1/3 or 0.1, and not the nearest float."""
    if not np.isfinite(value) or abs(value) <= _GUARD:
        return number(0 if np.isfinite(value) else value)
    simple = Fraction(value).limit_denominator(_DENOMINATOR)
    return number(
        simple if abs(simple - value) <= LAST_DIGITS * abs(value) else Fraction(str(value))
    )


def _with_decimals(formula: sympy.Expr) -> sympy.Expr:
    """A fraction is kept where it is no longer than its decimals."""
    exponents = {power.exp for power in formula.atoms(sympy.Pow)}
    fractions = formula.atoms(sympy.Rational) - exponents
    long = (c for c in fractions if len(f"{float(c):.15g}") <= len(str(c)) - c.is_integer)
    return formula.xreplace({c: sympy.Float(c, 15) for c in long})


def _formula(node: Expression, operands: list, variables: list) -> sympy.Expr:
    if node.name == "variable":
        return variables[node.data]
    if node.name == "sum":
        terms = [sympy.Rational(c) * term for c, term in zip(node.data, [1, *operands])]
        return _cancelled(sympy.Add(*terms))
    if node.name == "product":
        return _cancelled(sympy.Mul(*map(sympy.Pow, operands, node.data)))
    if node.name == "long":
        return sympy.Rational(node.data[0])
    if node.name == "max":  # which also stands for a minimum, with its signs turned
        terms = [term for u in operands for term in sympy.Add.make_args(u) if not term.is_number]
        turned = all(term.could_extract_minus_sign() for term in terms)
        return -sympy.Min(*(-u for u in operands)) if turned else sympy.Max(*operands)
    if node.name == "step":
        terms = sympy.Add.make_args(operands[0])
        taken = -sympy.Add(*(term for term in terms if term.could_extract_minus_sign()))
        return sympy.Piecewise((1, operands[0] + taken > taken), (0, True))
    if node.name == "select":
        return sympy.Piecewise((operands[1], _holds(operands[0])), (operands[2], True))
    return (_FUNCTIONS.get(node.name) or getattr(sympy, node.name))(*operands)


def _holds(condition: sympy.Expr) -> Any:
    """From a formula whose values are 0 and 1."""
    folded = sympy.piecewise_fold(condition)
    if isinstance(folded, sympy.Piecewise) and len(folded.args) == 2:
        (first, test), (second, _) = folded.args
        if {first, second} == {0, 1}:
            return test if first else ~test
    return sympy.Ne(condition, 0)


def _cancelled(formula: sympy.Expr) -> sympy.Expr:
    """An elimination leaves quotients within quotients, which are shorter over one denominator."""
    if not any(power.exp.is_negative for power in formula.atoms(sympy.Pow)):
        return formula
    if sympy.count_ops(formula) > _SIMPLIFIED or formula.has(sympy.Piecewise):
        return formula
    return min(formula, sympy.factor(formula), key=sympy.count_ops)
