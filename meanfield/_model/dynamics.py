"""`Dynamics`: all that an analysis needs to know of a model.

A `Model` faces its user, and its underscore methods are hooks for the builders in this folder. No
other folder calls them: an entry point wraps the model in a `Dynamics`, and passes that down.
"""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits as limits
from .._errors import ModelError
from .._numerics.arrays import AnyArray
from .._numerics.closures import Identity, holds_tracers
from .._numerics.compiling import is_transformed, result_shapes
from .._numerics.program import Program
from .._setup import require_float64
from .base import Model
from .cutoff import Cutoff, pad_levels
from .jumps import Jumps
from .labels import by_label, in_order
from .params import Named, Params, as_floats, unknown
from .process import Process
from .reduction import Reduction
from .server import JobEvents, Server
from .spaces import Region, Space
from .tracing import call, call_for_array, trace_function

_MOST_MAPPED = 2**22  # numbers; a model that holds more gains nothing from running side by side


class Dynamics(eqx.Module):
    """A model as an ODE on flat states, with its space, its validity and its cut-off."""

    model: Model

    __getattribute__ = object.__getattribute__  # equinox would make a PyTree of each method

    def __check_init__(self) -> None:
        require_float64()
        if not isinstance(self.model, Model) and hasattr(self.model, "simulate"):
            raise ModelError(
                f"{type(self.model).__name__} is a random system with no mean-field equation, so "
                f"this call does not apply. Use its own simulate()."
            )
        if not isinstance(self.model, Model):
            raise ModelError(
                f"Expected a model, such as mf.ode(drift, x0, params), but got "
                f"{type(self.model).__name__}."
            )

    def without_structure(self) -> "Dynamics":
        """The same equations, as they were before their structure was found."""
        model = self.model._without_structure()
        return self if model is self.model else Dynamics(model)

    @property
    def hides_tracers(self) -> bool:
        """Whether the model's class closes over traced values, which are no leaves of it."""
        functions = (getattr(self.model, name) for name in self.size_names)
        read = self.model._globals
        return bool(read and read.traced) or any(map(holds_tracers, functions))

    # States

    @property
    def start(self) -> Array:
        """The initial state, in its own shape."""
        return self.model._start_state()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.model._shape()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def space(self) -> Space:
        return self.model.space

    @property
    def region(self) -> Region:
        """The space, for flat states."""
        return self.space.region(self.shape)

    @property
    def bounds(self) -> tuple[AnyArray, AnyArray]:
        """The least and the greatest value of each entry of the flat state."""
        return (region := self.region).lower, region.upper

    def read_state(self, x: Any, name: str, missing: float | None = None) -> Array:
        """A user's state as an array of the right shape."""
        shape, x = self.shape, self._by_name(x, name)
        if isinstance(x, Mapping) and (own := self.model._from_names(x, name)) is not None:
            return own
        if isinstance(x, Mapping):
            names = self.model.state_names()
            for key in x:
                if key not in names:
                    raise ModelError(unknown("state", key, names))
            if missing is None and (left_out := [key for key in names if key not in x]):
                raise ModelError(f"{name} gives no value for {', '.join(left_out)}.")
            x = as_floats([x.get(key, missing) for key in names], name)
            x = x.reshape(shape) if x.ndim == 1 else x
        state = as_floats(x, name)
        state = state if self.cutoff is None else pad_levels(state, shape)
        if state.shape != shape and not state.size == math.prod(shape) == 1:
            raise ModelError(f"{name} has shape {state.shape}, but a state has shape {shape}.")
        return state.reshape(shape)

    def _by_name(self, x: Any, name: str) -> Any:
        """A labelled vector as a dictionary or, if its labels are no names, in their order."""
        if (labelled := by_label(x)) is x:
            return x
        names = self.model.state_names()
        unnamed = names == Model.state_names(self.model)
        if not any(isinstance(key, str) and (key in names or not unnamed) for key in labelled):
            return in_order(labelled, name)
        # A row of a result's table has metrics too.
        shapes = self.metric_shapes
        spare = {key for key in labelled if str(key).partition("[")[0] in shapes} - {*names}
        return {key: value for key, value in labelled.items() if key not in spare}

    # Functions of the state

    def drift(self, x: Array) -> Array:
        """The drift on flat states, with its shape checked."""
        shape = self.shape
        self.model._require_unchanged()
        value = call_for_array(self.model.drift, "The drift", x.reshape(shape))
        if value.shape != shape and not value.size == x.size == 1:
            raise ModelError(f"The drift has shape {value.shape}, but the state has shape {shape}.")
        return value.ravel()

    def plain_drift(self, x: Array) -> Array:
        """A function with the drift's roots, for a proof to read."""
        if type(self.model)._plain_drift is Model._plain_drift:
            return self.drift(x)
        return call_for_array(self.model._plain_drift, "The drift", x.reshape(self.shape)).ravel()

    def written_drift(self, x: Array) -> Array:
        """The drift itself, in a form that can be read. A reduction's plain one is another."""
        return self.drift(x) if isinstance(self.model, Reduction) else self.plain_drift(x)

    def mapped(self, function: Callable, *rows: Any) -> Any:
        """`vmap` of a function that runs the model, or a loop if that would fill the memory."""
        count, size = len(jax.tree.leaves(rows)[0]), self.model._footprint()
        if count * size <= _MOST_MAPPED:
            return jax.vmap(function)(*rows)
        return jax.lax.map(lambda row: function(*row), rows)

    def metrics(self, x: Array) -> dict[str, Array]:
        """The metrics at a state in its own shape."""
        self.model._require_unchanged()
        given = call(self.model.metrics, "metrics", x)
        values = Named({name: as_floats(given[name], f"Metric {name!r}") for name in given})
        limits.METRICS.require(sum(v.size for v in values.values()), "Report a summary instead.")
        return values

    @property
    def metric_shapes(self) -> dict[str, tuple[int, ...]]:
        """Found without computing the metrics."""
        shapes = result_shapes(_metrics_at_start, self)
        return {name: shapes[name].shape for name in shapes}

    def trace(self, function: Callable, name: str) -> Program:
        """A user's `function(x, p)`, as it reads now."""
        return trace_function(function, name, self.model._labels(), self.start, self.params)

    def evaluate(self, function: Program, x: Array) -> Array:
        return self.model._evaluate(function, x)

    @property
    def has_lyapunov(self) -> bool:
        return self.model._has_lyapunov()

    def trace_lyapunov(self, function: Callable | None) -> Program | None:
        return None if function is None else self.trace(function, "The Lyapunov function")

    def lyapunov(self, x: Array, function: Program | None) -> Array:
        """`function(x, p)`, or else the model's own Lyapunov function, on flat states."""
        x, name = x.reshape(self.shape), "The Lyapunov function"
        if function is None:
            value = call_for_array(self.model.lyapunov, name, x)
        else:
            value = self.evaluate(function, x)
        if value.size != 1:
            raise ModelError(f"{name} must return one number; it returned shape {value.shape}.")
        return value.reshape(())

    @property
    def has_resolvent(self) -> bool:
        return type(self.model).resolvent is not Model.resolvent

    # Jumps

    @property
    def jumps(self) -> Jumps | None:
        """Those of a `population`, whose drift is their sum at its `rates`."""
        return self.model._summed_jumps()

    def rates(self, x: Array, *size: Any) -> Array:
        """At a flat state, in the limit or in a system of the given size."""
        return self.model.rates(x.reshape(self.shape), *size)  # type: ignore[attr-defined]

    @property
    def rules(self) -> list[str]:
        """The reactions, moves or jumps that the user wrote, if the model has any."""
        return self.model._rule_names()

    @property
    def has_rate_by_rule(self) -> bool:
        """Whether `rates` has an entry for each of those."""
        return self.model._has_rate_by_rule

    def jump_name(self, index: int) -> str:
        """What a message calls a jump, or a kind of event of the model's process."""
        return self.model._jump_name(index)

    def of_size(self, n: Any) -> "Dynamics":
        """That whose process is simulated at this size, which may be a graph."""
        return Dynamics(self.model._of_size(n))

    def process(self, n: Any, scheduled: bool) -> Process:
        process = self.model.process(n)
        return process._scheduled() if scheduled else process

    @staticmethod
    def reported(process: Process, measures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return process._reported(measures)

    @property
    def approximations(self) -> dict[str, Model]:
        """Several ODEs for the model's process, by name, if there is more than one."""
        return self.model._approximations()

    def rebind(self, process: Process) -> Process:
        """`process`, with this model in place of its own: at other values, or another cut-off."""
        new = copy.copy(process)
        object.__setattr__(new, "model", self.model)
        return new

    # Jobs

    @property
    def server(self) -> Server:
        return self.model._server()

    def server_rates(self, x: Array, n: Any) -> tuple[Array, Array]:
        """At a flat state: the share of the servers in each state, and each move's rate for one."""
        return self.model._server_rates(x.reshape(self.shape), n)

    @staticmethod
    def logged_jump(process: Process, state: Any, kind: Any, u: tuple) -> tuple:
        return process._logged_jump(state, kind, u)

    @staticmethod
    def server_states(process: Process, state: Any) -> np.ndarray:
        return process._server_states(state)

    @staticmethod
    def job_events(process: Process, log: dict[str, np.ndarray]) -> JobEvents:
        return process._job_events(log)

    # Validity

    def is_valid(self, x: Array) -> Array:
        """Whether the parameters, and any rates at `x`, are valid: the check that works in jit."""
        return self.model._valid(x)

    @property
    def has_valid_params(self) -> Array:
        return Model._valid(self.model, jnp.zeros(()))

    def negativity(self, x: Array, slack: Array) -> Array:
        """How negative the worst rate is at the flat state `x`, in what `slack` would change it."""
        return self.model._negativity(x, slack)

    def check_state(self, x: np.ndarray, name: str) -> None:
        """Raise if `x` is not a state of this model."""
        self.model._check_state(x, name)

    @property
    def caveat(self) -> str:
        return self.model._caveat()

    # Parameters

    @property
    def params(self) -> Params:
        return self.model.params

    def with_params(self, params: Mapping[str, Any]) -> "Dynamics":
        """The same equations at other values, which are not checked."""
        return Dynamics(self.model._with(params))

    @property
    def rate_names(self) -> list[str]:
        """The parameters that may not be negative."""
        return list(self.model._rates())

    @property
    def size_names(self) -> list[str]:
        """The fields that fix the model's structure, and so cannot vary smoothly."""
        return [field.name for field in self.model._fields(static=True)]

    # The cut-off

    @property
    def cutoff(self) -> Cutoff | None:
        """Where the state is cut off, if it has unbounded levels."""
        return self.model._cutoff()

    def edge_mass(self, x: Array) -> Array:
        return self.model._edge_mass(x)

    def cut(self, levels: int) -> "Dynamics":
        """The same model with another cut-off."""
        return Dynamics(self.model._cut(levels))

    def fitting(self, x: Any) -> "Dynamics":
        """The same model, with a free cut-off grown until the user's state `x` fits."""
        dynamics, cutoff = self, self.cutoff
        if cutoff is None or not cutoff.free or x is None:
            return dynamics
        if isinstance(named := by_label(x), Mapping):
            needed = self.model._levels_for(named)
            return self.cut(cutoff.at_least(needed)) if needed > cutoff.levels else self
        (wanted,) = (x.shape if hasattr(x, "shape") else as_floats(x, "The state").shape)[-1:] or (
            0,
        )
        while (width := dynamics.shape[-1]) < wanted:
            # A state with about one entry for each level goes straight to its cut-off.
            levels = cutoff.levels + (wanted - width if width <= cutoff.levels + 1 else 1)
            limits.GROWN_LEVELS.require(levels, "Leave out its empty levels, or pass levels.")
            cutoff = cutoff._replace(levels=cutoff.at_least(levels))
            dynamics = dynamics.cut(cutoff.levels)
        return dynamics

    # The reduction

    @property
    def reduction(self) -> Any:
        """The model's `Reduction`, or None."""
        if is_transformed() or type(self.model).reduction is Model.reduction:
            return self.model.reduction()
        return _reduction(Identity(self.model))

    @property
    def reduced(self) -> "Dynamics":
        """That whose roots are sought: the reduction, where there is one."""
        reduction = self.reduction
        return self if reduction is None else Dynamics(reduction)

    @property
    def has_solution(self) -> bool:
        """Whether the reduction has a closed form or a solver of its own."""
        return result_shapes(_solution, self) is not None

    @property
    def is_unique(self) -> bool:
        """Whether a theorem rules out a second root."""
        return bool((reduction := self.reduction) and reduction.uniqueness())


@functools.lru_cache(4)
def _reduction(model: Identity) -> Any:
    """Building one takes as long as several steps of a search, and a call asks for it often."""
    return model.value.reduction()


def _solution(dynamics: Dynamics) -> Array | None:
    return (reduction := dynamics.reduction) and reduction.solution()


def _metrics_at_start(dynamics: Dynamics) -> dict[str, Array]:
    return dynamics.metrics(dynamics.start)
