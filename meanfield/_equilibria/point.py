"""The result of `equilibrium`."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _limits as limits
from .._conservation.laws import Laws
from .._display.tables import Shown, Table, entries
from .._errors import ModelError, SolverError, Status, as_status, is_traced
from .._lazy import Axes, pd
from .._linalg.sparsity import DENSE_UP_TO
from .._model.base import Model
from .._model.cutoff import TOLERATED, edge_note
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels
from .._numerics.arrays import AnyArray, constant, namespace
from .._numerics.compiling import jit, result_shapes
from .._proof.intervals import Interval
from .._proof.reading import image
from .._roots.equation import Equation, equation_of, pose, reduced_equation
from .._roots.implicit import implicit_root
from .._roots.verify import verify
from .._spectra.arnoldi import nearest_zero
from .._spectra.dense import DENSE_SPECTRUM
from .._spectra.spectrum import Spectrum
from .curvature import Curvature, ExtremeCurvature, curvature
from .jumps import Rest, may_jump, rest_at
from .queue_plot import draw_laws, queue_laws
from .stability import Stability, rightmost_few, spectrum_at

_SHORT = 6  # entries of a state that fits in the cell of a table

_QUICK_SPECTRUM = 200  # past this many states, a few eigenvalues give the kind sooner than all


def state_of(model: Model, root: Array) -> Array:
    reduction = model.reduction()
    return root if reduction is None else reduction.lift(root)


@jit
def _state(model: Model, root: Array, edge_mass: Array, code: Array) -> Array:
    """NaN after a failure, and where the cut-off is too short for the state."""
    is_unknown = (edge_mass > TOLERATED) | (code != Status.OK)
    return state_of(model, root) * jnp.where(is_unknown, jnp.nan, 1.0)


def _states(eq: "Equilibrium") -> Array:
    mapped: Callable = _state
    for _ in eq._code.shape:
        mapped = jax.vmap(mapped)
    return mapped(eq.model, eq._root, eq.edge_mass, eq._code)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Shown):
    """A state `x` where the drift of `model` vanishes, with its `metrics`.

    `residual` is the largest entry of the drift there, or of the model's reduced equation. On a
    jump, it is that of the mixture of both sides.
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
        if self.status is not Status.OK or is_traced(self.edge_mass):
            return _states(self)
        # Metrics that do not depend on the cut-off can be right where the state would not be.
        if (cutoff := Dynamics(self.model).cutoff) and float(self.edge_mass) > TOLERATED:
            raise ModelError(
                f"The state needs over {cutoff.levels} levels, though the metrics are exact. Call "
                f"mf.equilibrium outside jit and vmap; or the queues are too long to list."
            )
        return self._root if self.model.reduction() is None else _states(self)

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
        if rest := self._rest:
            return Stability(rest.spectrum())
        if reduction is None:
            equation, simple = self._equation(), bool(self._simple)
            if simple and (few := rightmost_few(equation, self._root)):
                return Stability(few, self)
            return Stability(spectrum_at(equation, self._root, simple))
        if (extra := reduction.stable_dimensions()) is None:
            few = self._sparse_spectrum(_QUICK_SPECTRUM)
            return Stability(few, self) if few else Stability(self._full_spectrum())
        signs = self._solved_spectrum()
        return Stability(signs._replace(dimension=signs.dimension + extra), self)

    def hessian(
        self, function: Callable[[Any, Any], Any] | None = None
    ) -> Curvature | ExtremeCurvature:
        """The Hessian on the tangent space of `function(x, p)`, or of the Lyapunov function.

        A large model gets its `kind`, and its least and greatest eigenvalue.
        """
        self._require_one("A Hessian")
        return curvature(Dynamics(self.model), self.x, function)

    def to_pandas(self) -> "pd.Series":
        """Each entry of the metrics or, for a model that has none, of the state."""
        return pd.Series({name: float(value) for name, value in entries(self._summary())})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the distribution of a queue's length. For any other model draw the spectrum, as
        `stability.plot()` does for all."""
        self._require_one("A plot")
        if not (laws := queue_laws(Dynamics(self.model), self.metrics, lambda: self.x)):
            return self.stability.plot(ax)
        return draw_laws(ax, laws)

    def _require_one(self, what: str) -> None:
        if is_traced(self) or self._code.ndim:
            raise ModelError(
                f"{what} is computed for one equilibrium, outside jit, vmap and grad. Return the "
                f"equilibrium from there. One of a batch is jax.tree.map(lambda a: a[i], eq)."
            )
        if self.status is not Status.OK:
            raise ModelError(f"{what} needs an equilibrium, but the status is '{self.status}'.")

    def _equation(self) -> Equation:
        return reduced_equation(Dynamics(self.model), self._anchor)

    @cached_property
    def _rest(self) -> Rest | None:
        """If it lies on a jump of the drift."""
        if not may_jump(Dynamics(self.model)):
            return None
        return rest_at(self._equation(), np.asarray(self._root).ravel(), bool(self._simple))

    @property
    def _smooth(self) -> "Equilibrium":
        """Itself or, on a jump, the same state as a root of the sliding model."""
        if self._simple or (rest := self._rest) is None:
            return self
        return dataclasses.replace(self, model=rest.sliding, _simple=rest.root.simple)

    def _solved_spectrum(self) -> Spectrum:
        return spectrum_at(self._equation(), self._root, bool(self._simple))

    def _sparse_spectrum(self, least: int) -> Spectrum | None:
        reduction, size = (
            self.model.reduction(),
            result_shapes(state_of, self.model, self._root).size,
        )
        sparse = reduction.sparse_jacobian(self._root) if reduction and size > least else None
        try:
            return nearest_zero(*sparse) if sparse else None
        except SolverError:
            if size > limits.JACOBIAN.most:
                raise
            return None

    def _full_spectrum(self) -> Spectrum:
        if self.model.reduction() is None:
            return self._solved_spectrum()
        if few := self._sparse_spectrum(DENSE_SPECTRUM):
            return few
        x = self.x
        return spectrum_at(equation_of(Dynamics(self.model), x), x)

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


def moved_root(eq: Equilibrium, dynamics: Dynamics, laws: Laws | None = None) -> Array:
    """The flat root of `eq`, with its derivatives in `dynamics`, which has the same values."""
    if dynamics.has_solution:
        return jnp.ravel(dynamics.reduction.solution())
    equation = pose(Kernels.reduced_of(dynamics), eq._anchor, laws, jnp)
    x, simple = eq._root.ravel(), eq._simple
    if laws is None and x.size > DENSE_UP_TO:  # compiled code does not see a law that is new
        simple &= verify(*lax.stop_gradient((equation, x))).simple
    return implicit_root(equation, x, simple)


def assemble(
    dynamics: Dynamics,
    x: AnyArray,
    anchor: Array | None,
    residual: AnyArray,
    code: AnyArray = Status.OK.value,
    simple: AnyArray = True,
) -> Equilibrium:
    """The result for a flat root of the reduced model.

    After a failure the metrics are NaN. The root is kept, for it may lead to a better one.
    """
    xp = namespace(x)
    root, metrics, mass, code = summarise(Kernels(dynamics), x, code)
    arrays = metrics, constant(xp.asarray(residual)), mass, root, code, xp.asarray(simple)
    metrics, residual, mass, root, code, simple = jax.device_put(arrays) if xp is np else arrays
    return Equilibrium(dynamics.model, metrics, residual, mass, root, anchor, code, simple)


class Summary(NamedTuple):
    root: AnyArray  # in its own shape
    metrics: dict[str, AnyArray]
    edge_mass: AnyArray
    code: AnyArray


def summarise(kernels: Kernels, x: AnyArray, code: AnyArray = Status.OK.value) -> Summary:
    """Of flat roots of the reduced model. Overload or mass at the cut-off overrides `code`."""
    return kernels(_summary, x, namespace(x).asarray(code, float)[..., None])


def _summary(dynamics: Dynamics, x: Array, given: Array) -> Summary:
    reduction, cutoff, root = dynamics.reduction, dynamics.cutoff, x.reshape(dynamics.reduced.shape)
    metrics, mass, fixed = dynamics.reduced.metrics(root), jnp.zeros(()), lax.stop_gradient(root)
    code = jnp.where(dynamics.has_valid_params, given[0].astype(int), Status.INVALID_INPUT.value)
    if reduction:
        code = _unless(code, reduction.is_equilibrium(fixed), Status.NO_EQUILIBRIUM)
    if cutoff is not None:
        tail = reduction and reduction.tail(fixed, jnp.array([cutoff.levels - 1]))
        mass = lax.stop_gradient(
            dynamics.edge_mass(state_of(dynamics.model, fixed)) if tail is None else tail[0]
        )
        if tail is None or not cutoff.free or _has_levels(metrics, dynamics, root):
            code = _unless(code, mass <= TOLERATED, Status.CUT_OFF)
    factor = jnp.where(code == Status.OK, 1.0, jnp.nan)
    return Summary(root, jax.tree.map(lambda value: factor * value, metrics), mass, code)


def _unless(code: Array, fine: Array, status: Status) -> Array:
    return jnp.where((code == Status.OK) & ~fine, int(status), code)


def _has_levels(metrics: dict[str, Array], dynamics: Dynamics, root: Array) -> bool:
    """Whether some metric's shape depends on the cut-off."""
    other = eqx.filter_eval_shape(lambda d: d.reduced.metrics(root), dynamics.cut(2))
    return any(metrics[name].shape != other[name].shape for name in metrics)
