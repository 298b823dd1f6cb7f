"""`network`: a model from a local rule on a graph."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._builders.ode import Built, checked, read_params, shared_fields
from .._builders.reactions import read_named_start
from .._errors import ModelError, is_traced
from .._model.base import Model
from .._model.params import Params, as_floats, known_value, unknown
from .._model.process import Process, whole
from .._model.spaces import SUM_SLACK
from .._model.tracing import trace_function
from .._numerics.arrays import Constant
from .._numerics.compiling import jit, jit_briefly
from .._numerics.program import Program
from .._numerics.tolerances import ROUNDING
from .closures import ByDegree, ByNode, Closure
from .correlated import Neighbourhoods, Pairs
from .graphs import Graph, degree_sequence, read_graph
from .process import Nodes
from .rules import Rule, read_rules

_CLOSURES = {kind.name: kind for kind in (ByDegree, Pairs, Neighbourhoods, ByNode)}
_MOST_COMPARED = 20_000  # entries of a closure that a plot integrates without being asked


class Network(Built):
    """The model that `network` returns."""

    _closure: Closure = eqx.field(static=True)
    _rules: tuple[Rule, ...]
    _shares: Program  # of the states at the start, from the parameters

    def __check_init__(self) -> None:
        if (shares := known_value(_first_shares(self))) is not None:
            _check_shares(shares, self.states, "x0")
        if is_traced(faults := _faults(self)):
            return
        for rule, (place, rate, faulty) in zip(self._rules, faults):
            if faulty:
                counts = self._closure.telling_counts(rule)[0][int(place)]
                around = ", ".join(f"{n:g} {state}" for n, state in zip(counts, self.states))
                raise ModelError(
                    f"The rate of {rule.text!r} is {rate:g} for a node with the neighbours "
                    f"{around}, but must be finite and not negative."
                )

    @property
    def states(self) -> tuple[str, ...]:
        return self._closure.states

    @property
    def degrees(self) -> tuple[int, ...]:
        """Those that occur, in the order of `by_degree`."""
        return self._closure.graph.degrees

    def by_degree(self, x: Any) -> Array:
        """The share of each state among the nodes of each degree, at one state or at many."""
        return _each(type(self._closure).by_degree, self, as_floats(x, "The state"))

    def edges(self, x: Any) -> Array:
        """The chance that a random node's edge leads from each state to each, likewise."""
        return _each(type(self._closure).edges, self, as_floats(x, "The state"))

    def drift(self, x: Array) -> Array:
        return self._closure.drift(jnp.asarray(x), self._rules, self.params)

    def initial_state(self) -> Array:
        return _spread(self._closure, self._shares, self.params)

    def metrics(self, x: Array) -> dict[str, Array]:
        return dict(zip(self.states, self._closure.shares(jnp.asarray(x))))

    def state_names(self) -> list[str]:
        return self._closure.names()

    def replace(self, /, **params: Any) -> Self:
        """A copy with other parameter values, or with another `closure` or `graph`."""
        shape = {
            key: params.pop(key)
            for key in ("closure", "graph")
            if key in params and key not in self.params
        }
        new = super().replace(**params)
        if not shape:
            return new
        graph, name = (
            shape.get("graph", self._closure.graph),
            shape.get("closure", self._closure.name),
        )
        return _built(self._rules, self._shares, self.states, new.params, read_graph(graph), name)  # type: ignore[return-value]

    def process(self, n: Any) -> Process:
        edges = self._closure.graph.edges
        if edges is None:
            degree_sequence(self._closure.graph, whole(n, "n"))  # refuses a size that cannot be
        elif not hasattr(n, "nodes") and whole(n, "n") != len(edges.nodes):
            raise ModelError(f"n is {n}, but the graph has {len(edges.nodes)} nodes.")
        return Nodes(self, n if edges is None else len(edges.nodes))

    def hamiltonian(self, x: Array, momentum: Array, n: Any) -> Array:
        raise ModelError(
            "A closure is no limit of many nodes, so its error does not vanish like 1/n. Use a "
            "finer closure, or mf.simulate."
        )

    def _title(self) -> str:
        return f"network[{self._closure.name}]"

    def _rule_names(self) -> list[str]:
        return [rule.text for rule in self._rules]

    def _jump_name(self, index: int) -> str:
        return "a node's transition"

    def _declared_laws(self) -> tuple[Constant, Constant | None]:
        return self._closure.laws

    def _valid(self, x: Array) -> Array:
        return super()._valid(x) & ~jnp.any(jnp.array([fault[2] for fault in _faults(self)]))

    def _caveat(self) -> str:
        return self._closure.caveat

    def _from_names(self, values: Mapping, name: str) -> Array | None:
        if not values.keys() & set(self.states):
            return None
        for key in values:
            if key not in self.states:
                raise ModelError(unknown("state", key, self.states))
        shares = as_floats([values.get(state, 0) for state in self.states], name)
        if (known := known_value(shares)) is not None:
            _check_shares(known, self.states, name)
        return self._closure.start(shares / shares.sum())

    def _of_size(self, n: Any) -> Model:
        """On the graph `n`, or on a random one if `n` is not the size of its own."""
        graph = self._closure.graph
        if hasattr(n, "nodes"):
            return self.replace(graph=n)
        own = graph.edges is None or whole(n, "n") == len(graph.edges.nodes)
        if own or isinstance(self._closure, ByNode):
            return self
        return self.replace(graph=graph._replace(edges=None))

    def _approximations(self) -> dict[str, Model]:
        models: dict[str, Model] = {}
        edges = self._closure.graph.edges
        for name in ["node"] if edges is not None and edges.is_weighted else _CLOSURES:
            with contextlib.suppress(ModelError):
                other = self if name == self._closure.name else self.replace(closure=name)
                if other is self or other._x0.size <= _MOST_COMPARED:
                    models[name] = other
        return models


