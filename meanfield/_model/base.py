"""The base class of all models, with its hooks for users and for the builders."""

import abc
import copy
import dataclasses
import inspect
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._display.tables import Table, entry_name, format_value
from .._errors import ModelError
from .._numerics.arrays import Constant
from .._numerics.closures import closed
from .._numerics.compiling import result_shapes
from .._numerics.program import Program
from .._setup import require_float64
from .._storage.stored import StoredModule
from .cutoff import Cutoff
from .fast import FastProcess
from .globals import Globals
from .jumps import Jumps
from .params import Params, as_floats, as_parameters, known_value, require, shaped_like, unknown
from .process import Process
from .server import Server, birth_death
from .spaces import Box, Space
from .state import Labels
from .tracing import call
from .trees import Leaf, by_leaves, flattened, is_tree_of_floats, leaves_of

if TYPE_CHECKING:
    from .._conservation.structure import Structure
    from .reduction import Reduction

_NO_JUMPS = (
    "This {} gives a drift but no jumps, so it cannot {}: many random systems share one drift. "
    "Write it with mf.population or mf.reactions, or define `{}` in a subclass."
)
_TWO_SCALES = (
    "This {} has two time scales. Its averaged rates are not those of jumps, so an escape needs "
    "the averaged Hamiltonian, a principal eigenvalue, which is not built in. Use "
    "mf.switching_times."
)
_NO_JOBS = (
    "This {} does not say what becomes of a job. Write it with mf.objects and name its queue, or "
    "define `queue_rates` in a subclass."
)
_STATIC_ANNOTATION = re.compile(r"(Optional\[|tuple\[)?(int|bool|str|Callable)\b")


