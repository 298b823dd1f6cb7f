"""A model from a drift function, and what all the builders share."""

import contextlib
import copy
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .. import _limits as limits
from .._conservation.structure import Structure, find_structure
from .._errors import ModelError, is_traced
from .._model.base import Model
from .._model.cutoff import Cutoff
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels, rounded_drift
from .._model.labels import by_label
from .._model.params import Named, Params, as_floats, as_parameters, known_value
from .._model.spaces import Box, Simplex, Space
from .._model.state import Labels
from .._model.tracing import trace_function
from .._numerics.arrays import finite_or_zero, uniform
from .._numerics.compiling import jit, kept
from .._numerics.program import Program
from .._numerics.tolerances import TINY

StateFunction = Callable[[Any, Any], Any]
AnyBuilt = TypeVar("AnyBuilt", bound="Built")

_LEAK_SAMPLES = 8
_MOST_LEAK = 1e-8  # of the drift: what rounding may add to the sum of a row


class Built(Model):
    """A model made of functions of `(x, p)`."""

    _params: Params
    _x0: Array  # the start, or what `_start` gave when the model was built
    _space: Space = eqx.field(static=True)
    _measures: Any  # a program for each metric
    _lyapunov: Program | None
    _family: Any = eqx.field(static=True, default=None, init=False)  # set by `unbounded`
    _start: Program | None = eqx.field(default=None, kw_only=True)  # from the parameters
    _structure: Structure | None = eqx.field(static=True, default=None, init=False)  # by `checked`

    def __check_init__(self) -> None:
        if (x0 := known_value(self.initial_state())) is not None:
            self.space.check(x0, "x0")

    @property
    def params(self) -> Params:
        return Params(dict.items(self._params))

    @property
    def space(self) -> Space:
        return self._space

    def initial_state(self) -> Array:
        return self._x0 if self._start is None else _evaluated(self._start, self._params)

    def metrics(self, x: Array) -> dict[str, Array]:
        return {name: self._evaluate(self._measures[name], x) for name in self._measures}

    def lyapunov(self, x: Array) -> Array:
        if self._lyapunov is None:
            return super().lyapunov(x)
        return self._evaluate(self._lyapunov, x)

    def replace(self, /, **params: Any) -> Self:
        if self._family is None or "levels" not in params:
            return super().replace(**params)
        return self._family.resized(self, params.pop("levels")).replace(**params)

    def _restored(self) -> None:
        super()._restored()
        with contextlib.suppress(ValueError, TypeError, IndexError):  # its leaves may be no numbers
            one = _first_of_batch(self)
            # The many models of a diagram differ only in their values.
            vars(self).update(kept((jax.tree.structure(one), one._shape()), one._derived))

    def _derived(self) -> dict[str, Any]:
        """The fields that a builder works out from the others, and that are not stored."""
        return {"_structure": find_structure(Dynamics(self))}

    def _shape(self) -> tuple[int, ...]:
        return self._x0.shape

    def _known_structure(self) -> Structure | None:
        return self._structure

    def _without_structure(self) -> Self:
        vars(new := copy.copy(self)).pop("_structure", None)
        return new

    def _has_lyapunov(self) -> bool:
        return self._lyapunov is not None

    def _cutoff(self) -> Cutoff | None:
        return self._family and self._family.cutoff

    def _cut(self, levels: int) -> Self:
        return self._family.cut(self, levels)

    def _edge_mass(self, x: Array) -> Array:
        return super()._edge_mass(x) if self._family is None else self._family.edge_mass(self, x)

    def _with(self, params: Mapping[str, Any]) -> Self:
        new = copy.copy(self)
        values = Params([*dict.items(self._params), *((name, params[name]) for name in params)])
        object.__setattr__(new, "_params", values)
        return new


