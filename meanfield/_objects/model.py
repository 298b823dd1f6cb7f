"""The model that `objects` builds: a population whose jumps come from a table."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from .. import _limits as limits
from .._builders.jumping import LIMIT_SIZE, Population, jump_fields, limit_rates
from .._builders.ode import StateFunction, checked, shared_fields
from .._builders.unbounded import check_levels
from .._errors import ModelError
from .._model.cutoff import FIRST_LEVELS, Cutoff, pad_levels
from .._model.params import Params
from .._model.server import Server
from .._model.spaces import Simplex
from .._model.state import Labels
from .._numerics.arrays import AnyArray, take
from .._numerics.compiling import untransformed
from .._storage.stored import Stored
from .attributes import Attributes, States
from .jobs import JobMoves, ObjectCounts, job_moves
from .rules import Rule, Table, rule_rates, tabulate
from .start import least_levels, state_from
from .views import Census


@dataclasses.dataclass(frozen=True)
class Definition(Stored):
    """All that is the same at every cut-off, and at all values of the parameters."""

    attributes: Attributes
    rules: tuple[Rule, ...]
    start: Callable | None  # from the parameters
    metrics: tuple[tuple[str, StateFunction], ...]
    lyapunov: StateFunction | None
    queue: str | None
    discipline: str

    @property
    def first_levels(self) -> int:
        """Fewer for each further unbounded attribute, which multiplies the states."""
        return FIRST_LEVELS // 2 ** min(max(self.attributes.unbounded - 1, 0), 3)

    def states(self, cutoff: Cutoff | None) -> States:
        levels = cutoff.levels if cutoff else 0
        meets = any(rule.parties == 2 for rule in self.rules)
        at = f"That is at a cut-off of {levels:,} levels. " if cutoff else ""
        remedy = ", or write a meeting as two moves whose rates read x" * meets
        (limits.MEETING_STATES if meets else limits.OBJECT_STATES).require(
            math.prod(self.attributes.sizes(levels)), f"{at}Use fewer values{remedy}."
        )
        return self.attributes.states(levels)

    def build(self, cutoff: Cutoff | None, x0: AnyArray, params: Params) -> "Objects":
        """`x0` is flat, and is not read if the start is a function."""
        states, labels = self.states(cutoff), partial(Census, self.attributes)
        x0 = (
            x0
            if self.start is None
            else partial(_start, self.attributes, states.levels, self.start)
        )
        table, evaluations = tabulate(self.rules, states, params)
        rates: Callable = partial(rule_rates, evaluations)
        if not any(rule.takes_size for rule in self.rules):
            rates = partial(limit_rates, rates)
        fields = shared_fields(x0, params, Simplex(), dict(self.metrics), self.lyapunov, labels)
        fields |= jump_fields(_jump_matrix(table, len(states)), rates, fields, labels)
        return checked(Objects(**fields, _definition=self, _table=table, _levels=cutoff))


def _start(attributes: Attributes, levels: int, x0: Callable, p: Params) -> AnyArray:
    return state_from(attributes.states(levels), x0(p), "x0")


def _jump_matrix(table: Table, size: int) -> Any:
    ends = np.vstack([table.sources.value, table.targets.value])
    rows, jumps = np.nonzero(ends >= 0)
    changes = np.where(rows < 2, -1.0, 1.0)
    return scipy.sparse.coo_array((changes, (jumps, ends[rows, jumps])), (ends.shape[1], size))


class Objects(Population):
    """The rates that it traces are those of one object or pair, which `rates` weighs by x."""

    _definition: Definition = eqx.field(static=True)
    _table: Table = eqx.field(static=True)
    _levels: Cutoff | None = eqx.field(static=True)

    _has_rate_by_rule: ClassVar[bool] = False

    @property
    def _states(self) -> States:
        return self._definition.attributes.states_of(self._x0.shape[-1])

    def _own_rates(self, x: AnyArray, n: Any = LIMIT_SIZE) -> Array:
        return Population.rates(self, x, n)

    def _shares(self, x: Array, party: int, n: Any) -> Array:
        """For each jump, the share of the objects that could be this party, given the other."""
        sources = self._table.sources.value
        shares = take(jnp.append(x, 1.0), sources[party] % (x.size + 1))
        alike = sources[0] == sources[1]  # an object that draws itself meets nobody
        return shares - alike / n if n is not LIMIT_SIZE and alike.any() else shares

    def rates(self, x: Array, n: Any = LIMIT_SIZE) -> Array:
        x, rates, table = jnp.asarray(x), self._own_rates(x, n), self._table
        if table.stray.value.any():  # as negative rates, every check sees any that are not zero
            rates = jnp.where(table.stray.value, -(rates**2), rates)
        rates = rates * take(x, table.sources.value[0])
        return rates * self._shares(x, 1, n) if table.sources.value[1].max() >= 0 else rates

    def metrics(self, x: Array) -> dict[str, Array]:
        census, states = Census(self._definition.attributes, jnp.asarray(x)), self._states
        means = {f"mean_{k}": census.mean(k) for k in states.values if not states.is_text(k)}
        own = super().metrics(x)  # these come first, so that a plot shows them
        return own | means | {name: census.law(name) for name in states.values} | own

    def process(self, n: Any) -> ObjectCounts:
        return ObjectCounts(self, n)

    def state_names(self) -> list[str]:
        return [*map(self._states.name, range(len(self._states)))]

    def replace(self, /, **params: Any) -> Self:
        if self._levels is None or "levels" not in params:
            return super().replace(**params)
        check_levels(levels := params.pop("levels"))
        size = levels or max(self._definition.first_levels, self._levels.levels * self._levels.free)
        cutoff = self._levels._replace(levels=size, free=levels is None)
        return self._at_cutoff(cutoff).replace(**params)

    def _at_cutoff(self, cutoff: Cutoff) -> Any:
        size = len(self._definition.states(cutoff))
        x0 = pad_levels(self._x0, (size,)) if size >= self._x0.size else self._x0[:size]
        # Under grad the values are known, and the structure is found from them.
        new = self._definition.build(cutoff, *lax.stop_gradient((x0, self.params)))
        new = new._with(self.params)
        return new if self._start else eqx.tree_at(lambda model: model._x0, new, x0)

    def _cutoff(self) -> Cutoff | None:
        return self._levels

    def _cut(self, levels: int) -> Self:
        assert self._levels is not None
        return self._at_cutoff(self._levels._replace(levels=levels))

    def _edge_mass(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(take(x, self._table.edge.value)))

    @property
    def _job_moves(self) -> JobMoves:
        if (queue := self._definition.queue) is None:
            raise ModelError("These objects have no queue. Name it, as in queue='jobs'.")
        return job_moves(self._table, self._states, queue, self._definition.discipline == "sharing")

    def _server(self) -> Server:
        return self._job_moves.server

    def _server_rates(self, x: Array, n: Any) -> tuple[Array, Array]:
        (server, move, party), rates = self._job_moves, self._own_rates(x, n)
        by_party = jnp.stack([rates * self._shares(x, other, n) for other in (1, 0)])
        row, jump = np.nonzero(move >= 0)
        terms = by_party[party[row, jump], jump]
        return x, jax.ops.segment_sum(terms, move[row, jump], server.moves.source.size)

    def _title(self) -> str:
        return "objects"

    def _labels(self) -> Labels:
        return partial(Census, self._definition.attributes)

    def _from_names(self, values: Mapping, name: str) -> Array | None:
        if values.keys() & set(self.state_names()):
            return None
        return jnp.asarray(state_from(self._states, values, name))

    def _levels_for(self, values: Mapping) -> int:
        return least_levels(self._definition.attributes, values)

    def _rule_names(self) -> list[str]:
        return [*map(str, self._definition.rules)]

    def _jump_name(self, index: int) -> str:
        stray = bool(self._table.stray.value[index])
        return self._case(index) + ", which leaves an attribute's range and must be zero," * stray

    def _case(self, index: int) -> str:
        rule = self._definition.rules[self._table.rule.value[index]]
        return rule.case(self._states, self._table.sources.value[:, index])

    def _invalid_rate(self, x: np.ndarray, name: str, rates: np.ndarray, ok: np.ndarray) -> str:
        i = int(np.argmin(ok))
        with untransformed():
            own, even = (jax.device_get(self._own_rates(y)) for y in (x, 0 * x + 1 / x.size))
        rate = own[i] or even[i]
        if self._table.stray.value[i] and not self._divides_by_zero(x, rates)[i]:
            return (
                f"T{self._case(i)[1:]} leaves the range of an attribute, so its rate must be zero "
                f"there, but it is {rate:g} in {self}. Multiply the rate by a condition such as "
                f"(s.jobs > 0), or give the attribute more values."
            )
        if rate < 0:
            return (
                f"The rate of {self._case(i)} is {rate:g} in {self}, but cannot be negative. If "
                f"that state is never reached, use jnp.maximum(rate, 0)."
            )
        return super()._invalid_rate(x, name, rates, ok)
