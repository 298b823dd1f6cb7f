"""`jit` for PyTrees of any leaves: keyed on traced programs, quick to call, and bounded in size."""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .._setup import COMPILER_OPTIONS, ITERATION_OPTIONS, SHORT_ITERATION_OPTIONS
from .program import Data, Form

Function = TypeVar("Function", bound=Callable)

# Each compiled function holds megabytes and a hundred memory maps, of which Linux allows 65,000.
_MOST_KEPT = 128

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_UNTRANSFORMED = get_opaque_trace_state()
_compiled: collections.OrderedDict[tuple, Any] = collections.OrderedDict()
_inner: list[Any] = []
_lock = threading.RLock()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _TracedData:
    """A program's `Data` within compiled code, where `index` says which argument it was."""

    arrays: tuple
    form: Form = dataclasses.field(metadata={"static": True})
    index: int = dataclasses.field(metadata={"static": True})

    def source(self, *args: Any) -> Any:
        raise TypeError("A model's function was called on a state of another shape.")


@jax.tree_util.register_static
class Static(tuple):
    """Values that pass through compiled code as they are."""


def split(tree: Any, kinds: tuple[type, ...]) -> tuple[list, list, Static]:
    """The arrays, the nodes of this kind, and all the rest in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: type(node) in kinds)
    arrays, nodes = [], []
    rest: list = []
    for leaf in leaves:
        if isinstance(leaf, _ARRAYS):
            arrays.append(leaf)
            rest.append(None)
        elif type(leaf) in kinds:
            nodes.append(leaf)
            rest.append(leaf.form)
        else:
            rest.append((type(leaf), leaf))
    return arrays, nodes, Static((tuple(rest), structure))


def join(arrays: list, nodes: Iterator, static: Static) -> Any:
    (rest, structure), given = static, iter(arrays)
    leaves = [
        next(given) if item is None else next(nodes) if type(item) is Form else item[1]
        for item in rest
    ]
    return jax.tree.unflatten(structure, leaves)


def _compile(function: Callable, static: Static, options: dict | None) -> Callable:
    forms = [item for item in static[0] if type(item) is Form]

    def flat(arrays: list, data: list) -> tuple:
        nodes = map(_TracedData, data, forms, range(len(forms)))
        arrays, returned, rest = split(function(*join(arrays, nodes, static)), (_TracedData,))
        return arrays, Static(node.index for node in returned), rest

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=options)


def kept(key: tuple, make: Callable[[], Any]) -> Any:
    with _lock:
        value = _compiled[key] = _compiled.pop(key, None) or make()
        if len(_compiled) > _MOST_KEPT:
            # Many go at once, for the traces that all of them share must go too.
            while len(_compiled) > _MOST_KEPT * 3 // 4:
                _compiled.popitem(last=False)
            for inner in _inner:
                inner.clear_cache()
    return value


def bounded(function: Function) -> Function:
    """Let an `equinox.filter_jit` that compiled code calls forget its traces with that code."""
    _inner.extend(filter(None, [getattr(function, "_cached", None)]))
    return function


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap` or a derivative."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def untransformed() -> contextlib.AbstractContextManager:
    """A context for work on known values, which no transformation around it needs to see."""
    return jax.core.eval_context() if is_transformed() else contextlib.nullcontext()


def jit(function: Function, options: dict = COMPILER_OPTIONS) -> Function:
    """Compile `function`, whose arguments are all positional, with the arrays among them traced."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        arrays, data, static = split(args, (Data, _TracedData))
        # JAX takes compiler options on the outermost function only.
        own = None if is_transformed() else options
        compiled = kept((function, static, own is None), lambda: _compile(function, static, own))
        arrays, returned, rest = compiled(arrays, [node.arrays for node in data])
        return join(arrays, (data[i] for i in returned), rest)

    return cast(Function, call)


def with_fixed(function: Callable, *fixed: Any) -> Callable[[np.ndarray], Any]:
    """`partial(jit(function), *fixed)` on one more array, for a short iteration that is
    called often, outside any transformation. The fixed arguments are taken apart only once."""
    arrays, data, static = split((*fixed, np.zeros(0)), (Data,))
    compiled = kept(
        (function, static, False), lambda: _compile(function, static, SHORT_ITERATION_OPTIONS)
    )
    arrays, numbers = jax.device_put((arrays[:-1], [node.arrays for node in data]))

    def call(last: np.ndarray) -> Any:
        results, _, rest = compiled([*arrays, last], numbers)
        return join(results, iter(()), rest)

    return call


def in_chunks(function: Callable, size: int, *arrays: np.ndarray) -> list[np.ndarray]:
    """The results of `function` on `size` rows at a time, so that any number shares one program."""
    count = len(arrays[0])
    chunks = np.arange(-(-count // size) * size).clip(max=count - 1).reshape(-1, size)
    results = [function(*(array[rows] for array in arrays)) for rows in chunks]
    return [np.concatenate(parts)[:count] for parts in zip(*results)]


def jit_iteration(function: Function) -> Function:
    """`jit` for a function that is one loop over many small operations."""
    return jit(function, ITERATION_OPTIONS)


def jit_briefly(function: Function) -> Function:
    """`jit` for a function that does little work, which is not worth the wait for optimising it."""
    return jit(function, COMPILER_OPTIONS | {"xla_backend_optimization_level": 0})


def once(function: Callable, *args: Any) -> Any:
    """`function(*args)`, where that depends on the shapes of the arrays and not on their values."""
    arrays, _, static = split(args, (Data, _TracedData))
    return kept((function, static, *(array.shape for array in arrays)), lambda: function(*args))


def _shapes(function: Callable, *args: Any) -> Any:
    return jax.eval_shape(lambda: function(*args))


def result_shapes(function: Callable, *args: Any) -> Any:
    """The shapes and types of `function(*args)`, which is traced once."""
    return once(_shapes, function, *args)


def zeros_like_result(function: Callable, *args: Any) -> Any:
    shapes = result_shapes(function, *args)
    return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
