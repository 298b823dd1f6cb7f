"""What the integrator asks of the equations that it solves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

from jax import Array

from .events.sliding import Regime

if TYPE_CHECKING:
    from .problem import Problem


class Report(NamedTuple):
    """What is reported at each save time."""

    t: Array | None  # where it is not known beforehand
    x: Array
    metrics: dict[str, Array]
    scheduled: dict[str, Array] | None


class Timing(NamedTuple):
    """What sets the time of an event: it is when `function(problem, t, x)` is zero.

    A tank that empties gets there with no speed, which leaves the derivative of that time as 0/0.
    It is then taken just `before`, at a time and a state.
    """

    function: Callable[["Problem", Array, Array], Array]
    before: tuple[Array, Array] | None = None
    at_once: Array | bool = True  # the event follows another, or the start, with no time between


class System(Protocol):
    """A `Problem`, or the `Variational` equations of a system. Its state y is the model's flat
    state x, followed by any derivatives of that."""

    @property
    def problem(self) -> "Problem": ...

    @property
    def depth(self) -> int:
        """The order of the highest derivative in y."""

    @property
    def moves_times(self) -> bool:
        """Whether any derivative is in a time that is reported."""

    def with_problem(self, problem: "Problem") -> Self: ...

    def start(self, regime: Regime) -> Array: ...

    def drift(self, t: Array, y: Array, regime: Regime) -> Array: ...

    def jump(self, t: Array, y: Array, before: Regime, after: Regime, timing: Timing) -> Array:
        """The state just after an event."""

    def report(self, t: Array, y: Array, regime: Regime, timing: Timing) -> Report: ...


def traced(system: System, slides: bool) -> System:
    """`system` with the switches of its drift read, as compiled code needs it."""
    return system.with_problem(system.problem.traced(slides))
