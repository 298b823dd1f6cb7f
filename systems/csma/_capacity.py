"""How much load the network can take, and what happens beyond that."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .._stored import reduced
from .._tolerances import NEGLIGIBLE, TINY
from ._elimination import air_time
from ._fixed_point import CRITICAL, fixed_point, root_of
from ._network import Network


class Headroom(NamedTuple):
    verdict: str  # "equilibrium", "saturated" (but feasible) or "outside capacity"
    equilibrium: float
    capacity: float

    def __reduce__(self) -> tuple:
        return reduced(self)


def _with_arrival(net: Network, arrival: Array) -> Network:
    return eqx.tree_at(lambda net: net.arrival, net, arrival)


def headroom(net: Network) -> Headroom:
    from scipy.optimize import brentq

    time, _ = air_time(net.graph, net.arrival / net.transmission)
    capacity = float(1 / time) if time else np.inf
    if net.buffer is not None or not time:
        return Headroom("equilibrium", np.inf, capacity)

    def excess(scale: float) -> float:
        equation = fixed_point(_with_arrival(net, scale * net.arrival))
        return float(jnp.max(equation.intensity(root_of(equation)) / equation.ceiling)) - 1

    # Activities need not rise with the load in every class, so the first crossing is bracketed.
    scales = capacity * np.linspace(0, 1, 9)
    high = next((i for i in range(1, 9) if excess(scales[i]) >= 0), None)
    limit = (
        capacity
        if high is None
        else brentq(excess, *scales[high - 1 : high + 1], xtol=TINY, rtol=CRITICAL)
    )
    exists = excess(1.0) < -CRITICAL
    verdict = (
        "equilibrium" if exists else "saturated" if time < 1 - NEGLIGIBLE else "outside capacity"
    )
    return Headroom(verdict, limit, capacity)


def long_run(net: Network) -> dict[str, Array]:
    equation = fixed_point(net)
    z = root_of(equation)
    saturated = (equation.intensity(z) >= equation.ceiling) & (net.buffer is None)
    throughput = jnp.exp(-z) * equation.contention(z)
    if net.buffer is None and not net._is_plain:
        # The others' queues have a law that only a large enough cut-off can give.
        calm = _with_arrival(net, jnp.where(saturated, 0.0, net.arrival))
        values = _calm_metrics(calm, z)
    else:
        values = equation.metrics(z)
    return {
        "saturated": saturated,
        "activity": jnp.where(saturated, 1.0, values["activity"]),
        "throughput": throughput,
        "mean_queue": jnp.where(saturated, jnp.inf, values["mean_queue"]),
        "growth": jnp.where(saturated, (net.arrival - throughput) / net.share, 0.0),
    }


def _calm_metrics(net: Network, z: Array) -> dict[str, Array]:
    for levels in (256, 4096, 65536):
        equation = fixed_point(net.replace(levels=levels))
        if net.edge_mass(equation.lift(z)) < net.negligible:
            return equation.metrics(z)
    raise mf.SolverError("Some class is too near saturation for its queue to be summed.")
