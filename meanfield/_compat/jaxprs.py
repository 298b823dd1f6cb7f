"""The layout of a jaxpr, and of its equations' parameters."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params

from .primitives import NUMPY_MOVES

Traced = ClosedJaxpr | Jaxpr

_FREE_CHOICE = "meanfield_free_choice"
_KEPT_WHOLE = "searchsorted", _FREE_CHOICE


def free_choice(function: Callable) -> Callable:
    """Mark a choice on which no value depends, such as a pivot's. It is no switch, and is exact."""

    def choose(*args: Array) -> Any:
        return function(*args)

    choose.__name__ = _FREE_CHOICE
    return jax.jit(choose)


def _parameter(name: str) -> Any:
    return property(lambda operation: operation.params[name])


@dataclasses.dataclass(frozen=True, slots=True, eq=False)
class Operation:
    """One primitive. Its inputs and outputs are places in a table of values."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.primitive.name.replace("-", "_")

    def __call__(self, *args: Any) -> list:
        result = self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))
        return result if self.primitive.multiple_results else [result]

    def on_host(self, *args: np.ndarray) -> list:
        """The same, in NumPy where that has the operation."""
        move = NUMPY_MOVES.get(self.name)
        return [move(self.params, *args)] if move else self(*args)

    @property
    def is_table_lookup(self) -> bool:
        """Whether this is `searchsorted`, which is kept whole."""
        return self.name == "jit" and "searchsorted" in self.params["name"]

    @property
    def is_free_choice(self) -> bool:
        return self.name == "jit" and _FREE_CHOICE in self.params["name"]

    @property
    def holds_functions(self) -> bool:
        return any(jaxprs_in_params(self.params))

    @property
    def functions(self) -> Sequence[Traced]:
        """The branches of a `cond`, the test and the body of a `while`, or the one it calls."""
        names = "cond_jaxpr", "body_jaxpr", "call_jaxpr", "jaxpr"
        return self.params.get("branches") or [self.params[n] for n in names if n in self.params]

    def while_operands(self, operands: list) -> tuple[list, list, list]:
        """The constants of the test, those of the body, and the carry."""
        test, body = np.cumsum([self.params["cond_nconsts"], self.params["body_nconsts"]])
        return operands[:test], operands[test:body], operands[body:]

    def scan_operands(self, operands: list, results: list) -> tuple[list, list, list]:
        """The constants, the carry and the rows, which have one more axis than in the body."""
        body = _closed(self.params["jaxpr"])
        rows = sum(a.ndim == b.ndim for a, b in zip(operands, body.in_avals))
        carry = rows - sum(a.ndim == b.ndim for a, b in zip(results, body.out_avals))
        return operands[:carry], operands[carry:rows], operands[rows:]

    @property
    def fill_value(self) -> float | None:
        """What a `gather` gives for an index out of range, if it was told."""
        return self.params.get("fill_value")

    def filling(self, value: float) -> "Operation":
        """The same operation, with this for an index out of range."""
        fills = "fill_value" in self.params
        return (
            dataclasses.replace(self, params=self.params | {"fill_value": value}) if fills else self
        )

    def overruns(self, shape: tuple[int, ...], indices: np.ndarray) -> bool:
        """Whether this `gather` would read past the end of an array of this shape."""
        axes = list(self.dimension_numbers.start_index_map)
        return bool(np.any(indices > np.subtract(shape, self.params["slice_sizes"])[axes]))

    @property
    def strict(self) -> "Operation":
        """The same `gather`, with NaN for what lies past the end."""
        mode = {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": np.nan}
        return dataclasses.replace(self, params=self.params | mode)

    def as_scatter_add(self, target: Any, index: Any, updates: Any) -> Array:
        """The sum into the same places as this scatter's."""
        numbers, mode = self.dimension_numbers, self.params["mode"]
        return jax.lax.scatter_add(target, index, updates, numbers, mode=mode)

    axes = _parameter("axes")  # of a reduction
    axis = _parameter("axis")  # of a running sum or product
    reverse = _parameter("reverse")  # of that, or of a scan
    length = _parameter("length")  # of a scan
    exponent = _parameter("y")  # of an integer power
    dimension_numbers = _parameter("dimension_numbers")  # of a product: those summed, the batch


