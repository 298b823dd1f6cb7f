"""The greatest sizes that the engine takes on. docs/limits.md prints this table."""

from decimal import Decimal
from typing import NamedTuple

from ._errors import ModelError
from ._storage.stored import reduce


class Limit(NamedTuple):
    """The `most` of something that a call takes on, where more would hang it or fill the memory.

    >>> Limit(1000, "sites of a ring").require(5000, "Use a smaller ring.")
    Traceback (most recent call last):
    meanfield._errors.ModelError: 5,000 sites of a ring are over the limit of 1,000. Use a smaller ring.
    """  # noqa: E501

    most: int
    what: str

    def __reduce__(self) -> tuple:
        return reduce(self)

    def require(self, size: float, remedy: str) -> None:
        """Raise a `ModelError` if `size` is over the limit. Call it before allocating."""
        if size > self.most:
            count = (
                f"{size:,.0f}"
                if size < 1e15
                else f"{Decimal(size if isinstance(size, int) else float(size)):.3g}"
            )
            raise ModelError(f"{count} {self.what} are over the limit of {self.most:,}. {remedy}")


# Memory: a solver holds a few dozen copies of a state, and a result is copied once or twice.
LEVELS = Limit(10_000_000, "levels of a fixed cut-off")
GROWN_LEVELS = Limit(3 * 2**19, "levels of a cut-off that grows to hold a start")
METRICS = Limit(50_000_000, "entries of all the metrics at one state")
TRAJECTORY = Limit(500_000_000, "numbers in a trajectory (times × entries of state and metrics)")
SIMULATION = Limit(200_000_000, "numbers in a simulation (replicas × times × entries)")
SWEEP = Limit(200_000_000, "numbers in a sweep (points × entries)")
SENSITIVITY = Limit(200_000_000, "derivatives in a sensitivity (entries × parameters)")
START_ENTRIES = Limit(50_000_000, "numbers in the starts of basins (starts × entries)")
STUBS = Limit(50_000_000, "ends of edges in a random graph (n × mean degree)")
MASTER_EQUATION = Limit(200_000, "states of the neighbourhood closure")
NEIGHBOURHOODS = Limit(2_000_000, "neighbourhoods over which a non-linear rule is averaged")
NODE_TERMS = Limit(50_000_000, "terms in the mean of a non-linear rule at every node")
OBJECT_STATES = Limit(1_000_000, "states of an object")
MEETING_STATES = Limit(2_048, "states of an object that has meetings")
OUTCOMES = Limit(20_000_000, "outcomes of an object's rules (outcomes × states, or pairs of them)")
TAGGED = Limit(30_000_000, "transitions in the chain of a job's place in a queue")
RECORDED_SERVERS = Limit(2_000_000, "servers whose jobs are recorded")
RECORDED_GROUPS = Limit(1_000, "classes of servers whose jobs are recorded")
CONTROLLED = Limit(20_000, "states of a model that is controlled")
SAMPLED_SLOPES = Limit(100_000_000, "derivatives of a plan's limits (times × entries × values)")
HESSIAN = Limit(2_000_000, "states of a Hessian")
DEGREE_BITS = Limit(1_000, "bits in a multinomial coefficient (degree × log₂ of the states)")

# Time: each of these is a call from Python, or a compilation.
REPLICAS = Limit(2_000_000, "replicas")
STARTS = Limit(1_000_000, "starts of basins")
SIZES = Limit(1_000, "combinations of sizes in a sweep, or of choices in an optimisation")
STRUCTURED = Limit(200_000, "unknowns in a search for all equilibria, or a continuation")
SCHEDULE = Limit(1_000_000, "pieces of a schedule in a simulation")
PROOF = Limit(64, "unknowns in a proof")
EQUATIONS = Limit(64, "states whose equations are written out")
PROOF_STEPS = Limit(200_000, "numbers that a drift computes, in a proof or its equations")

# Dense matrices, whose time grows with the cube of these.
ENVIRONMENT = Limit(2_000, "states of an environment")
SEARCH = Limit(2_500, "unknowns in a dense search for all equilibria")
JACOBIAN = Limit(5_000, "states of a dense Jacobian")
CONTINUATION = Limit(1_500, "unknowns in a dense continuation")
SADDLE = Limit(1_500, "states of a saddle's paths")
CYCLE = Limit(128, "states of a cycle that is followed, or has multipliers")
PERIODIC = Limit(6_500, "states of a periodic steady state")
CONTROLS = Limit(2_000, "values of the controls in a plan (steps × entries)")
ESCAPE = Limit(128, "states of an escape")
REFINED = Limit(4_000, "states of a refinement at an equilibrium")
REFINED_TWICE = Limit(128, "states of a refinement to order 2")
REFINED_PATH = Limit(300, "states of a refinement along a trajectory")
