import jax
import jax.numpy as jnp
import numpy as np
import pytest

import meanfield as mf
from systems import RandomChoice

decay = mf.ode(lambda x, p: -p.rate * x, 1.0, {"rate": 2, "price": 1})


def test_totals_keep_their_digits_in_any_units_across_kinks_steps_and_impulses():
    totals = {
        "tiny": lambda x, p: 1e-20 * x * p.price,
        "both": lambda x, p: [1e12 * jnp.maximum(x - 0.5, 0), jnp.cos(40 * x)],
    }
    inputs = {"schedule": {"price": lambda t: 1 + 99 * (t >= 1)}, "impulses": [(1, 0.25)]}
    run = mf.integrate(decay, [0, 1, 3], totals=totals, **inputs)
    first, second = -np.expm1(-2) / 2, (np.exp(-2) + 0.25) * -np.expm1(-4) / 2
    np.testing.assert_allclose(run.metrics["tiny"][1:] * 1e20, [first, first + 100 * second], 1e-8)
    assert run.metrics["both"][-1, 0] == pytest.approx(1e12 * (1 - np.log(2)) / 4, rel=1e-8)
    ts = np.linspace(0, 1, 100_001)
    assert run.metrics["both"][1, 1] == pytest.approx(
        np.trapezoid(np.cos(40 * np.exp(-2 * ts)), ts)
    )
    assert run.xs.shape == (3,) and run.model is not None and run.model.params.rate == 2

    assert run.to_pandas()["price"].tolist() == [1, 100, 100] and "price, scheduled" in repr(run)
    legend = [text.get_text() for text in run.plot().get_legend().get_texts()]
    assert "price (right)" in legend
    assert [line.get_label() for line in run.plot(show="price").get_lines()] == ["price"]


def test_a_total_has_derivatives_in_what_it_reads():
    def spent(rate):
        totals = {"spent": lambda x, p: rate * x}
        return mf.integrate(decay.replace(rate=rate), [0, 1], totals=totals).metrics["spent"][-1]

    assert jax.grad(spent)(2.0) == pytest.approx(np.exp(-2), rel=1e-7)


def test_totals_follow_a_cut_off_that_grows():
    totals = {"served": lambda x, p: 1 - x[0]}
    run = mf.integrate(RandomChoice(1.5, 1), [0, 50], totals=totals)
    assert run.xs.shape[1] > 64
    assert run.metrics["served"][-1] + run.metrics["mean_queue"][-1] == pytest.approx(75, rel=1e-8)
    with pytest.raises(mf.ModelError, match="is a metric already"):
        mf.integrate(RandomChoice(0.5), [0, 1], totals={"mean_queue": lambda x, p: 1})
