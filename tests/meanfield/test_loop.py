import jax
import jax.numpy as jnp
import numpy as np
import pytest

from meanfield._numerics.loop import while_loop


def power(base, exponent):
    carry = while_loop(
        lambda args, c: c[0] < args[1],
        lambda args, c: (c[0] + 1, c[1] * args[0]),
        (base, exponent),
        (0, 1.0),
    )
    return carry[1]


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_every_order_of_modes(outer, inner):
    assert outer(inner(power))(1.0, 700) == 700 * 699


def test_reverse_mode_for_any_length_in_a_batch():
    lengths = jnp.array([0, 1, 2, 3, 31, 32, 33, 64, 1000, 30_000])
    slopes = jax.vmap(jax.grad(power), (None, 0))(1.0001, lengths)
    np.testing.assert_allclose(slopes, lengths * 1.0001 ** (lengths - 1), rtol=1e-11)
