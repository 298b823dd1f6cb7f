"""A Jacobian as sparse plus low rank, found from the traced function.

The pattern of each intermediate value is carried through the linearised program. A value that
depends on many entries, as a mean does, is a *coupling*: the program is cut there, which leaves a
sparse matrix and adds one to the rank. So is an entry on which many depend. The sparse part takes
one product for each colour of its columns (Curtis, Powell and Reid, 1974).
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from .._compat.tracing import Tracer, untransformed
from .._numerics.arrays import Constant
from .._numerics.dependence import Dense, Dependence, require_room
from .._numerics.powers import VERTICAL
from .._numerics.program import Code, Operation
from .pattern import Pattern
from .sparse import Split

DENSE_UP_TO = 256  # states; for so few, dense matrices are about as quick, and compile sooner
# What counts as many entries. The second is tried if the first makes too many couplings.
_MANY = 16, 160
SHORT_GROUP = _MANY[0]  # entries, up to which a group is sure to lie in the pattern
MOST_RANK = 256
_MOST_LOW_RANK = 8_000_000  # rank × states, each of which passes through the whole program
_MOST_COLOURS = 512


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Sparsity:
    pattern: Pattern  # of the sparse part, the diagonal, and the short groups
    colours: np.ndarray  # of the columns; −1 for one that is a coupling
    own: np.ndarray  # which entries of the pattern are the sparse part's
    cuts: dict[int, np.ndarray]  # the flat entries that are couplings, by the place of their value
    long_groups: np.ndarray  # the labels of those that are not in the pattern

    @property
    def step_cost(self) -> float:
        """Of an implicit step, in explicit ones, as measured on a CPU."""
        rank = sum(map(len, self.cuts.values())) + self.long_groups.size
        return float((4 if self.pattern.is_narrow else 100) + rank / 4)


class _Linear:
    """v ↦ J·v as a `Code`, which is equal to any with the same operations."""

    def __init__(self, f: Callable, x: Array) -> None:
        self.code = code = Code(jax.make_jaxpr(lambda v, x: jax.linearize(f, x)[1](v))(x, x))
        traced = [p for p, value in code.constants.items() if isinstance(value, Tracer)]
        self.arguments = [x, *code.take_out(traced)]
        self.moving = code.depending_on(code.inputs[:1])

    def __hash__(self) -> int:
        return hash(self.code.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Linear) and self.code.key == other.code.key

    def without_arguments(self) -> "_Linear":
        """As the key of a cache, which must keep no tracers."""
        key = copy.copy(self)
        key.arguments = []
        return key

    def run(self, v: Array, at_cut: Callable[[int, Array], Array]) -> Array:
        def rule(operation: Operation, *operands: Any) -> Sequence:
            moving = [place in self.moving for place in operation.inputs]
            # Reverse mode would meet a NaN in a branch that is not taken.
            if operation.name == "div" and moving == [True, False]:
                results = [operands[0] * _finite(1 / jnp.asarray(operands[1]))]
            elif operation.name == "mul" and any(moving):
                results = operation(*(a if own else _finite(a) for a, own in zip(operands, moving)))
            else:
                results = operation(*operands)
            return list(map(at_cut, operation.outputs, results))

        return self.code.run([at_cut(self.code.inputs[0], v), *self.arguments], rule)[0]


def _finite(a: Array) -> Array:
    return jnp.nan_to_num(a, posinf=VERTICAL, neginf=-VERTICAL)


def sparsity_of(f: Callable, x: Array, groups: Constant | None = None) -> Sparsity | None:
    """That of the Jacobian of `f`, if it is large and has one that a direct solver gains from.

    `groups` labels the entries whose sums are to take the place of some rows.
    """
    return _sparsity(_Linear(f, x).without_arguments(), groups) if x.size > DENSE_UP_TO else None


def split_jacobian(
    f: Callable, x: Array, groups: Constant | None = None
) -> tuple[Split, Sparsity] | None:
    """The Jacobian at `x`, which has no derivatives, if it has a structure."""
    if x.size <= DENSE_UP_TO:
        return None
    linear = _Linear(f, x)
    if (sparsity := _sparsity(linear.without_arguments(), groups)) is None:
        return None
    linear.arguments = lax.stop_gradient(linear.arguments)
    return _evaluate(linear, sparsity), sparsity


def sparse_rows(f: Callable, x: Array, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """If each result of `f` reads few entries: a direction for each of at `most` so many colours,
    and by colour the entry that each result reads."""
    return _rows(_Linear(f, x).without_arguments(), most)


@functools.lru_cache(2)
def _rows(linear: _Linear, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    try:
        with untransformed():
            matrix, cuts = _propagate(linear.code, Dependence(linear.code), most)
        colours = _colours(matrix)
    except Dense:
        return None
    if cuts or not 0 <= colours.max() < most:
        return None
    i, j = matrix.tocoo().coords
    read = np.zeros((colours.max() + 1, matrix.shape[0]), np.int32)
    read[colours[j], i] = j
    return 1.0 * (np.arange(len(read))[:, None] == colours), read


def _evaluate(linear: _Linear, sparsity: Sparsity) -> Split:
    pattern, colours, own, cuts = sparsity.pattern, sparsity.colours, sparsity.own, sparsity.cuts
    starts = dict(zip(cuts, np.cumsum([0, *map(len, cuts.values())])))
    count, rank = colours.max() + 1, sum(map(len, cuts.values()))

    def opened(v: Array, couplings: Array) -> Array:
        def replace(place: int, value: Array) -> Array:
            if place not in cuts:
                return value
            given = couplings[starts[place] : starts[place] + cuts[place].size]
            return jnp.ravel(value).at[cuts[place]].set(given).reshape(value.shape)

        return linear.run(v, replace)

    def couplings(v: Array) -> Array:
        values: dict[int, Array] = {}
        linear.run(v, values.setdefault)
        return jnp.concatenate([jnp.ravel(values[place])[cuts[place]] for place in cuts])

    seeds = jnp.arange(count + rank)[:, None]
    images = jax.vmap(opened)(1.0 * (seeds == colours), 1.0 * (seeds == count + np.arange(rank)))
    values = jnp.where(
        own, images.ravel()[colours[pattern.cols] * pattern.size + pattern.rows], 0.0
    )
    left = images[count:]
    right = jax.jacrev(couplings)(jnp.zeros(pattern.size)) if rank else left
    if (entries := cuts.get(linear.code.inputs[0])) is not None:
        # Without its diagonal entry, a column that is cut would leave the sparse part singular.
        where = np.arange(rank - entries.size, rank), entries
        values, left = values.at[pattern.diagonal[entries]].add(left[where]), left.at[where].set(0)
    return Split(pattern, values, left, right)


@functools.lru_cache(16)
def _sparsity(linear: _Linear, groups: Constant | None) -> Sparsity | None:
    with untransformed():
        dependence = Dependence(linear.code)
        for many in _MANY:
            try:
                return _with_threshold(linear.code, dependence, groups, many)
            except Dense:
                continue
    return None


def _with_threshold(
    code: Code, dependence: Dependence, groups: Constant | None, many: int
) -> Sparsity:
    n = code.types[code.inputs[0]].size
    matrix, cuts = _propagate(code, dependence, many)
    crowded = np.bincount(matrix.indices, minlength=n) > 2 * many
    if crowded.any():
        cuts[code.inputs[0]] = np.flatnonzero(crowded)
        matrix = matrix @ scipy.sparse.diags_array(1.0 * ~crowded)
    labels = np.arange(n) if groups is None else groups.value
    long = np.bincount(labels) > many
    _require_low_rank(sum(map(len, cuts.values())) + long.sum(), n)
    members = _matrix((labels[~long[labels]], np.flatnonzero(~long[labels])), (long.size, n))
    pattern = Pattern(matrix + members.T @ members + scipy.sparse.eye_array(n))
    if not pattern.fills_little:
        raise Dense
    own = np.asarray(matrix[pattern.rows, pattern.cols] != 0)
    return Sparsity(pattern, _colours(matrix), own, cuts, np.flatnonzero(long))


def _require_low_rank(rank: int, n: int) -> None:
    if rank > min(MOST_RANK, n / 4, max(_MOST_LOW_RANK / n, _MANY[0])):
        raise Dense


def _matrix(pairs: tuple, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((np.ones(len(pairs[0]), np.float32), pairs), shape)


def _propagate(code: Code, dependence: Dependence, many: int) -> tuple[Any, dict]:
    """The pattern of the result in the first input, with the couplings cut; and those."""
    n = code.types[code.inputs[0]].size
    patterns, cuts = {code.inputs[0]: _matrix((np.arange(n),) * 2, (n, n))}, {}
    last_use = {place: i for i, o in enumerate(code.operations) for place in o.inputs}
    for i, operation in enumerate(code.operations):
        for k, source in enumerate(operation.inputs):
            if (given := patterns.get(source)) is None or not given.nnz:
                continue
            pairs = dependence.pairs(operation, k)
            for j, place in enumerate(operation.outputs):
                part = _image(given, pairs[j] if pairs else None, code.types[place].size)
                patterns[place] = patterns[place] + part if place in patterns else part
        for place in set(operation.outputs) & patterns.keys():
            pattern = patterns[place]
            heavy = np.diff(pattern.indptr) > many
            pattern.data[:] = ~heavy.repeat(np.diff(pattern.indptr))
            pattern.eliminate_zeros()
            if heavy.any():
                cuts[place] = np.flatnonzero(heavy)
                _require_low_rank(sum(map(len, cuts.values())), n)
        for place in {p for p in operation.inputs if last_use[p] == i} - {*code.outputs}:
            patterns.pop(place, None)
    empty = _matrix((np.zeros(0, int),) * 2, (code.types[code.outputs[0]].size, n))
    return patterns.get(code.outputs[0], empty), cuts


def _image(given: Any, pairs: tuple | None, size: int) -> Any:
    """The pattern of a result of this size, as far as it comes from one operand."""
    if pairs is None:
        read = np.unique(given.indices)
        require_room(size * read.size)
        everywhere = np.arange(size).repeat(read.size), np.tile(read, size)
        return _matrix(everywhere, (size, given.shape[1]))
    require_room(np.diff(given.indptr)[pairs[1]].sum())
    return _matrix(pairs, (size, given.shape[0])) @ given


def _colours(matrix: Any) -> np.ndarray:
    """For each column, the first colour that no other column in any of its rows has."""
    columns = matrix.tocsc()
    rows, ends = columns.indices.tolist(), columns.indptr.tolist()
    taken, colours = [0] * matrix.shape[0], np.full(matrix.shape[1], -1)  # as sets of bits
    for j in np.flatnonzero(np.diff(columns.indptr)).tolist():
        own, used = rows[ends[j] : ends[j + 1]], 0
        for i in own:
            used |= taken[i]
        free = ~used & (used + 1)
        colours[j] = free.bit_length() - 1
        for i in own:
            taken[i] |= free
    if colours.max() >= _MOST_COLOURS:
        raise Dense
    return colours
