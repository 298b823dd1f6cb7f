"""The result of `equilibrium`."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._display.tables import Shown, Table, entries
from .._errors import ModelError, Status, as_status, is_traced
from .._model.base import Model
from .._model.cutoff import TOLERATED, edge_note
from .._model.reduction import Reduction
from .._numerics.compiling import jit
from .arnoldi import nearest_zero, rightmost
from .curvature import Curvature, curvature
from .equation import Equation
from .spectrum import DENSE_SPECTRUM, Local, Spectrum
from .stability import Stability

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_QUICK_SPECTRUM = 200  # past this many states, a few eigenvalues give the kind sooner than all


def solved_form(model: Model) -> Model:
    """The model whose roots are sought: the reduction, where there is one."""
    reduction = model.reduction()
    return model if reduction is None else reduction


def has_solution(model: Model) -> bool:
    """Whether the model's reduction has a closed form or a solver of its own."""
    reduction = model.reduction()
    return (
        reduction is not None
        and eqx.filter_eval_shape(type(reduction).solution, reduction) is not None
    )


@jit
def equation_of(model: Model, anchor: Array | None, reduced: bool = True) -> Equation:
    return Equation(solved_form(model) if reduced else model, anchor)


@jit
def state_of(model: Model, root: Array) -> Array:
    reduction = model.reduction()
    return root if reduction is None else reduction.lift(root)


def spectrum(equation: Equation, x: Array) -> Spectrum:
    return Local(equation, x).spectrum if x.size <= DENSE_SPECTRUM else rightmost(equation, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Shown):
    """A state `x` where the drift of `model` vanishes, with its `metrics`.

    `residual` is the largest entry of the drift there, or of the model's reduced equation.
    `edge_mass` is what lies at the cut-off, or 0 for a model without one.
    """

    model: Model
    metrics: dict[str, Array]
    residual: Array
    edge_mass: Array
    _root: Array  # the state, or the unknowns of the model's reduction
    _anchor: Array | None  # the state that set the conserved totals, if not the model's own
    _code: Array

    @property
    def x(self) -> Array:
        """The state. A model with a reduction builds it only here."""
        lift: Callable = state_of
        for _ in self._code.shape:
            lift = jax.vmap(lift)
        x, cutoff = lift(self.model, self._root), self.model._cutoff()
        # Metrics that do not depend on the cut-off can be right where the state would not be.
        short = (self.edge_mass > TOLERATED) | (self._code != Status.OK)
        if cutoff and self.status is Status.OK and not is_traced(short) and short:
            raise ModelError(
                f"The state needs over {cutoff.levels} levels, though the metrics are exact. Call "
                f"mf.equilibrium outside jit and vmap; or the queues are too long to list."
            )
        return (x.T * jnp.where(short, jnp.nan, 1.0).T).T

    @property
    def status(self) -> Status | Array:
        """`Status.OK`, or why the state and metrics are NaN."""
        return as_status(self._code)

    @cached_property
    def stability(self) -> Stability:
        """The kind of equilibrium and its eigenvalues, computed when first asked for."""
        self._require_one("Stability")
        reduction = self.model.reduction()
        if reduction is None:
            return Stability(self._solved_spectrum())
        if (extra := reduction.stable_dimensions()) is None:
            few = self._sparse_spectrum(_QUICK_SPECTRUM)
            return Stability(few, self._full_spectrum) if few else Stability(self._full_spectrum())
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

    def _sparse_spectrum(self, least: int) -> Spectrum | None:
        reduction, size = (
            self.model.reduction(),
            eqx.filter_eval_shape(state_of, self.model, self._root).size,
        )
        sparse = reduction.sparse_jacobian(self._root) if reduction and size > least else None
        return nearest_zero(*sparse) if sparse else None

    def _full_spectrum(self) -> Spectrum:
        if few := self._sparse_spectrum(DENSE_SPECTRUM):
            return few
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
        reduction = self.model.reduction()
        cheap = self._root.size <= 500 and (
            not reduction or reduction.stable_dimensions() is not None
        )
        title = f"Equilibrium of {self.model}" + (f": {kind_of(self)}" if cheap else "")
        return Table(title, rows, note=edge_note(self.model._cutoff(), self.edge_mass))


def kind_of(eq: Equilibrium) -> str:
    """The kind for a table or a plot, which must not fail where the drift has no derivative."""
    try:
        return eq.stability.kind
    except (RuntimeError, ModelError):
        return "unclassified"


def differentiable_root(form: Model, anchor: Any, x: Array) -> Array:
    """The flat root `x` of a solved form, in its shape and with its derivatives."""
    if isinstance(form, Reduction) and (own := form.solution()) is not None:
        return own
    return Equation(form, anchor).implicit(x).reshape(form._start().shape)


def assemble(model: Model, root: Array, anchor: Any, residual: Array, code: Any) -> Equilibrium:
    """The result for a root of the solved form, once overload and the cut-off have had their say.

    After a failure the metrics are NaN. The root is kept, for it may lead to a better one.
    """
    form, cutoff, fixed = solved_form(model), model._cutoff(), lax.stop_gradient(root)
    metrics, mass = form._metrics(root), jnp.zeros(())
    if isinstance(form, Reduction) and form is not model:
        code = _unless(code, form.is_equilibrium(fixed), Status.NO_EQUILIBRIUM)
    if cutoff is not None:
        tail = form.tail(fixed, jnp.array([cutoff.levels - 1])) if form is not model else None  # type: ignore[attr-defined]
        mass = lax.stop_gradient(
            model._edge_mass(state_of(model, fixed)) if tail is None else tail[0]
        )
        if tail is None or not cutoff.free or _has_levels(metrics, model, root):
            code = _unless(code, mass <= TOLERATED, Status.CUT_OFF)
    metrics = jax.tree.map(
        lambda value: value * jnp.where(code == Status.OK, 1.0, jnp.nan), metrics
    )
    return Equilibrium(model, metrics, lax.stop_gradient(residual), mass, root, anchor, code)


def _unless(code: Array, fine: Array, status: Status) -> Array:
    return jnp.where((code == Status.OK) & ~fine, int(status), code)


def _has_levels(metrics: dict[str, Array], model: Model, root: Array) -> bool:
    """Whether some metric's shape depends on the cut-off."""
    other = eqx.filter_eval_shape(lambda m: solved_form(m)._metrics(root), model._cut(2))
    return any(metrics[name].shape != other[name].shape for name in metrics)
