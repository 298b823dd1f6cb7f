"""A function as the list of operations that JAX traced, with the numbers that it read as data.

A Python function can change its meaning when a variable that it reads changes, and two functions
with one meaning are different objects. A `Program` has neither fault, so compiled code is keyed
on it.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np

from .._compat.jaxprs import FlatJaxpr, Operation, Traced, source_of_rule
from .._compat.tracing import Tracer
from .._errors import ModelError
from .._setup import broadcasting
from .._storage.stored import Stored
from .arrays import Constant
from .closures import Identity, frozen, is_library

_SPARSE_SIDE, _SPARSE_SHARE = 128, 0.1  # the zeros of a matrix so large and so empty are structure

# Computes an operation's outputs from its inputs, in the usual way or in another.
Rule = Callable[..., Sequence]


class Code(FlatJaxpr):
    """A flat list of operations that can be run by any rule, and compared by content."""

    def run(self, inputs: Sequence, rule: Rule = Operation.__call__) -> list:
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for operation in self.operations:
            operands = [values[place] for place in operation.inputs]
            values.update(zip(operation.outputs, rule(operation, *operands)))
        return [values[place] for place in self.outputs]

    def depending_on(self, inputs: Sequence[int]) -> set[int]:
        """The places of all values that are computed from these."""
        reached = set(inputs)
        for operation in self.operations:
            if not reached.isdisjoint(operation.inputs):
                reached.update(operation.outputs)
        return reached

    def take_out(self, places: Sequence[int]) -> list:
        """Turn these constants into further inputs, and return their values."""
        self.inputs = [*self.inputs, *places]
        return [self.constants.pop(place) for place in places]

    @cached_property
    def key(self) -> Hashable:
        return self.content(_key)


def _key(value: Any) -> Hashable:
    if isinstance(value, Traced):
        return Code(value).key
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in value.items())
    if isinstance(value, (tuple, list)):
        return tuple(map(_key, value))
    if isinstance(value, np.ndarray):
        return Constant(value)
    if source := source_of_rule(value):
        # A rule for derivatives, which is traced only when needed. A library's never changes.
        return source if is_library(source) else Identity(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return Identity(value) if callable(value) else value


def _outline(key: Hashable) -> Hashable:
    """A key without its callbacks and rules, of which each trace makes new ones."""
    if isinstance(key, tuple):
        return tuple(map(_outline, key))
    return None if isinstance(key, Identity) else key


class Form:
    """What programs that differ only in their data share. Equal forms are one object."""

    _known: ClassVar[weakref.WeakValueDictionary] = weakref.WeakValueDictionary()

    def __init__(self, code: Code, arguments: Any, results: Any, scalars: int) -> None:
        self.code, self.arguments, self.results, self.scalars = code, arguments, results, scalars

    def __call__(self, constants: Sequence, *args: Any, rule: Rule = Operation.__call__) -> Any:
        return jax.tree.unflatten(self.results, self.code.run([*args, *constants], rule))

    def shared(self) -> "Form":
        key = self.code.key, self.arguments, self.results, self.scalars
        return self._known.setdefault(key, self)


@jax.tree_util.register_static
class Data:
    """The numbers that a program read. They are no leaves of a PyTree, lest they be taken for
    parameters; `compiling.jit` passes them to compiled code as arguments all the same."""

    def __init__(self, form: Form, arrays: Sequence, source: Callable) -> None:
        self.form, self.arrays, self.source = form, tuple(arrays), source

    def __hash__(self) -> int:
        return hash(self.form)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Data)
            and self.form is other.form
            and all(a.tobytes() == b.tobytes() for a, b in zip(self.arrays, other.arrays))
        )

    @property
    def example(self) -> tuple:
        """The shapes and types of the arguments that it was traced for."""
        structure, types = self.form.arguments
        return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*t) for t in types])

    def parts(self) -> tuple:
        """What a file holds."""
        again = trace(self.source, *self.example).data.form.code
        if _outline(again.key) != _outline(self.form.code.key):
            raise ModelError(
                "A function of this model reads an object that has changed since the model was "
                "built, so it cannot be stored or sent. Build the model again."
            )
        return self.source, self.example, self.arrays

    @classmethod
    def from_parts(cls, source: Callable, example: tuple, arrays: Sequence) -> "Data":
        new = trace(source, *example).data
        # Another version of JAX may trace the function to other constants.
        fits = [*map(np.shape, arrays)] == [*map(np.shape, new.arrays)]
        return cls(new.form, arrays, source) if fits else new


@jax.tree_util.register_pytree_node_class
class Program(Stored):
    """A traced function. Its only leaves are the values of a transformation that it closed over."""

    def __init__(self, data: Any, tracers: Sequence) -> None:
        self.data, self.tracers = data, tuple(tracers)

    def tree_flatten(self) -> tuple[tuple, None]:
        return (self.data, self.tracers), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence) -> "Program":
        return cls(*children)

    def __call__(self, *args: Any) -> Any:
        form, (scalars, *arrays) = self.data.form, self.data.arrays
        leaves, arguments = _signature(args)
        if arguments != form.arguments:  # such as a whole grid of states at once
            return self.data.source(*args)
        numbers = [scalars[i] for i in range(form.scalars)]
        return form([*self.tracers, *numbers, *arrays], *leaves)

    @property
    def size(self) -> int:
        """How many numbers it returns."""
        code = self.data.form.code
        return sum(code.types[place].size for place in code.outputs)

    def retraced(self, *example: Any) -> "Program":
        """The same function for arguments of other shapes."""
        return trace(self.data.source, *example)

    def __deepcopy__(self, memo: dict) -> "Program":
        return self


def _signature(args: tuple) -> tuple[list, Hashable]:
    leaves, structure = jax.tree.flatten(args)
    types = tuple((np.shape(leaf), jax.numpy.result_type(leaf)) for leaf in leaves)
    return leaves, (structure, types)


def trace(function: Callable, *example: Any) -> Program:
    """What `function` means now, for arguments shaped like these."""
    with broadcasting():
        traced, results = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*example)
    code = Code(traced)
    hidden = [p for p, value in code.constants.items() if isinstance(value, Tracer)]
    tracers = code.take_out(hidden)
    # Indices, exponents and sparse matrices stay in the code, where they are made use of.
    exponents = {o.inputs[1] for o in code.operations if o.name == "pow"}
    free = [p for p in code.own if p in code.constants and p not in exponents]
    free = [p for p in free if code.types[p].dtype == np.float64]
    free = [p for p in free if not _is_sparse_matrix(code.constants[p])]
    scalars = code.take_out([p for p in free if not code.types[p].shape])
    arrays = code.take_out([p for p in free if code.types[p].shape])
    code.constants = {place: np.array(value) for place, value in code.constants.items()}
    form = Form(code, _signature(example)[1], jax.tree.structure(results), len(scalars)).shared()
    data = [np.array(scalars, float), *map(np.array, arrays)]
    return Program(Data(form, data, frozen(function)), tracers)


def _is_sparse_matrix(value: Any) -> bool:
    large = np.ndim(value) == 2 and min(np.shape(value)) > _SPARSE_SIDE
    return large and bool(np.count_nonzero(value) < _SPARSE_SHARE * np.size(value))


def with_explicit_constants(
    function: Callable, *example: Any, tables: bool = False
) -> jax.tree_util.Partial:
    """`function` as a PyTree whose leaves are the arrays that it closed over.

    The result takes a `rule` for running its operations. Indices stay in its code, for they tell
    the structure of the Jacobian. With `tables` they are leaves too: huge ones compile slowly.
    """
    traced, results = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    code = Code(traced)

    def is_leaf(value: Any) -> bool:
        varies = isinstance(value, jax.Array) and value.dtype == float
        return varies or isinstance(value, Tracer) or (tables and np.ndim(value) > 0)

    constants = code.take_out([p for p, value in code.constants.items() if is_leaf(value)])
    form = Form(code, None, jax.tree.structure(results), 0).shared()
    return jax.tree_util.Partial(form, constants)
