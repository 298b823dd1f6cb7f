import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from zoo import figure_1, sis, vessels

import meanfield as mf


class Chain(mf.Model):
    size: int
    inflow: float = mf.rate()
    outflow: float = mf.rate(positive=True, default=2)

    def drift(self, x):
        return jnp.append(self.inflow, self.outflow * x[:-1]) - self.outflow * x

    def initial_state(self):
        return jnp.zeros(self.size)


@pytest.mark.parametrize("model", [sis, vessels, figure_1, Chain(3, 1)])
def test_leaves_are_float64_and_drift_compiles(model):
    assert all(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(model))
    x = model.initial_state()
    np.testing.assert_allclose(jax.jit(model.drift)(x), model.drift(x))


def test_a_field_annotated_with_the_abstract_callable_is_static():
    class Custom(mf.Model):
        law: Callable

        def drift(self, x):
            return self.law(x)

        def initial_state(self):
            return jnp.ones(1)

    assert Custom(jnp.negative).drift(2.0) == -2


def test_subclass_splits_sizes_from_parameters():
    chain = Chain(3, inflow=1)
    assert list(chain.params) == ["inflow", "outflow"]
    np.testing.assert_allclose(mf.equilibrium(chain.replace(size=2, inflow=6)).x, [3, 3])
    with pytest.raises(mf.ModelError, match="outflow is 0, but must be positive"):
        chain.replace(outflow=0)


def test_replace_copies_and_broadcasts():
    np.testing.assert_array_equal(vessels.replace(volume=5).params.volume, [5, 5])
    np.testing.assert_array_equal(vessels.params["volume"], [2, 3])


def test_names_of_dictionary_methods_are_free_for_parameters():
    model = mf.ode(lambda x, p: p.values - p.items * x, 0.0, {"values": 6, "items": 2})
    assert model.replace(items=3).drift(1.0) == 3


def test_named_state_acts_as_its_array():
    model = mf.reactions(
        {"0 -> 2 T": lambda x, p: 1 - x.sum(), "T + size ->": lambda x, p: x.T * x["size"]},
        x0={"T": 0.25, "size": 0.5},
        metrics={"total": lambda x, p: jnp.sum(2 * x) - x[0]},
    )
    x = model.initial_state()
    np.testing.assert_allclose(model.drift(x), [0.5 - 0.125, -0.125])
    assert model.metrics(x) == {"T": 0.25, "size": 0.5, "total": 1.25}


@given(st.integers(1, 90), st.integers(1, 60), st.booleans(), st.integers(0, 100))
def test_sparse_jumps_give_the_dense_product(count, size, hub, seed):
    from meanfield._model.jumps import Jumps

    random = np.random.default_rng(seed)
    dense = random.integers(-2, 3, (count, size)) * (random.random((count, size)) < 0.05)
    dense[:, 0] += hub
    rates = random.random(count)
    combined = jax.jit(Jumps(scipy.sparse.csr_matrix(dense), (size,)).combine)(rates)
    np.testing.assert_allclose(combined, rates @ dense, atol=1e-12)


def decay(x, p):
    return -x


def assigns(x, p):
    out = np.zeros(1)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sis.replace(beta=-1), r"'S \+ I -> 2 I' is -0.0099"),
        (lambda: sis.replace(beta=np.nan), "beta is nan"),
        (lambda: sis.replace(bta=1), "Did you mean 'beta'.*Known: beta, gamma"),
        (lambda: vessels.replace(volume=[1, 2, 3]), r"volume has shape \(2,\)"),
        (lambda: mf.ode(decay, [1], {"a": "fast"}), "a must be a real number"),
        (lambda: mf.ode(decay, [1], {"a": None}), "a must be a real number"),
        (lambda: mf.ode(decay, [2], space=mf.Box(0, 1)), r"x0\[0\] is 2"),
        (lambda: mf.ode(decay, [0.5, 0.4], space=mf.Simplex()), "sum of x0 is 0.9"),
        (lambda: mf.ode(decay, [1, 1], space=mf.Box([0, 0, 0])), "do not fit"),
        (lambda: mf.ode(decay, [0.5, 0.5], space=mf.Simplex()), "does not stay on a Simplex"),
        (lambda: mf.ode(lambda x, p: [x[1], x[2]], [1, 2]), "(?i)index.* out of"),
        (lambda: mf.Box(1, 0), "empty"),
        (lambda: mf.ode(lambda x, p: x[:1], [1, 2]), r"drift has shape \(1,\)"),
        (lambda: mf.ode(lambda x, p: None, [1]), "must return a real array"),
        (lambda: mf.ode(lambda x, p: np.exp(x), [1]), "uses NumPy"),
        (lambda: mf.ode(assigns, [1]), "NumPy"),
        (lambda: mf.ode(lambda x, p: math.exp(x), 1), "`math`"),
        (lambda: mf.ode(lambda x, p: x if x > 0 else -x, 1), "Python `if`"),
        (lambda: mf.ode(lambda x, p: p.b * x, 1, {"a": 1}), "Unknown parameter 'b'.*Known: a"),
        (lambda: mf.ode(decay, 1, metrics={"m": lambda x, p: np.log(x)}), "Metric 'm' uses NumPy"),
        (lambda: mf.population([[1], [-1]], lambda x, p: x, [1]), "2 jumps, but 1 rates"),
        (lambda: mf.population([[1, 0]], lambda x, p: x, [1]), "jumps has shape"),
        (lambda: mf.population([[-1]], lambda x, p: -x, [0]), "negative all around"),
        (lambda: mf.reactions({"A -> B": lambda x, p: x.A}, {"A": 1}), "Unknown state 'B'"),
        (lambda: mf.reactions({"A => A": lambda x, p: x.A}, {"A": 1}), "one arrow"),
        (lambda: mf.reactions({"A ->": lambda x, p: x.a}, {"A": 1}), "Unknown state 'a'"),
        (lambda: mf.reactions({"A ->": 2.0}, {"A": 1}), "must be a function"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(mf.ModelError, match=message) as caught:
        build()
    assert len(str(caught.value)) < 400


def test_a_rate_may_be_negative_where_the_flow_never_goes():
    def rates(x, p):  # a small fleet of bicycles, parked at stations with two places
        return jnp.append((p.fleet - x[1] - 2 * x[2]) * x[:-1], x[1:])

    up = np.diff(np.eye(3), axis=0)
    model = mf.population([*up, *-up], rates, [1, 0, 0], {"fleet": 1e-6}, mf.Simplex())
    with pytest.raises(mf.ModelError, match="must be finite and not negative"):
        model.replace(fleet=-1e-6)
