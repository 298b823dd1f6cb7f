import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from servers import stealing

import meanfield as mf
from meanfield._display.tables import entries
from meanfield._equations.names import name_in_latex
from systems import LossNetwork, RandomChoice


def gene():
    rates = {
        "On -> On + P": lambda x, p: p.make,
        "On -> Off": lambda x, p: 2 * x.P,
        "Off -> On": lambda x, p: 1,
        "P ->": lambda x, p: x.P,
    }
    return mf.reactions(rates, {"P": 0}, {"make": 4}, environment=["On", "Off"])


def pairs():
    rules = {"S -> I": lambda m, p: p.beta * m.I, "I -> S": lambda m, p: 1}
    return mf.network(rules, {"S": 0.9, "I": 0.1}, {"beta": 1}, 3, "pair")


def enzyme():
    rates = {
        "E + S -> C": lambda x, p: p.k[0] * x.E * x.S,
        "C -> E + S": lambda x, p: 0.9 * x.C / 7,
        "C -> E + P": lambda x, p: p.E * jnp.sqrt(x.C),
    }
    return mf.reactions(rates, {"E": 1, "S": 5, "C": 0, "P": 0}, {"k": [1, 2], "E": 3})


def kinks():
    def drift(x, p):
        return jnp.where(x >= p.a, 1e-3, jnp.exp(-x)) - jnp.minimum(x[::-1], p.a) * (x < 0.7)

    return mf.ode(drift, [0.0, 1.0], {"a": 0.4})


def loss():
    return LossNetwork([1, 2], 1, 0.5, [1, 2], 2)


@pytest.mark.parametrize(
    "build",
    [
        gene,
        pairs,
        enzyme,
        kinks,
        loss,
        lambda: stealing(levels=3),
        lambda: RandomChoice(0.5, 2, 16),
    ],
)
def test_the_formulas_give_the_drift(build):
    rates = mf.equations(model := build()).to_sympy()
    names = model.state_names()
    assert [symbol.name for symbol in rates] == names
    values = {name + "'" * (name in names): v for name, v in entries(model.params)}
    xs = np.random.default_rng(0).random((4, len(names)))
    for x, drift in zip(xs, jax.jit(jax.vmap(model.drift))(xs)):
        given = {
            sympy.Symbol(k): sympy.Float(float(v)) for k, v in [*values.items(), *zip(names, x)]
        }
        assert_allclose([float(rate.xreplace(given)) for rate in rates.values()], drift, rtol=1e-11)


def test_an_average_over_an_environment_is_cancelled_and_stored():
    shown = pickle.loads(pickle.dumps(mf.equations(gene())))
    assert repr(shown) == "dP/dt = -P + make/(2*P + 1)"
    assert r"\frac{d\,P}{dt} &= - P + \frac{\mathrm{make}}{2\,P + 1}" in shown._repr_latex_()


def test_a_model_shows_its_rules_and_what_it_conserves():
    model = enzyme()
    assert [" ".join(line.split()) for line in str(model).splitlines()] == [
        "reactions(k=[1, 2], E=3)",
        "E + S -> C at the rate E*S*k[0]",
        "C -> E + S at the rate 9*C/70",
        "C -> E + P at the rate sqrt(C)*E'",
        "conserved: E + C = 1",
        "conserved: S + C + P = 5",
        "The state has 4 entries.",
    ]
    assert f"{model}" == repr(model) and "E + S -&gt; C" in model._repr_html_()
    assert "meeting 'steal'" in str(stealing(levels=3))
    assert "the sum of the state is 1" in str(RandomChoice(0.5, levels=100))
    assert str(jax.tree.map(lambda a: jnp.stack([a, a]), kinks())).startswith("ode(a=[0.4, 0.4])")


@given(st.text(r"ab1 _^$%&#{}[]β\=", min_size=1))
def test_a_name_is_never_markup(name):
    unescaped = re.sub(r"\\(mathrm|backslash|hat|beta|[^a-z])", "", name_in_latex(name))
    assert not re.search(r"[\\^$%&#]", unescaped) and unescaped.count("_") <= 1
    assert unescaped.count("{") == unescaped.count("}")
    assert name_in_latex(r"\input{x}") == r"{x}_{\mathrm{\backslash{}input\{x\}}}"


def test_refusals():
    with pytest.raises(mf.ModelError, match=r"limit of 64\. Use fewer levels"):
        mf.equations(RandomChoice(0.5, levels=65))
    with pytest.raises(mf.ModelError, match="the operation `erf`"):
        mf.equations(special := mf.ode(lambda x, p: jax.lax.erf(x), 1.0))
    assert str(special) == "ode()\nThe state has 1 entry."
    with pytest.raises(mf.ModelError, match="do not give its drift"):
        mf.equations(mf.ode(lambda x, p: 1e-70 * x, 1.0))
