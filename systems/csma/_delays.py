"""Queues and delays at equilibrium: Theorems 3.4 and 3.5, and the pseudo-conservation law."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .._arguments import is_known, numbers
from ._fixed_point import needed_activity
from ._network import Network


def _nodes(net: Network, n: Any) -> Array:
    total = numbers(n, "n")
    if total.ndim or (is_known(total) and not 0 < total < np.inf):
        raise mf.ModelError(f"n is {n}, but must be the number of nodes in all classes together.")
    return net.share * total


def _require_plain(net: Network, what: str) -> None:
    if not net._is_plain:
        raise mf.ModelError(
            f"{what} is known for the basic model only. With a buffer or a backoff_factor, use "
            f"the metric 'waiting_time' for the mean, and mf.sojourn for the law."
        )


def queue_length(net: Network, c: int) -> mf.laws.Discrete:
    eq = mf.equilibrium(net)
    return (
        mf.laws.Geometric(eq.metrics["activity"][c])
        if net._is_plain
        else mf.laws.Tabulated(eq.x[c])
    )


def delay(net: Network, c: int, n: Any, sending: bool) -> mf.laws.Continuous:
    _require_plain(net, "The law of a delay")
    if is_known(net.arrival) and net.arrival[c] == 0:
        raise mf.ModelError(f"Class {net.classes[c]!r} has no arrivals, and so no packet to wait.")
    rate = 1 / mf.equilibrium(net).metrics["waiting_time"][c]
    if n is None:
        return mf.laws.Exponential(rate)
    rate *= net.arrival[c] / _nodes(net, n)[c]
    if not sending:
        return mf.laws.Exponential(rate)
    return mf.laws.PhaseType([1, 0], jnp.array([[-rate, rate], [0, -net.transmission[c]]]))


def pseudo_conservation(net: Network, n: Any) -> tuple[Array, Array]:
    activity, load = mf.equilibrium(net).metrics["activity"], net.arrival / net.transmission
    total = load.sum() * jnp.sum(load / net.transmission) + jnp.sum(
        _nodes(net, n) * load / net.backoff
    )
    return load * (1 - activity), total / (1 - load.sum())


def backoff_for(net: Network, wait: Array, n: Any) -> Array:
    _require_plain(net, "The back-off rate for a delay")
    if is_known(wait) and not np.all(wait > 0):
        raise mf.ModelError("Every waiting_time must be positive.")
    scaled = wait if n is None else wait * net.arrival / _nodes(net, n)
    # The product ν·ξ is fixed by the load, and the mean wait is ξ/(1 − ξ).
    needed = net.backoff * needed_activity(net, net.arrival / net.transmission)
    busy = net.arrival > 0
    return jnp.where(busy, needed * (1 + 1 / jnp.where(busy, scaled, 1.0)), net.backoff)
