"""A while loop of unbounded length that is differentiable in both modes, to any order.

`lax.while_loop` has forward mode only, and equinox's checkpointed loop reverse mode only. Here the
tangent of a loop is one linear primitive. Evaluating it runs the loop with tangents alongside;
transposing it walks the loop backwards from checkpoints. Both are again loops of this kind.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Step = Callable[[Any, Any], Any]

_CHECKPOINTS = 32


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two PyTrees."""
    return jax.tree.map(partial(jnp.where, condition), chosen, otherwise)


def hoist(function: Callable, *example: Any) -> Callable:
    """`function` as a PyTree whose leaves are the arrays that it closed over."""
    traced, out = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(out)

    def run(consts: list[Array], *args: Any) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, consts, *args))

    return jax.tree_util.Partial(run, [jnp.asarray(c) for c in traced.consts])


def while_loop(cond: Step, body: Step, args: Any, carry: Any) -> Any:
    """Repeat `carry = body(args, carry)` while `cond(args, carry)`.

    The two functions must not close over traced values: those go in `args`.
    """
    leaves, structure = jax.tree.flatten(carry)
    fixed, both = jax.tree.leaves(args), jax.tree.structure((args, carry))

    def flat(function: Step, fixed: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(both, [*fixed, *leaves])))

    loop = _Loop(lambda *a: flat(cond, *a)[0], partial(flat, body), len(fixed))
    leaves = [jnp.asarray(x, jnp.result_type(x)) for x in leaves]  # a weak type could change
    return jax.tree.unflatten(structure, _loop_p.bind(*fixed, *leaves, loop=loop))


class _Loop:
    """A loop on a flat list of arrays: `n` arguments, then the carry."""

    def __init__(self, cond: Step, body: Step, n: int) -> None:
        self.cond, self.body, self.n = cond, body, n

    def run(self, flat: Sequence[Array]) -> list[Array]:
        args, carry = list(flat[: self.n]), list(flat[self.n :])
        return lax.while_loop(partial(self.cond, args), partial(self.body, args), carry)


class _Tangent:
    """A loop's tangent map, in the arguments `moving` and the carry's entries `floats`."""

    def __init__(self, loop: _Loop, size: int, moving: list[int], floats: list[int]) -> None:
        self.loop, self.size, self.moving, self.floats = loop, size, moving, floats

    def _step(self, args: list, carry: list) -> tuple[Callable, tuple[list, list]]:
        """One iteration as a function of what is differentiated, and the values of that."""

        def step(moving: list, floats: list) -> tuple[list, list]:
            out = self.loop.body(_put(args, self.moving, moving), _put(carry, self.floats, floats))
            return _take(out, self.floats), out

        return step, (_take(args, self.moving), _take(carry, self.floats))

    def push(self, flat: Sequence[Array]) -> list[Array]:
        cuts = [0, self.loop.n, self.size, self.size + len(self.moving), len(flat)]
        args, carry, d_args, d_carry = (list(flat[i:j]) for i, j in pairwise(cuts))

        def body(fixed: tuple, state: tuple) -> tuple:
            step, values = self._step(fixed[0], state[0])
            _, d_carry, carry = jax.jvp(step, values, (fixed[1], state[1]), has_aux=True)
            return carry, d_carry

        def cond(fixed: tuple, state: tuple) -> Array:
            return self.loop.cond(fixed[0], state[0])

        return while_loop(cond, body, (args, d_args), (carry, d_carry))[1]

    def pull(self, flat: Sequence[Array], cotangents: list[Array]) -> list[Array]:
        args, carry = list(flat[: self.loop.n]), list(flat[self.loop.n : self.size])
        adjoint = [jnp.zeros_like(x) for x in _take(args, self.moving)], cotangents
        stack = [jnp.broadcast_to(x, (_CHECKPOINTS, *x.shape)) for x in carry]
        # The length is counted here, by the code that recomputes the iterations: another
        # compilation of the same body may round differently, and so run for longer.
        left = jnp.where(self.loop.cond(args, carry), -1, 0)
        walk = carry, 0, left, stack, jnp.zeros(_CHECKPOINTS, int), 0, adjoint
        walk = while_loop(lambda _, walk: walk[2] != 0, self._walk, args, walk)
        return jax.tree.leaves(walk[-1])

    def _walk(self, args: list, walk: tuple) -> tuple:
        """Recompute one iteration, or reverse the last one that is left (`left` < 0: counting)."""
        carry, at, left, stack, marks, top, adjoint = walk

        step, values = self._step(args, carry)
        _, pullback, new = jax.vjp(step, *values, has_aux=True)

        def reverse() -> tuple:
            d_args, d_carry = pullback(adjoint[1])
            return jax.tree.map(jnp.add, adjoint[0], d_args), d_carry

        rewind = (at == left - 1) | ((left < 0) & ~self.loop.cond(args, new))
        adjoint = lax.cond(rewind, reverse, lambda: adjoint)
        carry, left = new, jnp.where(rewind, at, left)
        # Checkpoints crowd towards the end, which is reversed first.
        free = _CHECKPOINTS - 1 - top
        due = (at + 1 - marks[top]) * free >= 2 * (left - at - 2)
        save = ~rewind & (left > 0) & (free > 0) & due
        top = top + save - (rewind & (marks[top] >= left) & (top > 0))
        mark = jnp.where(save, at + 1, marks[top])
        saved = select(save, carry, [entry[top] for entry in stack])
        store = partial(lax.dynamic_update_index_in_dim, index=top, axis=0)
        stack, marks = jax.tree.map(store, (stack, marks), (saved, mark))
        carry, at = select(rewind, (saved, mark), (carry, at + 1))
        return carry, at, left, stack, marks, top, adjoint


