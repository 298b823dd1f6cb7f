"""Interval arithmetic and the reading of a drift, against mpmath and against JAX."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import meanfield as mf
from meanfield._model.dynamics import Dynamics
from meanfield._proof import intervals as iv
from meanfield._proof.expressions import variable
from meanfield._proof.functions import FUNCTIONS, jacobian, whole_power
from meanfield._proof.intervals import Interval
from meanfield._proof.reading import read, read_drift
from meanfield._proof.tape import Tape

mpmath.iv.prec = 2200  # enough to add any two floats exactly
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

numbers = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.floats(-4, 4),
    st.floats(-1e-305, 1e-305),
    st.integers(-8, 8).map(lambda k: k * np.pi / 2),
)
intervals = st.one_of(st.tuples(numbers, numbers).map(sorted), numbers.map(lambda x: [x, x])).map(
    lambda ends: Interval(*np.array(ends))
)


def holds(ours, exact):
    return mpmath.mpf(float(ours.lower)) <= exact <= mpmath.mpf(float(ours.upper))


def ends(interval):
    return [mpmath.mp.make_mpf(end) for end in interval._mpi_]


def exactly(a):
    return mpmath.iv.mpf([float(a.lower), float(a.upper)])


@settings(max_examples=300)
@given(intervals, intervals)
def test_arithmetic_holds_mpmaths_intervals(a, b):
    x, y = exactly(a), exactly(b)
    pairs = [(iv.add(a, b), x + y), (iv.subtract(a, b), x - y), (iv.multiply(a, b), x * y)]
    pairs += [(iv.absolute(a), abs(x)), *((iv.whole_power(a, k), x**k) for k in (2, 3, 7))]
    pairs += [(iv.sine(a), mpmath.iv.sin(x)), (iv.sine(a, 1), mpmath.iv.cos(x))]
    pairs += [] if b.holds_zero else [(iv.solve(a, b), x / y)]
    pairs += [(iv.log(a), mpmath.iv.log(x))] if a.lower > 0 else []
    if iv.absolute(b).upper < 1e4:
        pairs += [(iv.exp(b), mpmath.iv.exp(y))]
        pairs += [(iv.power(a, b), x**y)] if a.lower > 0 else []
    for k, (ours, exact) in enumerate(pairs):
        assert all(holds(ours, end) for end in ends(exact)), k


@pytest.mark.parametrize(
    ("name", "reach"),
    [
        ("expm1", 700),
        ("log1p", 1),
        ("tanh", 30),
        ("atanh", 1),
        ("sinh", 700),
        ("asinh", 1e9),
        ("atan", 1e9),
        ("asin", 1),
        ("exp", 750),
        ("sin", 1e8),
        ("cos", 1e8),
    ],
)
def test_the_platforms_functions_are_as_good_as_assumed(name, reach):
    random = np.random.default_rng(0)
    xs = reach * random.uniform(-1, 1, 400) * 10.0 ** -random.choice([0, 0, 1, 8, 310], 400)
    ours = FUNCTIONS[name].enclose(Interval(xs, xs))
    with mpmath.workprec(200):
        assert all(holds(ours.at(k), getattr(mpmath, name)(x)) for k, x in enumerate(xs))


def test_a_result_that_a_processor_would_flush_to_zero_is_still_held():
    tiny = Interval(np.float64(1e-200), np.float64(1e-200))
    for result in (iv.multiply(tiny, tiny), iv.exp(Interval(-800.0, -740.0))):
        assert result.lower == 0 and result.upper > np.finfo(float).tiny


@given(intervals, st.integers(2, 5))
def test_a_root_undoes_a_power(a, k):
    power = whole_power(k)
    assert a.within(*power.invert(power.enclose(a), a))


MATRIX = np.array([[1.0, -2, 0.5], [0.3, 0, 1], [-1, 1, 0.1]])
DRIFTS = {
    "arithmetic": lambda x: x * (1 - MATRIX @ x) / (2 + x**2) - x[::-1] ** 3,
    "powers": lambda x: jnp.sqrt(x**2 + 1) + jnp.abs(x) ** 1.7 + 2.0**x + (3 + x) ** x[0],
    "shares": lambda x: x**2 / (0.3 + x**2 + x[0] ** 2) + jax.nn.sigmoid(3 * x),
    "softmax": lambda x: jax.nn.softmax(4 * MATRIX @ x) - jax.nn.logsumexp(x),
    "logarithms": lambda x: jnp.log(3 + x) * jnp.expm1(x) + jnp.log1p(x**2) * jnp.exp(-x),
    "angles": lambda x: jnp.sin(3 * x) * jnp.cos(x.sum()) + jnp.tan(x / 2) + jnp.arccos(x / 3),
    "hyperbolic": lambda x: jnp.tanh(x) * jnp.cosh(x) + jnp.arcsinh(x) - jnp.arctan(x),
    "kinks": lambda x: jnp.minimum(x, x[0] ** 2) + jnp.clip(x, -0.5, 1) * x.max() - jnp.abs(x),
    "jumps": lambda x: jnp.where((x > 0) & (x[0] <= 1), x**2, 1 - x) + jnp.sign(x[1]),
    "indexing": lambda x: x[np.array([2, 0, 0])].at[1].add(x[2]).at[:2].multiply(jnp.diff(x)),
    "sums": lambda x: jnp.cumsum(x) * jnp.prod(x) + jnp.roll(jnp.cumprod(x), 1) + x.mean(),
    "scan": lambda x: lax.scan(lambda c, v: (c * v + 1, c - v), 1.0, x, reverse=True)[1],
    "fori": lambda x: lax.fori_loop(0, 3, lambda i, y: y.at[i].set(y[i - 1] * y[i] + i), x),
    "cond": lambda x: lax.cond(x[0] > x[1], lambda: x**2, lambda: -x),
}


@pytest.mark.parametrize("name", DRIFTS)
def test_a_drift_as_read_holds_its_values_and_difference_quotients(name):
    drift, unknowns = DRIFTS[name], [variable(i) for i in range(3)]
    entries, random = read(drift, 3), np.random.default_rng(1)
    a = random.uniform(-1.5, 1.5, (300, 3))
    b = a + random.uniform(-1, 1, a.shape) * 10.0 ** random.uniform(-4, 0, (300, 1))
    at_a, at_b = np.asarray(jax.jit(jax.vmap(drift))(np.vstack([a, b]))).reshape(2, -1, 3)
    tape, boxes = Tape(entries, unknowns), Interval(np.minimum(a, b), np.maximum(a, b))
    for end in tape(Interval(a, a))[0]:
        np.testing.assert_allclose(end, at_a, rtol=1e-10, atol=1e-11)
    assert Interval(at_b, at_b).within(tape(boxes)[0]).all()

    slopes = Tape(jacobian(entries, unknowns), unknowns)(boxes)[0]
    terms = iv.multiply(
        Interval(*np.reshape(slopes, (2, -1, 3, 3))), Interval(*[(b - a)[:, None]] * 2)
    )
    least, most = np.sum(terms, axis=-1)
    assert np.all((least - 1e-12 <= at_b - at_a) & (at_b - at_a <= most + 1e-12))

    for k in range(10):  # narrowing to a value keeps the point that has it
        narrow, kept = tape.narrow(boxes.at([k]), Interval(at_b[k] - 1e-10, at_b[k] + 1e-10))
        assert kept.all() and Interval(b[k], b[k]).within(narrow).all()


@pytest.mark.parametrize(
    ("drift", "name"),
    [
        (jnp.floor, "floor"),
        (jax.scipy.special.erf, "erf"),
        (jnp.sort, "sort"),
        (lambda x: jnp.linalg.solve(jnp.diag(x), x), "lu"),
        (lambda x: x[jnp.argmax(x)] * x, "argmax"),
        (lambda x: x.astype(np.float32) * x, "float32"),
        (lambda x: lax.while_loop(lambda y: y[0] > 1, lambda y: y / 2, x), "while"),
    ],
)
def test_another_operation_is_refused_by_name(drift, name):
    with pytest.raises(mf.ModelError, match=name):
        read_drift(Dynamics(mf.ode(lambda x, p: drift(x), np.ones(3))))