class FlatJaxpr:
    """A jaxpr as one flat list of operations.

    With `flatten_branches`, every branch of a `cond` is computed and one result is selected, which
    lays open the comparisons within them.
    """

    def __init__(self, traced: Traced, flatten_branches: bool = False) -> None:
        self._flatten_branches, traced = flatten_branches, _closed(traced)
        self.operations: list[Operation] = []
        self.constants: dict[int, Any] = {}
        self.types: list[Any] = []
        self.own: list[int] = []  # the constants of the function itself, not of those it calls
        self.inputs = [self._place(var.aval) for var in traced.jaxpr.invars]
        self.outputs = self._read(traced, self.inputs, outermost=True)

    def _place(self, aval: Any) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _read(self, traced: Any, inputs: Sequence[int], outermost: bool = False) -> list[int]:
        jaxpr = traced.jaxpr

        def constant(var: Any, value: Any) -> int:
            self.constants[place := self._place(var.aval)] = value
            self.own += [place] * outermost
            return place

        def find(var: Any) -> int:
            return constant(var, var.val) if isinstance(var, Literal) else places[var]

        places = dict(zip(jaxpr.invars, inputs))
        places |= {var: constant(var, c) for var, c in zip(jaxpr.constvars, traced.consts)}
        for eqn in jaxpr.eqns:
            operands = tuple(map(find, eqn.invars))
            places.update(zip(eqn.outvars, self._read_equation(eqn, operands)))
        return [find(var) for var in jaxpr.outvars]

    def _read_equation(self, eqn: JaxprEqn, operands: tuple[int, ...]) -> list[int]:
        name, params = eqn.primitive.name, eqn.params
        if name == "jit" and not any(kept in params["name"] for kept in _KEPT_WHOLE):
            return self._read(params["jaxpr"], operands)
        inner = params["call_jaxpr"].jaxpr if name == "custom_jvp_call" else None
        if self._flatten_branches and inner and inner.debug_info.func_name in ("relu", "relu6"):
            return self._read(params["call_jaxpr"], operands)
        results = [self._place(var.aval) for var in eqn.outvars]
        if self._flatten_branches and name == "cond" and _is_plain(eqn):
            cases = [self._read(branch, operands[1:]) for branch in params["branches"]]
            for result, *choices in zip(results, *cases):
                chosen = (operands[0], *choices)
                self.operations.append(Operation(jax.lax.select_n_p, {}, chosen, (result,)))
        else:
            self.operations.append(Operation(eqn.primitive, params, operands, (*results,)))
        return results

    def content(self, key: Callable[[Any], Hashable]) -> Hashable:
        """All that defines it, with a `key` for each constant and each operation's parameters."""
        steps = tuple((o.primitive, key(o.params), o.inputs) for o in self.operations)
        constants = tuple((place, key(np.asarray(c))) for place, c in self.constants.items())
        types = tuple(aval.str_short() for aval in self.types)
        return steps, constants, types, tuple(self.inputs), tuple(self.outputs)


def _closed(traced: Any) -> ClosedJaxpr:
    return traced if hasattr(traced, "consts") else ClosedJaxpr(traced, ())


def _is_plain(eqn: JaxprEqn) -> bool:
    """Whether this surely ends and has no effect, on whatever operands."""
    inner = (e for jaxpr in jaxprs_in_params(eqn.params) for e in jaxpr.eqns)
    opaque = eqn.effects or any(word in eqn.primitive.name for word in ("while", "callback"))
    return not opaque and "branches_platforms" not in eqn.params and all(map(_is_plain, inner))


def source_of_rule(parameter: object) -> str | None:
    """The name and the file of a rule for derivatives, if this parameter is one."""
    return getattr(getattr(parameter, "debug_info", None), "func_src_info", None)


def with_each_candidate(function: Callable[[], Array]) -> Array | None:
    """`function()` with each entry in the place of its last maximum or minimum of an array."""
    traced = jax.make_jaxpr(function)()
    jaxpr = traced.jaxpr
    extremes = [e for e in jaxpr.eqns if e.primitive.name in ("reduce_max", "reduce_min")]
    if not extremes or extremes[-1].outvars[0].aval.size > 1:
        return None
    (array,), (extreme,) = extremes[-1].invars, extremes[-1].outvars
    (candidates,) = jax.core.eval_jaxpr(jaxpr.replace(outvars=[array]), traced.consts)
    rest = jaxpr.replace(
        invars=[extreme],
        eqns=[e for e in jaxpr.eqns if e is not extremes[-1]],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return jax.vmap(lambda entry: jax.core.eval_jaxpr(rest, traced.consts, entry)[0])(
        candidates.reshape(-1, *extreme.aval.shape)
    )
