"""How large a system must be for its fluctuations to stay clear of a jump in the drift.

The expansion in 1/N sees only derivatives, so it knows nothing of a jump, however near.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.dynamics import Dynamics
from .._numerics.arrays import finite_or_zero
from .._trajectories.events.switches import Switches, bisect, is_jump, unheld

_DEVIATIONS = 4  # a Gaussian goes this far once in 30,000 times
_APART = 1e-12  # deviations: enough for rounding not to put both sides of a jump on one


def least_size(dynamics: Dynamics, x: Array, covariance: Array) -> Array:
    """The least such n for a mean `x` and a covariance `covariance`/n; 0 with no jump near."""
    switches = Switches(jax.make_jaxpr(lambda _, x: dynamics.drift(x))(0.0, x))
    if not switches.may_slide.any():
        return jnp.zeros(())

    def run(x: Array) -> tuple:
        return switches.run([0.0, x], unheld)

    def towards(switch: Array, sign: Array) -> Array:
        normal = finite_or_zero(jax.grad(lambda x: run(x)[1][switch])(x))
        # The likeliest fluctuation, at n = 1, among those that move this switch by one deviation.
        way = finite_or_zero(sign * covariance @ normal / jnp.sqrt(normal @ covariance @ normal))

        def beyond(distance: Array) -> Array:
            return run(x + distance * way)[2][switch] != run(x)[2][switch]

        reach = jnp.full((), _DEVIATIONS, float)
        distance = bisect(beyond, 0 * reach, reach)[1]
        sides = distance + np.array([-_APART, _APART, 1])
        drifts = jax.vmap(lambda s: run(x + s * way)[0][0])(sides)
        return jnp.where(beyond(reach) & is_jump(*drifts), (reach / distance) ** 2, 0.0)

    numbers = np.flatnonzero(switches.may_slide)
    cases = numbers.repeat(2), np.tile([-1.0, 1.0], numbers.size)
    return lax.map(lambda case: towards(*case), cases).max()
