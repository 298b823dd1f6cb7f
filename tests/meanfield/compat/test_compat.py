"""Each private or unstable part of a dependency still behaves as meanfield/_compat assumes."""

import inspect
import os
import re
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import meanfield as mf
from meanfield._compat import equinox, jaxprs, primitives, tracing, xla
from meanfield._compat.diffrax import Resuming
from meanfield._finite.kinks import may_have_kinks
from meanfield._model.dynamics import Dynamics

PRIVATE = re.compile(
    r"jax\.(core|extend|interpreters|experimental|_src|__version)|from jax import .*\b(core|extend)"
    r"|(equinox|diffrax|optimistix|lineax|eqx|optx|lx)\.(internal|_)|\b_cached\b|branched_error_if"
    r"|\.(jaxpr|eqns|invars|outvars|aval|primitive|debug_info|save_state|_loop)\b|to_tangent_aval"
    r"|operation\.params|xla_[a-z]|XLA_FLAGS"
)
X = np.arange(1.0, 7).reshape(2, 3)


def operations(function, *args):
    return jaxprs.FlatJaxpr(jax.make_jaxpr(function)(*args)).operations


def named(name, function, *args):
    (operation,) = [o for o in operations(function, *args) if o.name == name]
    return operation


def test_no_other_folder_uses_a_private_name():
    uses = [
        f"{path}: {line.strip()}"
        for path in Path(mf.__file__).parent.rglob("*.py")
        if path.parent.name != "_compat"
        for line in path.read_text(encoding="utf-8").splitlines()
        if PRIVATE.search(line)
    ]
    assert uses == []


# Tracing


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd, jax.jacrev])
def test_the_state_of_transformations(transform):
    def look(x):
        assert isinstance(x, tracing.Tracer) and tracing.is_transformed()
        with tracing.untransformed():
            assert not tracing.is_transformed() and float(jnp.sin(0.0)) == 0
        return x

    transform(look)(np.ones(1))
    assert not tracing.is_transformed()


def test_zero_tangents():
    pair = jax.custom_jvp(lambda x: (x, jnp.array(1)))
    pair.defjvp(lambda x, _: (y := pair(*x), tuple(map(tracing.zero_tangent, y))), True)
    assert jax.grad(lambda x: pair(x)[0])(1.0) == 0


def test_taylor_mode():
    assert_allclose(tracing.derivatives_at_zero(lambda s: jnp.exp(2 * s), 3), [2, 4, 8])


# Jaxprs and primitives


def test_every_primitive_that_is_described_exists():
    known = {
        value.name.replace("-", "_")
        for module in (lax, lax.linalg, jax.extend.core.primitives)
        for value in vars(module).values()
        if isinstance(value, jax.extend.core.Primitive)
    }
    tables = [table for name, table in vars(primitives).items() if name.isupper()]
    unexported = {"checkpoint", "remat2", "optimization_barrier", "stack", "tile", "unstack"}
    unexported.add("polynomial")  # new in jax 0.12
    renamed = {"closed_call", "eval_jaxpr"}  # one primitive, in earlier and later versions of jax
    assert set().union(*tables) - known <= unexported | renamed and renamed & known


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("broadcast_in_dim", lambda x: lax.broadcast_in_dim(x, (2, 4, 3), (0, 2))),
        ("concatenate", lambda x: lax.concatenate([x, x], 1)),
        ("copy", jnp.copy),
        ("reshape", lambda x: lax.reshape(x, (3, 2), (1, 0))),
        ("slice", lambda x: lax.slice(x, (1, 0), (2, 3), (1, 2))),
        ("squeeze", lambda x: lax.squeeze(x[None], (0,))),
        ("transpose", jnp.transpose),
    ],
)
def test_moves_in_numpy(name, function):
    operation = named(name, function, X)
    operands = [X[None] if name == "squeeze" else X] * len(operation.inputs)
    (result,) = operation.on_host(*operands)
    assert isinstance(result, np.ndarray)
    assert_array_equal(result, function(X))


def test_parameters_of_operations():
    assert named("reduce_sum", lambda x: x.sum(1), X).axes == (1,)
    running = named("cumsum", lambda x: lax.cumsum(x, 1, reverse=True), X)
    assert (running.axis, running.reverse) == (1, True)
    assert named("integer_pow", lambda x: x**3, X).exponent == 3
    product = named("dot_general", jnp.matmul, X, X.T)
    assert product.dimension_numbers == (((1,), (0,)), ((), ()))
    gather = named("gather", lambda x: jnp.take(x, np.array([9]), fill_value=5), X[0])
    assert gather.fill_value == 5 and gather.filling(7)(X[0], np.array([[9]]))[0] == 7
    scatter = named("scatter_mul", lambda x: x.at[np.array([2])].mul(2.0), jnp.ones(3))
    assert_array_equal(scatter.as_scatter_add(X[0], np.array([[2]]), np.ones(1)), [1, 2, 4])


def test_the_operands_of_loops():
    def scanned(a, b, c):
        return lax.scan(lambda carry, row: (carry + a * row, [row, row]), b, c)

    scan = named("scan", scanned, 1.0, X[0], X)
    parts = scan.scan_operands([np.zeros(()), X[0], X], [X[0], X, X])
    assert [[a.ndim for a in part] for part in parts] == [[0], [1], [2]]
    assert (scan.length, scan.reverse, len(scan.functions)) == (2, False, 1)

    def looped(a, b, c):
        return lax.while_loop(lambda x: x < a, lambda x: x + b * c, 0.0)

    loop = named("while", looped, 1.0, 2.0, 3.0)
    assert loop.while_operands(list("abcx")) == (["a"], ["b", "c"], ["x"])
    assert [jaxprs.FlatJaxpr(f).operations[-1].name for f in loop.functions] == ["lt", "add"]


