"""`equilibria`: every root of the drift, and the grounds for believing that."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _limits as limits
from .._conservation.structure import require_size
from .._display import figures
from .._display.tables import Shown, Table, apart_from, entries
from .._errors import ModelError, NoEquilibriumError, Status, is_traced
from .._lazy import Axes, pd
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.reduction import Reduction
from .._proof.reading import Disputed, read_drift
from .._roots.equation import reduced_equation
from .._roots.index import index_sum
from .._roots.search import MOST_ROOTS, Search
from .._roots.verify import Root
from .._storage.stored import Stored
from .equilibrium import equilibrium, raise_for, refuse_input
from .flow_end import all_at_rest, is_same_state, on_jump
from .growth import grow
from .point import Equilibrium, assemble, kind_of
from .proved import proved_roots, unproved_roots
from .solve import is_valid_input

_CHEAP = 128  # unknowns; up to here the search goes on for longer
_DIGITS = 9  # that order the roots, lest rounding decide
_ON_JUMPS = (
    "search: {} starts found no others. The drift jumps, so the index-sum check does not apply, "
    "and states at rest on a jump were sought from a few points on it."
)


class Completeness(Stored, str):
    """A sentence on why no equilibrium should be missing. It begins with its `kind`:
    `"theorem"`, `"index sum passed"`, `"index sum failed"`, `"search"` or `"continuum"`; or after
    `prove=True`, `"proof"` or `"undecided"`."""

    @property
    def kind(self) -> str:
        return self.partition(":")[0]


class EquilibriumSequence(Shown, Sequence[Equilibrium]):
    """A result that is indexed and iterated as its equilibria."""

    _items: tuple[Equilibrium, ...]

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibria(EquilibriumSequence):
    """The isolated equilibria of `model`, ordered by their first coordinate, then the next.

    `undecided` has the boxes `(lower, upper)` that a proof left over. For a model with a reduction,
    they are in the unknowns of that.
    """

    model: Model
    completeness: Completeness
    _items: tuple[Equilibrium, ...]
    undecided: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each equilibrium: its kind, metrics and residual."""
        rows = [
            {
                "kind": kind_of(eq),
                **apart_from(["kind", "residual"], eq.to_pandas().items()),
                "residual": float(eq.residual),
            }
            for eq in self
        ]
        return pd.DataFrame(rows)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Mark each equilibrium by kind, in the plane of the first two entries of the metrics."""
        rows: list[list] = [list(entries(eq._summary()))[:2] for eq in self]
        rows = [row if len(row) == 2 else [("index", i), *row] for i, row in enumerate(rows)]
        ax = figures.axes(ax, *(name for row in rows[:1] for name, _ in row))
        points = [[value for _, value in row] for row in rows]
        return figures.mark_equilibria(ax, points, [kind_of(eq) for eq in self])

    def _table(self) -> Table:
        count = "1 equilibrium" if len(self) == 1 else f"{len(self)} equilibria"
        rows = [(i, kind_of(eq), *eq._shown().values()) for i, eq in enumerate(self[:40])]
        header = ("", "kind", *(self[0]._shown() if self else ()))
        rows += [("...",) * len(header)] * (len(self) > 40)
        return Table(f"{count} of {self.model}", rows, header, self.completeness)


def equilibria(model: Model, prove: bool = False) -> Equilibria:
    """Find all equilibria: stable ones, saddles and repellers, on the boundary too.

    The search needs no guess, and gives the same result each time. Read `completeness` on the
    result: short of a theorem, no search can prove that it missed nothing.

    Args:
        model: the model.
        prove: whether to prove, in interval arithmetic, that none is missing. It suits a few
            unknowns, and gives up after about a minute. Each equilibrium then has an `enclosure`.

    >>> import meanfield as mf
    >>> cubic = mf.ode(lambda x, p: x - x**3, x0=[0.5], space=mf.Box(-2, 2))
    >>> found = mf.equilibria(cubic)
    >>> [eq.stability.kind for eq in found], found.completeness.kind
    (['stable', 'unstable', 'stable'], 'index sum passed')
    >>> mf.equilibria(cubic, prove=True).completeness.kind
    'proof'
    """
    dynamics = Dynamics(model)
    if is_traced(model):
        raise ModelError(
            "The number of equilibria is not known in advance, so equilibria cannot run under jit, "
            "vmap or grad. Call it outside, and follow each with mf.equilibrium(model, guess=eq)."
        )
    return _proved_or_known(dynamics) if prove else equilibria_with_totals(dynamics, None)


def equilibria_with_totals(dynamics: Dynamics, anchor: Any) -> Equilibria:
    """Those whose conserved totals are the state `anchor`'s, or for None the model's own."""
    model, reduction = dynamics.model, dynamics.reduction
    if reduction and (reduction.uniqueness() or dynamics.has_solution):
        return _the_one(model, reduction)
    search = _search(dynamics, anchor)
    if (index := index_sum(search)) not in (None, 1):
        search.exhaust(6 * _patience(dynamics))
        index = index_sum(search)
    items = _results(dynamics, [(root, None) for root in search.roots], anchor)
    items, on_jumps = _with_jumps(dynamics, search, items, anchor)
    grounds = _ON_JUMPS.format(search.starts) if on_jumps else _grounds(search, index)
    grounds = _grounds(search, None) if search.continuum else grounds
    return Equilibria(model, _completeness(grounds, dynamics, items), items)


def _with_jumps(
    dynamics: Dynamics, search: Search, items: tuple[Equilibrium, ...], anchor: Any = None
) -> tuple[tuple[Equilibrium, ...], bool]:
    """The list with the states at rest on a jump, and whether there are any."""
    if (rests := all_at_rest(search.equation)) is None:
        return items, False
    for rest in filter(None, (eq._rest for eq in items)):
        rests += [rest] * (not any(is_same_state(other, rest.root.x) for other in rests))
    search.continuum |= not all(rest.root.simple for rest in rests)
    found = [eq for eq in items if eq._rest is None]
    found += [on_jump(dynamics, rest, anchor) for rest in rests if rest.root.simple]
    return tuple(sorted(found, key=lambda eq: _place(eq._root))), bool(rests)


def _place(root: Any) -> list[float]:
    return [float(f"{v:.{_DIGITS}g}") for v in np.ravel(root)]


def _patience(dynamics: Dynamics) -> int:
    return 4 if dynamics.reduced.size <= _CHEAP else 1


def _search(dynamics: Dynamics, anchor: Any = None) -> Search:
    require_size(dynamics.reduced, limits.SEARCH, "Use mf.equilibrium from several guesses.")
    equation = reduced_equation(dynamics, anchor)
    if not is_valid_input(equation.kernels, anchor is None, np):
        refuse_input(dynamics.model)
    search = Search(equation)
    search.exhaust(_patience(dynamics))
    return search


def _results(
    dynamics: Dynamics, roots: list[tuple[Root, Any]], anchor: Any = None
) -> tuple[Equilibrium, ...]:
    """Those of the roots, each with its enclosure or None, that stand for equilibria."""
    items = []
    for root, box in sorted(roots, key=lambda pair: _place(pair[0].x)):
        eq = grow(assemble(dynamics, root.x, None, root.residual, simple=root.simple), probing=True)
        if eq.status is Status.OK:
            items.append(dataclasses.replace(eq, _box=box, _anchor=anchor))
        elif eq.status is not Status.NO_EQUILIBRIUM:
            raise_for(eq)
    return tuple(items)


def _completeness(grounds: str, dynamics: Dynamics, items: Sequence[Equilibrium]) -> Completeness:
    if unresolved := sum(not eq._smooth._simple and eq._box is None for eq in items):
        grounds += (
            f" The Jacobian is singular at {unresolved} of those listed, as far as float64 can "
            f"tell: each of these may stand for several equilibria, or for none."
        )
    if cutoff := dynamics.cutoff:
        grounds += (
            f" The search used {cutoff.levels} levels, and dropped roots that the cut-off made."
        )
    return Completeness(grounds)


def _proved_or_known(dynamics: Dynamics) -> Equilibria:
    """Where interval arithmetic gives no proof, the model's own theorem still stands."""
    if not ((reduction := dynamics.reduction) and reduction.uniqueness()):
        return _proved(dynamics)
    with contextlib.suppress(ModelError):
        if not dynamics.has_solution and not (found := _proved(dynamics)).undecided:
            return found
    return _the_one(dynamics.model, reduction)


