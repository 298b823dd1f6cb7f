"""Branches of equilibria, and the bifurcation points on them."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._compat.tracing import untransformed
from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries
from .._equilibria.equilibria import EquilibriumSequence
from .._equilibria.equilibrium import equilibrium
from .._equilibria.point import Equilibrium
from .._equilibria.sensitivity import Sensitivity, by_parameter
from .._errors import ModelError
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import Named, unknown
from .._model.varied import Varied
from .._numerics.arrays import stacked
from .critical import Critical, critical_system, hopf_normal_form, unfolding


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(Shown):
    """A point of `kind` `"fold"`, `"hopf"` or `"branch"`, at the value `parameter`."""

    kind: str
    parameter: float
    equilibrium: Equilibrium
    _varied: Varied

    @property
    def x(self) -> Array:
        return self.equilibrium.x

    @property
    def metrics(self) -> dict[str, Array]:
        return self.equilibrium.metrics

    @cached_property
    def _normal_form(self) -> tuple[Any, Any]:
        return hopf_normal_form(self.equilibrium) if self.kind == "hopf" else (None, None)

    @property
    def frequency(self) -> float | None:
        """Of a Hopf point: the angular frequency of the cycles that are born there."""
        return self._normal_form[0]

    @property
    def period(self) -> float | None:
        """Of a Hopf point: the period of those cycles."""
        return self.frequency and 2 * np.pi / self.frequency

    @property
    def lyapunov_coefficient(self) -> float | None:
        """Of a Hopf point: negative where the cycles attract in their plane; 0 if degenerate."""
        return self._normal_form[1]

    @property
    def cycle_stable(self) -> bool | None:
        """Of a Hopf point: whether its small cycles are stable, in every direction."""
        if not self.lyapunov_coefficient:
            return None
        values = self.equilibrium.stability.eigenvalues
        others = values[
            np.argsort(np.abs(values.real + 1j * (np.abs(values.imag) - self.frequency)))[2:]
        ]
        return bool(self.lyapunov_coefficient < 0 and np.all(others.real < 0))

    @cached_property
    def _system(self) -> Critical:
        with untransformed():
            system = critical_system(self.equilibrium, self._varied, self.kind)
            if self.kind == "branch" and (names := unfolding(system)):
                raise ModelError(
                    f"This branch point unfolds when {names[0]} changes, so its place has no "
                    f"derivative. Make that a constant of the model, not a parameter."
                )
        return system

    def locate(self, model: Model) -> Array:
        """The parameter's value at this point, in a `model` with other values nearby.

        It works under `jit`, `vmap`, `grad` and `hessian`.
        """
        system = eqx.tree_at(lambda system: system.base, self._system, Dynamics(model))
        return equilibrium(system, guess=system.start).x[-1]

    def sensitivity(self) -> Sensitivity:
        """The derivatives of `parameter` in all the others."""
        dynamics = Dynamics(self.equilibrium.model)
        slopes = jax.grad(lambda p: self.locate(dynamics.with_params(p).model))(dynamics.params)
        return by_parameter(dynamics.params, jax.tree.leaves(slopes), str(self._varied), 0)

    def _height(self, show: str) -> float:
        return float(dict(entries({"x": self.x, **self.metrics}))[show])

    def _note(self) -> str:
        if self.kind != "hopf":
            return ""
        cycle = {True: "stable cycle", False: "unstable cycle", None: "degenerate"}[
            self.cycle_stable
        ]
        return f"frequency {self.frequency:.6g}, {cycle}"

    def _table(self) -> Table:
        title = f"{self.kind} at {self._varied} = {self.parameter:.12g}"
        return Table(title, list(self.equilibrium._summary().items()), note=self._note())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch(EquilibriumSequence):
    """A sequence of equilibria along one curve, at the values `parameter`.

    `ends` says why it stops, at its first point and at its last.
    """

    parameter: np.ndarray
    unstable_dim: np.ndarray
    ends: tuple[str, str]
    _results: Iterable[Equilibrium]
    _special: np.ndarray  # which points are bifurcations
    _varied: Varied

    @cached_property
    def _items(self) -> tuple[Equilibrium, ...]:  # type: ignore[override]
        return tuple(self._results)

    def __len__(self) -> int:
        return len(self.parameter)

    @property
    def stable(self) -> np.ndarray:
        """False at a bifurcation itself."""
        return (self.unstable_dim == 0) & ~self._special

    @cached_property
    def xs(self) -> np.ndarray:
        return stacked([eq.x for eq in self])

    @cached_property
    def metrics(self) -> dict[str, Any]:
        return Named({name: stacked([eq.metrics[name] for eq in self]) for name in self[0].metrics})  # type: ignore[misc]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point: the parameter, its stability, and the metrics or else the state."""
        ours = ["stable", "unstable_dim", "branch"]  # the last is in a diagram's table
        columns = apart_from(ours, [(str(self._varied), self.parameter)], "parameter")
        columns |= {"stable": self.stable, "unstable_dim": self.unstable_dim}
        metrics = entries(self.metrics or {"x": self.xs}, leading=1)
        return pd.DataFrame(columns | apart_from([*ours, *columns], metrics))

    def _shown(self, show: str | None) -> tuple[str, np.ndarray]:
        return chosen_entry(self.metrics, self, show)

    def plot(self, ax: "Axes | None" = None, show: str | None = None) -> "Axes":
        """Draw an entry such as `"load[0]"`: solid where stable, else dashed."""
        name, values = self._shown(show)
        ax = figures.axes(ax, str(self._varied), name)
        return figures.by_stability(ax, self.parameter, values, self.stable, "C0")

    def _table(self) -> Table:
        rows = [(self.parameter[i], end) for i, end in zip((0, -1), self.ends)]
        return Table(f"Branch of {len(self)} equilibria", rows, (str(self._varied), "ends because"))


def chosen_entry(metrics: dict, states: Any, show: str | None) -> tuple[str, np.ndarray]:
    """The entry named by `show`; by default, what moves most in the first of the smallest metrics.
    One that is constant is passed over.

    `states.xs` is read only if it is needed, for a model with a reduction must build it.
    """
    arrays = metrics or {"x": states.xs}
    if show is None:
        show = min(arrays, key=lambda name: (arrays[name].size, not np.ptp(arrays[name], 0).any()))
    elif show.partition("[")[0] == "x" and "x" not in arrays:
        arrays = {"x": states.xs}
    every = dict(entries(arrays, leading=1))
    if show in arrays:
        return max(entries({show: arrays[show]}, leading=1), key=lambda entry: np.ptp(entry[1]))
    if show not in every:
        raise ModelError(unknown("metric", show, [*metrics, "x"]))
    return show, every[show]
