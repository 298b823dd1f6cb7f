"""The result of `escape`."""

import dataclasses
import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._compat.tracing import Tracer
from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries, format_value
from .._equilibria.point import Equilibrium
from .._equilibria.sensitivity import Sensitivity, by_parameter, if_finite, jacobians
from .._errors import ModelError
from .._lazy import Axes, pd
from .._model.dynamics import Dynamics
from .._model.params import as_floats
from .._plots.portrait import phase_portrait
from .birth_death import Chain
from .exits import Exit
from .segments import Polygon

_SETTLED = 1e-2  # a derivative that changes by this share with the mesh grows without bound
_EXPONENT_ONLY = (
    "mean_time(n) has only the exponent, exp(n·action). The factor before it is known only with "
    "one degree of freedom and jumps of one size, and may be far from 1."
)
_ONE_OF_TWO = (
    "This state has another exit, and mean_time(n) is that of a chain which is turned back there. "
    "The real system may leave that way first. Leave out exit= for the exact time to either."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Escape(Shown):
    """The likeliest `path` from `start` to `exit`, with its `action`: ln E[time] ≈ n·action.

    `path` has states along its first axis. `error` is how much the action changed when the mesh was
    last refined, which is more than it is off by.
    """

    start: Equilibrium
    action: Any
    error: float
    _way: Exit
    _paths: tuple[Polygon, Polygon]  # on the last two meshes
    _chains: tuple[Chain, ...]  # one for each exit that counts

    @property
    def exit(self) -> Equilibrium:
        return self._way.point

    @property
    def path(self) -> np.ndarray:
        fine = self._paths[-1]
        return fine.hamiltonian.whole(fine.nodes).reshape(-1, *fine.hamiltonian.dynamics.shape)

    def mean_time(self, n: Any) -> Any:
        """The mean time that a system of size `n` takes from `start` to an attractor beyond.

        It is that of the exact chain, if there is one degree of freedom and all jumps are of one
        size. Otherwise it is exp(n·action), with a warning. Past 1e308 it is infinite.
        """
        sizes = np.asarray(as_floats(n, "n"))
        if not np.all((sizes >= 1) & (sizes < np.inf)):
            raise ModelError(f"n is {format_value(sizes)}, but a size is finite and at least 1.")
        if isinstance(self.action, Tracer):
            raise ModelError("mean_time has no derivative. Differentiate the action instead.")
        if not self._chains:
            warnings.warn(_EXPONENT_ONLY, stacklevel=2)
            with np.errstate(over="ignore"):
                return np.exp(sizes * self.action)
        chain, *others = self._chains
        if not others and chain.has_exit_behind:
            warnings.warn(_ONE_OF_TWO, stacklevel=2)
        log_time = partial(chain.log_mean_time_or, others[0]) if others else chain.log_mean_time
        with np.errstate(all="ignore"):
            return np.exp(np.vectorize(log_time, [float])(sizes))

    def sensitivity(self) -> Sensitivity:
        """The derivatives of the action in every parameter.

        Raises:
            SolverError: if one is infinite, as in a rate of 0 that would undo an extinction.
        """
        return if_finite(self._slopes(), "it decides which jumps are possible")

    def _slopes(self) -> Sensitivity:
        params = self.start.model.params
        first, last = (jax.tree.leaves(jacobians(eq, "x")) for eq in (self.start, self.exit))
        coarse, fine = (_envelope(self._way, path, first, last) for path in self._paths)
        values = []
        for p, old, new in zip(jax.tree.leaves(params), coarse, fine):
            size = np.abs(new) + self._paths[-1].action / np.where(p == 0, 1.0, np.abs(p))
            settled = np.abs(new - old) <= _SETTLED * size
            values.append(np.where(settled, extrapolated(old, new), np.nan))
        return by_parameter(params, values, "action", 0)

    def _columns(self) -> dict[str, np.ndarray]:
        """Along the path: each entry of the metrics or, for a model that has none, of the state."""
        model, path = self.start.model, self.path
        metrics = dict(entries(eqx.filter_vmap(Dynamics(model).metrics)(path), leading=1))
        return metrics or dict(zip(model.state_names(), path.reshape(len(path), -1).T))

    @property
    def _spent(self) -> np.ndarray:
        return np.r_[0, np.cumsum(self._paths[-1].costs)]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point of the path, with the action spent so far."""
        return pd.DataFrame(
            {"action": self._spent} | apart_from(["action"], self._columns().items())
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the path: with two degrees of freedom over the phase portrait, which `ax` may hold
        already; with more, in the plane of the first two metrics; with one, against the action."""
        model, crossing, columns = self.start.model, self._way.crossing, self._columns()
        if ax is None and crossing.freedom == 2 and crossing.hamiltonian.moving.all():
            ax = phase_portrait(model)
        states = dict(zip(model.state_names(), self.path.reshape(len(self.path), -1).T))
        known = {figures.plain(name): values for name, values in (columns | states).items()}
        # An axis is named as an entry is, or has that name in brackets after a description.
        labels = [] if ax is None else [ax.get_xlabel(), ax.get_ylabel()]
        named = [k for text in labels for k in known if text == k or text.endswith(f"({k})")]
        if ax is not None and len(named) == 2:
            x, y = (known[name] for name in named)
        else:
            pair = list(columns.items())[: min(crossing.freedom, 2)]
            (across, x), (up, y) = [*pair, ("action spent", self._spent)][:2]
            ax = figures.axes(ax, across, up)
        ax.plot(x, y, color="C3", linewidth=2.2, label="likeliest escape", zorder=4)
        middle = len(x) // 2
        arrow = {"arrowstyle": "-|>", "color": "C3", "mutation_scale": 20}
        ax.annotate("", (x[middle + 1], y[middle + 1]), (x[middle], y[middle]), arrowprops=arrow)
        kinds = ["stable", self.exit.stability.kind]
        return figures.mark_equilibria(ax, [(x[0], y[0]), (x[-1], y[-1])], kinds)

    def _table(self) -> Table:
        ends = self.start._summary(), self.exit._summary()
        rows = [(name, *(end[name] for end in ends)) for name in ends[0]]
        how = "to extinction" if self._way.beyond is self.exit else "over a saddle"
        title = f"Escape {how}, with action {format_value(self.action)} ± {self.error:.1g}"
        note = "mean_time(n) is that of the exact chain." if self._chains else _EXPONENT_ONLY
        return Table(title, rows, ("", "start", "exit"), note)


def extrapolated(coarse: Any, fine: Any) -> Any:
    """Richardson's, for an error that falls by four when the mesh is halved."""
    return fine + (fine - coarse) / 3


def _envelope(way: Exit, path: Polygon, first: list, last: list) -> list[np.ndarray]:
    """The path is stationary, so a parameter acts only through H, the ends, and the totals.

    `first` and `last` have the derivatives of the two ends in each parameter.
    """
    crossing, moving = way.crossing, path.hamiltonian.moving
    before, after = np.split(path.derivatives().gradient, 2, axis=1)
    inner = np.einsum("ki,kil->l", after[:-1] + before[1:], crossing.restorers(path.nodes[1:-1]))
    pulls = before[0] + inner @ crossing.laws, after[-1]
    slopes = []
    for direct, *ends in zip(path.hamiltonian.in_params(path.midpoints, path.momenta), first, last):
        moves = [np.reshape(end, (moving.size, *direct.shape[1:])) for end in ends]
        slope = sum(np.tensordot(pull, move[moving], 1) for pull, move in zip(pulls, moves))
        appears = np.any(moves[0][~moving] != 0, axis=0)  # an entry that was absent
        slopes.append(np.where(appears, np.nan, slope - np.tensordot(path.times, direct, 1)))
    return slopes
