"""`sojourn`: a job's time in the system, from an equilibrium or from a simulation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jax import lax

from .._equilibria.point import Equilibrium
from .._errors import ModelError, is_traced
from .._finite.simulation import Simulation
from .._model.params import as_floats, known_value, require

if TYPE_CHECKING:
    from .law import Sojourn


def sojourn(result: Equilibrium | Simulation, group: Any = None, n: Any = None) -> "Sojourn":
    """The time from a job's arrival to its departure, as a law, on the clock of the model's ODE.

    It has `mean`, `sf`, `ppf`, `plot` and all else that the `laws` have. From an equilibrium it is
    differentiable. Each job of a batch counts, and lost jobs do not.

    Args:
        result: an equilibrium of `objects` with a `queue`, or of a built-in queueing system. Or a
            simulation of one with `sojourns=True`.
        group: only the jobs that arrive at this class of servers. For `objects`, that is a value of
            an attribute that no rule changes, or a dictionary of such.
        n: adds the term in 1/n for so many servers, if a job's service does not depend on the rest.

    >>> import meanfield as mf
    >>> from systems import RandomChoice
    >>> eq = mf.equilibrium(RandomChoice(0.9))
    >>> print(f"{sojourn(eq).ppf(0.99):.4f} {sojourn(eq, n=20).ppf(0.99):.4f}")
    8.7910 9.4578
    """
    # These import the laws, which most programs do without.
    from .limit import at_equilibrium
    from .measured import as_measured

    if isinstance(result, Simulation):
        if n is not None:
            raise ModelError(f"A simulation has its own size, {result.n}. Leave out n.")
        return as_measured(result, group, _title(group))
    if not isinstance(result, Equilibrium) or result._code.ndim:
        raise ModelError("sojourn takes one result of mf.equilibrium or of mf.simulate.")
    if not is_traced(fixed := lax.stop_gradient(result)):
        fixed._require_one("A delay")
    if n is not None and (n := as_floats(n, "n")).ndim:
        raise ModelError("n must be one number of servers.")
    if n is not None and (size := known_value(n)) is not None:
        require(size >= 1, size, "n", "a number of servers")
    return at_equilibrium(result, group, n, _title(group))


def _title(group: Any) -> str:
    if isinstance(group, Mapping):
        return "".join(f", {name}={value}" for name, value in group.items())
    return "" if group is None else f", group {group}"
