"""The result of `equilibrium`."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._display.tables import Shown, Table, entries
from .._errors import ModelError, Status, as_status, is_traced
from .._model.base import Model
from .curvature import Curvature, curvature
from .equation import Equation
from .spectrum import Spectrum, spectrum
from .stability import Stability

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def solved_form(model: Model) -> Model:
    """The model whose roots are sought: the reduction, where there is one."""
    reduction = model.reduction()
    return model if reduction is None else reduction


@eqx.filter_jit
def equation_of(model: Model, anchor: Array | None, reduced: bool = True) -> Equation:
    return Equation(solved_form(model) if reduced else model, anchor)


@eqx.filter_jit
def state_of(model: Model, root: Array) -> Array:
    reduction = model.reduction()
    return root if reduction is None else reduction.lift(root)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Shown):
    """A state `x` where the drift of `model` vanishes, with its `metrics`.

    `residual` is the largest entry of the drift there, or of the model's reduced equation.
    """

    model: Model
    metrics: dict[str, Array]
    residual: Array
    _root: Array  # the state, or the unknowns of the model's reduction
    _anchor: Array | None  # the state that set the conserved totals, if not the model's own
    _code: Array

    @property
    def x(self) -> Array:
        """The state. A model with a reduction builds it only here."""
        lift: Callable = state_of
        for _ in self._code.shape:
            lift = jax.vmap(lift)
        return lift(self.model, self._root)

    @property
    def status(self) -> Status | Array:
        """`Status.OK`, or why the state and metrics are NaN."""
        return as_status(self._code)

    @cached_property
    def stability(self) -> Stability:
        """The kind of equilibrium and its eigenvalues, computed when first asked for."""
        self._require_one("Stability")
        reduction = self.model.reduction()
        if reduction is None or (extra := reduction.stable_dimensions()) is None:
            return Stability(self._full_spectrum())
        signs = self._solved_spectrum()
        return Stability(signs._replace(dimension=signs.dimension + extra), self._full_spectrum)

    def hessian(self, function: Callable[[Any, Any], Any] | None = None) -> Curvature:
        """The Hessian on the tangent space of `function(x, p)`, or of the Lyapunov function."""
        self._require_one("A Hessian")
        return curvature(self.model, self.x, function)

    def to_pandas(self) -> "pd.Series":
        """Each entry of the metrics or, for a model that has none, of the state."""
        import pandas as pd

        return pd.Series({name: float(value) for name, value in entries(self._summary())})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the spectrum."""
        return self.stability.plot(ax)

    def _require_one(self, what: str) -> None:
        if is_traced(self) or self._code.ndim:
            raise ModelError(
                f"{what} is computed for one equilibrium, outside jit, vmap and grad. Return the "
                f"equilibrium from there. One of a batch is jax.tree.map(lambda a: a[i], eq)."
            )
        if self.status is not Status.OK:
            raise ModelError(f"{what} needs an equilibrium, but the status is '{self.status}'.")

    def _solved_spectrum(self) -> Spectrum:
        return spectrum(equation_of(self.model, self._anchor), self._root.ravel())

    def _full_spectrum(self) -> Spectrum:
        if self.model.reduction() is None:
            return self._solved_spectrum()
        x = self.x
        return spectrum(equation_of(self.model, x, False), x.ravel())

    def _summary(self) -> dict[str, Array]:
        return self.metrics or {"x": self.x}

    def _table(self) -> Table:
        rows = [*self._summary().items(), ("residual", self.residual)]
        if is_traced(self) or self._code.ndim:
            return Table("Equilibria under a transformation or in a batch", rows)
        if self.status is not Status.OK:
            return Table(f"No equilibrium of {self.model}: {self.status}", [])
        cheap = self._root.size <= 500
        return Table(f"Equilibrium of {self.model}" + (f": {kind_of(self)}" if cheap else ""), rows)


def kind_of(eq: Equilibrium) -> str:
    """The kind for a table or a plot, which must not fail where the drift has no derivative."""
    try:
        return eq.stability.kind
    except RuntimeError:
        return "unclassified"


def assemble(model: Model, equation: Equation, anchor: Any, x: Any, code: Any) -> Equilibrium:
    """The result for the flat root `x` of `equation`: differentiable, and NaN after a failure."""
    ok = code == Status.OK
    residual = jax.lax.stop_gradient(jnp.max(jnp.abs(equation.drift(x))))
    root = equation.implicit(x).reshape(equation.model._start().shape)
    root, metrics = jax.tree.map(
        lambda value: value * jnp.where(ok, 1.0, jnp.nan), (root, equation.model._metrics(root))
    )
    return Equilibrium(model, metrics, residual, root, anchor, code)
