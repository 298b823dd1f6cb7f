"""The driver outside `jit`: Python's loops over NumPy's arrays, with many starts side by side."""

import enum
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from .._jacobians.forms import Form
from .._numerics.arrays import AnyArray, Tree, rows_of
from .attempt import attempt, no_root
from .deflation import Deflation
from .equation import Equation, Local
from .iteration import Iteration, State
from .newton import DampedNewton
from .plan import Outcome, Plan, choose, probe
from .pseudo_transient import CAREFUL
from .verify import Root

_MOST_NUMBERS = 2**19  # in the Jacobians of a batch, which then stay in the processor's cache
# Up to this many, a batch takes little longer than one start, so later starts are tried ahead.
_CHEAP_NUMBERS = 2**12
# A step takes as long for one start as for a hundred, and the slowest take ten times the steps of
# the rest. Once only this share is left, it is given up to this multiple of the steps so far.
_SLOWEST, _GRACE = 0.2, 1.5


class Waits(enum.Enum):
    """In which iterations a batch waits for its slowest starts."""

    ALL = enum.auto()
    NEWTON = enum.auto()  # which takes over from a slow flow wherever that has come to
    NONE = enum.auto()  # for a search that others repeat


def run(
    method: Iteration, equation: Equation, local: Local, wanted: AnyArray, waits: Waits = Waits.ALL
) -> Local:
    if not wanted.any():
        return local
    state = method.start(equation, local)
    if local.x.ndim > 1:
        is_patient = waits is Waits.ALL or (
            waits is Waits.NEWTON and isinstance(method, DampedNewton)
        )
        ends = _run_batch(method, equation, state, np.flatnonzero(wanted), is_patient)
        return equation.linearise(ends)
    for _ in range(method.max_steps):
        if (state := method.step(equation, state)).done:
            break
    return state.local


def _run_batch(
    method: Iteration[State],
    equation: Equation,
    state: State,
    members: np.ndarray,
    is_patient: bool,
) -> np.ndarray:
    """Where each start ends. A member leaves the batch once it is done."""
    ends, equation, state = state.local.x.copy(), equation[members], rows_of(state, members)
    step, last, few = 0, method.max_steps, 0 if is_patient else _SLOWEST * members.size
    while members.size and (step := step + 1) <= last:
        state = method.step(equation, state)
        ends[members] = state.local.x
        if (going := np.flatnonzero(~state.done)).size < members.size:
            members, equation, state = members[going], equation[going], rows_of(state, going)
        if members.size <= few:
            last = min(last, int(_GRACE * step))
    return ends


def _batch_size(equation: Equation, numbers: int) -> int:
    return max(numbers // equation.anchor.shape[-1] ** 2, 1) if equation.form is Form.DENSE else 1


def in_batches(function: Callable[..., Tree], equation: Equation, *arguments: object) -> Tree:
    """`function(equation, *arguments)` for any batch, in parts that suit the Jacobian."""
    count, size, parts = (
        len(jax.tree.leaves(arguments)[0]),
        _batch_size(equation, _MOST_NUMBERS),
        [],
    )
    for first in range(0, count, size):
        rows = first if min(size, count - first) == 1 else slice(first, first + size)
        part = function(equation[rows], *rows_of(arguments, rows))
        parts.append(part if isinstance(rows, slice) else jax.tree.map(lambda a: a[None], part))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts) if parts[1:] else parts[0]


@np.errstate(all="ignore")
def find_roots(
    equation: Equation,
    starts: np.ndarray,
    flows: np.ndarray,
    local_error: float,
    deflation: Deflation | None = None,
    waits: Waits = Waits.ALL,
) -> Root:
    """The attempt from each start. The equation is one, or has a member for each start."""

    def attempts(
        equation: Equation, starts: AnyArray, flows: AnyArray, deflation: AnyArray
    ) -> Root:
        return attempt(partial(run, waits=waits), equation, starts, flows, local_error, deflation)

    return in_batches(attempts, equation, starts, flows, deflation)


@np.errstate(all="ignore")
def follow_plan(equation: Equation, plan: Plan) -> Outcome:
    """The outcome for each member of a batch of equations, or for the one as a batch of 1."""
    states = plan.states.reshape(len(plan.flows), -1, plan.states.shape[-1])
    roots, met = jax.tree.map(np.array, no_root(states)), np.zeros(states.shape[:2], bool)

    def record(i: AnyArray, members: np.ndarray, starts: np.ndarray, flows: np.ndarray) -> None:
        found = find_roots(equation[members], starts, flows, CAREFUL)
        met[i, members] = in_batches(plan.is_met, equation[members], found)
        for table, field in zip(roots, found):
            table[i, members] = field

    members, tried = np.arange(states.shape[1]), 0
    for i in range(len(states)):
        if i == tried:
            ahead = _batch_size(equation, _CHEAP_NUMBERS // members.size) if i else 1
            tried = min(i + ahead, len(states))
            turns, each = (a.ravel() for a in np.meshgrid(range(i, tried), members))
            record(turns, each, states[turns, each], plan.flows[turns])
        if i and (odd := members[plan.calls_for_probe(rows_of(roots, (i - 1, members)))]).size:
            starts = probe(equation[odd], roots.x[i - 1, odd], states[i, odd])
            record(i, odd, starts, np.zeros(odd.size, bool))
        ended = met[i] | (plan.calls_for_probe(roots)[: i + 1].sum(axis=0) > 1)
        roots.verified[i + 1 :, ended] = met[i + 1 :, ended] = False  # these were tried ahead
        if not (members := members[~ended[members]]).size:
            break
    return choose(roots, met)
