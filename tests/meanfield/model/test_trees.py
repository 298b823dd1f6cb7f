import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import meanfield as mf


def network(activation=jnp.tanh):
    return eqx.nn.MLP(1, 1, 3, 1, activation=activation, key=jax.random.key(0))


def drift(x, p):
    return p.net(x) + p.gains["feed"] - p.gains["decay"].sum() * x


class Stock(mf.Model):
    net: eqx.Module
    gains: dict

    def drift(self, x):
        return drift(x, self)

    def initial_state(self):
        return jnp.zeros(1)


def built(net, gains):
    return mf.ode(drift, [0.0], {"net": net, "gains": gains})


@pytest.mark.parametrize("build", [built, Stock])
def test_a_module_and_a_dictionary_are_parameters(build):
    net = network()
    model = build(net, {"feed": 1, "decay": [1, 2]})
    eq = mf.equilibrium(model)
    np.testing.assert_allclose(net(eq.x) + 1, 3 * eq.x)
    response = 1 / float(3 - jax.jacfwd(net)(eq.x)[0, 0])
    slopes = mf.sensitivity(eq)
    np.testing.assert_allclose(slopes["gains"]["decay"], -response * eq.x[0])
    gradient = eqx.filter_grad(lambda net: mf.equilibrium(model.replace(net=net)).x[0])(net)
    np.testing.assert_allclose(gradient.layers[1].bias, response)

    again = pickle.loads(pickle.dumps(model)).replace(net=net, **{"gains.feed": 2})
    np.testing.assert_allclose(again.drift(eq.x), 1)
    for other in ({"net": network(jnp.sin)}, {"gains": {"feed": 1}}):
        with pytest.raises(mf.ModelError, match="form of the old"):
            model.replace(**other)


def test_functions_that_differ_share_no_compiled_code():
    gains = {"feed": 1, "decay": [3]}
    for net in (network(lambda z: z), network(lambda z: -z)):
        x = mf.equilibrium(Stock(net, gains)).x
        np.testing.assert_allclose(net(x) + 1, 3 * x)


def test_studies_take_the_whole_or_one_array():
    model = built(network(), {"feed": 1, "decay": [1, 2]})
    best = mf.optimize(model, lambda eq: -eq.x[0], {"gains": (0.5, 4)})
    np.testing.assert_allclose(
        [best.params["gains"]["feed"], *best.params["gains.decay"]], [4, 0.5, 0.5]
    )
    with pytest.raises(mf.ModelError, match=r"Name one, such as 'gains\.decay'"):
        mf.sweep(model, {"gains": [1, 2]})


def test_a_modules_whole_numbers_stay_whole():
    class Picked(eqx.Module):
        gain: float
        places: jax.Array

        def __call__(self, x):
            return self.gain + 0 * x[self.places]

    picked, gains = Picked(2.0, jnp.zeros(1, int)), {"feed": 1, "decay": [3]}
    model = built(picked, gains)
    assert mf.equilibrium(model.replace(net=Picked(5.0, picked.places))).x[0] == pytest.approx(2)
    assert mf.equilibrium(Stock(picked, gains)).x[0] == pytest.approx(1)
