"""`sensitivity`: the derivatives of a metric at an equilibrium in every parameter."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._display import figures
from .._display.tables import Shown, Table, entries
from .._errors import ModelError, SolverError, is_traced
from .._lazy import Axes, pd
from .._model.dynamics import Dynamics
from .._model.params import Named, unknown
from .._numerics.arrays import AnyArray, namespace
from .._numerics.compiling import untransformed
from .._numerics.powers import STEEP
from .point import Equilibrium
from .slopes import Metric, known_slopes, traced_slopes


class Sensitivity(Shown, Named):
    """A dictionary of Jacobians by parameter, each of shape metric + parameter."""

    _what = "parameter"
    _metric = "metric", 0  # its name and its number of axes

    def _columns(self) -> dict[str, dict[str, float]]:
        name, ndim = self._metric
        columns = entries(self, leading=ndim)
        return {key: {k: float(v) for k, v in entries({name: c})} for key, c in columns}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each entry of the metric, and a column for each entry of a parameter."""
        return pd.DataFrame(self._columns())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a bar for each derivative."""
        columns = self._columns().items()
        values = {f"∂ {k} / ∂ {key}": v for key, column in columns for k, v in column.items()}
        return figures.bars(ax, values, "derivative")

    def _table(self) -> Table:
        title = f"Derivatives of {self._metric[0]}"
        if is_traced(self) or sum(value.size for value in self.values()) > 240:
            return Table(title, list(self.items()))
        columns = self._columns()
        rows = [(key, *column.values()) for key, column in columns.items()]
        return Table(title, rows, ("in", *next(iter(columns.values()), ())))

    def tree_flatten_with_keys(self) -> tuple[list, Any]:
        leaves, names = super().tree_flatten_with_keys()
        return leaves, (names, self._metric)

    @classmethod
    def tree_unflatten(cls, structure: Any, values: Any) -> "Sensitivity":
        result = cls(zip(structure[0], values))
        result._metric = structure[1]
        return result


def by_parameter(params: Any, values: Any, metric: str, ndim: int) -> Sensitivity:
    """From the Jacobians of a metric with `ndim` axes, in the order of `params`."""
    return Sensitivity.tree_unflatten((tuple(params), (metric, ndim)), values)


def if_finite(slopes: Sensitivity, why: str) -> Sensitivity:
    """`why` is the likely cause of a derivative that is not."""
    for name, value in slopes.items():
        if not np.isfinite(value).all():
            raise SolverError(
                f"The derivative in {name!r} is not finite: {why}. `partial` has the others.",
                slopes,
            )
    return slopes


class Differentiable(abc.ABC):
    """A result of a later layer that `sensitivity` takes too."""

    @abc.abstractmethod
    def _sensitivity(self, metric: Any) -> Sensitivity: ...


def sensitivity(
    eq: Equilibrium | Differentiable, metric: str | Callable[[Any, Any], Any] = "x"
) -> Sensitivity:
    """The exact derivatives of a metric in every parameter, as the equilibrium moves with them.

    Args:
        eq: an equilibrium, stable or not; or a `Cycle`, whose metrics are means over time.
        metric: the name of one of its metrics, `"x"` for the state, or a function of `(x, p)`.
            A cycle also has `"period"`.

    Raises:
        SolverError: at a fold or on a continuum, where there is no derivative.

    >>> import meanfield as mf
    >>> queue = mf.ode(lambda x, p: p.arrival - p.service * x, 0.0, {"arrival": 3, "service": 2})
    >>> print(f"{mf.sensitivity(mf.equilibrium(queue))['service']:g}")
    -0.75
    """
    if isinstance(eq, Differentiable):
        return eq._sensitivity(metric)
    if not isinstance(eq, Equilibrium):
        raise ModelError(f"Expected one result of mf.equilibrium, but got {type(eq).__name__}.")
    if not callable(metric) and metric not in [*eq.metrics, "x"]:
        raise ModelError(unknown("metric", metric, [*eq.metrics, "x"]))
    if callable(metric):
        metric = Dynamics(eq.model).trace(metric, "The metric")
    if is_traced(eq):
        return _named(eq, metric, traced_slopes(eq, metric))
    eq._require_one("A sensitivity")
    if not eq._smooth._simple:
        raise SolverError(
            "The Jacobian is singular at this equilibrium: it is at a bifurcation or on a "
            "continuum, and has no derivative. Move the parameters a little."
        )
    why = "the equilibrium jumps with it, or the drift or the metric is not differentiable here"
    return if_finite(jacobians(eq, metric), why)


def jacobians(eq: Equilibrium, metric: Metric) -> Sensitivity:
    """Of one equilibrium whose values are known. They are NaN unless it is simple."""
    slopes = traced_slopes if Dynamics(eq.model).has_solution else known_slopes
    with untransformed():
        return jax.device_put(_named(eq, metric, jax.device_get(slopes(eq._smooth, metric))))


def _named(eq: Equilibrium, metric: Metric, table: AnyArray) -> Sensitivity:
    xp, name = namespace(table), metric if isinstance(metric, str) else "metric"
    table = xp.where(abs(table) > STEEP, xp.copysign(np.inf, table), table)
    return from_table(eq.model.params, table, name)


def from_table(params: Any, table: AnyArray, metric: str) -> Sensitivity:
    """From an array whose last axis runs over the entries of all the parameters."""
    arrays, shape = jax.tree.leaves(params), table.shape[:-1]
    ends = np.cumsum([array.size for array in arrays], dtype=int)
    parts = namespace(table).split(table, ends, axis=-1)
    values = [part.reshape(shape + array.shape) for part, array in zip(parts, arrays)]
    return by_parameter(params, values, metric, len(shape))
