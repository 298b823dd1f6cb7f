"""`jit` for PyTrees of any leaves: keyed on traced programs, quick to call, and bounded in size."""

import collections
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._compat import xla
from .._compat.tracing import is_transformed as is_transformed
from .._compat.tracing import untransformed as untransformed
from .._setup import broadcasting
from .program import Data, Form

Function = TypeVar("Function", bound=Callable)
Tree = TypeVar("Tree")

# Each compiled function holds megabytes and a hundred memory maps, of which Linux allows 65,000.
_MOST_KEPT = 128

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_compiled: collections.OrderedDict[tuple, Any] = collections.OrderedDict()
_ABSENT = object()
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


class Packed(NamedTuple, Generic[Tree]):
    """A PyTree as one array of floats: each that enters or leaves compiled code takes time."""

    numbers: jax.Array | np.ndarray
    layout: Static

    @staticmethod
    def of(tree: Tree) -> "Packed[Tree]":
        leaves, structure = jax.tree.flatten(tree)
        numbers = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])
        return Packed(numbers, Static((structure, *((a.shape, a.dtype) for a in leaves))))

    def unpacked(self) -> Tree:
        (structure, *types), leaves, at = self.layout, [], 0
        for shape, dtype in types:
            part = self.numbers[at : (at := at + math.prod(shape))]
            leaves.append(part.reshape(shape).astype(dtype))
        return jax.tree.unflatten(structure, leaves)

    def on_host(self) -> Tree:
        return Packed(np.asarray(self.numbers), self.layout).unpacked()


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


def join_traced(arrays: list, data: list, static: Static) -> Any:
    """The inverse of `split` within compiled code, where `data` has the arrays of each program."""
    forms = [item for item in static[0] if type(item) is Form]
    return join(arrays, map(_TracedData, data, forms, range(len(forms))), static)


def _compile(function: Callable, static: Static, options: xla.Options | None) -> Callable:
    def flat(arrays: list, data: list) -> tuple:
        results = function(*join_traced(arrays, data, static))
        arrays, returned, rest = split(results, (_TracedData,))
        return arrays, Static(node.index for node in returned), rest

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=options)


def kept(key: tuple, make: Callable[[], Any]) -> Any:
    with _lock, broadcasting():
        if (value := _compiled.pop(key, _ABSENT)) is _ABSENT:
            value = make()
        _compiled[key] = value
        while len(_compiled) > _MOST_KEPT:
            _compiled.popitem(last=False)
    return value


def _jit(function: Function, options: Callable[..., xla.Options], cache: Callable) -> Function:
    @functools.wraps(function)
    def call(*args: Any) -> Any:
        arrays, data, static = split(args, (Data, _TracedData))
        inner = is_transformed()  # JAX takes compiler options on the outermost function only
        compiled = cache(
            (function, static, inner),
            lambda: _compile(function, static, None if inner else options(*args)),
        )
        with broadcasting():
            arrays, returned, rest = compiled(arrays, [node.arrays for node in data])
        return join(arrays, (data[i] for i in returned), rest)

    return cast(Function, call)


def jit(function: Function, options: xla.Options = xla.OPTIONS) -> Function:
    """Compile `function`, whose arguments are all positional, with the arrays among them traced."""
    return _jit(function, lambda *_: options, kept)


def traced_once(function: Function) -> Function:
    """`jit` within compiled code that would trace `function` again and again. The trace is kept
    only as long as the result of this call."""
    own: dict[tuple, Callable] = {}
    return _jit(
        function, lambda *_: {}, lambda key, new: own.get(key) or own.setdefault(key, new())
    )


def with_fixed(function: Callable, *fixed: Any) -> Callable[[np.ndarray], Any]:
    """`partial(jit(function), *fixed)` on one more array, for a short iteration that is
    called often, outside any transformation. The fixed arguments are taken apart only once."""
    arrays, data, static = split((*fixed, np.zeros(0)), (Data,))
    compiled = kept(
        (function, static, False), lambda: _compile(function, static, xla.SHORT_ITERATION)
    )
    arrays, numbers = jax.device_put((arrays[:-1], [node.arrays for node in data]))

    def call(last: np.ndarray) -> Any:
        with broadcasting():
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
    return jit(function, xla.ITERATION)


def jit_briefly(function: Function) -> Function:
    """`jit` for a function that does little work, which is not worth the wait for optimising it."""
    return jit(function, xla.UNOPTIMISED)


def jit_briefly_if(small: Callable[..., bool]) -> Callable[[Function], Function]:
    """`jit_briefly` if `small(*args)`, else `jit`. It is asked once for all that is no array."""
    return lambda f: _jit(f, lambda *args: xla.UNOPTIMISED if small(*args) else xla.OPTIONS, kept)


def once(function: Callable, *args: Any) -> Any:
    """`function(*args)`, where that depends on the shapes of the arrays and not on their values."""
    arrays, _, static = split(args, (Data, _TracedData))
    return kept((function, static, *(array.shape for array in arrays)), lambda: function(*args))


def _shapes(function: Callable, *args: Any) -> Any:
    return jax.eval_shape(lambda: function(*args))


def result_shapes(function: Callable, *args: Any) -> Any:
    """The shapes and types of `function(*args)`, which is traced once."""
    return once(_shapes, function, *args)