def _first_of_batch(model: Built) -> Built:
    """Of the models that `vmap` returned, whose arrays have more axes than they were traced for."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Program))
    example = [node for node in nodes if isinstance(node, Program)][-1].data.example
    given = (model._x0, model._params)[-len(example[:2]) :]
    axes = np.ndim(jax.tree.leaves(given)[0]) - jax.tree.leaves(example)[0].ndim
    return jax.tree.map(lambda array: array[(0,) * axes], model) if axes else model


@jit
def _evaluated(start: Program, params: Params) -> Array:
    return start(params)


def read_params(params: Any) -> Params:
    return as_parameters(by_name(params, "params"))


def by_name(given: Any, name: str) -> Mapping[str, Any]:
    mapping = {} if given is None else by_label(given)
    if not isinstance(mapping, Mapping) or not all(isinstance(key, str) for key in mapping):
        raise ModelError(f"{name} must be a dictionary by name, not {given!r:.80}.")
    return mapping


def shared_fields(
    x0: Any,
    params: Mapping[str, Any] | None,
    space: Space,
    metrics: Mapping[str, StateFunction] | None,
    lyapunov: StateFunction | None,
    labels: Labels = None,
) -> dict[str, Any]:
    """The fields of `Built`, from a builder's arguments."""
    values, metrics = read_params(params), by_name(metrics, "metrics")
    if not isinstance(space, Space):
        raise ModelError(f"space must be a Box(lower, upper) or Simplex(), not {space!r:.80}.")
    if isinstance(space, Box) and is_traced((space.lower, space.upper)):
        raise ModelError("The bounds of a Box are fixed numbers; they cannot be traced by JAX.")
    program = trace_function(x0, "x0", None, values) if callable(x0) else None
    start = as_floats(x0, "x0") if program is None else _evaluated(program, values)
    if start.size == 0:
        raise ModelError("x0 is empty, but a state needs at least one entry.")

    def traced(function: StateFunction, name: str) -> Program:
        return trace_function(function, name, labels, start, values)

    measures: Any = {name: traced(metrics[name], f"Metric {name!r}") for name in metrics}
    limits.METRICS.require(sum(m.size for m in measures.values()), "Report a summary instead.")
    return {
        "_params": values,
        "_x0": start,
        "_start": program,
        "_space": space,
        "_measures": Named(measures),
        "_lyapunov": None if lyapunov is None else traced(lyapunov, "The Lyapunov function"),
    }


@np.errstate(all="ignore")
def _leak(dynamics: Dynamics) -> float:
    """How fast the sums of a Simplex change, as a share of the drift, at a few states."""
    region, u = dynamics.region, uniform((_LEAK_SAMPLES, dynamics.size), 0, np)
    drifts = finite_or_zero(Kernels(dynamics)(rounded_drift, region.sample(u, u, 1.0), 0 * u)[0])
    return np.abs(region.rows(drifts).sum(axis=-1)).max() / max(np.abs(drifts).max(), TINY)


def checked(model: AnyBuilt) -> AnyBuilt:
    """`model`, if its drift suits its state: a mistake should show where the model is written."""
    dynamics = Dynamics(model)
    jax.eval_shape(lambda: dynamics.drift(model._x0))
    if isinstance(model.space, Simplex) and not is_traced(model) and _leak(dynamics) > _MOST_LEAK:
        raise ModelError(
            "The drift changes the sum of a row, so it does not stay on a Simplex. Let no mass "
            "enter or leave, or use a Box."
        )
    vars(model).update(model._derived())
    return model


class Ode(Built):
    _drift: Program

    def drift(self, x: Array) -> Array:
        return self._evaluate(self._drift, x)

    def _title(self) -> str:
        return "ode"


def ode(
    drift: StateFunction,
    x0: Any,
    params: Mapping[str, Any] | None = None,
    space: Space | None = None,
    *,
    metrics: Mapping[str, StateFunction] | None = None,
    lyapunov: StateFunction | None = None,
) -> Model:
    """The model x' = drift(x, p).

    Args:
        drift: written with `jax.numpy`; `p` has the parameters as attributes.
        x0: the default start, of any shape. It sets the totals of conserved quantities. As a
            function of `p`, it lets fits, sweeps and derivatives reach both.
        params: numbers or arrays, by name. One may also be a dictionary or an equinox module.
        space: a `Box` or a `Simplex`; by default unbounded. Declare one to keep the search for
            equilibria inside it, and to let the search check that it missed none.
        metrics: functions of `(x, p)` that results report, by name.
        lyapunov: a function of `(x, p)` that should never rise along trajectories.

    >>> ode(lambda x, p: p.r + x - x**3 / 3, x0=[0.0], params={"r": 0.5})
    ode(r=0.5)
    """
    space = Box(-np.inf, np.inf) if space is None else space
    fields = shared_fields(x0, params, space, metrics, lyapunov)
    program = trace_function(drift, "The drift", None, fields["_x0"], fields["_params"])
    return checked(Ode(**fields, _drift=program))


def with_own_tracers(dynamics: Dynamics) -> Dynamics:
    """The same, but with any traced values that the model's class closes over as leaves."""
    model = dynamics.model
    if not dynamics.hides_tracers:
        return dynamics
    metrics = {
        name: lambda x, p, name=name: dynamics.with_params(p).metrics(x)[name]
        for name in dynamics.metrics(dynamics.start)
    }
    fields = shared_fields(
        lambda p: dynamics.with_params(p).start, model.params, model.space, metrics, None
    )
    drift = dynamics.trace(lambda x, p: model._with(p).drift(x), "The drift")
    return Dynamics(Ode(**fields, _drift=drift))