def _proved(dynamics: Dynamics) -> Equilibria:
    if dynamics.reduction:
        why = "They are those of the model's reduced equation, whatever its other sizes."
        limits.PROOF.require(dynamics.reduced.size, f"{why} Leave out prove=True.")
    if (cutoff := dynamics.cutoff) and cutoff.free:
        raise ModelError(
            "A proof covers finitely many unknowns, but this model has unbounded levels. Pass "
            "levels, for a proof about the model that is cut off there."
        )
    limits.PROOF.require(dynamics.reduced.size, "Leave out prove=True, or give a reduction.")
    try:
        drift = read_drift(dynamics.reduced)  # which may refuse, so the search comes after it
    except Disputed as cause:
        roots, undecided, grounds = unproved_roots(search := _search(dynamics), str(cause))
    else:
        search = _search(dynamics)
        roots, undecided, grounds = proved_roots(dynamics.reduced, drift, search)
    items = _with_jumps(dynamics, search, _results(dynamics, roots))[0]
    shape = dynamics.reduced.shape
    boxes = tuple((box.lower.reshape(shape), box.upper.reshape(shape)) for box in undecided)
    return Equilibria(dynamics.model, _completeness(grounds, dynamics, items), items, boxes)


def _the_one(model: Model, reduction: Reduction) -> Equilibria:
    try:
        eq = equilibrium(model)
    except NoEquilibriumError as error:
        return Equilibria(model, Completeness(f"theorem: there is none. {error}"), ())
    theorem = reduction.uniqueness()
    own = "search: the model's own solver found this one. Nothing checks that there is no other."
    return Equilibria(model, Completeness(f"theorem: {theorem}" if theorem else own), (eq,))


def _grounds(search: Search, index: int | None) -> str:
    starts = f"{search.starts} starts"
    if search.full:
        return f"search: it stopped at its limit of {MOST_ROOTS} equilibria, so some are missing."
    if search.continuum:
        return (
            "continuum: some equilibria are not isolated, and those are not listed. Use "
            "mf.integrate to see which of them the flow reaches."
        )
    if index is None:
        return (
            f"search: {starts} found no others. Nothing checks that, for the index-sum check needs "
            f"a bounded space that the flow stays in, and no degenerate equilibrium."
        )
    if index == 1:
        return (
            f"index sum passed: {starts} found no others, and the indices sum to 1 as they must. "
            f"Only pairs of opposite index can be missing."
        )
    return f"index sum failed: the indices sum to {index}, not 1, so {starts} missed at least one."