class _Batched(_Tangent):
    """A tangent map under `vmap`, with every tangent batched along its first axis."""

    def __init__(self, inner: _Tangent, axes: list[int | None]) -> None:
        self.inner, self.axes, self.size, self.moving = inner, axes, inner.size, inner.moving

    def push(self, flat: Sequence[Array]) -> list[Array]:
        return jax.vmap(self.inner.push, (self.axes,))(list(flat))

    def pull(self, flat: Sequence[Array], cotangents: list[Array]) -> list[Array]:
        pull = jax.vmap(self.inner.pull, (self.axes[: self.size], 0))
        return pull(list(flat[: self.size]), cotangents)


def _take(values: Sequence, indices: list[int]) -> list:
    return [values[i] for i in indices]


def _put(values: Sequence, indices: list[int], new: Sequence) -> list:
    changed = dict(zip(indices, new))
    return [changed.get(i, value) for i, value in enumerate(values)]


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)


def _perturbed(primals: Sequence, tangents: Sequence) -> list[int]:
    pairs = enumerate(zip(primals, tangents))
    return [i for i, (x, t) in pairs if _is_float(x) and type(t) is not ad.Zero]


def _loop_jvp(primals: Sequence, tangents: Sequence, *, loop: _Loop) -> tuple[list, list]:
    out = _loop_p.bind(*primals, loop=loop)
    moving = _perturbed(primals[: loop.n], tangents[: loop.n])
    floats = [i for i, x in enumerate(out) if _is_float(x)]
    linear = _take(tangents, moving + [loop.n + i for i in floats])
    tangent = _Tangent(loop, len(primals), moving, floats)
    d_floats = _tangent_p.bind(*primals, *map(ad.instantiate_zeros, linear), tangent=tangent)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in out]
    return out, _put(zeros, floats, d_floats)


def _tangent_jvp(primals: Sequence, tangents: Sequence, *, tangent: _Tangent) -> tuple[list, list]:
    moving = _perturbed(primals, tangents)
    return jax.jvp(
        lambda *values: tangent.push(_put(primals, moving, values)),
        _take(primals, moving),
        _take(tangents, moving),
    )


def _tangent_transpose(cotangents: Sequence, *flat: Any, tangent: _Tangent) -> tuple:
    pulled = tangent.pull(flat, [ad.instantiate_zeros(c) for c in cotangents])
    wanted = map(ad.is_undefined_primal, flat[tangent.size :])
    return (None,) * tangent.size + tuple(c if want else None for c, want in zip(pulled, wanted))


def _tangent_batch(batch: Any, flat: Sequence, axes: Sequence, *, tangent: _Tangent) -> tuple:
    if all(axis is None for axis in axes):
        out = _tangent_p.bind(*flat, tangent=tangent)
        return out, [None] * len(out)
    n = tangent.size
    linear = [batching.bdim_at_front(x, axis, batch.size) for x, axis in zip(flat[n:], axes[n:])]
    batched = _Batched(tangent, [*axes[:n], *[0] * len(linear)])
    out = _tangent_p.bind(*flat[:n], *linear, tangent=batched)
    return out, [0] * len(out)


_loop_p = eqxi.create_vprim(
    "meanfield_loop",
    lambda *flat, loop: loop.run(flat),
    lambda *avals, loop: list(avals[loop.n :]),
    _loop_jvp,
    None,
)
_tangent_p = Primitive("meanfield_loop_tangent")
_tangent_p.multiple_results = True
_tangent_p.def_impl(lambda *flat, tangent: tangent.push(flat))
_tangent_p.def_abstract_eval(lambda *avals, tangent: avals[tangent.size + len(tangent.moving) :])
mlir.register_lowering(_tangent_p, mlir.lower_fun(_tangent_p.impl, multiple_results=True))
ad.primitive_jvps[_tangent_p] = _tangent_jvp
ad.primitive_transposes[_tangent_p] = _tangent_transpose
batching.fancy_primitive_batchers[_tangent_p] = _tangent_batch
