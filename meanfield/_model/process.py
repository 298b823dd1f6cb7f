"""The Markov chain of which a model is the limit."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError
from .._numerics.urn import Urn
from .._storage.stored import StoredModule
from .server import JobEvents

_OCCUPIED = 1e-14  # a mass above rounding, and below that of one individual


def _as_size(n: Any) -> np.ndarray:
    return np.asarray(float(whole(n, "n")))


class Process(StoredModule):
    """A model's system of size `n`, which `simulate` runs one event at a time.

    Its state is any PyTree of arrays. Other fields than `model` must depend neither on the
    parameters nor on the cut-off. When that grows, the state's arrays are padded with zeros.
    """

    model: Any
    n: Any = eqx.field(converter=_as_size)

    @abc.abstractmethod
    def start(self, x: np.ndarray, random: np.random.Generator) -> Any:
        """A state near the model's state `x`, in NumPy arrays."""

    @abc.abstractmethod
    def rates(self, state: Any) -> Array:
        """The rate of each kind of event in the whole system, on the clock of the model's ODE."""

    @abc.abstractmethod
    def jump(self, state: Any, kind: Array, u: tuple[Array, ...]) -> tuple[Any, Any]:
        """The state after an event, and whether there was one: the rates may include attempts
        that do nothing. `u` holds three uniform numbers."""

    @abc.abstractmethod
    def observe(self, state: Any) -> Array:
        """The state in the model's coordinates."""

    def measure(self, state: Any) -> dict[str, Array]:
        """Any metrics that the model's formulas would get wrong in this system."""
        return {}

    def impulse(self, state: Any, x: np.ndarray, random: np.random.Generator) -> Any:
        """The state after an impulse that moves it to `x`. The default is a new start there, which
        is right if the state holds no more than `observe` shows."""
        if not eqx.tree_equal(
            jax.device_get(state), self.start(np.asarray(self.observe(state)), random)
        ):
            raise ModelError(
                f"{self.model._title()} cannot be simulated with impulses: its system has more "
                f"to it than the model's state, so a change of that does not say what happens."
            )
        return self.start(x, random)

    def at_cutoff(self, state: Any) -> Array:
        """Whether the next event could pass the cut-off of an `Unbounded` model."""
        return self.model._edge_mass(self.observe(state)) > _OCCUPIED

    def queue_lengths(self, state: Any) -> Sequence[np.ndarray]:
        """To record sojourns: for each of the model's `queue_groups`, or for all servers as one
        group, the number of jobs at each server."""
        raise ModelError(
            f"The process of this {self.model._title()} does not say what becomes of a job. Define "
            f"its `queue_lengths` and `queue_jump`."
        )

    def queue_jump(self, state: Any, kind: Array, u: tuple) -> tuple[Any, Any, dict[str, Array]]:
        """What `jump` returns, and then what it does to a queue, by name.

        The queue had `length` jobs, and `change` is 1, −1 or 0. Optional are its `group`; its
        place among all the `queue_lengths`, as `server`, if the process tells its servers apart;
        and any time that a job takes after it has left the queue, as `later`.
        """
        raise NotImplementedError

    def _server_states(self, state: Any) -> np.ndarray:
        """Each server's state, as the model's `Server` numbers them."""
        groups = self.queue_lengths(state)
        return np.concatenate([np.asarray(q, int) * len(groups) + i for i, q in enumerate(groups)])

    def _logged_jump(self, state: Any, kind: Array, u: tuple) -> tuple[Any, Any, dict[str, Array]]:
        """`jump`, and an entry for the log. One past the server's moves stands for none."""
        state, happened, job = self.queue_jump(state, kind, u)
        server, change, length = self.model._server(), job["change"], job["length"]
        source = length.astype(jnp.int32) * len(server.groups) + job.get("group", 0)
        move = source + (change < 0) * (server.jobs.size - 2 * len(server.groups))
        entry = {name: job[name] for name in job.keys() & {"server", "later"}}
        return (
            state,
            happened,
            entry | {"move": jnp.where(change == 0, server.moves.source.size, move)},
        )

    def _job_events(self, log: dict[str, np.ndarray]) -> JobEvents:
        return JobEvents(log["t"], log["move"], None, log.get("server"), log.get("later"))

    def _scheduled(self) -> "Process":
        """The same process, for parameters that change during a run."""
        return self

    def _reported(self, measures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The metrics, from all that `measure` recorded."""
        return measures

    @staticmethod
    def pick(weights: Array, u: Array) -> Array:
        """An index drawn in proportion to `weights` by the uniform number `u`."""
        return Urn.of(weights).pick(u)

    @staticmethod
    def apportion(total: int, shares: Any) -> np.ndarray:
        """Whole numbers, as floats, that sum to `total` in nearly the given proportions."""
        exact = total * np.maximum(shares, 0) / (np.sum(np.maximum(shares, 0)) or 1)
        counts = np.floor(exact)
        counts[np.argsort(counts - exact, kind="stable")[: round(total - counts.sum())]] += 1
        return counts


def whole(value: Any, name: str, least: int = 1) -> int:
    """A count that a user gave, such as 1e6."""
    number = (
        np.asarray(value)
        if isinstance(value, (int, float, np.generic, np.ndarray, Array))
        else None
    )
    if (
        number is None
        or number.ndim
        or number.dtype.kind not in "iuf"
        or not (least <= number < 2**63 and number % 1 == 0)
    ):
        raise ModelError(
            f"{name} is {value!r:.60}, but must be a whole number of at least {least}."
        )
    return int(number)
