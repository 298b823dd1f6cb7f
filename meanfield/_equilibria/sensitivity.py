"""`sensitivity`: the derivatives of a metric at an equilibrium in every parameter."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits as limits
from .._display import figures
from .._display.tables import Shown, Table, entries
from .._errors import ModelError, SolverError, Status, is_traced
from .._model.dynamics import Dynamics
from .._model.params import Named, unknown
from .._numerics.arrays import finite_or_zero, uniform
from .._numerics.compiling import jit
from .._numerics.powers import STEEP, with_capped_powers
from .._numerics.program import with_explicit_constants
from .equation import Equation, fastest_rate
from .point import Equilibrium, moved_root, state_of
from .tolerances import ACCURACY

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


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
        import pandas as pd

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
        return jacobians(eq, metric)
    eq._require_one("A sensitivity")
    if not eq._simple:
        raise SolverError(
            "The Jacobian is singular at this equilibrium: it is at a bifurcation or on a "
            "continuum, and has no derivative. Move the parameters a little."
        )
    why = "the equilibrium jumps with it, or the drift or the metric is not differentiable here"
    return if_finite(jacobians(eq, metric), why)


@jit
def jacobians(eq: Equilibrium, metric: Any) -> Sensitivity:
    def measure(params: Any) -> Array:
        dynamics = Dynamics(eq.model).with_params(params)

        def of_root(root: Array) -> Array:
            if callable(metric):
                return dynamics.evaluate(metric, state_of(dynamics.model, root))
            metrics = dynamics.reduced.metrics(root)
            return metrics[metric] if metric in metrics else state_of(dynamics.model, root)

        root = moved_root(eq, dynamics)
        return with_explicit_constants(of_root, root)(root, rule=with_capped_powers)

    params = eq.model.params
    value = jax.eval_shape(measure, params)
    # Forward mode is immune to the NaN that a `where` leaves in reverse, so it is preferred.
    inputs = sum(leaf.size for leaf in jax.tree.leaves(params))
    limits.SENSITIVITY.require(inputs * value.size, "Ask for a metric with fewer entries.")
    jacobian = jax.jacfwd if inputs <= max(value.size, 8) else jax.jacrev
    failed = jnp.where(eq._code == Status.OK, 0.0, jnp.nan)
    values = [v + failed for v in jax.tree.leaves(jacobian(measure)(params))] if inputs else []
    values = [jnp.where(jnp.abs(v) > STEEP, jnp.sign(v) * jnp.inf, v) for v in values]
    if inputs and eq.model.reduction() is None:
        values = [v + jnp.where(bad, jnp.nan, 0.0) for v, bad in zip(values, _breaks_a_law(eq))]
    name = "metric" if callable(metric) else metric
    return by_parameter(params, values, name, value.ndim)


def _breaks_a_law(eq: Equilibrium) -> list[Array]:
    """For each parameter, the entries that hold a conservation law up, as a rate of 0 can.

    The equilibrium jumps when they change, so it has no derivative in them.
    """
    dynamics, x = Dynamics(eq.model), eq._root.ravel()
    equation = Equation(dynamics, eq._anchor)
    laws, sizes = equation.laws.echelon(x), jnp.maximum(jnp.abs(x), equation.scale)
    rate = fastest_rate(equation, x)
    weights = finite_or_zero(laws.dependent * uniform(x.shape) / laws.bound(rate * sizes))

    def leak(params: Any) -> Array:
        """How fast the totals change, as a share of how fast their entries can."""
        return weights @ laws.totals(dynamics.with_params(params).drift(x))

    pairs = zip(jax.tree.leaves(dynamics.params), jax.tree.leaves(jax.grad(leak)(dynamics.params)))
    return [jnp.abs(slope) * jnp.where(p == 0, rate, jnp.abs(p)) > ACCURACY for p, slope in pairs]
