"""What the two balancing models share: one load, and the law of a queue's length."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

import meanfield as mf

from .._arguments import number, whole
from .._figures import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Queues(mf.Unbounded):
    """Single servers of rate 1, each with arrivals at the rate `load`."""

    levels: int | None
    load: Array = mf.rate()

    negligible: ClassVar[float] = 1e-32

    def _read(self, load: Any, levels: Any) -> None:
        self.load = number(load, "load")
        self.levels = None if levels is None else whole(levels, "levels", 2)

    @abc.abstractmethod
    def _policy(self) -> str:
        """Its name in a legend."""

    @property
    def space(self) -> mf.Simplex:
        return mf.Simplex()

    def plot_tail(self, ax: "Axes | None" = None, down_to: float = 1e-12) -> "Axes":
        """Draw the equilibrium probability that a queue holds at least m jobs."""
        tail = np.cumsum(np.asarray(mf.equilibrium(self).metrics["queue_length"])[::-1])[::-1]
        ax = axes(ax)
        shown = tail[: np.sum(tail >= down_to) + 1]
        label = f"{self._policy()}, load {self.load:.3g}"
        ax.semilogy(shown, "o-" if len(shown) < 60 else "-", markersize=3, label=label)
        ax.set(xlabel="m", ylabel="P(queue ≥ m)", ylim=(down_to, 2))
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        ax.legend(fontsize="small")
        return ax


class Solved(mf.Reduction):
    """An equilibrium of the model without a cut-off, which exists for loads below 1."""

    queues: Any

    @property
    def load(self) -> Array:
        """The load or, in overload, one at which the formulas still hold."""
        return jnp.where(self.queues.load < 1, self.queues.load, 0.5)

    def is_equilibrium(self, z: Array) -> Array:
        return self.queues.load < 1

    def obstacle(self, z: Array) -> str:
        return (
            f"The load is {self.queues.load:g}: jobs arrive at least as fast as they are served, "
            f"so the queues grow without bound. Lower the load below 1."
        )


def queue_metrics(law: Array) -> dict[str, Array]:
    return {"queue_length": law, "mean_queue": jnp.arange(law.size) @ law}
