import jax.numpy as jnp
import numpy as np

import meanfield as mf
from meanfield._model.dynamics import Dynamics
from meanfield._roots.attempt import Method
from meanfield._roots.equation import equation_of
from meanfield._roots.starts import Scatter


def test_each_species_is_added_or_lost_among_many_idle_states():
    model = mf.ode(
        lambda x, p: (1 - x) * jnp.append(x[:3], np.ones(97)), np.ones(100), {}, mf.Box(0)
    )
    root, other = np.ones((2, 100))
    root[:2], other[2] = 0, 0
    starts = Scatter(equation_of(Dynamics(model)), 0).around(root, [other])
    present = {tuple(x[:3] > 0) for x, method in starts if method is Method.INTERIOR}
    assert present >= {(True, False, True), (False, True, True), (False, False, False)}
