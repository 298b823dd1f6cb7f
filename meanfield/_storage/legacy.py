"""From the fields of formats 0 and 1 to those of today. Those files do not state their format."""

import contextlib
import dataclasses
import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from .._builders.jumping import jump_fields
from .._builders.ode import shared_fields
from .._builders.reactions import stacked_rates
from .._errors import ModelError
from .._model.tracing import trace_function
from .._numerics.arrays import Constant
from .._numerics.closures import Closure, closed
from .._numerics.program import Data, Program
from .classes import code_name
from .kinds import find, kind_of

Fields = dict[str, Any]


class Remnant:
    """Stands for a class or a function that an old file names, and that is no longer needed."""

    def __init__(self, *args: object) -> None:
        pass


def closure(payload: bytes) -> Closure:
    return Closure(pickle.loads(payload))


def program(payload: bytes, arrays: Sequence) -> Program:
    source, example = pickle.loads(payload)
    return Program(Data.from_parts(_rewrapped(source), example, arrays), ())


# Format 1 holds our wrappers as bytecode. For each: its kind now, and the variables that it takes.
_WRAPPERS = {
    "trace_function.<locals>.checked": ("user_function", "function", "name", "labels"),
    "jump_fields.<locals>.<lambda>": ("limit_rates", "function"),
    "_stacked.<locals>.rates": ("reaction_rates", "items"),
    "_stacked.<locals>.<lambda>": ("limit_rates", "rates"),
    "read_named_start.<locals>.vector": ("named_start", "x0", "names"),
    "network.<locals>.<lambda>": ("fixed_shares", "start"),
    "_read_rule.<locals>.guarded": ("rule_rate", "function", "name", "states"),
}


def _variables(function: Any) -> Fields:
    cells = zip(function.__code__.co_freevars, function.__closure__ or ())
    values = {name: cell.cell_contents for name, cell in cells}
    return _variables(values["plain"]) if "plain" in values else values


def _rewrapped(function: Any) -> Any:
    if code_name(function) not in _WRAPPERS or not function.__module__.startswith("meanfield."):
        return function
    (kind, *names), values = _WRAPPERS[code_name(function)], _variables(function)
    return partial(find(f"meanfield:{kind}"), *(_rewrapped(values[name]) for name in names))


def _first_of_batch(old: Fields, axes: int) -> tuple:
    return jax.tree.map(lambda array: array[(0,) * axes], (old["_x0"], old["_params"]))


def _programs(old: Fields, axes: int) -> Fields:
    (x0, params), labels = _first_of_batch(old, axes), old.get("_names")
    metrics = dict(old["_measures"])
    new = shared_fields(x0, params, old["_space"], metrics, old["_lyapunov"], labels)
    if "_drift" in old:
        return new | {"_drift": trace_function(old["_drift"], "The drift", None, x0, params)}
    rates = stacked_rates(dict(old["_rate_function"].items)) if labels else old["_rate_function"]
    return new | jump_fields(old["_jumps"].matrix, rates, new, labels)


def _built(old: Fields) -> Fields:
    """Format 0 holds the functions untraced, and does not say whether a model is a batch."""
    if not isinstance(old["_measures"], tuple):
        return {}
    arrays = {"_x0": old["_x0"], "_params": old["_params"]}
    for axes in range(old["_x0"].ndim + 1):
        with contextlib.suppress(ModelError, IndexError):
            return _programs(old, axes) | arrays
    return _programs(old, 0)


def _result(old: Fields, added: str, default: object, shape: tuple[int, ...]) -> Fields:
    """A result of format 0 lacks a field. If it is a batch, so are that field and its model."""
    if added in old or not shape:
        return {}
    model = old["model"]

    def retraced(node: Any) -> Any:
        if not isinstance(node, Program) or "_x0" not in vars(model):
            return node
        return node.retraced(*_first_of_batch(model.__dict__, len(shape)), *node.data.example[2:])

    model = jax.tree.map(retraced, model, is_leaf=lambda node: isinstance(node, Program))
    model._restored()
    return {"model": model, added: np.full(shape, default)}


def _refinement(old: Fields) -> Fields:
    mean = old["_means"][0]
    axes = 2 * mean.ndim - old["covariance"].ndim - (old["ts"] is not None)
    return _result(old, "_least_size", 0.0, mean.shape[:axes])


def _branch(old: Fields) -> Fields:
    if "_items" in old:
        return {"_results": old["_items"]}
    args = old["_results"].args
    return {"_results": args[0] if len(args) == 1 else find("meanfield:BranchPoints")(*args)}


def _fold_curves(old: Fields) -> Fields:
    if not old.get("_plane"):
        return {}
    model, first, _, second = old["_plane"][2].args
    return {"_plane": (*old["_plane"][:2], model, first, second)}


# For each kind, the fields to add or to replace. Those that its class no longer has are dropped.
_CHANGES: dict[str, Callable[[Fields], Fields]] = {
    "Ode": _built,
    "Population": _built,
    "Reactions": _built,
    "Family": lambda old: {name: closed(old[name]) for name in ("build", "edge")},
    "Constant": lambda old: vars(Constant(old["value"])),
    "Trajectory": lambda old: _result(old, "_jumped", False, np.shape(old["_code"])),
    "Equilibrium": lambda old: _result(old, "_simple", True, np.shape(old["_code"])),
    "Refinement": _refinement,
    "Stability": lambda old: {"_full": getattr(old["_full"], "__self__", None)},
    "Branch": _branch,
    "FoldCurves": _fold_curves,
}


def upgraded(cls: type, old: Fields) -> Fields:
    change = _CHANGES.get((kind_of(cls) or "").removeprefix("meanfield:"))
    new = old | change(old) if change else old
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if field.metadata.get("static") and field.name in new:
            new[field.name] = closed(new[field.name])  # format 0 holds plain functions there
    return new
