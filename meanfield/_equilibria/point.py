"""The result of `equilibrium`."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._display.tables import Shown, Table, entries
from .._errors import ModelError, Status, as_status, is_traced
from .._model.base import Model
from .._model.cutoff import TOLERATED, edge_note
from .._model.dynamics import Dynamics
from .._model.survey import is_structured
from .._numerics.compiling import jit
from .._proof.intervals import Interval
from .._proof.reading import image
from .arnoldi import nearest_zero, rightmost
from .curvature import Curvature, curvature
from .equation import Equation, equation_of
from .implicit import implicit_root
from .linearisation import Linearisation
from .spectrum import DENSE_SPECTRUM, Spectrum
from .stability import Stability
from .structured import linearisation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SHORT = 6  # entries of a state that fits in the cell of a table

_QUICK_SPECTRUM = 200  # past this many states, a few eigenvalues give the kind sooner than all


def has_solution(dynamics: Dynamics) -> bool:
    """Whether the model's reduction has a closed form or a solver of its own."""
    reduction = dynamics.reduction
    return (
        reduction is not None
        and eqx.filter_eval_shape(type(reduction).solution, reduction) is not None
    )


@jit
def reduced_equation(dynamics: Dynamics, anchor: Array | None) -> Equation:
    return Equation(dynamics.reduced, anchor)


@jit
def state_of(model: Model, root: Array) -> Array:
    reduction = model.reduction()
    return root if reduction is None else reduction.lift(root)


def spectrum(equation: Equation, x: Array) -> Spectrum:
    if x.size <= DENSE_SPECTRUM:
        return Linearisation(equation, x).spectrum
    return (
        linearisation(equation, x).spectrum if equation.laws.structured else rightmost(equation, x)
    )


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
    _simple: Any = True  # whether the verifier found the root so: else it has no derivative
    _box: Interval | None = None  # that a proof put around the root

    @property
    def x(self) -> Array:
        """The state. A model with a reduction builds it only here."""
        lift: Callable = state_of
        for _ in self._code.shape:
            lift = jax.vmap(lift)
        x, cutoff = lift(self.model, self._root), Dynamics(self.model).cutoff
        # Metrics that do not depend on the cut-off can be right where the state would not be.
        short = (self.edge_mass > TOLERATED) | (self._code != Status.OK)
        if cutoff and self.status is Status.OK and not is_traced(short) and short:
            raise ModelError(
                f"The state needs over {cutoff.levels} levels, though the metrics are exact. Call "
                f"mf.equilibrium outside jit and vmap; or the queues are too long to list."
            )
        return (x.T * jnp.where(short, jnp.nan, 1.0).T).T

    @cached_property
    def enclosure(self) -> tuple[np.ndarray, np.ndarray] | None:
        """`(lower, upper)`: states between which lies exactly one equilibrium, if that was proved
        by `equilibria(model, prove=True)`."""
        if self._box is None:
            return None
        box, x, reduction = self._box, np.asarray(self.x), self.model.reduction()
        if reduction is not None:
            box = image(lambda z: reduction.lift(z.reshape(self._root.shape)), box)
        return np.minimum(box.lower.reshape(x.shape), x), np.maximum(box.upper.reshape(x.shape), x)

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
            few = self._rightmost_few()
            return Stability(few, self) if few else Stability(self._solved_spectrum())
        if (extra := reduction.stable_dimensions()) is None:
            few = self._sparse_spectrum(_QUICK_SPECTRUM)
            return Stability(few, self) if few else Stability(self._full_spectrum())
        signs = self._solved_spectrum()
        return Stability(signs._replace(dimension=signs.dimension + extra), self)

    def hessian(self, function: Callable[[Any, Any], Any] | None = None) -> Curvature:
        """The Hessian on the tangent space of `function(x, p)`, or of the Lyapunov function."""
        self._require_one("A Hessian")
        return curvature(Dynamics(self.model), self.x, function)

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
        return spectrum(reduced_equation(Dynamics(self.model), self._anchor), self._root.ravel())

    def _rightmost_few(self) -> Spectrum | None:
        """Where all the eigenvalues can be had, but a few give a clear verdict much sooner."""
        dynamics, x = Dynamics(self.model), self._root.ravel()
        if x.size > DENSE_SPECTRUM or not is_structured(dynamics):
            return None
        few = linearisation(reduced_equation(dynamics, self._anchor), x).spectrum
        return few if np.all(np.abs(few.eigenvalues.real) > few.tolerance) else None

    def _sparse_spectrum(self, least: int) -> Spectrum | None:
        reduction, size = (
            self.model.reduction(),
            eqx.filter_eval_shape(state_of, self.model, self._root).size,
        )
        sparse = reduction.sparse_jacobian(self._root) if reduction and size > least else None
        return nearest_zero(*sparse) if sparse else None

    def _full_spectrum(self) -> Spectrum:
        if self.model.reduction() is None:
            return self._solved_spectrum()
        if few := self._sparse_spectrum(DENSE_SPECTRUM):
            return few
        x = self.x
        return spectrum(equation_of(Dynamics(self.model), x), x.ravel())

    def _summary(self) -> dict[str, Array]:
        return self.metrics or {"x": self.x}

    def _shown(self) -> dict[str, Array]:
        """For a table: the metrics, after the state if that is short and they do not name it."""
        is_short = self.model.reduction() is None and self._root.size <= _SHORT
        if is_short and not set(self.model.state_names()) <= set(self.metrics):
            return {"x": self.x, **self.metrics}
        return self._summary()

    def _table(self) -> Table:
        rows = [*self._shown().items(), ("residual", self.residual)]
        if is_traced(self) or self._code.ndim:
            return Table("Equilibria under a transformation or in a batch", rows)
        if self.status is not Status.OK:
            return Table(f"No equilibrium of {self.model}: {self.status}", [])
        reduction = self.model.reduction()
        cheap = self._root.size <= 500 and (
            not reduction or reduction.stable_dimensions() is not None
        )
        title = f"Equilibrium of {self.model}" + (f": {kind_of(self)}" if cheap else "")
        return Table(title, rows, note=edge_note(Dynamics(self.model).cutoff, self.edge_mass))