def test_calls_and_branches():
    def branched(x):
        return lax.cond(x > 1, jnp.sin, jax.nn.relu, x)

    assert [o.name for o in operations(jax.jit(jnp.sin), 1.0)] == ["sin"]
    assert len(named("cond", branched, 1.0).functions) == 2
    flat = jaxprs.FlatJaxpr(jax.make_jaxpr(branched)(1.0), flatten_branches=True)
    assert {"max", "sin", "select_n"} <= {o.name for o in flat.operations}
    assert any(o.is_table_lookup for o in operations(jnp.searchsorted, X[0], 1.0))
    for function in (jax.checkpoint(jnp.sin), jax.nn.relu):
        (call,) = operations(function, 1.0)
        assert call.name in primitives.CALLS and call.holds_functions and len(call.functions) == 1


def test_the_source_of_a_rule():
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, t: (*x, *t))
    (call,) = operations(function, 1.0)
    assert any(__file__ in (jaxprs.source_of_rule(p) or "") for p in call.params.values())


def test_each_candidate_for_a_maximum():
    assert_allclose(jaxprs.with_each_candidate(lambda: 2 * jnp.max(X)), 2 * X.ravel())
    assert jaxprs.with_each_candidate(lambda: jnp.sum(X)) is None


# XLA


@pytest.mark.parametrize("options", [xla.OPTIONS, xla.SHORT_ITERATION, xla.UNOPTIMISED])
def test_xla_knows_the_options(options):
    assert jax.jit(lambda x: x + 1, compiler_options=options)(1.0) == 2


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="it needs no flag")
def test_a_loop_on_kilobytes_is_one_kernel():
    assert "small_while_loop" in os.environ["XLA_FLAGS"]
    loop = jax.jit(lambda x: lax.while_loop(lambda x: x[0] < 9, lambda x: 2 * x[::-1], x))
    assert "xla_cpu_small_call" in loop.lower(np.ones(4096)).compile().as_text()


# equinox and diffrax


def test_unjitted():
    for function in (diffrax.diffeqsolve, optx.root_find):
        assert inspect.isfunction(equinox.unjitted(function))
    for other in (jnp.sin, equinox.unjitted(diffrax.diffeqsolve)):
        assert equinox.unjitted(other) is other
    assert equinox.unjitted(eqx.filter_jit(len)) is len


def test_loops_with_reverse_mode():
    def power(loop, **options):
        return jax.grad(lambda a: loop(lambda x: x < 5, lambda x: a * x, 1.0, **options))(2.0)

    assert power(equinox.checkpointed_while_loop, checkpoints=2) == 12
    assert power(equinox.bounded_while_loop, max_steps=4, base=2) == 12


def test_an_error_by_index():
    with pytest.raises(Exception, match="second"):
        eqx.filter_jit(equinox.error_by_index)(X, jnp.array(True), jnp.array(1), ["one", "second"])


def test_a_linear_primitive():
    def jvp(function, primals, tangents):
        assert tangents[0] is None
        return function(*primals), function(primals[0], tangents[1])

    def transpose(cotangents, a, x, factor):
        assert x is None
        return [None, factor * a * cotangents[0]]

    bind = equinox.linear_primitive("scale", lambda a, x, factor: [factor * a * x], jvp, transpose)
    slope = jax.grad(lambda x: bind(jnp.array(2.0), x, shapes=((),), factor=3)[0])
    assert_array_equal(jax.jit(jax.vmap(slope))(np.ones(2)), [6, 6])


@pytest.mark.parametrize("checkpoints", [None, 2])
def test_diffrax_goes_on_with_earlier_saves(checkpoints):
    def solve(records):
        last = diffrax.SubSaveAt(t1=True)
        adjoint = Resuming(jnp.array([0, 0.5, 1.5, 9]), records, jnp.array(1), checkpoints)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: 1.0), diffrax.Euler(), 0.0, np.inf, 1.0, 0.0,
            saveat=diffrax.SaveAt(subs=[last, last]), adjoint=adjoint, max_steps=2, throw=False,
        ).ys  # fmt: skip

    saved, end = solve(jnp.full(4, -1.0))
    assert_array_equal(saved, [-1, 0.5, 1.5, -1])
    assert end == 2
    if not checkpoints:
        assert "prevbefore" not in str(jax.make_jaxpr(solve)(np.zeros(4)))


@pytest.mark.parametrize(
    ("function", "root"),
    [
        (lambda x: jnp.log2(x) - 1, 2),
        (lambda x: jnp.arccosh(x) - 1, np.cosh(1)),
        (lambda x: jnp.polyval(jnp.array([1.0, 0, -3]), x), 3**0.5),
        (lambda x: jax.lax.fori_loop(0, 3, lambda i, c: c + x, -6 + 0 * x), 2),
    ],
)
def test_a_proof_reads_what_each_version_of_jax_traces(function, root):
    model = mf.ode(lambda x, p: function(x), [1.5], space=mf.Box(1.1, 4))
    (eq,) = found = mf.equilibria(model, prove=True)
    assert (eq.x[0], found.completeness.kind) == (pytest.approx(root), "proof")


def test_a_free_choice_is_kept_whole_and_is_no_switch():
    pairs = [(y, (y + 1) % 40) for y in range(40)]
    ring = mf.population(
        np.eye(40)[0] - np.eye(40)[1] / 2,
        lambda x, p: jnp.full(40, 1 + x[0]),
        [0],
        environment=pairs,
    )
    assert not may_have_kinks(Dynamics(ring))
    assert jax.jit(jax.jacfwd(ring.drift))(jnp.ones(1)) == pytest.approx(1 / 80)