@jit_briefly
def _first_shares(model: Network) -> Array:
    return model._shares(model.params)


@jit_briefly
def _spread(closure: Closure, shares: Program, params: Params) -> Array:
    given = shares(params)
    return closure.start(given / given.sum())  # else nodes and edges would not quite agree


@jit
def _each(function: Callable, model: Network, x: Array) -> Array:
    shape = model._x0.shape
    if x.shape[x.ndim - len(shape) :] != shape:
        raise ModelError(f"The state has shape {x.shape}, but must end in {shape}.")
    each = eqx.filter_vmap(lambda x: function(model._closure, x))(x.reshape(-1, *shape))
    return each.reshape(*x.shape[: x.ndim - len(shape)], *each.shape[1:])


@jit_briefly
def _faults(model: Network) -> list[tuple[Array, Array, Array]]:
    """For each rule, its worst neighbourhood, the rate there, and whether that is not valid."""
    faults = []
    for rule in model._rules:
        counts, nodes = model._closure.telling_counts(rule)
        rates = rule.rates(counts, counts.sum(axis=1), model.params, nodes)
        worst = jnp.argmin(jnp.where(jnp.isfinite(rates), rates, -jnp.inf))
        valid = jnp.isfinite(rates[worst]) & (rates[worst] >= -ROUNDING * jnp.abs(rates).max())
        faults.append((worst, rates[worst], ~valid))
    return faults


def _check_shares(shares: np.ndarray, states: tuple[str, ...], name: str) -> None:
    if not np.all(shares >= 0):
        i = np.argmin(np.nan_to_num(shares, nan=-1))
        raise ModelError(
            f"The share of {states[i]} in {name} is {shares[i]:g}, but cannot be negative."
        )
    if abs(shares.sum() - 1) > SUM_SLACK:
        raise ModelError(f"The shares in {name} sum to {shares.sum():.9g}, but must sum to 1.")


def _suited(graph: Graph, name: str, rules: tuple[Rule, ...]) -> Graph:
    """The graph as this closure takes it."""
    if not isinstance(name, str) or name not in _CLOSURES:
        raise ModelError(unknown("closure", str(name), _CLOSURES))
    edges = graph.edges
    if name == "node":
        if edges is None:
            raise ModelError("closure='node' needs a networkx graph, not only its degrees.")
        return graph
    if any(rule.reads_node for rule in rules):
        raise ModelError("A rule that reads m.node needs closure='node'.")
    if edges is not None and edges.directed:
        raise ModelError("A directed graph needs closure='node'. Or pass graph.to_undirected().")
    if edges is not None and edges.is_weighted:
        warnings.warn(
            "The edges' weights are ignored, for only closure='node' uses them.", stacklevel=4
        )
        return graph._replace(edges=edges.unweighted())
    return graph


def _built(
    rules: tuple[Rule, ...], shares: Program, states: tuple, params: Params, graph: Graph, name: str
) -> Model:
    graph, moves = _suited(graph, name, rules), tuple((rule.source, rule.target) for rule in rules)
    # Without edges there is nothing to close, and the equations by degree are exact.
    closure = _CLOSURES[name if name == "node" or graph.stubs.any() else "degree"](
        graph, states, moves
    )
    fields = shared_fields(_spread(closure, shares, params), params, closure.space, None, None)
    return checked(Network(**fields, _closure=closure, _rules=rules, _shares=shares))


def _fixed_shares(shares: Array, p: Params) -> Array:
    return shares


def network(
    rules: Mapping[str, Callable[[Any, Any], Any]],
    x0: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
    params: Mapping[str, Any] | None = None,
    graph: Any = None,
    closure: str = "pair",
) -> Model:
    """The equations of a local rule on a graph. Each state's share is a metric.

    Args:
        rules: the rate of each transition of a node, such as `"S -> I"`, as a function of `(m, p)`.
            `m` has the number of neighbours in each state as an attribute, and their sum `degree`.
            With `closure="node"`, `m.node` is the node's place in the graph's order.
        x0: the share of each state at the start, or a function of `p` that gives them. Nodes start
            independently.
        params: numbers or arrays, by name.
        graph: a degree, a dictionary of the share of each degree, or a networkx graph.
        closure: `"degree"`, `"pair"` or `"neighbourhood"`, from coarse to fine; or `"node"`, which
            follows each node of a given graph, and uses its weights and directions.

    >>> import meanfield as mf
    >>> sis = mf.network({"S -> I": lambda m, p: p.beta * m.I, "I -> S": lambda m, p: 1},
    ...                  x0={"S": 0.9, "I": 0.1}, params={"beta": 1}, graph=3, closure="pair")
    >>> print(f"{mf.equilibrium(sis).metrics['I']:.6f}")
    0.600000
    """
    states, start = read_named_start(x0, params)
    if reserved := {"degree", "node"} & set(states):
        raise ModelError(f"A state cannot be called {min(reserved)!r}, which m uses. Rename it.")
    if graph is None:
        raise ModelError("graph is missing. Pass a degree, their shares, or a networkx graph.")
    values, start = read_params(params), start if callable(start) else as_floats(start, "x0")
    start = start if callable(start) else partial(_fixed_shares, start)
    shares = trace_function(start, "x0", None, values)
    return _built(
        read_rules(rules, states, values), shares, states, values, read_graph(graph), closure
    )
