"""What the root finders share: their interface to a driver, and the measure of a step."""

from collections.abc import Callable
from typing import ClassVar, Protocol, TypeVar

from .._numerics.arrays import AnyArray, namespace
from .equation import Equation, Local
from .tolerances import MARGIN, STEP_FLOOR


class Iterate(Protocol):
    """The state of an iteration, for each member of a batch."""

    @property
    def local(self) -> Local: ...

    @property
    def done(self) -> AnyArray: ...


State = TypeVar("State", bound=Iterate)


class Iteration(Protocol[State]):
    """A root finder. It stops by each equation's own rounding error, and has no tolerance."""

    max_steps: ClassVar[int]

    def start(self, equation: Equation, local: Local) -> State: ...

    def step(self, equation: Equation, state: State) -> State: ...


# Runs an iteration for the members that are wanted, and gives where each of them ends.
Driver = Callable[[Iteration, Equation, Local, AnyArray], Local]


def step_weights(equation: Equation, x: AnyArray, new: AnyArray) -> AnyArray:
    """The weights that make a norm of the step from `x` to `new` free of units."""
    return 1 / (namespace(x).maximum(abs(x), abs(new)) + STEP_FLOOR * equation.scale)


def short_of_bounds(equation: Equation, x: AnyArray, aim: AnyArray) -> AnyArray:
    """`aim`, but for the entries in which the way there from `x` meets a bound."""
    inside = equation.region.clip(aim)
    return namespace(x).where(inside == aim, aim, inside + MARGIN * (x - inside))


def snapped(equation: Equation, x: AnyArray, reach: Callable[[AnyArray], AnyArray]) -> AnyArray:
    """`x`, with each entry at zero or at a bound if it is within `reach(there)` of it."""
    xp, region, new = namespace(x), equation.region, x
    for there in region.landmarks:
        new = xp.where(abs(x - there) <= reach(there), there, new)
    return new