def kind_of(eq: Equilibrium) -> str:
    """The kind for a table or a plot, which must not fail where the drift has no derivative."""
    try:
        return eq.stability.kind
    except (RuntimeError, ModelError):
        return "unclassified"


def moved_root(eq: Equilibrium, dynamics: Dynamics) -> Array:
    """The root of `eq`, with its derivatives in `dynamics`, which has the same values."""
    if dynamics.reduction and (own := dynamics.reduction.solution()) is not None:
        return own
    equation = Equation(dynamics.reduced, eq._anchor)
    return implicit_root(equation, eq._root.ravel(), eq._simple).reshape(eq._root.shape)


def assemble(
    dynamics: Dynamics, root: Array, anchor: Any, residual: Array, code: Any, simple: Any = True
) -> Equilibrium:
    """The result for a root of the reduced model, once overload and the cut-off have had their say.

    After a failure the metrics are NaN. The root is kept, for it may lead to a better one.
    """
    reduction, cutoff, fixed = dynamics.reduction, dynamics.cutoff, lax.stop_gradient(root)
    metrics, mass = dynamics.reduced.metrics(root), jnp.zeros(())
    if reduction:
        code = _unless(code, reduction.is_equilibrium(fixed), Status.NO_EQUILIBRIUM)
    if cutoff is not None:
        tail = reduction and reduction.tail(fixed, jnp.array([cutoff.levels - 1]))
        mass = lax.stop_gradient(
            dynamics.edge_mass(state_of(dynamics.model, fixed)) if tail is None else tail[0]
        )
        if tail is None or not cutoff.free or _has_levels(metrics, dynamics, root):
            code = _unless(code, mass <= TOLERATED, Status.CUT_OFF)
    metrics = jax.tree.map(
        lambda value: value * jnp.where(code == Status.OK, 1.0, jnp.nan), metrics
    )
    residual, simple = lax.stop_gradient(residual), jnp.asarray(simple)
    return Equilibrium(dynamics.model, metrics, residual, mass, root, anchor, code, simple)


assemble_compiled = jit(assemble)


def _unless(code: Array, fine: Array, status: Status) -> Array:
    return jnp.where((code == Status.OK) & ~fine, int(status), code)


def _has_levels(metrics: dict[str, Array], dynamics: Dynamics, root: Array) -> bool:
    """Whether some metric's shape depends on the cut-off."""
    other = eqx.filter_eval_shape(lambda d: d.reduced.metrics(root), dynamics.cut(2))
    return any(metrics[name].shape != other[name].shape for name in metrics)
