"""`CSMA`: the network, with all that follows from its equilibrium."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .._arguments import is_known, per_class, whole
from . import _capacity, _delays
from ._elimination import independent_sets, unblocked
from ._fast import Activity
from ._fixed_point import FixedPoint, fixed_point, needed_activity
from ._graph import read_graph
from ._network import Network
from ._process import Buffers, buffers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CSMA(Network):
    """Classes of many nodes that share a medium, where neighbours cannot send together.

    The state `x[c, n]` is the share of class c's nodes with n packets waiting. Time t of the ODE is
    real time N·t. The metrics, for each class, are `activity` (ξ, the share of nonempty nodes),
    `throughput` (packets per unit of real time), `mean_queue`, `waiting_time` (a real one is this
    times N_c/λ_c) and, with finite buffers, `loss_rate`.

    Args:
        graph: a networkx graph, or a list or table of edges. `classes` gives the classes' order.
        arrival: λ, for a whole class. Each rate is a number, a list, or a dictionary or a
            Series by class.
        backoff: ν, for a whole class.
        transmission: μ.
        share: p, each class's share of the nodes; by default equal.
        levels: a fixed cut-off; by default as many levels as are needed.
        buffer: the packets that a node can hold. More are lost, which they never are at a cut-off.
        backoff_factor: a function of n ≥ 1 that scales the back-off rate of a node with n packets.

    >>> import meanfield as mf
    >>> pair = CSMA([(0, 1)], arrival=[0.2, 0.3], backoff=2, transmission=1)
    >>> print(mf.equilibrium(pair).metrics["activity"])
    [0.2 0.3]
    """

    def __init__(
        self,
        graph: Any,
        arrival: Any,
        backoff: Any,
        transmission: Any,
        share: Any = None,
        levels: int | None = None,
        *,
        buffer: int | None = None,
        backoff_factor: Callable[[float], float] | None = None,
    ) -> None:
        given = {
            "arrival": arrival,
            "backoff": backoff,
            "transmission": transmission,
            "share": share,
        }
        self.graph = read_graph(graph, list(given.values()))
        count = len(self.graph.classes)
        given["share"] = 1 / count if share is None else share
        self.arrival, self.backoff, self.transmission, self.share = per_class(
            count, **{name: self.graph.ordered(value, name) for name, value in given.items()}
        )
        if levels is not None and buffer is not None:
            raise mf.ModelError(
                "Give levels or buffer, not both: a finite buffer needs no cut-off."
            )
        self.levels = None if levels is None else whole(levels, "levels", 2)
        self.buffer = None if buffer is None else whole(buffer, "buffer")
        self.backoff_factor = backoff_factor

    def replace(self, /, **params: Any) -> Self:
        """As for any model. A rate may be given by class."""
        if "graph" not in params:
            params = {name: self.graph.ordered(value, name) for name, value in params.items()}
        return super().replace(**params)

    def reduction(self) -> FixedPoint:
        return fixed_point(self)

    def process(self, n: Any) -> Buffers:
        """`n` nodes in all, divided among the classes by `share`, with the medium idle at first."""
        return buffers(self, n)

    def fast_process(self) -> Activity:
        """Its states are the sets of classes that can send together."""
        return Activity(self)

    def queue_rates(self, x: Array) -> tuple[Array, Array, Array]:
        """On the ODE's clock, where a transmission takes no time."""
        share, service = self.share[:, None], self._departure_rates(x)[:, None]
        return share * x, self.arrival[:, None] / share, service / share * self._factors(x.shape[1])

    def queue_groups(self) -> tuple[Hashable, ...]:
        return self.classes

    def activity_distribution(self, activity: Any) -> dict[tuple, Array]:
        """The product form (3): the probability of each set of classes that can send together."""
        sets, weights = independent_sets(self.graph), self._weights(activity)
        products = jnp.prod(jnp.where(sets, weights, 1.0), axis=1)
        labels = (tuple(self.classes[i] for i in np.flatnonzero(row)) for row in sets)
        law = products / products.sum()
        return dict(zip(labels, np.asarray(law) if is_known(law) else law))

    def _by_class(self, value: Any, name: str) -> Array:
        (values,) = per_class(len(self.classes), **{name: self.graph.ordered(value, name)})
        if is_known(values) and not np.all((values >= 0) & np.isfinite(values)):
            raise mf.ModelError(f"{name} must be finite and not negative, but is {values}.")
        return values

    def _weights(self, activity: Any) -> Array:
        return self.backoff / self.transmission * self._by_class(activity, "activity")

    def throughput_map(self, activity: Any) -> Array:
        """θ of (4): the share of time that each class sends, at these activity factors."""
        weights = self._weights(activity)
        return weights * _unblocked(self.graph, weights)

    def inverse_throughput_map(self, air_time: Any) -> Array:
        """η of (5): the activity factors, which may exceed 1, that give these shares of time."""
        return needed_activity(self, self._by_class(air_time, "air_time"))

    def complete_graph_activity(self) -> Array:
        """ξ in closed form on a complete graph. An equilibrium exists if all are below 1: (8)."""
        self._require_complete("The closed form")
        idle = 1 - jnp.sum(self.arrival / self.transmission)
        return jnp.where(idle > 0, self.arrival / (self.backoff * idle), jnp.inf)

    def _require_complete(self, what: str) -> None:
        if not (self.graph.is_complete and self._is_plain):
            raise mf.ModelError(f"{what} holds for the basic model on a complete graph only.")

    def headroom(self) -> _capacity.Headroom:
        """The `verdict` on this load, and the factors by which all arrivals can be scaled before
        some class saturates (`equilibrium`) and before no schedule serves them (`capacity`)."""
        return _capacity.headroom(self)

    def long_run(self) -> dict[str, Array]:
        """Where the flow goes, overloaded or not. For each class: whether it is `saturated`, its
        `activity`, `throughput` and `mean_queue`, and the `growth` of that per unit of ODE time."""
        return _capacity.long_run(self)

    def queue_length(self, label: Hashable) -> mf.laws.Discrete:
        """The law of the packets waiting at a node of this class, at equilibrium."""
        return _delays.queue_length(self, self._position(label))

    def waiting_time(self, label: Hashable, n: Any = None) -> mf.laws.Continuous:
        """The law of a packet's wait: in real time among `n` nodes in all, or else scaled."""
        return _delays.delay(self, self._position(label), n, sending=False)

    def sojourn_time(self, label: Hashable, n: Any = None) -> mf.laws.Continuous:
        """The same with the transmission, which the scaled law is too coarse to see."""
        return _delays.delay(self, self._position(label), n, sending=True)

    def _position(self, label: Hashable) -> int:
        if label not in self.classes:
            raise mf.ModelError(
                f"Unknown class {label!r}. Known: {self.graph.names(range(len(self.classes)))}."
            )
        return self.classes.index(label)

    def pseudo_conservation(self, n: Any) -> tuple[Array, Array]:
        """Weights w and the exact value of w·E[waiting times], among `n` nodes (§5.2)."""
        self._require_complete("The pseudo-conservation law")
        return _delays.pseudo_conservation(self, n)

    def backoff_for(self, waiting_time: Any, n: Any = None) -> Array:
        """The back-off rates that give these mean waits: real ones among `n` nodes, or scaled."""
        return _delays.backoff_for(self, self._by_class(waiting_time, "waiting_time"), n)

    def plot_activity(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the interference graph, coloured by each class's activity in the long run."""
        from ._picture import plot_activity

        return plot_activity(self, ax)


_unblocked = eqx.filter_jit(unblocked)
