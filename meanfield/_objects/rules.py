"""From a user's moves and meetings to a table of jumps, and to the rate of each for one object."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _limits as limits
from .._builders.jumping import LIMIT_SIZE, takes_size
from .._errors import ModelError
from .._model.params import Params
from .._model.tracing import call, call_for_array
from .._numerics.arrays import Constant, take
from .._numerics.folding import Folded
from .._storage.stored import Stored
from .attributes import States
from .views import Census, Member

_OUT_OF_RANGE, _PAST_CUTOFF = -1, -2  # in the place of a state's number
_FORMS = {
    1: "(rate, {'jobs': s.jobs + 1})",
    2: "(rate, {'jobs': s.jobs + 1}, {'jobs': t.jobs - 1})",
}


@dataclasses.dataclass(frozen=True)
class Rule(Stored):
    name: str
    function: Callable
    parties: int  # 1 for a move, 2 for a meeting

    def __str__(self) -> str:
        return f"{'move' if self.parties == 1 else 'meeting'} {self.name!r}"

    def case(self, states: States, sources: np.ndarray) -> str:
        names = (f"({states.name(source)})" for source in sources[: self.parties])
        return f"the {self} from {' with '.join(names)}"

    @property
    def takes_size(self) -> bool:
        return takes_size(self.function, self.parties + 2)

    def outcomes(self, states: States, cases: np.ndarray, *arguments: Any) -> list[tuple]:
        """Each outcome's rates, and then its changes. `cases` has a row of states for each party,
        and `arguments` are x, p and n."""
        members = [Member(states, numbers) for numbers in cases]
        given = call(self.function, f"The {self}", *members, *arguments[: 2 + self.takes_size])
        is_list = isinstance(given, (list, tuple)) and not any(map(_is_change, given))
        outcomes = given if is_list else [given]
        for outcome in outcomes:
            fits = isinstance(outcome, (list, tuple)) and len(outcome) == 1 + self.parties
            if not fits or not all(map(_is_change, outcome[1:])):
                raise ModelError(
                    f"The {self} must return {_FORMS[self.parties]} or the like, or a list of such "
                    f"outcomes."
                )
        limits.OUTCOMES.require(len(outcomes) * cases.shape[1], "Use fewer values or outcomes.")
        return [(self._rates(rate, cases.shape[1]), *changes) for rate, *changes in outcomes]

    def _rates(self, given: Any, count: int) -> Array:
        rates = call_for_array(lambda: given, f"The rate of the {self}")
        if rates.shape not in ((), (1,), (count,)):
            raise ModelError(
                f"The rate of the {self} has shape {rates.shape}, but must be one number, or an "
                f"array like s's, of {count}."
            )
        return jnp.broadcast_to(rates, (count,))

    def targets(self, states: States, sources: np.ndarray, change: Mapping) -> np.ndarray:
        """The state that each source turns into."""
        places = {name: states.places[name][sources] for name in states.axes}
        try:
            for name, values in change.items():
                if np.shape(values) not in ((), (1,), sources.shape):
                    raise ModelError(f"The new {name!r} must be one value, or an array like s's.")
                places[name] = np.broadcast_to(states.place_of(name, values), sources.shape)
        except ModelError as error:
            raise ModelError(f"In the {self}: {error}") from None
        table = np.array([*places.values()])
        numbers = states.numbers.ravel()[np.ravel_multi_index(table, states.shape, "clip")]
        is_cut = np.any(table >= np.array(states.shape)[:, None], axis=0)
        return np.select(
            [np.any(table < 0, axis=0), is_cut], [_OUT_OF_RANGE, _PAST_CUTOFF], numbers
        )


def _is_change(value: object) -> bool:
    return isinstance(value, Mapping)


@dataclasses.dataclass(frozen=True)
class Table(Stored):
    """For each jump, its rule and the states of both parties. A move's second party is −1.

    A jump that is `stray` would leave an attribute's range. It changes nothing, and its rate must
    be zero.
    """

    rule: Constant
    sources: Constant
    targets: Constant
    stray: Constant
    edge: Constant  # the states from which the cut-off removes a jump


class Evaluation(NamedTuple):
    """The `cases` on which a rule is called, and those of them that are jumps, by outcome."""

    rule: Rule
    cases: np.ndarray
    kept: Sequence[np.ndarray]


def tabulate(
    rules: Sequence[Rule], states: States, params: Params
) -> tuple[Table, list[Evaluation]]:
    """An outcome is a jump wherever its rate can differ from zero, and it changes something."""
    evaluations, jumps, edge = [], [], np.zeros(len(states), bool)
    for number, rule in enumerate(rules):
        cases, possible = _possible_cases(rule, states, params)
        kept = []
        for is_possible, changes in zip(possible, _changes(rule, states, cases, params)):
            targets = np.array([*map(partial(rule.targets, states), cases, changes)])
            stray = np.any(targets == _OUT_OF_RANGE, axis=0)
            is_cut = is_possible & ~stray & np.any(targets == _PAST_CUTOFF, axis=0)
            higher = np.argmax(states.heights[cases], axis=0)
            edge[np.choose(higher, cases)[is_cut]] = True
            kept.append(i := np.flatnonzero(is_possible & ~is_cut & np.any(targets != cases, 0)))
            ends = cases[:, i], np.where(stray, cases, targets)[:, i]
            both = (np.vstack([end, np.full(i.size, -1)])[:2].astype(np.int32) for end in ends)
            jumps.append((np.full(i.size, number, np.int32), *both, stray[i]))
        evaluations.append(Evaluation(rule, cases, kept))
    if not any(jump[0].size for jump in jumps):
        raise ModelError("No move or meeting ever changes an object. Check their rates.")
    columns = (np.concatenate(column, axis=-1) for column in zip(*jumps))
    return Table(*map(Constant, (*columns, np.flatnonzero(edge)))), evaluations


def _possible_cases(rule: Rule, states: States, params: Params) -> tuple[np.ndarray, list]:
    """The states or pairs to call the rule on, and where each outcome's rate may not be zero."""
    cases = np.indices((len(states),) * rule.parties, np.int32).reshape(rule.parties, -1)

    def rates(x: Array, p: Params, n: Array) -> list[Array]:
        outcomes = rule.outcomes(states, cases, Census(states.attributes, x), p, n)
        return [outcome[0] for outcome in outcomes]

    folded = Folded(rates, np.zeros(len(states)), params, LIMIT_SIZE)
    possible = [~zero for zero in folded.zeros()]
    for case in np.flatnonzero(np.any(np.logical_and(possible, folded.overruns()), axis=0)):
        raise ModelError(
            f"The rate of {rule.case(states, cases[:, case])} indexes an array past its end. Give "
            f"that an entry for each value, or limit the index with np.minimum."
        )
    # Every state stays among the cases, so that a rule sees the whole range of each attribute.
    needed = np.any([cases[0] == cases[-1], *possible], axis=0)
    return cases[:, needed], [is_possible[needed] for is_possible in possible]


def _changes(rule: Rule, states: States, cases: np.ndarray, params: Params) -> list[tuple]:
    """For each outcome, the change to each party. What JAX computes from `s` alone is known."""
    changes: list[tuple] = []

    def read(x: Array, p: Params) -> None:
        with jax.ensure_compile_time_eval():
            outcomes = rule.outcomes(states, cases, Census(states.attributes, x), p, LIMIT_SIZE)
        changes.extend(outcome[1:] for outcome in outcomes)

    jax.eval_shape(read, np.zeros(len(states)), params)
    return changes


def rule_rates(evaluations: Sequence[Evaluation], x: Census, p: Params, n: Any) -> Array:
    """The rate of each jump for one object in its first state, or for one pair in both."""
    rates = []
    for rule, cases, kept in evaluations:
        outcomes = rule.outcomes(x._states, cases, x, p, n)
        rates += [take(outcome[0], i) for outcome, i in zip(outcomes, kept) if i.size]
    return jnp.concatenate(rates)
