"""The loss network's two folds, from its drift alone, beside JaxCont."""

import importlib.util
from typing import Any

import jax.numpy as jnp
import numpy as np

import meanfield as mf
from systems import LossNetwork

from .measure import repeated, report

_NETWORK = LossNetwork([0.68, 9], 1, 0, [1, 20], 20)
_SPAN = 0.005, 2.0
_LARGE = 9.0, 8.0, 10.0, 7.0  # the second class's arrival rate, in the first call and the repeats


def _drift(u: Any, small: Any, large: Any) -> Any:
    """With the share of empty nodes eliminated, as JaxCont needs."""
    return _NETWORK.replace(arrival=[small, large]).drift(jnp.append(1 - u.sum(), u))[1:]


def run() -> None:
    model = mf.ode(lambda u, p: _drift(u, p.small, p.large), np.zeros(21), {"small": 1, "large": 9})

    def ours(large: float) -> list[float]:
        diagram = mf.continuation(model.replace(large=large), "small", _SPAN)
        return sorted(point.parameter for point in diagram.points)

    name, timing = "continuation: loss network, plain ode", repeated(ours, _LARGE)
    if importlib.util.find_spec("jaxcont") is None:
        return report(name, timing, note="install the benchmark extra to compare with JaxCont")
    import jaxcont as jc

    starts = {k: mf.equilibrium(_NETWORK.replace(arrival=[_SPAN[0], k])).x[1:] for k in _LARGE}
    settings = jc.ContinuationPar(ds=0.01, ds_max=0.05, newton_tol=1e-10)

    def theirs(large: float) -> list[float]:
        problem = jc.bif_problem(_drift, u0=starts[large], p0=_SPAN[0], args=jnp.array(large))
        result = jc.continuation(problem, p_span=_SPAN, settings=settings, events=[jc.Fold()])
        return sorted(float(event.p) for event in result.events)

    rival = repeated(theirs, _LARGE)
    gap = np.abs(rival.result - timing.result).max()
    report(name, timing, "JaxCont", rival.warm, f"its first {rival.first:.1f} s, gap {gap:.0e}")
