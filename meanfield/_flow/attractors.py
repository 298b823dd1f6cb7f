"""`attractor` and `basins`: where the flow from given starts ends up."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._display import figures
from .._display.tables import Shown, Table, entries
from .._equilibria.equation import Equation
from .._equilibria.equilibrium import equilibrium
from .._equilibria.newton import speed
from .._equilibria.point import Equilibrium, equation_of, kind_of
from .._errors import ModelError, SolverError, Status
from .._model.base import Model, check_model
from .._model.cutoff import pad_levels
from .._model.params import as_floats
from .._numerics.compiling import jit
from .._trajectories.integrate import integrate
from .._trajectories.trajectory import Trajectory
from .cycles import Cycle, find_cycle
from .sampling import uniform_states

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SAVES = 1025
_MOST_STEPS = 200_000  # in one stretch; each is four times as long as the last


@jit
def _pace(equation: Equation, x: Any) -> Any:
    return speed(equation, x)


def attractor(model: Model, x0: Any = None) -> Equilibrium | Cycle:
    """Follow the flow until it settles: on an `Equilibrium`, or on a `Cycle` with its `period`.

    Raises:
        SolverError: if it blows up, or does not settle, as chaos does not. `partial` has the last
            stretch of the trajectory.

    >>> import meanfield as mf
    >>> import jax.numpy as jnp
    >>> rotor = mf.ode(lambda x, p: x * (1 - x @ x) + x[::-1] * jnp.array([-1, 1]), x0=[0.1, 0])
    >>> print(f"{mf.attractor(rotor).period:.6f}")
    6.283185
    """
    check_model(model)
    model = model if x0 is None else model._fitting(x0)
    x = model._start() if x0 is None else model._as_state(x0, "x0")
    horizon = 50 / float(_pace(equation_of(model, None, False), x.ravel()))
    size = float(np.abs(x).max())
    for stretch in range(30):
        # The solver's own errors keep a weakly damped spiral turning, the more the weaker it is.
        rtol = 1e-10 if stretch < 5 else 1e-12
        run = integrate(model, np.linspace(0, horizon, _SAVES), x, rtol=rtol)
        model, x, horizon = run.model, run.xs[-1], 4 * horizon
        if found := _rest(run, size) or find_cycle(run):
            return found
        if run.steps > _MOST_STEPS:
            break
    raise SolverError(
        f"The flow had not settled on an equilibrium or a cycle after a time of {horizon / 3:.3g}. "
        f"It may be chaotic, quasi-periodic, or near a bifurcation: look at mf.integrate.",
        run,
    )


def _rest(run: Trajectory, start_size: float) -> Equilibrium | None:
    xs = np.asarray(run.xs)
    scale, late = max(np.abs(xs).max(), 1e-6 * start_size) or 1.0, xs[len(xs) // 2 :]
    if np.ptp(late, axis=0).max() > 1e-6 * scale:
        return None
    eq = equilibrium(run.model, guess=run.model.space.project(run.xs[-1]), throw=False)
    if (
        eq.status is not Status.OK
        or np.abs(eq.x - pad_levels(run.xs[-1], eq.x.shape)).max() > 1e-5 * scale
    ):
        return None
    # A slow passage by a saddle is no end, unless the flow can never leave it.
    before, now = (np.abs(pad_levels(late[i], eq.x.shape) - eq.x) for i in (0, -1))
    stuck = np.all(now <= np.minimum(before + 1e-13 * np.abs(eq.x), 1e-12 * scale))
    return eq if kind_of(eq) not in ("saddle", "unstable") or stuck else None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Basins(Shown):
    """`starts[i]` leads to `attractors[labels[i]]`, and `shares` of the starts to each of those.

    An attractor is an `Equilibrium`, a `Cycle`, or a sentence on why the flow did not settle.
    """

    model: Model
    starts: np.ndarray
    labels: np.ndarray
    attractors: tuple[Equilibrium | Cycle | str, ...]

    @property
    def shares(self) -> np.ndarray:
        return np.bincount(self.labels, minlength=len(self.attractors)) / len(self.labels)

    def _names(self) -> list[str]:
        def name(item: Equilibrium | Cycle | str) -> str:
            if isinstance(item, Cycle):
                return f"cycle of period {item.period:.6g}"
            return item if isinstance(item, str) else f"{kind_of(item)} equilibrium"

        return [name(item) for item in self.attractors]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each start, with the number of its attractor."""
        import pandas as pd

        table = pd.DataFrame(
            self.starts.reshape(len(self.starts), -1), columns=self.model.state_names()
        )
        return table.assign(attractor=self.labels)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the starts in the plane of the first two entries of the metrics, by attractor."""
        values = eqx.filter_vmap(lambda x: self.model._metrics(x) or {"x": x})(self.starts)
        columns = [*entries(values, leading=1), ("start", np.arange(len(self.starts)))]
        (across, x), (up, y) = columns[:2]
        ax = figures.axes(ax, across, up)
        for i, name in enumerate(self._names()):
            ax.plot(x[self.labels == i], y[self.labels == i], ".", label=f"{i}: {name}")
        return figures.legend(ax)

    def _table(self) -> Table:
        places = [
            next(iter(a._summary().items())) if isinstance(a, Equilibrium) else ("", "")
            for a in self.attractors
        ]
        rows = [
            (i, *row, *place)
            for i, (*row, place) in enumerate(zip(self.shares, self._names(), places))
        ]
        title = f"Where {len(self.starts)} starts of {self.model} go"
        return Table(title, rows, ("", "share", "attractor", "", ""))


def basins(model: Model, starts: Any = 200, seed: int = 0) -> Basins:
    """Find the attractor of each of many starts, and the share of them that each attracts.

    Args:
        model: the model.
        starts: states along the first axis, or how many to draw uniformly from a bounded space,
            with the model's conserved totals.
        seed: for that draw.
    """
    check_model(model)
    if isinstance(starts, (int, np.integer)):
        states = uniform_states(model, int(starts), seed)
    else:
        listed = (
            starts
            if isinstance(starts, (list, tuple))
            else np.atleast_1d(as_floats(starts, "starts"))
        )
        states = np.array([model._as_state(x, "A start") for x in listed])
    if not len(states):
        raise ModelError("basins needs at least one start.")
    found: list[Any] = []
    labels = []
    for x in states:
        end: Equilibrium | Cycle | str
        try:
            end = attractor(model, x)
        except SolverError as error:
            end = "unsettled" if error.partial.status is Status.OK else str(error.partial.status)
        label = next((i for i, other in enumerate(found) if _same(end, other, x)), len(found))
        found += [end] * (label == len(found))
        labels.append(label)
    return Basins(model, states, np.array(labels), tuple(found))


def _same(a: Any, b: Any, start: np.ndarray) -> bool:
    if type(a) is not type(b) or isinstance(a, str):
        return isinstance(a, str) and a == b
    if isinstance(a, Cycle):
        return a._is_same(b)
    scale = max(np.abs(a._root).max(), 1e-6 * np.abs(start).max())
    return a._root.shape == b._root.shape and np.abs(a._root - b._root).max() <= 1e-6 * scale