def rate(*, positive: bool = False, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a `Model` that must not be negative or, if `positive`, zero either."""
    return dataclasses.field(default=default, metadata={"positive": positive})


class Model(StoredModule):
    """The ODE x' = drift(x), as an immutable PyTree.

    Most models are easier to write with `ode`, `population` or `reactions`. In a subclass, fields
    annotated `int`, `bool`, `str` or `Callable`, or marked `equinox.field(static=True)`, fix the
    model's structure. All others are its parameters, and become float64 arrays.

    >>> class Logistic(Model):
    ...     growth: float = rate()
    ...     def drift(self, x):
    ...         return self.growth * x * (1 - x)
    ...     def initial_state(self):
    ...         return jnp.array([0.1])
    >>> Logistic(growth=2).replace(growth=3)
    Logistic(growth=3)
    """

    _globals: Globals | None = eqx.field(static=True, default=None, init=False)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, annotation in inspect.get_annotations(cls).items():
            text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
            text = re.sub(r"(typing|collections\.abc)\.", "", text)
            if name.startswith("_") or re.search(r"ClassVar|AbstractVar", text):
                continue
            field = cls.__dict__.get(name, dataclasses.MISSING)
            if not isinstance(field, dataclasses.Field):
                field = dataclasses.field(default=field)
            if _STATIC_ANNOTATION.match(text) or field.metadata.get("static"):
                added: dict[str, Any] = {"static": True, "converter": closed}
            else:
                added = {"converter": partial(_as_parameter, name=name)}
            field.metadata = type(field.metadata)({**added, **field.metadata})
            setattr(cls, name, field)

    def __check_init__(self) -> None:
        require_float64()
        if self._globals is None:
            object.__setattr__(self, "_globals", Globals(type(self)))
        positive = self._rates()
        for name, traced in dict.items(self.params):
            if (value := known_value(traced)) is not None:
                require(np.isfinite(value), value, name, "finite")
                if positive.get(name):
                    require(value > 0, value, name, "positive")
                elif name in positive:
                    require(value >= 0, value, name, "a rate, which is never negative")

    @abc.abstractmethod
    def drift(self, x: Array) -> Array:
        """The time derivative at the state `x`, in its shape."""

    @abc.abstractmethod
    def initial_state(self) -> Array:
        """The default start. It also sets the totals of any conserved quantities."""

    def metrics(self, x: Array) -> dict[str, Array]:
        """The named quantities that results report at the state `x`."""
        return {}

    @property
    def space(self) -> Space:
        """Where the state lives: a `Box`, unbounded by default, or a `Simplex`."""
        return Box()

    def lyapunov(self, x: Array) -> Array:
        """A function that never rises along trajectories, if the model has one."""
        raise ModelError(
            f"{self._title()} has no Lyapunov function built in. Pass one to the call, as in "
            f"mf.check_lyapunov(model, lambda x, p: ...) or eq.hessian(lambda x, p: ...)."
        )

    def reduction(self) -> "Reduction | None":
        """A smaller equation with the same equilibria, which solvers then use, if there is one."""
        return None

    def resolvent(self, x: Array, shift: Array) -> Callable[[Array], Array]:
        """b ↦ (shift·I − J)⁻¹b for the Jacobian J at `x`, if there is a quick way for stiff runs.

        On a `Simplex`, b's rows sum to zero but for rounding, and the result's must do so too.
        """
        raise NotImplementedError

    def process(self, n: Any) -> Process:
        """The Markov chain of size `n` whose limit this is, for `simulate`."""
        raise ModelError(_NO_JUMPS.format(self._title(), "be simulated", "process"))

    def hamiltonian(self, x: Array, momentum: Array, n: Any) -> Array:
        """Σ rate·(exp(momentum·jump) − 1) over the jumps of the system of size `n`.

        `refine` and `escape` need it. Its derivatives in the momentum, at zero, are the drift and
        the higher moments of the jumps.
        """
        if self.fast_process() is not None:
            raise ModelError(_TWO_SCALES.format(self._title()))
        raise ModelError(_NO_JUMPS.format(self._title(), "be refined or escape", "hamiltonian"))

    def fast_process(self) -> FastProcess | None:
        """The chain that the drift is averaged over, if the model has two time scales."""
        return None

    def queue_rates(self, x: Array) -> tuple[Array, Array, Array]:
        """For `sojourn`, if each server takes its jobs one at a time and in order: the share of
        the servers with each number of jobs, and one such server's rates of arrival and of service.

        The number of jobs is the last axis. With `queue_groups`, the group is the first.
        """
        raise ModelError(_NO_JOBS.format(self._title()))

    def queue_groups(self) -> Sequence[Hashable]:
        """The labels of the classes of servers, if there are several."""
        return ()

    def state_names(self) -> list[str]:
        """A label for each entry of the flattened state, for tables and plots."""
        return [entry_name("x", index) for index in np.ndindex(self._shape())]

    @property
    def params(self) -> Params:
        """The parameter values, as a dictionary whose items are also attributes."""
        values = {field.name: getattr(self, field.name) for field in self._fields(static=False)}
        params = Params()
        for name, value in values.items():
            if is_tree_of_floats(value):
                dict.update(params, flattened(name, value))
            elif eqx.is_array(value):
                params[name] = value
        return params

    def replace(self, /, **params: Any) -> Self:
        """A copy with other values. New rates reuse compiled code; a new size compiles again."""
        old = self.params
        sizes = [field.name for field in self._fields(static=True)]
        for name in params:
            if name not in old and name not in sizes and not leaves_of(name, old):
                raise ModelError(unknown("parameter", name, [*old, *sizes]))
        if any(name in sizes for name in params):
            leaves = {
                name: params.pop(name) for name in old if isinstance(name, Leaf) and name in params
            }
            new = dataclasses.replace(self, **params)
            return new.replace(**leaves) if leaves else new
        params = by_leaves(params, old)
        new = self._with({name: shaped_like(old[name], params[name], name) for name in params})
        for cls in type(new).__mro__:
            if "__check_init__" in vars(cls):
                vars(cls)["__check_init__"](new)
        return new

    def __hash__(self) -> int:
        return id(self)  # arrays have no hash, and `jax.jit(model.drift)` needs one

    def __repr__(self) -> str:
        sizes = {field.name: getattr(self, field.name) for field in self._fields(static=True)}
        values = [*dict.items(self.params), *sizes.items()]
        return f"{self._title()}({', '.join(f'{k}={format_value(v)}' for k, v in values)})"

    def __format__(self, spec: str) -> str:
        return format(repr(self), spec)  # one line, for it stands within a sentence

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Table:
        from .._equations.summary import summary_of  # it analyses the model

        return summary_of(self)

    # The engine's side of the interface, which the builders refine.

    _may_conserve: ClassVar[bool] = True  # else it is searched for no laws but those of a Simplex

    _has_rate_by_rule: ClassVar[bool] = False

    def _restored(self) -> None:
        object.__setattr__(self, "_globals", Globals(type(self)))  # those of this process

    def _title(self) -> str:
        return type(self).__name__

    def _fields(self, static: bool) -> list[dataclasses.Field]:
        public = [field for field in dataclasses.fields(self) if not field.name.startswith("_")]
        return [field for field in public if field.metadata.get("static", False) == static]

    def _rates(self) -> dict[str, bool]:
        """The parameters declared with `rate`, and whether each must be positive."""
        fields = self._fields(static=False)
        return {f.name: f.metadata["positive"] for f in fields if "positive" in f.metadata}

    def _with(self, params: Mapping[str, Any]) -> Self:
        """`replace` without its checks."""
        new = copy.copy(self)
        if {*params} - vars(self).keys():  # some are arrays within a dictionary or a module
            merged = Params([*dict.items(self.params), *((k, params[k]) for k in params)])
            owners = (name.owner if isinstance(name, Leaf) else name for name in merged)
            params = {name: merged[name] for name in dict.fromkeys(owners)}
        for name in params:
            object.__setattr__(new, name, params[name])
        return new

    def _cutoff(self) -> Cutoff | None:
        """Where the state is cut off, if it has unbounded levels."""
        return None

    def _cut(self, levels: int) -> Self:
        """The same model with another cut-off."""
        raise NotImplementedError

    def _edge_mass(self, x: Array) -> Array:
        return jnp.zeros(())

    def _valid(self, x: Array) -> Array:
        """Whether the parameters, and any rates at `x`, are valid: the check that works in jit."""
        positive, ok = self._rates(), jnp.array(True)
        for name, value in dict.items(self.params):
            ok &= jnp.all(jnp.isfinite(value))
            if name in positive:
                ok &= jnp.all(value > 0 if positive[name] else value >= 0)
        return ok

    def _negativity(self, x: Array, slack: Array) -> Array:
        """How negative the worst rate is at the flat state `x`, in what `slack` would change it."""
        return jnp.zeros(())

    def _check_state(self, x: np.ndarray, name: str) -> None:
        """Raise if `x` is not a state of this model."""
        self.space.check(x, name)

    def _summed_jumps(self) -> Jumps | None:
        """The jumps whose sum, at the model's `rates`, is the drift."""
        return None

    def _server(self) -> Server:
        levels = result_shapes(Model._queue_shares, self).shape[-1]
        return birth_death(tuple(self.queue_groups()), levels, self._cutoff() is not None)

    def _queue_shares(self) -> Array:
        return self.queue_rates(self._start_state())[0]

    def _server_rates(self, x: Array, n: Any) -> tuple[Array, Array]:
        """The share of the servers in each state, and the rate of each move for one of them."""
        tables = jnp.broadcast_arrays(*self.queue_rates(x))
        shares, arrival, service = (jnp.atleast_2d(table).T for table in tables)
        return shares.ravel(), jnp.append(arrival[:-1], service[1:])

    def _plain_drift(self, x: Array) -> Array:
        """A function with the drift's roots, for a proof to read."""
        return self.drift(x)

    def _footprint(self) -> int:
        """How many numbers the drift holds as it runs, if that is far more than a state has."""
        return 0

    def _known_structure(self) -> "Structure | None":
        """That which was found when the model was built."""
        return None

    def _without_structure(self) -> Self:
        return self

    def _declared_laws(self) -> tuple[Constant, Constant | None] | None:
        """All the laws, if they are known: a label for each entry's sum, and rows of others."""
        return None

    def _groups(self) -> np.ndarray:
        """A label for each entry of the state, such that sums by label may be conserved."""
        shape = self._shape() or (1,)
        return np.arange(np.prod(shape)) // shape[-1]

    def _from_names(self, values: Mapping, name: str) -> Array | None:
        """The state that a user's dictionary stands for, if its keys are not the entries' names."""
        return None

    def _levels_for(self, values: Mapping) -> int:
        """The cut-off that such a state needs."""
        return 0

    def _caveat(self) -> str:
        """What a reader of its bifurcation diagram should know."""
        return ""

    def _of_size(self, n: Any) -> "Model":
        """The model whose process is simulated at this size."""
        return self

    def _approximations(self) -> dict[str, "Model"]:
        """Several ODEs for its process, by name, if there is more than one."""
        return {}

    def _shape(self) -> tuple[int, ...]:
        return result_shapes(Model._start_state, self).shape

    def _start_state(self) -> Array:
        return as_floats(call(self.initial_state, "initial_state"), "The initial state")

    def _rule_names(self) -> list[str]:
        return []

    def _jump_name(self, index: int) -> str:
        return f"event {index}"

    def _require_unchanged(self) -> None:
        if self._globals is not None:
            self._globals.require_unchanged(type(self))

    def _labels(self) -> Labels:
        """The names by which the user's functions may read the entries of a state."""
        return None

    def _evaluate(self, function: Program, x: Array) -> Array:
        return function(as_floats(x, "The state"), self.params)

    def _has_lyapunov(self) -> bool:
        return type(self).lyapunov is not Model.lyapunov


def _as_parameter(value: Any, name: str) -> Any:
    if is_tree_of_floats(value) or (type(value) is dict and jax.tree.leaves(value)):
        return as_parameters({name: value})[name]
    return value if value is None or isinstance(value, eqx.Module) else as_floats(value, name)
